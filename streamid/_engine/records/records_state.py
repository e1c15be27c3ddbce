"""What is stored of a grid with records.

The records themselves are not: all that follows from them is made anew.
"""

from __future__ import annotations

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
from streamid._detection.records.jump_monitor import Deferred, JumpMonitor, Suspicion, Windows
from streamid._engine.blind.blind_state import PRESENCE
from streamid._engine.records.alarms.alarm_book import AlarmBook
from streamid._engine.records.alarms.device_book import DeviceBook
from streamid._engine.records.alarms.drift_book import DriftBook
from streamid._engine.records.alarms.open_alarms import OpenAlarm
from streamid._engine.records.description.records_model import Heading
from streamid._engine.records.frame_intake import Intake
from streamid._engine.records.gathering import Gathering
from streamid._engine.records.records_job import Knowledge, RecordsJob, Segment
from streamid._engine.records.smart_meter_lane import Due, MeterLane, Surveyed
from streamid._estimation.records.corrected_model import CorrectedModel, Evidence
from streamid._estimation.records.fitting.step_model import Variances
from streamid._estimation.records.gaussian import Information
from streamid._estimation.records.learner import Learned, Stretch
from streamid._estimation.records.smart_meters.connections import Home
from streamid._estimation.records.smart_meters.survey import Survey
from streamid._estimation.records.states.device_errors import DeviceError, Fault
from streamid._estimation.records.states.operations import Operation
from streamid._estimation.records.states.state_review import Standing
from streamid._estimation.records.unknowns.linearisation import Linearisation, OperatingPoint
from streamid._estimation.records.unknowns.preparation import Installation, LoadPlace
from streamid._measurement.meter_log import MeterLog, MeterTable, Series
from streamid._measurement.moments.block_means import BlockMeans

_STATES = mapping(PLAIN, set_of(PLAIN))
_BLOCKS = Record(BlockMeans, "time_s readings period_s")
_INFORMATION = Record(Information, "root target")
_INSTALLATION = Record(
    Installation,
    "volts",
    terminals=TERMINALS,
    wiring=mapping(TERMINAL, row(sequence(PLAIN), PLAIN)),
    loads=mapping(PLAIN, Record(LoadPlace, "bus power_va", legs=sequence(sequence(PLAIN)))),
    buses=sequence(PLAIN),
)
_LINEARISATION = Record(
    Linearisation,
    "u used",
    point=Record(
        OperatingPoint, "closed moved power_va emf_v x", stored_as={"moved": "tap_steps", "x": "solution"}
    ),
    stored_as={"u": "corrections", "used": "parts_in_use"},
    rest=lambda _, given: {"corrections": given["corrections"]},
)
_VARIANCES = Record(Variances, "clusters size_va full_scale slants log_variance inherited")
_EVIDENCE = Record(
    Evidence, "u mean_root steps misfit converged", of_steps=_INFORMATION, stored_as={"u": "corrections"}
)
_MODEL = Record(
    CorrectedModel,
    "reading tracked",
    at=_LINEARISATION,
    variances=_VARIANCES,
    stored_as={"at": "operating_point", "tracked": "tracked_taps"},
    rest=lambda _, given: {"evidence": given["evidence"]},
)
_HOMES = sequence(
    Record(
        Home,
        "bus load recorded found is_clear is_astray likely_bus",
        terminal=TERMINAL,
        misses_v=sequence(PLAIN),
    )
)


def _write_survey(survey: Survey) -> dict[str, Any]:
    return {
        "installation": _INSTALLATION.write(survey.installation),
        "evidence": _EVIDENCE.write(survey.model.evidence),
        "model": _MODEL.write(survey.model),
        "homes": _HOMES.write(survey.homes),
        "notes": list(survey.notes),
    }


def _fit_of(data: dict[str, Any], given: Given) -> tuple[Installation, Given]:
    """An installation, and what all its models share."""
    installation = _INSTALLATION.read(data["installation"], given)
    corrections = installation.corrections(given["records"], given["settings"])
    return installation, {"corrections": corrections, "evidence": _EVIDENCE.read(data["evidence"], given)}


def _read_survey(data: dict[str, Any], given: Given) -> Survey:
    installation, shared = _fit_of(data, given)
    model = _MODEL.read(data["model"], shared)
    return Survey(installation, model, _HOMES.read(data["homes"], given), tuple(data["notes"]))


_SURVEYED = Record(
    Surveyed, "readings until_s problem", survey=optional(Serialiser(_write_survey, _read_survey))
)
_LOG = Record(
    MeterLog, pieces=mapping(TERMINAL, sequence(Record(Series, "time_s z", stored_as={"z": "phasors"}), list))
)
_DUE = Record(
    Due,
    "readings until_s",
    table=Record(MeterTable, "time_s readings period_s", terminals=TERMINALS),
    buses=sequence(PLAIN),
)
_STRETCH = Record(Stretch, "scatter steps unfitted fitted kept", blocks=_BLOCKS)
_STANDING = Record(Standing, "searched troubled", unsettled=sequence(PLAIN))
_SEGMENT = Record(Segment, "used start", terminals=TERMINALS, states=_STATES, blocks=_BLOCKS)
_SWITCHING = sequence(row(PLAIN, set_of(PLAIN), kind=Operation._make))
_OPEN_ALARMS = sequence(
    Record(
        OpenAlarm,
        event=message(Event),
        options=sequence(_SWITCHING),
        undoing=_SWITCHING,
        at_onset=sequence(PLAIN),
        now=sequence(PLAIN),
    )
)
_DEVICE_ERROR = Record(DeviceError, "channels sources factors", fault=member(Fault))
_HEADING = Record(
    Heading,
    "grid serial time_s frames period_s",
    terminals=TERMINALS,
    reasons=sequence(PLAIN),
    notes=sequence(PLAIN),
    labels=sequence(row(PLAIN, mapping(PLAIN, PLAIN))),
)
# A pending fit starts from the tracker's own knowledge, which is therefore stored once.
_JOB = Record(
    RecordsJob,
    "z watched last delay_s has_pmus",
    due=optional(_DUE),
    surveyed=Serialiser(lambda one: one is not None, lambda has, given: given["surveyed"] if has else None),
    heading=_HEADING,
    segments=sequence(_SEGMENT),
    alarms=_OPEN_ALARMS,
    excluded=sequence(PLAIN),
    stored_as={"z": "recent_mean"},
    rest=lambda _, given: {name: given[name] for name in ("settings", "records", "knowledge")},
)
_MONITOR = Record(
    JumpMonitor,
    "time_s z cleared watched usual has_supply peak",
    windows=Record(Windows, "period_s"),
    states=_STATES,
    suspicion=optional(Record(Suspicion, "onset_s before frames due judged")),
    deferred=optional(Record(Deferred, "onset_s before change", switching=_SWITCHING)),
    restored=optional(row(PLAIN, PLAIN)),
    stored_as={"z": "frames"},
    rest=lambda _, given: {"model": given["watched_model"]},
)


def _tracker(kind: type[Kind]) -> Record[Kind]:
    def of_grid(_: Attributes, given: Given) -> Attributes:
        return {"grid": given["grid"]}

    return Record(
        kind,
        "_period_s _unplaced _models _used_frames _was_ready _watched _last wants_fit",
        _seen=TERMINALS,
        _states=_STATES,
        _intake=optional(
            Record(
                Intake,
                "pattern last newest",
                terminals=TERMINALS,
                presence=PRESENCE,
                errors=mapping(PLAIN, _DEVICE_ERROR),
            )
        ),
        _monitor=_MONITOR,
        _gathering=Record(
            Gathering, "period_s", segments=sequence(_SEGMENT, list), rows=sequence(row(PLAIN, PLAIN), list)
        ),
        _alarms=Record(
            AlarmBook, open=_OPEN_ALARMS, newest=optional(row(message(Event), _STATES)), rest=of_grid
        ),
        _devices=Record(
            DeviceBook, faults=mapping(PLAIN, message(Event)), excluded=sequence(PLAIN), rest=of_grid
        ),
        _lane=Record(MeterLane, log=_LOG, rest=lambda _, given: {"last": given["surveyed"]}),
        _drift=Record(DriftBook, baselines=mapping(PLAIN, row(PLAIN, PLAIN)), rest=of_grid),
        pending=optional(_JOB),
        stored_as={
            "_seen": "terminals",
            "_last": "stream_ends",
            "_states": "switch_states",
            "_lane": "smart_meters",
        },
        rest=lambda _, given: (
            {f"_{name}": given[name] for name in ("grid", "settings", "records", "knowledge")}
            | {"_description": None}
        ),
    )


def write(tracker: Any) -> dict[str, Any]:
    """The monitor's model is the learner's, but for the time from a switching to the next fit."""
    knowledge, watched = tracker._knowledge, tracker._monitor.model
    stored = _tracker(type(tracker)).write(tracker) | {
        "knowledge": None,
        "armed": watched is not None,
        "watched_model": None,
        "surveyed": _SURVEYED.write(tracker._lane.last),
    }
    if knowledge:
        learned = knowledge.learned
        stored["knowledge"] = {
            "installation": _INSTALLATION.write(knowledge.installation),
            "switch_states": _STATES.write(knowledge.states),
            "standing": _STANDING.write(knowledge.standing),
            "outdated": knowledge.outdated,
            "evidence": _EVIDENCE.write(learned.model.evidence),
            "earlier": None
            if learned.earlier is learned.model.evidence
            else _EVIDENCE.write(learned.earlier),
            "model": _MODEL.write(learned.model),
            "latest": learned.latest,
            "stretch": _STRETCH.write(learned.stretch),
        }
        stored["watched_model"] = _MODEL.write(watched) if watched and watched is not learned.model else None
    return stored


def read_log(snapshot: dict[str, Any]) -> MeterLog:
    return _LOG.read(snapshot["smart_meters"]["log"], {})


def read(kind: type[Kind], snapshot: dict[str, Any], given: Given) -> Kind:
    knowledge = watched = None
    if data := snapshot["knowledge"]:
        installation, shared = _fit_of(data, given)
        model, earlier = _MODEL.read(data["model"], shared), optional(_EVIDENCE).read(data["earlier"], given)
        learned = Learned(
            model, data["latest"], _STRETCH.read(data["stretch"], given), earlier or model.evidence
        )
        states, standing = _STATES.read(data["switch_states"], given), _STANDING.read(data["standing"], given)
        knowledge = Knowledge(installation, states, learned, standing, data["outdated"])
        watched = (
            (optional(_MODEL).read(snapshot["watched_model"], shared) or model) if snapshot["armed"] else None
        )
    return _tracker(kind).read(
        snapshot,
        {
            **given,
            "knowledge": knowledge,
            "watched_model": watched,
            "surveyed": _SURVEYED.read(snapshot["surveyed"], given),
        },
    )
