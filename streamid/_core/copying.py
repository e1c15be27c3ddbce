"""`copy.copy` for plain objects, of which every refresh copies several."""

from typing import TypeVar

_Kind = TypeVar("_Kind")


def shallow_copy(item: _Kind) -> _Kind:
    """Five times as quick as `copy.copy`, which goes through the protocol for pickling."""
    other = object.__new__(type(item))
    other.__dict__ = item.__dict__.copy()
    return other
