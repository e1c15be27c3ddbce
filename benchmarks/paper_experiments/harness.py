"""A simulated case, any method run on it, and its scores as a Markdown table."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import streamid_sim as sim

from streamid._core.errors import UnsupportedError
from streamid._core.frames import Frames, Terminal
from streamid._core.settings import Method, Settings
from streamid._engine.batch import identify_frames
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.papers.accuracy import Truth, result_of_model
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import unloaded_of
from streamid._estimation.papers.registry import run_method
from streamid._estimation.regression.impedance_regression import regress_impedances
from streamid._measurement.moments.blocks import Blocks
from streamid._measurement.moments.sample import Sample
from streamid._measurement.moments.scatter import Moments
from streamid._measurement.records import Records
from streamid._network.equivalents import equivalent_line
from streamid._network.network import Network

START_S = 1_767_268_800.0
T = TypeVar("T")


@dataclass(frozen=True)
class Outcome:
    """`ready` is False where the default did not stand by its figures; `misled`, if it did by wrong lines."""

    result: Result
    seconds: float
    ready: bool = True
    misled: bool = False


@dataclass(frozen=True, eq=False)
class Case:
    """Readings (rows, n) that do not rotate, and the network behind them. A row is a block of its own."""

    terminals: tuple[Terminal, ...]
    v: np.ndarray
    i: np.ndarray
    admittance: np.ndarray
    lines: Sequence[tuple[str, str]]
    row_s: float = 60.0
    settings: Settings = field(default_factory=Settings)

    @classmethod
    def on(
        cls, feeder: sim.Feeder, v: np.ndarray, i: np.ndarray, metered: Iterable[str] | None = None
    ) -> Case:
        """From phasors at all of a feeder's terminals, of which those of the metered buses are kept."""
        buses = set(metered or feeder.buses)
        names = [name for name in feeder.terminals if Terminal.parse(name).bus in buses]
        kept, lines = feeder.indices(names), [line.ends for line in feeder.lines]
        return cls(tuple(map(Terminal.parse, names)), v[:, kept], i[:, kept], feeder.admittance(names), lines)

    @classmethod
    def minute_means(cls, feeder: sim.Feeder, rows: int, seed: int = 1, metered=None, **conditions) -> Case:
        scenario = sim.Scenario(feeder, 60 * rows, frames_per_row=3000, **conditions)
        recording = sim.simulate(scenario, seed)
        return cls.on(feeder, recording.v, recording.i, metered)

    def set(self, **settings) -> Case:
        return replace(self, settings=Settings(**self.settings.model_dump() | settings))

    def with_noise(self, share: float, rng: np.random.Generator) -> Case:
        """Complex noise whose root mean square is this share of each channel's."""

        def noisy(z: np.ndarray) -> np.ndarray:
            return z + share * np.sqrt(np.mean(np.abs(z) ** 2, axis=0)) * complex_normal(rng, z.shape)

        return replace(self, v=noisy(self.v), i=noisy(self.i))

    def without_angles(self, buses: Iterable[str] | None = None) -> Case:
        """With smart meters at these buses, or at all."""
        chosen = self.buses if buses is None else set(buses)
        meters = np.array([terminal.bus in chosen for terminal in self.terminals])
        turn = np.where(meters, np.abs(self.v) / self.v, 1)
        terminals = tuple(t._replace(angles=t.bus not in chosen) for t in self.terminals)
        return replace(self, terminals=terminals, v=self.v * turn, i=self.i * turn)

    @property
    def buses(self) -> set[str]:
        return {terminal.bus for terminal in self.terminals}

    @property
    def network(self) -> Network:
        return Network.of(map(equivalent_line, self.lines))

    @cached_property
    def inputs(self) -> Inputs:
        """As the engine gathers them, but without its watch, and with the PMUs' angles kept in a mix."""
        z, angles = np.hstack([self.i, self.v]), all(terminal.angles for terminal in self.terminals)
        sample = Sample(z.shape[1], np.inf)
        sample.add(_blocks(z, angles))
        if not angles:
            z = z * np.tile(np.exp(-1j * np.angle(self.v)), 2)
        moments = Moments.of(_blocks(z, angles))
        try:
            regression = regress_impedances(self.terminals, moments, self.settings)
        except (UnsupportedError, *NUMERICAL_FAILURES):
            regression = None
        records = Records(self.network)
        return Inputs(self.terminals, moments, sample.z, regression, self.settings, records)

    @property
    def frames(self) -> Frames:
        return Frames(START_S + self.row_s * np.arange(len(self.v)), self.terminals, self.v, self.i)

    def run(self, method: Method) -> Outcome:
        """The default gets the frames, and only the source as a setting. The others get the moments."""
        if method is Method.LIKELIHOOD:
            settings = Settings(source=self.settings.source)
            model, seconds = timed(lambda: identify_frames([self.frames], settings=settings))
            result, ready = result_of_model(model, self.terminals), model.status == "ready"
            return Outcome(result, seconds, ready, ready and self.truth.jaccard(result) < 1)
        inputs = self.inputs
        return Outcome(*timed(lambda: run_method(method, inputs)))

    @cached_property
    def truth(self) -> Truth:
        return Truth(self.terminals, self.admittance, self.network, unloaded_of(self.inputs))


def _blocks(z: np.ndarray, angles: bool) -> Blocks:
    return Blocks(z, np.ones(len(z)), np.diff(z, axis=0, prepend=z[:1]), np.arange(len(z)) > 0, angles)


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """In seconds of processor time, which other processes disturb least."""
    started = time.process_time()
    return work(), time.process_time() - started


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Of unit variance."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def cell(outcomes: Sequence[Outcome], text: str) -> str:
    """The text, with † for models that were not ready and ‡ for ready ones with wrong lines; or a dash."""
    if not any(outcome.result.admittance.any() for outcome in outcomes):
        return "–"
    counts = {"†": sum(not one.ready for one in outcomes), "‡": sum(one.misled for one in outcomes)}
    marks = (mark if count == len(outcomes) else f"{mark}{count}" for mark, count in counts.items() if count)
    return " ".join([text, *marks])
