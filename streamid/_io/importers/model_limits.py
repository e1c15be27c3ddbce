"""The size past which a model is refused."""

from __future__ import annotations

from streamid._core.errors import InputError

# Several times a large feeder with all its services, which has about 10,000 buses.
MAX_BUSES = 100_000
MAX_ELEMENTS = 300_000


def check_size(buses: int, elements: int) -> None:
    if buses > MAX_BUSES or elements > MAX_ELEMENTS:
        raise InputError(
            f"the model is past the limit of {MAX_BUSES:,} buses and {MAX_ELEMENTS:,} elements; "
            "give each feeder a model and a grid of its own"
        )
