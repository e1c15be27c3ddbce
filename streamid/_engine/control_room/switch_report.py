"""A switch's state as SCADA reports it, or as it is planned."""

from __future__ import annotations

import math
from dataclasses import dataclass

from streamid._core.errors import InputError
from streamid._core.frames import PHASES
from streamid._core.serialisers import Record


@dataclass(frozen=True)
class SwitchReport:
    """The state is that at `time_s`. With `until_s` it is a plan, to be carried out between the two.

    `received_s` is when it became known, where that was later. `phases` is empty for all of them.
    """

    switch: str
    closed: bool
    time_s: float
    until_s: float | None = None
    received_s: float | None = None
    phases: str = ""

    def __post_init__(self) -> None:
        if self.until_s is not None and self.until_s < self.time_s:
            raise InputError("the window ends (until) before it starts (time)")
        if not set(self.phases) <= set(PHASES):
            raise InputError(f"phases should be letters of abc, not {self.phases[:20]!r}")

    @property
    def known_s(self) -> float:
        return max(self.time_s, -math.inf if self.received_s is None else self.received_s)


SWITCH_REPORT = Record(SwitchReport, "switch closed time_s until_s received_s phases")
