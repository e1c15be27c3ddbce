"""One grid's engine: aligned frames in, models and events out."""

from __future__ import annotations

from streamid._core.frames import Frames
from streamid._core.messages import Message
from streamid._core.settings import Settings
from streamid._engine.control_room.switch_report import SwitchReport
from streamid._engine.sequencer import Sequencer
from streamid._measurement.records import Records


class Engine:
    """Learns and watches one grid.

    It does no I/O and has no clock but the frames' time, so the same frames give the same messages
    however they are batched.
    """

    def __init__(
        self,
        grid: str = "default",
        settings: Settings | None = None,
        reference: Records | tuple[()] | None = (),
    ):
        self._sequencer = Sequencer(grid, settings or Settings(), reference or Records())

    def push(self, frames: Frames) -> list[Message]:
        """Takes frames in time order, and gives the models and events that they lead to."""
        self._sequencer.offer(frames)
        return self._sequencer.run()

    def _tell(self, report: SwitchReport) -> None:
        """A switch's state from the control room. It counts from its own time on, so it may be told early."""
        self._sequencer.tell(report)

    def flush(self) -> list[Message]:
        """A last model, if frames have come since the one before. The engine can go on afterwards."""
        self._sequencer.close()
        return self._sequencer.run()

    def figures(self) -> dict[str, float]:
        """Counts and levels for monitoring. The detector's statistic is its highest in the last push."""
        return self._sequencer.figures()
