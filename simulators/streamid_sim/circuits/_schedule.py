"""What can happen to a circuit, beside the sags, tap changes and sensor faults of `streamid_sim`."""

import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from streamid_sim._chance import _onsets
from streamid_sim._happenings import Happening, SensorFault, TapChange, VoltageSag
from streamid_sim._randomness import generator
from streamid_sim.circuits._conditions import Conditions

# About the starting power of a 50 kW motor; utilities ask for soft starters on larger ones.
_LARGEST_START_KVA = 300.0


@dataclass(frozen=True)
class Operation(Happening):
    """A line, switch or capacitor changes state, on `phases` or on all."""

    element: str
    phases: str = ""


@dataclass(frozen=True)
class Open(Operation):
    """It opens, and closes at `until_s`. On one phase, this is a fuse that blows."""


@dataclass(frozen=True)
class Close(Operation):
    """It closes, and opens at `until_s`."""


@dataclass(frozen=True)
class LoadStep(Happening):
    """A load draws `kva` (kW + j kvar) more, as in a motor's start."""

    load: str
    kva: complex


@dataclass(frozen=True)
class LoadDropout(Happening):
    """A whole load draws nothing."""

    load: str


@dataclass(frozen=True)
class ReversedCurrent(SensorFault):
    """The device's currents on `phases` (by default all) have the wrong sign."""

    phases: str = ""


@dataclass(frozen=True)
class SwappedPhases(SensorFault):
    """The device reports each of two `phases` as the other, in its voltages, its currents or both."""

    phases: str = "ab"
    quantities: str = "vi"


def with_chance(
    schedule: Sequence[Happening], conditions: Conditions, loads_kva: Mapping[str, complex], seed: int
) -> Iterator[Happening]:
    """The schedule and, without end, what the conditions give a rate for, in order of onset."""
    loads = list(loads_kva)

    def motor_starts() -> Iterator[Happening]:
        rng = generator(seed, "motor starts")
        for at_s in _onsets(rng, conditions.motor_starts_per_hour * bool(loads), math.inf):
            load = loads[rng.integers(len(loads))]
            size_kva = min(abs(loads_kva[load]) * rng.uniform(0.5, 2.5), _LARGEST_START_KVA)
            yield LoadStep(at_s, load, size_kva * (0.3 + 0.95j), until_s=at_s + rng.uniform(0.1, 3))

    def dropouts() -> Iterator[Happening]:
        rng = generator(seed, "load dropouts")
        for at_s in _onsets(rng, conditions.load_dropouts_per_hour * bool(loads), math.inf):
            yield LoadDropout(at_s, loads[rng.integers(len(loads))], until_s=at_s + rng.uniform(5, 300))

    def sags() -> Iterator[Happening]:
        rng = generator(seed, "sags")
        for at_s in _onsets(rng, conditions.sags_per_hour, math.inf):
            phases = str(rng.choice(["", "a", "b", "c"]))
            depth, jump_deg, lasts_s = rng.uniform([0.5, -10, 0.06], [0.92, 10, 0.6]).tolist()
            yield VoltageSag(at_s, depth, phases, jump_deg, until_s=at_s + lasts_s)

    def tap_changes() -> Iterator[Happening]:
        rng = generator(seed, "tap changes")
        onsets = _onsets(rng, conditions.tap_changes_per_hour, math.inf)
        for up_s, back_s in zip(onsets, onsets, strict=True):
            yield TapChange(up_s, 0.00625 * int(rng.choice([-2, -1, 1, 2])), until_s=back_s)

    planned = sorted(schedule, key=lambda each: each.at_s)
    return heapq.merge(planned, motor_starts(), dropouts(), sags(), tap_changes(), key=lambda each: each.at_s)
