"""What the engine asks of one method's monitor and learner.

The engine checks the frames' order, keeps the stream's clock and decides when a fit is asked for and when it
is adopted. A tracker does the rest, and its calls come in this order:

    watch ... watch, ask, watch ... watch, adopt, watch ...

What always holds:
- At most one fit is pending, from `ask` until `adopt` or the next `ask`.
- `ask` follows the first frame of each refresh interval, or the frame at which `wants_fit` became true. A
  refresh that falls due while a fit is pending is made up for straight after the adoption.
- `wants_fit` overtakes a pending fit, which is then never adopted. A tracker that needs the pending result
  raises `wants_fit` in `adopt` instead.
- `adopt` follows the first frame that is at least `delay_s` after the one that `ask` followed: at once if
  that is 0. It comes sooner when the stream ends or falls silent, and in `identify`.
- A snapshot may be taken between any two calls, also while another thread runs the pending fit.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

from streamid._core.arrays import Reals
from streamid._core.frames import Frames, Terminal
from streamid._core.messages import Event, Message
from streamid._core.settings import Settings
from streamid._measurement.records import Records

# Dicts with text keys, lists, text, numbers (infinite and complex too), booleans, None and NumPy arrays.
# Tuples come back as lists. Arrays come back with their strides, so sums over them stay the same.
Snapshot = dict[str, Any]


@runtime_checkable
class Job(Protocol):
    """A fit. It holds nothing that the tracker will change, and changes nothing, so any thread may run it."""

    @property
    def delay_s(self) -> float:
        """Stream time from asking to adoption. Use 0 where the next frame is further off than that."""

    def __call__(self) -> Any:
        """The result for `adopt`, the same at every call. All the slow work belongs here."""


class Watched(NamedTuple):
    """How many of the frames were taken, at least one, and what they showed."""

    rows: int
    events: list[Event]


class Routed(NamedTuple):
    """The frames to watch, smart meters' readings to add, and whether the frames are of a new pace."""

    frames: Frames
    readings: Frames | None = None
    new_pace: bool = False


class Route(Protocol):
    """How a method takes smart meters beside PMUs. It is there before the rate is known, and the tracker."""

    @property
    def takes_readings(self) -> bool:
        """Whether smart meters' readings may come out of the frames' order, for `Tracker.add_readings`."""

    @property
    def at_meters_pace(self) -> bool:
        """Whether the stream's clock goes by smart meters."""

    def are_readings(self, frames: Frames, offered_s: float) -> bool:
        """Whether all of these are such readings, given the time of the last frame."""

    def starts_clock(self, frames: Frames) -> bool:
        """Whether these need not be later than the frames so far."""

    def admit(self, terminals: tuple[Terminal, ...]) -> bool:
        """Takes note of terminals, and gives whether the grid must be learnt afresh because of them."""

    def route(self, frames: Frames) -> Routed:
        """Of frames in time order, whose terminals have been admitted."""

    def snapshot(self) -> Snapshot:
        """Its fields are stored beside the sequencer's own."""


class Tracker(Protocol):
    """One grid's monitor and learner. The same frames give the same messages however they are batched."""

    def __init__(self, grid: str, settings: Settings, records: Records, period_s: float) -> None:
        """`period_s` is the median step between the first few rows."""

    @staticmethod
    def route(stored: Snapshot) -> Route:
        """The method's route, from its snapshot or from an empty one."""

    def set_period(self, period_s: float) -> None:
        """The frames go on at a new pace, at which they are learnt afresh. No fit is pending."""

    def add_readings(self, frames: Frames, has_pmus: bool) -> None:
        """Of smart meters, from any time. Only where the route `takes_readings`."""

    @property
    def wants_fit(self) -> bool:
        """Whether a fit should not wait for the next refresh. `ask` makes it false again."""

    @property
    def pending(self) -> Job | None:
        """The fit that was last asked for and is not yet adopted: the same object until then."""

    @property
    def gathered_frames(self) -> int:
        """The frames behind the next fit. `identify` fits only when they have doubled or fallen."""

    def watch(self, frames: Frames) -> Watched:
        """Takes all the frames, or those up to and including the one at which `wants_fit` becomes true.

        Times rise, except that after `Engine.rewind` they may start again from an earlier one.
        """

    @property
    def notice_s(self) -> float:
        """The least stream time from a change's first frame to the one that decides its alarm.

        It is 0 while a change is being judged.
        """

    def glance(self, frames: Frames) -> Reals | None:
        """A quick measure of the last of these frames, which need not be the next ones. It changes nothing.

        Between two batches, a change that could bring an alarm moves it by more than 1. It is empty where no
        frame can bring one, and None where there is no telling.
        """

    def ask(self, now_s: float) -> list[Event]:
        """Sets `pending` to a new fit of what has been gathered. `now_s` is the newest frame's time."""

    def pass_over(self, now_s: float) -> list[Event]:
        """Stands for `ask` and `adopt` at a refresh where `identify` makes no fit."""

    def adopt(self, result: Any, now_s: float) -> list[Message]:
        """Ends the pending fit, and gives its events and model; no model if a switching has outdated it."""

    def release(self) -> list[Event]:
        """Lets the frames that are held back without suspicion count, before a stream's last fit."""

    def figures(self) -> dict[str, float]:
        """`used_frames` (since the start), `detector_threshold`, `faulty_sensors`, `armed`, and any more."""

    def take_peak(self) -> float:
        """The detector's highest statistic since the last call."""

    def configure(self, settings: Settings, records: Records) -> None:
        """Goes on under other settings or records, keeping what still applies. No fit is pending."""

    def snapshot(self) -> Snapshot:
        """All that decides the further messages, with the pending fit's inputs, and without the records.

        It may share arrays with the tracker: they are copied before the tracker is used again.
        """

    @classmethod
    def restore(
        cls, snapshot: Snapshot, grid: str, settings: Settings, records: Records, *, same_records: bool
    ) -> Self:
        """`settings` are those of the snapshot. With other records it may drop the pending fit."""
