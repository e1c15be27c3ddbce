"""Runs a plant: loads, then the power flow, then the meters."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamid_sim._happenings import Happening, SensorFault, TapChange, VoltageSag
from streamid_sim._recording import Recording, joined
from streamid_sim._table import write_recording
from streamid_sim._types import Complexes, SimulationError
from streamid_sim.circuits._conditions import Conditions
from streamid_sim.circuits._meters import Meter
from streamid_sim.circuits._plant import Plant
from streamid_sim.circuits._pmus import Pmus
from streamid_sim.circuits._schedule import Close, LoadDropout, LoadStep, Operation, with_chance
from streamid_sim.circuits._smart_meters import SmartMeters
from streamid_sim.circuits._solver.demand import Demand, Recovery
from streamid_sim.circuits._solver.engine import Engine
from streamid_sim.circuits._solver.grid import Grid, State
from streamid_sim.circuits._solver.network import Channel

# Inputs in a block of frames: few enough to stay in the processor's cache. The cuts depend only on the
# circuit, so the random draws are the same for any meters, length and size of chunk.
_BLOCK_INPUTS, _BLOCK_FRAMES = 2**17, (32, 1500)
# A step of this share of the whole load moves the voltage by a thousandth or so. What the linearisation
# misses of a smaller one is below a PMU's noise.
_LARGE_STEP = 0.02
_HAPPENINGS = (Operation, LoadStep, LoadDropout, VoltageSag, TapChange, SensorFault)


class Simulation:
    """A plant with its meters for some seconds. Every call runs it afresh, and gives the same data.

    Attributes:
        history: The states of the network in the latest run, as far as that has come.
    """

    def __init__(
        self,
        plant: Plant,
        meters: Sequence[Meter],
        seconds: float,
        schedule: Sequence[Happening] = (),
        conditions: Conditions | None = None,
        seed: int = 0,
    ) -> None:
        self.plant, self.meters, self.seconds = plant, tuple(meters), seconds
        self.schedule, self.conditions, self.seed = tuple(schedule), conditions or Conditions(), seed
        self.history: list[State] = []
        self._frames = self.conditions.frame_at(seconds) if 0 < seconds < math.inf else 0
        if not self._frames:
            raise SimulationError(f"a simulation cannot last {seconds} seconds")
        if len({meter.device for meter in meters}) < len(meters):
            raise SimulationError("two meters have the same name")
        for each in schedule:
            if not isinstance(each, _HAPPENINGS):
                raise SimulationError(f"{type(each).__name__} cannot happen to an OpenDSS circuit")

    def happenings(self) -> Iterator[Happening]:
        """All that happens, scheduled or by chance, in order of onset."""
        every = with_chance(self.schedule, self.conditions, self.plant.loads_kva, self.seed)
        return itertools.takewhile(lambda each: each.at_s < self.seconds, every)

    def state_at(self, second: float) -> State:
        """The network at a time that the latest run has passed."""
        if not self.history:
            raise SimulationError("the states are known once the simulation has run")
        return self.history[max(bisect.bisect_right(self.history, second, key=lambda x: x.at_s) - 1, 0)]

    def record(self) -> Recording:
        """The PMUs' whole recording."""
        return joined(list(self._reports()))

    def chunks(self, rows: int = 5000) -> Iterator[Recording]:
        """The same, `rows` at a time (fewer in the last chunk) and in constant memory."""
        if rows < 1:
            raise SimulationError(f"a chunk needs at least one row, not {rows}")
        parts: list[Recording] = []
        room = rows
        for rest in self._reports():
            while len(rest) >= room:
                yield joined([*parts, rest[:room]])
                parts, rest, room = [], rest[room:], rows
            parts.append(rest)
            room -= len(rest)
        if room < rows:
            yield joined(parts)

    def write(self, path: str | Path) -> Path:
        """The same as a table: Parquet, Arrow or CSV, by the extension."""
        write_recording(self.chunks(20_000), path)
        return Path(path)

    def smart_meter_table(self, kind: SmartMeters | None = None) -> pa.Table:
        """The smart meters' readings, of the same loads and happenings as the PMUs'."""
        grid, terminals, channels = self._start(smart=True)
        grid.measure(channels)
        blocks = (phasors for phasors, _ in self._blocks(grid, self._frames))
        return (kind or SmartMeters()).table(terminals, blocks, self.conditions, self.seed)

    def _reports(self) -> Iterator[Recording]:
        grid, terminals, channels = self._start(smart=False)
        ratings = grid.measure(channels)
        # A current transformer on an idle line is still sized for some load.
        sizes_va = 1000 * np.abs(grid.loads.rated_kva[grid.loads.rated_kva != 0])
        ratings[1] = np.maximum(
            ratings[1], 0.1 * (np.median(sizes_va) if len(sizes_va) else 1e4) / ratings[0]
        )
        pmus = Pmus(terminals, ratings, self.conditions, grid.nominal_hz, self.seed)
        for fault in self.schedule:
            if isinstance(fault, SensorFault):
                pmus.columns(fault)
        for phasors, happenings in self._blocks(grid, self._frames + pmus.lead):
            yield pmus.read(phasors, happenings)

    def _start(self, smart: bool) -> tuple[Grid, list[tuple[str, str]], list[tuple[Channel, Channel]]]:
        """The grid, and the (device, phase) and the channels of each terminal of one kind of meter."""
        engine = Engine(self.plant.master, self.plant.edits)
        grid = Grid(engine, self.conditions)
        self.history = grid.history
        for each in self.schedule:
            if isinstance(each, Operation):
                engine.switching(each.element.lower(), False, each.phases)
            elif isinstance(each, LoadStep | LoadDropout) and each.load.lower() not in grid.loads.names:
                raise SimulationError(f"{self.plant.master} has no load {each.load!r}")
        loaded = set(grid.loads.ends.ravel().tolist())
        found: dict[tuple[str, str], tuple[Channel, Channel]] = {}
        for meter in self.meters:
            if meter.smart == smart:
                phases = grid.network.meter_channels(*meter.place)
                if smart and not meter.place[1]:
                    # A customer's meter is wired only to the phases that the customer takes.
                    phases = {x: pair for x, pair in phases.items() if pair[0][0][2] in loaded} or phases
                found |= {(meter.device, phase): pair for phase, pair in phases.items()}
        if not found:
            raise SimulationError(f"the simulation has no {'smart meter' if smart else 'PMU'}")
        return grid, list(found), list(found.values())

    def _blocks(self, grid: Grid, frames: int) -> Iterator[tuple[Complexes, list[Happening]]]:
        """(frames, 2, terminals) true phasors, and the happenings near them."""
        conditions, loads = self.conditions, grid.loads
        demand = Demand(loads, conditions, self.seed)
        recovery = Recovery(loads, conditions, self.seed, grid.network.unsupplied_share())
        size = int(np.clip(_BLOCK_INPUTS // (len(loads.names) + 1), *_BLOCK_FRAMES))
        coming = with_chance(self.schedule, conditions, loads.consumers_kva, self.seed)
        large_kva = _LARGE_STEP * np.abs(loads.rated_kva).sum()
        following = next(coming, None)
        near: list[Happening] = []
        for first in range(0, frames, size):
            # The PMUs' reports lag by part of a block, and still need what has just ended.
            near = [each for each in near if conditions.frame_at(each.until_s) > first - size]
            while following and conditions.frame_at(following.at_s) < first + size:
                near.append(following)
                following = next(coming, None)
            inputs = demand.take(first, size, near)[: frames - first]
            changes = [each for each in near if isinstance(each, Operation | VoltageSag)]
            edges = self._edges(changes)
            steps = self._edges([each for each in near if _is_large_step(each, large_kva)])
            cuts = sorted(
                {0, len(inputs), *(x - first for x in edges | steps if 0 < x - first < len(inputs))}
            )
            parts = []
            for start, stop in itertools.pairwise(cuts):
                if first + start in edges:
                    self._change(grid, first + start, changes)
                    recovery.supply_changed(
                        (first + start) / conditions.rate_hz, grid.network.unsupplied_share()
                    )
                if first + start in steps:
                    grid.expect_step()
                recovery.apply(first + start, inputs[start:stop])
                parts.append(grid.phasors(first + start, inputs[start:stop]))
            yield (np.concatenate(parts) if len(parts) > 1 else parts[0]), near

    def _edges(self, happenings: Sequence[Happening]) -> set[int]:
        """The frames at which they start and end."""
        return {self.conditions.frame_at(x) for each in happenings for x in (each.at_s, each.until_s)}

    def _change(self, grid: Grid, frame: int, changes: Sequence[Operation | VoltageSag]) -> None:
        """Bring the switches and the source to where they are at this frame."""
        frame_at = self.conditions.frame_at
        factors = np.ones(len(grid.source_phases), complex)
        due = []
        for each in changes:
            if isinstance(each, Operation):
                closes = isinstance(each, Close)
                steps = [(each.at_s, closes, each), (each.until_s, not closes, each)]
                due += [step for step in steps if frame_at(step[0]) == frame]
            elif frame_at(each.at_s) <= frame < frame_at(each.until_s):
                hit = [phase in (each.phases or "abc") for phase in grid.source_phases]
                factors[hit] *= each.remaining_pu * np.exp(1j * np.radians(each.jump_deg))
        for _, closed, operation in sorted(due, key=lambda step: step[0]):
            grid.switch(frame, operation.element.lower(), closed, operation.phases)
        grid.sag(factors)


def _is_large_step(happening: Happening, large_kva: float) -> bool:
    if isinstance(happening, LoadStep):
        return abs(happening.kva) >= large_kva
    return isinstance(happening, LoadDropout | TapChange)
