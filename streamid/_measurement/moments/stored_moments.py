"""What is stored of the moments."""

from __future__ import annotations

from collections import deque
from typing import Any

from streamid._core.serialisers import PLAIN, Attributes, Given, Record, Serialiser, optional, sequence
from streamid._measurement.moments.blocks import Averager
from streamid._measurement.moments.row_screen import RowScreen
from streamid._measurement.moments.sample import Sample
from streamid._measurement.moments.scatter import Moments
from streamid._measurement.moments.window import BUCKETS, Forgetting, Window

_SUMS = "blocks frames mean scatter steps step_scatter frames_since_gap"
MOMENTS = Record(Moments, _SUMS, in_parts=optional(Record(Moments, _SUMS)))
_AVERAGER = Record(
    Averager,
    "_size _angles _reach_s _pattern",
    _times=sequence(PLAIN, list),
    _rows=sequence(PLAIN, list),
    _last=optional(sequence(PLAIN)),
    _screen=optional(Record(RowScreen, "_before _last_good _limit _rows_to_go")),
    stored_as={"_times": "unfolded_time_s", "_rows": "unfolded", "_last": "last_block"},
)
AVERAGER = Serialiser(_AVERAGER.write, lambda data, given: _AVERAGER.read({"screen": None} | data, given))
SAMPLE = Record(Sample, "z _frames_before _frames _seen_frames _seen_blocks _stride")


def _sums_of_window(own: Attributes, _: Given) -> Attributes:
    empty = Moments.empty(len(own["_filling"].mean))
    full_sum = sum(own["_full"], empty)
    return {"_empty": empty, "_full_sum": full_sum, "moments": full_sum + own["_filling"]}


_WINDOW = Record(
    Window,
    "_bucket_frames",
    _full=sequence(MOMENTS, lambda buckets: deque(buckets, BUCKETS)),
    _filling=MOMENTS,
    stored_as={"_full": "buckets"},
    rest=_sums_of_window,
)
_FORGETTING = Record(Forgetting, "_frames", moments=MOMENTS)


def _write_memory(memory: Window | Forgetting) -> dict[str, Any]:
    if isinstance(memory, Window):
        return {"window": _WINDOW.write(memory)}
    return {"recursive": _FORGETTING.write(memory)}


def _read_memory(data: dict[str, Any], given: Given) -> Window | Forgetting:
    if "window" in data:
        return _WINDOW.read(data["window"], given)
    return _FORGETTING.read(data["recursive"], given)


MEMORY = Serialiser(_write_memory, _read_memory)
