"""What is stored of a grid that is learnt without records. The names are those of checkpoint format 2."""

from __future__ import annotations

from collections import deque
from typing import Any

from streamid._core.messages import Event
from streamid._core.serialisers import (
    PLAIN,
    TERMINAL,
    TERMINALS,
    Attributes,
    Given,
    Kind,
    Record,
    Serialiser,
    mapping,
    member,
    message,
    optional,
    row,
    sequence,
    set_of,
)
from streamid._detection.baseline import Baseline
from streamid._detection.detector import Detector
from streamid._detection.drift.cumulative_drift import CumulativeDrift, Origin
from streamid._detection.drift.drift_test import DriftWatch
from streamid._detection.hypotheses.explanation import Cause, Explanation
from streamid._detection.limits import Limits
from streamid._detection.sensors.presence import Presence
from streamid._detection.sensors.screening import Screen
from streamid._detection.sensors.suspects import Suspect
from streamid._detection.states import State
from streamid._detection.unmetered.impedance_change import ImpedanceChangeTest
from streamid._detection.unmetered.step_outliers import StepOutliers
from streamid._detection.unmetered.supply import SupplyWatch
from streamid._detection.verdict import Finding
from streamid._engine.blind.accumulator import Accumulator
from streamid._engine.blind.blind_job import BlindJob, Devices, Subject
from streamid._engine.blind.blind_learner import Gathered, Learner
from streamid._engine.blind.blind_monitor import Monitor
from streamid._engine.blind.roster import Roster
from streamid._engine.reporting.events import OpenAlarm, Reporter
from streamid._estimation.stored_estimates import (
    EDGE,
    ESTIMATOR,
    FIT,
    NOISE,
    POSTERIOR,
    REGRESSION,
    TOPOLOGY,
    with_settings,
)
from streamid._measurement.moments.scatter import Moments
from streamid._measurement.moments.stored_moments import AVERAGER, MEMORY, MOMENTS, SAMPLE

_NUMBERS = sequence(PLAIN)
_NAMES = sequence(PLAIN, list)

PRESENCE = Record(Presence, "silent since_s _run _run_start_s _missing _present")
_EXPLANATION = Record(
    Explanation,
    "cost penalty amount",
    cause=member(Cause),
    buses=_NUMBERS,
    phases=_NUMBERS,
    posterior=optional(POSTERIOR),
)
_SUSPECT = Record(
    Suspect,
    "reported good_checks good_since_s",
    finding=Record(Finding, "onset_s decided_s", before=TOPOLOGY, explanations=sequence(_EXPLANATION)),
)
_ANY_BASELINE = Record(Baseline, "mean ignored", posterior=POSTERIOR, noise=NOISE)
_UNSETTLED_BASELINE = Record(Baseline, "mean ignored", posterior=POSTERIOR, noise=NOISE, unsettled_on=MOMENTS)
# Only a model that is not settled has `unsettled_on`, and older checkpoints never do.
_BASELINE = Serialiser(
    lambda item: (_UNSETTLED_BASELINE if item.unsettled_on else _ANY_BASELINE).write(item),
    lambda data, given: (_UNSETTLED_BASELINE if "unsettled_on" in data else _ANY_BASELINE).read(data, given),
)
_DETECTOR = Record(
    Detector,
    "peak silent _guessed_s _shunt_s _time_s _held _recent _scanned _unchecked _disturbed_frames _onset_s "
    "_disturbance_reported _tolerated",
    added="_tolerated",
    state=member(State),
    limits=Record(Limits, "period_s terminals false_alarms_per_year"),
    doubted=set_of(PLAIN),
    _baseline=optional(_BASELINE),
    _suspects=mapping(PLAIN, _SUSPECT),
    stored_as={"_time_s": "held_time_s"},
)


def _with_empty_like(attribute: str) -> Any:
    return lambda own, _: {"_empty": Moments.empty(len(own[attribute].mean))}


_WHOLE_LEARNER = Record(
    Learner,
    "trusted was_ready left_out _inherits",
    added="stepped",
    stepped=sequence(PLAIN),
    terminals=TERMINALS,
    noise=optional(NOISE),
    steady_fit=optional(FIT),
    inexact=optional(REGRESSION),
    _estimator=ESTIMATOR,
    _fitted=optional(POSTERIOR),
    _unplaced=set_of(EDGE),
    _newer=MOMENTS,
    _drift=Record(
        DriftWatch,
        "_blocks_per_test _evidence _anchor_frames _quiet",
        _recent=MOMENTS,
        _anchor=optional(POSTERIOR),
        rest=_with_empty_like("_recent"),
    ),
    _cumulative_drift=Record(
        CumulativeDrift,
        _entries=mapping(EDGE, Record(Origin, "deviation_ohm least_change", ohms=mapping(EDGE, PLAIN))),
    ),
    stored_as={"_fitted": "posterior", "_newer": "newer_moments", "inexact": "inexact_regression"},
    rest=with_settings,
)
# Older checkpoints have no `unplaced`.
_LEARNER = Serialiser(
    _WHOLE_LEARNER.write, lambda data, given: _WHOLE_LEARNER.read({"unplaced": []} | data, given)
)
_IMPEDANCE_CHANGE = Record(
    ImpedanceChangeTest,
    "_filling_since_s _chance armed",
    _baseline=MOMENTS,
    _filling=MOMENTS,
    _spans=sequence(row(PLAIN, MOMENTS), deque),
    rest=_with_empty_like("_filling"),
)
_MONITOR = Record(
    Monitor,
    "_period_s _samples newest_s accepted incomplete _folded_s _paused_frames awaits_fit",
    terminals=TERMINALS,
    detector=_DETECTOR,
    learner=_LEARNER,
    gathered=Record(
        Accumulator,
        "_channels _period_s frames _unwatched",
        _averager=AVERAGER,
        _memory=MEMORY,
        _step_outliers=Record(StepOutliers, "_lately"),
        sample=optional(SAMPLE),
        rest=with_settings,
    ),
    _supply=optional(Record(SupplyWatch, "_usual _source", _presence=PRESENCE)),
    _impedance_change=optional(_IMPEDANCE_CHANGE),
    rest=with_settings,
)
_ROSTER = Record(
    Roster,
    "period_s _samples accepted_earlier",
    terminals=TERMINALS,
    retired=set_of(TERMINAL),
    presence=PRESENCE,
    screen=Record(Screen, "_last _angles _frames _unchanged"),
    monitor=_MONITOR,
    successor=optional(_MONITOR),
    rest=with_settings,
)

_SUBJECT = Record(
    Subject,
    "sample time_s has_model has_posterior mostly_incomplete",
    learner=_LEARNER,
    gathered=Record(Gathered, "frames window_frames ignored paused_s evidence", moments=MOMENTS),
    unsupplied=_NAMES,
    suspects=_NAMES,
)
_JOB = Record(
    BlindJob,
    "serial delay_s",
    devices=Record(Devices, "silent retired", terminals=TERMINALS, stuck=_NAMES, faulty=_NAMES),
    current=_SUBJECT,
    successor=optional(_SUBJECT),
    watching=optional(POSTERIOR),
    added="watching",
    rest=lambda _, given: dict(given),
)

_CONDUCTORS = set_of(row(sequence(PLAIN), PLAIN))
_EVENT: Serialiser = message(Event)
_REPORTER = Record(
    Reporter,
    "_cut",
    _terminals=TERMINALS,
    _told=optional(_CONDUCTORS),
    _alarm=optional(Record(OpenAlarm, event=_EVENT, before=optional(_CONDUCTORS), switched=_CONDUCTORS)),
    _faults=mapping(PLAIN, _EVENT),
    stored_as={"_told": "conductors", "_alarm": "open_alarm", "_faults": "sensor_faults"},
    rest=lambda _, given: {"_grid": given["grid"], "records": given["records"]},
)


def tracker(kind: type[Kind]) -> Record[Kind]:
    """To be read with the `grid`, its `settings`, and its `records` as a `Comparison`."""

    def given_as_attributes(_: Attributes, given: Given) -> Attributes:
        return {f"_{name}": value for name, value in given.items()}

    return Record(
        kind,
        "_period_s _newest_s _models wants_fit",
        _roster=optional(_ROSTER),
        _reporter=_REPORTER,
        pending=optional(_JOB),
        stored_as={"_reporter": "reported", "pending": "pending_fit"},
        rest=given_as_attributes,
    )
