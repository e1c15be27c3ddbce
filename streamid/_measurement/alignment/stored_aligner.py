"""What is stored of an aligner. Its indexes and look-ups are built again."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamid._core.serialisers import (
    FRAMES,
    PLAIN,
    TERMINALS,
    Given,
    Record,
    Serialiser,
    mapping,
    sequence,
)
from streamid._measurement.alignment.aligner import Aligner, Counts
from streamid._measurement.alignment.devices import Device, Roster
from streamid._measurement.alignment.leaps import Absence, Leap, Leaps
from streamid._measurement.alignment.pending import Pending, Slot

# The aligner holds thousands of numbers in lists, and text for each would be slow.
_PACKED = Serialiser(np.array, lambda data, _: np.asarray(data).tolist())
_SLOT = Record(Slot, "time_s opened_s early mask buses", columns=_PACKED, v=_PACKED, i=_PACKED)
_SLOTS = sequence(_SLOT, list)
_ENROLLED = Record(
    Roster,
    "wait_s _turn _silent_before_turn",
    columns=TERMINALS,
    without_current=TERMINALS,
    devices=mapping(PLAIN, Record(Device, "mask stamp_s vote_s turn lap_s lap_turn lap_stamps astray")),
)


def _read_roster(data: dict[str, Any], given: Given) -> Roster:
    # Where a checkpoint does not say which terminals have had a current, the next frames show it.
    roster = _ENROLLED.read({"without_current": data["columns"]} | data, given)
    roster.index({terminal: column for column, terminal in enumerate(roster.columns)})
    return roster


ALIGNER = Record(
    Aligner,
    "returns _expected _released_s _step_s _reach_s _flowed_s _next_sweep_s _stamps_until_vote",
    counts=Record(Counts, "frames late duplicate out_of_order missing bad_time"),
    _leaps=Record(
        Leaps,
        _leaps=sequence(Record(Leap, "from_s to_s"), list),
        _absences=mapping(PLAIN, Record(Absence, "first_s last_s homeward")),
    ),
    _roster=Serialiser(_ENROLLED.write, _read_roster),
    _pending=Serialiser(
        lambda pending: _SLOTS.write(pending.slots.values()),
        lambda data, given: Pending(_SLOTS.read(data, given)),
    ),
    _recent_s=_PACKED,
    _recent_masks=sequence(PLAIN, list),
    _ready=_SLOTS,
    _output=sequence(FRAMES, list),
)
