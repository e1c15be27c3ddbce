"""The true phasors of a circuit, frame by frame: solved where that is needed, and linearised between."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamid_sim._types import Complexes, Reals
from streamid_sim.circuits._conditions import Conditions
from streamid_sim.circuits._solver.engine import PHASES, Engine
from streamid_sim.circuits._solver.loads import Loads
from streamid_sim.circuits._solver.network import SOURCE, Channel, Network
from streamid_sim.circuits._solver.regulators import Regulators

# The most frames between two solutions. One with its sensitivities costs about as much as a thousand frames.
_FRAMES_PER_SOLUTION = 10_000
# Sensitivities cost about as much as this many solutions. Where they last fewer frames, as in an inrush or
# between frames a minute apart, the next are put off twice as long each time, up to the longest pause.
_SOLUTIONS_PER_LINEARISATION, _LONGEST_PAUSE = 4, 64


@dataclass(frozen=True)
class State:
    """The network from `at_s` until the next state.

    Attributes:
        open: The open phases of each line or capacitor that has any.
        taps: Each regulated transformer's tap, in steps from neutral.
        unsupplied: The phases without supply of each bus that has any.
        unsupplied_kw: The rated load on them.
    """

    at_s: float
    open: dict[str, str]
    taps: dict[str, int]
    unsupplied: dict[str, str]
    unsupplied_kw: float


@dataclass
class _Solution:
    """`frame` and `voltages` are those of the solution at which the sensitivities are taken."""

    frame: int
    inputs: Complexes
    voltages: Complexes
    values: Complexes
    sensitivities: Reals | None = None


class Grid:
    """Takes frames in order. A frame's inputs are each load's kW + j kvar and, last, the source's factor."""

    def __init__(self, engine: Engine, conditions: Conditions) -> None:
        self._engine, self._conditions = engine, conditions
        # OpenDSS's source is balanced, so it is moved by currents injected beside it, one per phase.
        source = engine.connection(SOURCE)
        for k, number in enumerate(source.numbers[0].tolist()):
            engine.run(f"new isource.moving_{k} phases=1 bus1={source.buses[0]}.{number} amps=0")
        self.loads = Loads(engine)
        self.network = Network(engine, self.loads)
        self._regulators = Regulators(engine, self.network, conditions.rate_hz)
        self.nominal_hz = float(engine.dss.Solution.Frequency())

        nodes = self.network.connections[SOURCE].nodes[0]
        self._source_s = engine.primitive(SOURCE)[: len(nodes), : len(nodes)]
        drawn_a = np.asarray(engine.element(SOURCE).Currents(), float).view(complex)[: len(nodes)]
        self._first_voltages = engine.voltages()
        self._source_v = self._first_voltages[nodes] - np.linalg.solve(self._source_s, drawn_a)
        self.source_phases = source.letters()
        self._sag: Complexes = np.ones(len(nodes), complex)
        self._solution: _Solution | None = None
        self.network.refresh()
        self._pause = self._paused_until = 0
        self._stepped = False
        self.history: list[State] = []
        self._note(0)

    def measure(self, channels: Sequence[tuple[Channel, Channel]]) -> Reals:
        """Choose the terminals, each a voltage and a current.

        Returns (2, terminals): their rated volts, and their amperes at rated load.
        """
        self._channels = [*(v for v, _ in channels), *(i for _, i in channels), *self._regulators.channels]
        self._matrix, self._terminals = self.network.matrix(self._channels), len(channels)
        sizes = np.abs(self._matrix @ self._first_voltages)[: 2 * len(channels)].reshape(2, -1)
        for k, (voltage, _) in enumerate(channels):
            self._engine.dss.Circuit.SetActiveBus(self.network.nodes[voltage[0][2]][0])
            sizes[0, k] = 1000 * self._engine.dss.Bus.kVBase() or sizes[0, k] or abs(self._source_v[0])
        self._tolerance_v = self._conditions.linear_within_pu * sizes[0]
        return np.asarray(sizes)

    def switch(self, frame: int, element: str, closed: bool, phases: str) -> None:
        self.network.switch(element, closed, phases)
        self._note(frame)

    def sag(self, factors: Complexes) -> None:
        """From now on each phase of the source is multiplied by its factor."""
        if (factors != self._sag).any():
            self._sag, self._solution = factors, None

    def expect_step(self) -> None:
        """Solve the next frame, whose inputs jump."""
        self._stepped = True

    def _note(self, frame: int) -> None:
        self._solution = None
        unsupplied: dict[str, str] = {}
        for bus, number in sorted(self.network.nodes[k] for k in np.flatnonzero(self.network.unsupplied)):
            unsupplied[bus] = unsupplied.get(bus, "") + PHASES[number]
        lost_kw = self.network.unsupplied_share() @ (self.loads.rated_kva.real * ~self.loads.generates)
        at_s = frame / self._conditions.rate_hz
        if self.history and self.history[-1].at_s == at_s:
            self.history.pop()
        taps = dict(self._regulators.taps)
        self.history.append(State(at_s, dict(self.network.open), taps, unsupplied, float(lost_kw)))

    def phasors(self, first: int, inputs: Complexes) -> Complexes:
        """(frames, 2, terminals) volts and amperes, for (frames, loads + 1) inputs from frame `first` on."""
        result = np.empty((len(inputs), 2 * self._terminals), complex)
        done = 0
        while done < len(inputs):
            values = self._next_frames(first + done, inputs[done:])
            taken, tapped = self._regulators.follow(first + done, values[:, 2 * self._terminals :])
            result[done : done + taken] = values[:taken, : 2 * self._terminals]
            done += taken
            if tapped:
                self._note(first + done)
        return result.reshape(len(inputs), 2, -1)

    def _next_frames(self, frame: int, inputs: Complexes) -> Complexes:
        """The channels' values in at least one frame, and in as many as the last solution serves for."""
        last, stepped, self._stepped = self._solution, self._stepped, False
        if last and stepped:
            new = self._solved(frame, inputs[0].astype(complex))
            moved_v = np.abs(new.values - self._matrix @ last.voltages)[: self._terminals]
            # Sensitivities cost more than a solution, so those that still hold are kept.
            holds = last.sensitivities is not None and (moved_v < self._tolerance_v).all()
            self._solution = replace(last, inputs=new.inputs, values=new.values) if holds else new
            return new.values[None]
        linear = self._conditions.linear_within_pu and frame >= self._paused_until
        if last and linear and frame < last.frame + _FRAMES_PER_SOLUTION:
            if last.sensitivities is None:
                source_a = self._source_s @ (self._source_v * self._sag)
                last.sensitivities = self.network.sensitivities(
                    self._matrix, last.voltages, last.inputs[:-1], source_a
                ).astype(np.float32)
            # Trying one frame first spares the rest while a sag or an inrush keeps the voltage moving.
            if len(self._extrapolated(last, inputs[:1])):
                return self._extrapolated(last, inputs[: last.frame + _FRAMES_PER_SOLUTION - frame])
            brief = frame - last.frame < _SOLUTIONS_PER_LINEARISATION
            self._pause = min(2 * self._pause + 2, _LONGEST_PAUSE) if brief else 0
            self._paused_until = frame + self._pause
        self._solution = self._solved(frame, inputs[0].astype(complex))
        return self._solution.values[None]

    def _extrapolated(self, solution: _Solution, inputs: Complexes) -> Complexes:
        """Up to the first frame in which a metered voltage has moved too far."""
        assert solution.sensitivities is not None
        moved = (inputs - solution.inputs.astype(np.complex64)).view(np.float32)
        changes = (moved @ solution.sensitivities).view(np.complex64)
        far = (np.abs(changes[:, : self._terminals]) > self._tolerance_v).any(axis=1)
        return np.asarray(solution.values + (changes[: far.argmax()] if far.any() else changes))

    def _solved(self, frame: int, inputs: Complexes) -> _Solution:
        self.loads.set(inputs[:-1])
        injector = self._engine.dss.Isource
        for k, amperes in enumerate(self._source_s @ (self._source_v * (self._sag * inputs[-1] - 1))):
            injector.Name(f"moving_{k}")
            injector.Amps(abs(amperes))
            injector.AngleDeg(np.angle(amperes, deg=True))
        self._engine.solve()
        if self.network.refresh():
            self._matrix = self.network.matrix(self._channels)
        voltages = self._engine.voltages()
        return _Solution(frame, inputs, voltages, self._matrix @ voltages)
