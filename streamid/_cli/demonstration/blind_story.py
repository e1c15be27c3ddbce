"""The demo without records: a feeder with a PMU at every bus is learned, and then switched."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import streamid_sim
from rich.console import Console

from streamid._cli.demonstration.story import RATE_HZ, Story, minutes
from streamid._core.messages import Event, EventKind, Matrix, Model

SWITCHING_S = 900.0
TIE = ("8", "21")
ROW = "{:>6}  {:<9} {:>6} {:>15} {:>15}"

# Often where the model changes fast: at the start, and after the switching.
_ROWS_AT_S = (30, 60, 120, 180, 240, 300, 420, 540, 660, 780, 890, 910, 930, 960, 1080, 1190)


class BlindStory(Story):
    length_s = 1200.0

    def __init__(self, console: Console, seed: int, extra_s: float = 0.0) -> None:
        super().__init__(console)
        feeder, schedule = streamid_sim.load_feeder("ieee33"), [streamid_sim.Switching(SWITCHING_S, [TIE])]
        self._truth = streamid_sim.Scenario(feeder, self.length_s + extra_s, schedule, rate_hz=RATE_HZ)
        self._seed, self.start_s = seed, self._truth.start_s
        self._rows_due_s = list(_ROWS_AT_S)
        self._shown: list[Model] = []
        self._models: list[Model] = []
        self._alarms: list[Event] = []
        self._switched = False

    def chunks(self, rows: int) -> Iterator[streamid_sim.Recording]:
        return streamid_sim.simulate_chunks(self._truth, self._seed, rows=rows)

    def begin(self, url: str, speed: float) -> None:
        self._say(
            f"A simulated IEEE 33-bus feeder: a PMU at each bus, {RATE_HZ} frames/s, "
            f"{100 * self._truth.noise:g} % noise, at up to {speed:g} times real time. "
            "streamid sees only the phasors. Errors are of the admittance matrix, against the simulator's."
        )
        self._invite(url)
        self._say(ROW.format("time", "status", "lines", "default model", "Wiener filter"), "bold")

    def tell(self, message: Model | Event) -> None:
        second = self._second(message.time)
        if second >= SWITCHING_S and not self._switched:
            self._switched = True
            self._say(f"{minutes(SWITCHING_S):>6}  The simulator closes the tie {'–'.join(TIE)}.", "cyan")
        if isinstance(message, Event):
            if message.kind is EventKind.TOPOLOGY_CHANGE:
                self._alarms.append(message)
            self._say_event(message)
        elif self._rows_due_s:
            self._models.append(message)
            if round(second) >= self._rows_due_s[0]:
                self._rows_due_s = [due_s for due_s in self._rows_due_s if due_s > round(second)]
                self._shown.append(message)
                errors = (self._error(message, matrix) for matrix in (message.admittance, message.wcwf))
                self._say(ROW.format(minutes(second), message.status, len(message.lines), *errors))

    def sum_up(self) -> None:
        before = [model for model in self._models if self._second(model.time) < SWITCHING_S]
        self._say("\nSummary", "bold")
        self._say_when_ready(before)
        first = next((model for model in self._shown if model.admittance.row), None)
        if first and before:
            last = before[-1]
            self._say(
                f"Its error fell from {self._error(first, first.admittance)} "
                f"at {minutes(self._second(first.time))} "
                f"to {self._error(last, last.admittance)} at {minutes(self._second(last.time))}, "
                f"when the Wiener filter's was {self._error(last, last.wcwf)}."
            )
        caught = next(
            (alarm for alarm in self._alarms if self._second(alarm.detected_at) >= SWITCHING_S), None
        )
        if caught:
            right = [set(pair) for pair in caught.closed] == [set(TIE)] and not caught.opened
            self._say(
                f"The switching was caught after {self._second(caught.detected_at) - SWITCHING_S:.2f} s "
                f"and named {'correctly' if right else 'wrongly'}."
            )
        else:
            self._say("The switching was missed.")
        self._say(f"False alarms: {len(self._alarms) - bool(caught)}.")
        if self._models:
            last = self._models[-1]
            found = {frozenset((line.from_, line.to)) for line in last.lines}
            real = {frozenset(line.ends) for line in self._truth.feeder_at(self._second(last.time)).lines}
            self._say(
                f"The last model has {len(found & real)} of the {len(real)} lines and {len(found - real)} "
                f"that do not exist; its error is {self._error(last, last.admittance)}."
            )

    def _error(self, model: Model, matrix: Matrix) -> str:
        if not matrix.row:
            return "none yet"
        truth = self._truth.feeder_at(self._second(model.time)).admittance(model.terminals)
        return f"{100 * np.linalg.norm(matrix.dense(len(truth)) - truth) / np.linalg.norm(truth):.2f} %"
