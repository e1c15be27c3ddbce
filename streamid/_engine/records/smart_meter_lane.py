"""The smart meters of a grid, which go at their own pace beside its PMUs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from streamid._core.caching import cached_property
from streamid._core.errors import UnsupportedError
from streamid._core.settings import Settings
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.records.smart_meters.survey import LEAST_ROWS, Survey, surveyed
from streamid._estimation.records.validation import reasons_to_doubt
from streamid._measurement.channels import Hookup, recorded_hookups
from streamid._measurement.meter_log import MeterLog, MeterTable, tabulated
from streamid._measurement.records import Records

# They are fitted again when this share of the readings is new: once a week, when the log is full.
_NEW_SHARE = 0.25


class Due(NamedTuple):
    """A `table` of so many `readings`, up to some time, with the `buses` of the grid's PMUs."""

    table: MeterTable
    readings: int
    until_s: float
    buses: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Surveyed:
    """The last fit, of so many `readings` up to some time; or the `problem` that it met."""

    readings: int = 0
    until_s: float = -math.inf
    problem: str = f"too little data: it takes {LEAST_ROWS} intervals of smart meters' readings"
    survey: Survey | None = None

    @classmethod
    def of(cls, due: Due, records: Records, settings: Settings) -> Surveyed:
        nothing = cls(due.readings, due.until_s, "")
        hookups = recorded_hookups(records, due.table.terminals).values()
        buses = {*due.buses, *(hookup.meter.bus for hookup in hookups if isinstance(hookup, Hookup))}
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return replace(nothing, survey=surveyed(records, settings, due.table, tuple(sorted(buses))))
        except UnsupportedError as error:
            return replace(nothing, problem=str(error))
        except NUMERICAL_FAILURES as error:
            problem = (
                f"the records cannot be fitted to the smart meters ({error}): check their places and units"
            )
            return replace(nothing, problem=problem)

    @cached_property
    def reasons(self) -> list[str]:
        if (survey := self.survey) is None:
            return [self.problem]
        return survey.reasons or list(reasons_to_doubt(survey.model, survey.model.reading))

    @property
    def sound(self) -> Survey | None:
        return None if self.reasons else self.survey


@dataclass(eq=False)
class MeterLane:
    log: MeterLog = field(default_factory=MeterLog)
    last: Surveyed = field(default_factory=Surveyed)

    def is_due(self, until_s: float, at_end: bool) -> bool:
        stamps = [own.time_s for own in self.log.series(until_s).values()]
        if not stamps or np.median([len(own) for own in stamps]) < LEAST_ROWS:
            return False
        older = sum(int(np.searchsorted(own, self.last.until_s, side="right")) for own in stamps)
        new = sum(map(len, stamps)) - min(older, self.last.readings)
        return new > _NEW_SHARE * self.last.readings * (not at_end)

    def due(self, until_s: float, buses: tuple[str, ...]) -> Due:
        series = self.log.series(until_s)
        stamps = [own.time_s for own in series.values()]
        return Due(tabulated(series), sum(map(len, stamps)), max(float(own[-1]) for own in stamps), buses)
