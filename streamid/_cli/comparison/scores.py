"""Runs each method on the same readings, and times and scores it."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from streamid._cli.comparison.truth import TrueModel
from streamid._cli.playback import Setup
from streamid._core.arrays import Mask
from streamid._core.errors import UnsupportedError
from streamid._core.frames import Frames
from streamid._core.messages import Model, Part
from streamid._core.settings import Method
from streamid._engine.batch import inputs_of
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.papers.accuracy import Truth, result_of_model, unexplained_share
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import Readings, unloaded_of
from streamid._estimation.papers.registry import ALL_BUT_DEFAULT, run_method
from streamid._measurement.records import Records


class Entry(Part):
    """One method's showing. A figure that cannot be had is None."""

    method: Method
    reason: str | None = Field(None, description="Why there is no estimate.")
    time_s: float | None = Field(None, description="Processor time.")
    unexplained: float | None = Field(None, description="The fit: the share of the voltage drops missed.")
    error: float | None = Field(None, description="Of the admittance matrix: relative, in Frobenius's norm.")
    jaccard: float | None = None
    lines: int | None = None
    hidden: int | None = None
    figures: dict[str, float] = Field(default_factory=dict)
    notes: list[str] = Field(default_factory=list)


class Comparison(Part):
    type: Literal["comparison"] = "comparison"
    frames: int
    terminals: list[str]
    truth: str | None
    methods: list[Entry]


class _Reading:
    """Frames that count the processor time spent in reading them, which is no method's."""

    def __init__(self, chunks: Iterable[Frames]) -> None:
        self._chunks, self.seconds = chunks, 0.0

    def __iter__(self) -> Iterator[Frames]:
        started = time.process_time()
        for chunk in self._chunks:
            self.seconds += time.process_time() - started
            yield chunk
            started = time.process_time()


def _if_defined(figure: Callable[[], float]) -> float | None:
    try:
        with np.errstate(all="ignore"):
            value = figure()
    except (UnsupportedError, *NUMERICAL_FAILURES):
        return None
    return value if np.isfinite(value) else None


def _unloaded(inputs: Inputs) -> Mask:
    try:
        return unloaded_of(inputs)
    except UnsupportedError:
        return np.zeros(len(inputs.terminals), bool)


@dataclass(frozen=True)
class _Judge:
    inputs: Inputs
    truth: Truth | None

    def _scored(self, method: Method, result: Result, time_s: float) -> Entry:
        truth = self.truth
        return Entry(
            method=method,
            time_s=time_s,
            unexplained=_if_defined(lambda: unexplained_share(Readings.of(self.inputs), result.admittance)),
            error=_if_defined(lambda: truth.error(result)) if truth else None,
            jaccard=truth.jaccard(result) if truth else None,
            lines=len(result.lines),
            hidden=len(result.hidden),
            figures=result.figures,
            notes=result.notes,
        )

    def of_default(self, model: Model, time_s: float) -> Entry:
        result = result_of_model(model, self.inputs.terminals)
        if not result.admittance.any():
            return Entry(method=Method.LIKELIHOOD, reason=model.reason or "It found no line.")
        if model.reason:
            result = replace(result, notes=[f"Still learning: {model.reason}", *result.notes])
        return self._scored(Method.LIKELIHOOD, result, time_s)

    def of_named(self, method: Method) -> Entry:
        inputs, notes = self.inputs, []
        if method is Method.STRUCTURED_TLS and self.truth and not inputs.reference:
            inputs = replace(inputs, reference=Records(self.truth.network))
            notes = ["It was given the true lines, as there is no --reference."]
        started = time.process_time()
        try:
            result = run_method(method, inputs)
        except UnsupportedError as error:
            cause = str(error.__cause__)
            return Entry(method=method, reason=f"{cause[0].upper()}{cause[1:]}.")
        time_s = time.process_time() - started
        return self._scored(method, replace(result, notes=notes + result.notes), time_s)


def compare_methods(
    chunks: Iterable[Frames], setup: Setup, methods: Collection[Method], true_model: TrueModel | None
) -> Comparison:
    """The default comes first and always runs, as it gathers the readings that the others are given."""
    reading, started = _Reading(chunks), time.process_time()
    model, inputs = inputs_of(reading, setup.settings, setup.reference)
    time_s = time.process_time() - started - reading.seconds
    judge = _Judge(inputs, true_model.among(inputs.terminals, _unloaded(inputs)) if true_model else None)
    return Comparison(
        frames=model.frames,
        terminals=list(map(str, inputs.terminals)),
        truth=os.fsencode(true_model.path).decode(errors="backslashreplace") if true_model else None,
        methods=[
            judge.of_default(model, time_s),
            *(judge.of_named(method) for method in ALL_BUT_DEFAULT if method in methods),
        ],
    )
