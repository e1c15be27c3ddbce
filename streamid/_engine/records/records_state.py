"""What is stored of a grid with records.

The records themselves are not: all that follows from them is made anew.
"""

from __future__ import annotations

from dataclasses import replace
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
    message,
    optional,
    row,
    sequence,
    set_of,
)
from streamid._engine.blind.blind_state import PRESENCE
from streamid._engine.records.gathering import Gathering
from streamid._engine.records.intake import Intake
from streamid._engine.records.records_job import Knowledge, RecordsJob, Segment
from streamid._engine.records.records_model import Heading
from streamid._estimation.records.corrected_model import CorrectedModel, Evidence
from streamid._estimation.records.fitting.step_model import Variances
from streamid._estimation.records.gaussian import Information
from streamid._estimation.records.learner import Learned, Stretch
from streamid._estimation.records.unknowns.linearisation import Linearisation, OperatingPoint
from streamid._estimation.records.unknowns.preparation import Installation
from streamid._measurement.moments.block_means import BlockMeans

_STATES = mapping(PLAIN, set_of(PLAIN))
_BLOCKS = Record(BlockMeans, "time_s readings period_s")
_INFORMATION = Record(Information, "root target")
_INSTALLATION = Record(
    Installation, "volts", terminals=TERMINALS, wiring=mapping(TERMINAL, row(sequence(PLAIN), PLAIN))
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
_MODEL = Record(
    CorrectedModel,
    "reading tracked",
    at=_LINEARISATION,
    variances=Record(Variances, "clusters size_va log_variance"),
    evidence=Record(
        Evidence, "u mean_root steps misfit converged", of_steps=_INFORMATION, stored_as={"u": "corrections"}
    ),
    stored_as={"at": "operating_point", "tracked": "tracked_taps"},
)
_LEARNED = Record(
    Learned,
    "latest",
    model=_MODEL,
    stretch=Record(Stretch, "scatter steps unfitted fitted", blocks=_BLOCKS),
    earlier=_INFORMATION,
)


def _write_knowledge(knowledge: Knowledge) -> dict[str, Any]:
    return {
        "installation": _INSTALLATION.write(knowledge.installation),
        "switch_states": _STATES.write(knowledge.states),
        "learned": _LEARNED.write(knowledge.learned),
    }


def _read_knowledge(data: dict[str, Any], given: Given) -> Knowledge:
    installation = _INSTALLATION.read(data["installation"], given)
    corrections = installation.corrections(given["records"], given["settings"])
    learned = _LEARNED.read(data["learned"], {**given, "corrections": corrections})
    return Knowledge(installation, _STATES.read(data["switch_states"], given), learned)


_SEGMENT = Record(Segment, "used", terminals=TERMINALS, states=_STATES, blocks=_BLOCKS)
# A pending fit starts from the tracker's own knowledge, which is therefore stored once.
_JOB = Record(
    RecordsJob,
    "last delay_s",
    heading=Record(
        Heading,
        "grid serial time_s frames period_s",
        terminals=TERMINALS,
        reasons=sequence(PLAIN),
        notes=sequence(PLAIN),
    ),
    segments=sequence(_SEGMENT),
    rest=lambda _, given: {"settings": given["settings"], "records": given["records"], "knowledge": None},
)


def _rest(attributes: Attributes, given: Given) -> Attributes:
    job = attributes["pending"]
    known = {f"_{name}": given[name] for name in ("grid", "settings", "records")}
    return known | {"pending": job and replace(job, knowledge=attributes["_knowledge"])}


def tracker(kind: type[Kind]) -> Record[Kind]:
    return Record(
        kind,
        "_period_s _unplaced _newest_s _models _used_frames _last wants_fit",
        _seen=TERMINALS,
        _intake=optional(Record(Intake, "pattern last", terminals=TERMINALS, presence=PRESENCE)),
        _gathering=Record(
            Gathering, "period_s", segments=sequence(_SEGMENT, list), rows=sequence(row(PLAIN, PLAIN), list)
        ),
        _knowledge=optional(Serialiser(_write_knowledge, _read_knowledge)),
        _faults=mapping(PLAIN, message(Event)),
        pending=optional(_JOB),
        stored_as={"_seen": "terminals", "_last": "stream_ends"},
        rest=_rest,
    )
