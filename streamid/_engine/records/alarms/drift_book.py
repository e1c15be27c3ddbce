"""Runs of lines whose impedance has moved away from what it was first found to be."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from streamid._core.arrays import Reals
from streamid._core.messages import Event, EventKind
from streamid._engine.records.description.findings import ohms, run_name
from streamid._engine.reporting.events import new_event
from streamid._estimation.records.line_runs import LineRun

# A conductor's resistance follows its temperature by 4 % for every 10 K, which is no drift.
_LEAST_DRIFT = 0.15
_SHARPER = 0.5  # a baseline gives way to an estimate that agrees with it and has this share of its variance


@dataclass(eq=False)
class DriftBook:
    """`baselines` has each run's impedance and its covariance, by the run's ends and first line."""

    grid: str
    baselines: dict[str, tuple[complex, Reals]] = field(default_factory=dict)

    def of_runs(self, runs: Iterable[LineRun], now_s: float) -> Iterator[Event]:
        for run in runs:
            key, now = repr((*run.ends, run.lines[0].name)), (run.found_ohm, run.covariance)
            was_ohm, covariance = self.baselines.setdefault(key, now)
            if run.is_apart_from(was_ohm, covariance, _LEAST_DRIFT):
                self.baselines[key] = now
                text = f"the impedance of {run_name(run)} has drifted from {ohms(was_ohm)} to {ohms(now[0])}"
                names = [line.name for line in run.lines if line.name]
                fields = {"buses": list(run.ends), "names": names, "cause": "drift"}
                yield new_event(self.grid, EventKind.PARAMETER_DRIFT, now_s, now_s, text, key, **fields)
            elif run.covariance.trace() < _SHARPER * covariance.trace() and not run.is_apart_from(
                was_ohm, covariance, 0
            ):
                self.baselines[key] = now
