"""One input partition: its grids, their recovery, and what each transaction holds. No I/O.

Outputs are a function of a grid's state and its records. So a transaction needs no checkpoint, only a
bookmark: the next owner restores the checkpoints, reads on from them, and withholds the outputs of the
records before the bookmark. A step that reading again would not repeat (a silence, a failure, other
settings) is the exception. Its transaction holds the grid's checkpoint, in both slots, so that no recovery
starts from before it.

A grid whose fit is overdue holds up no other: the bookmark passes its records, and says how many of its
messages have been published. No checkpoint waits for a fit: it holds the fit's inputs and the waiting frames.
"""

from __future__ import annotations

import math
import random
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

from streamid._core.errors import InputError
from streamid._core.messages import Event, EventKind, Model
from streamid._io.decoding.kafka_records import decode_grid
from streamid._service.checkpoints.checkpoint import Bookmark, Checkpoint
from streamid._service.checkpoints.codec import pack
from streamid._service.checkpoints.plain_data import flatten
from streamid._service.checkpoints.store import Key, Store, Write
from streamid._service.configuration.config import Config
from streamid._service.logs import log
from streamid._service.metrics.figures import count
from streamid._service.reports import Metrics, Output
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.status import ServiceStatus

# How long a checkpoint that is due waits for a better moment: of `checkpoint_s`, and for an overdue fit.
_PUT_OFF_SHARE = 0.1
_LONGEST_FIT_S = 120.0


class Transaction(NamedTuple):
    """What becomes visible together: outputs, with all those of the records before `position`, and state."""

    position: int
    outputs: list[Output]
    state: list[Write]
    checkpoints: int


class Shard:
    """Used from one thread. If a transaction that it gave fails, it must be dropped and opened anew."""

    def __init__(
        self, partition: int, fleet: Fleet, store: Store, config: Config, service_status: ServiceStatus
    ) -> None:
        self.position = 0
        self._partition, self._fleet, self._store = partition, fleet, store
        self._config, self._status = config, service_status
        self._published = 0
        # Each grid's offset, for as long as outputs are withheld.
        self._restored_at: dict[str, int] | None = {}
        self._to_withhold: dict[str, int] = {}  # messages, of each grid that was behind the bookmark
        self._published_messages: dict[str, int] = {}
        self._notices: list[tuple[str, EventKind, str, str]] = []
        self._due_s: dict[str, float] = {}
        # A large grid's checkpoint on its way to bytes, and the grid's first offset after its last one.
        self._packing: dict[str, tuple[int, Future[bytes]]] = {}
        self._spread: set[str] = set()  # the grids whose first checkpoint here has been given its time

    @property
    def recovering(self) -> bool:
        return self._restored_at is not None

    @property
    def settled(self) -> int:
        """The offset before which every record has given its outputs."""
        fleet = self._fleet
        return min([self.position, *(fleet.pipelines[grid].behind_from for grid in fleet.behind)])

    def open(self, records: Mapping[Key, bytes], group_offset: int, now_s: float) -> None:
        """Restore the grids. `group_offset` stands in for a bookmark that is missing or damaged."""
        bookmark, grids = self._store.open(records)
        offsets = {grid: found.checkpoint.offset for grid, found in grids.items() if found.checkpoint}
        unmarked = bookmark is None
        if bookmark is None:
            published = max([group_offset, *offsets.values()])
            bookmark = Bookmark(published, min([published, *offsets.values()]), {})
            if records:
                log.error("bookmark damaged; the newest messages may be repeated", partition=self._partition)
                count(self._status.figures, "streamid_damaged_checkpoints_total")
        self._published, self.position, self._restored_at = bookmark.published, bookmark.saved, offsets
        for grid, (checkpoint, damage) in grids.items():
            if damage:
                self._note_damage(grid, damage, checkpoint)
            try:
                self._fleet.restore(grid, checkpoint.state if checkpoint else None, now_s)
            except Exception as error:
                self._note_damage(grid, f"it cannot be run: {error!r}", None)
                self._fleet.restore(grid, None, now_s)
                offsets.pop(grid, None)
            if grid in bookmark.behind or (unmarked and grid in self._fleet.behind):
                # Without a bookmark, what its waiting frames bring is repeated rather than lost.
                published = self._published_messages[grid] = bookmark.behind.get(
                    grid, self._messages_of(grid)
                )
                self._to_withhold[grid] = published - self._messages_of(grid)
        self._repeat([], now_s)
        if grids:
            behind = self._published - self.position
            log.info("restored", partition=self._partition, grids=len(grids), offsets_to_replay=behind)
        self._end_recovery_if_due(now_s)

    def take(self, records: Sequence[Record], now_s: float) -> None:
        """Work through records that follow on from `position`."""
        if self.recovering:
            known = bisect_left(records, self._published, key=lambda record: record.offset)
            self._repeat(records[:known], now_s)
            self.position = self._published if known < len(records) else records[-1].offset + 1
            self._end_recovery_if_due(now_s)
            records = records[known:]
        if records:
            self._fleet.take(records, now_s)
            self.position = records[-1].offset + 1

    def catch_up(self, end_offset: int, at_s: float) -> None:
        """At that time every record before this offset had been taken, and the partition held no other."""
        # Markers of transactions have offsets too, and their deletion is no loss.
        self.position = max(self.position, end_offset)
        self._end_recovery_if_due(at_s)
        if not self.recovering:
            self._fleet.notice_silence(at_s, self.position)

    def fit_into(self, first_offset: int, end_offset: int, now_s: float) -> None:
        """These are the offsets that the broker has. If `position` is not among them, say so and move it."""
        if end_offset < (known := max(self.position, self._published)):
            cause, what = "rewound", f"Input partition {self._partition} no longer reaches offset"
            what += f" {known}, and is read again from {first_offset}"
            self._published = first_offset
        elif self.position < first_offset:
            cause, what = "retention", f"Offsets {self.position} to {first_offset - 1} of input partition"
            what += f" {self._partition} were deleted before they could be used"
            count(self._status.figures, "streamid_lost_offsets_total", first_offset - self.position)
        else:
            return
        log.error("input lost", partition=self._partition, cause=what)
        summary = f"{what}; a switching in that time may have raised no alarm."
        self._notices += [(grid, EventKind.INPUT_LOST, cause, summary) for grid in self._fleet.pipelines]
        self.position = first_offset
        self._end_recovery_if_due(now_s)

    def transaction(
        self, now_s: float, *, save_all: bool = False, always: bool = False
    ) -> Transaction | None:
        """What should be committed now, if anything or if `always`. `now_s` is on a monotonic clock."""
        fleet = self._fleet
        fleet.show()
        if self.recovering:
            return None
        for grid in fleet.unsaved.keys() - self._due_s.keys():
            self._put_off(grid, now_s)
        due = {*self._due_s, *self._packing} if save_all else self._next_to_save(now_s)
        packed = [] if fleet.has_event else [grid for grid, (_, data) in self._packing.items() if data.done()]
        if not (due or packed or fleet.unrepeatable or fleet.outbox or always):
            return None
        due |= fleet.unrepeatable
        saved = [self._save(grid, save_all, now_s) for grid in sorted(due)]
        saved += [self._write_packed(grid, now_s) for grid in packed if grid not in due]
        unsaved = [*fleet.unsaved.values(), *(offset for offset, _ in self._packing.values())]
        behind = {grid: self._messages_of(grid) for grid in fleet.behind}
        bookmark = Bookmark(self.position, min(unsaved, default=self.position), behind)
        state = [write for writes in [*saved, self._store.bookmark(bookmark)] for write in writes]
        outputs, fleet.outbox = fleet.outbox, []
        return Transaction(self.settled, outputs, state, sum(map(bool, saved)))

    def close(self) -> None:
        """Another process has the partition now."""
        for grid in list(self._fleet.pipelines):
            log.info("grid handed over", grid=grid)
            self._fleet.drop(grid)

    def _repeat(self, records: Sequence[Record], now_s: float) -> None:
        """Take records again, and the grids as far as they had come, keeping only unpublished outputs."""
        fleet, news = self._fleet, len(self._fleet.outbox)
        fleet.take([record for record in records if self._is_unsaved(record)], now_s)
        for grid in list(fleet.behind):
            fleet.settle(grid, messages=self._published_messages.get(grid, math.inf))
        fleet.outbox[news:] = filter(self._is_unpublished, fleet.outbox[news:])

    def _is_unsaved(self, record: Record) -> bool:
        """A grid is first saved with its first outputs, so a record of any other was rejected."""
        with suppress(InputError):
            restored_at = (self._restored_at or {}).get(decode_grid(record.key))
            return restored_at is not None and record.offset >= restored_at
        return False

    def _is_unpublished(self, output: Output) -> bool:
        """To be asked once of each output that a recovery makes, in their order."""
        if isinstance(output, Event) and output.kind is EventKind.LEARNING_RESTARTED:
            return True  # every restart that was published came with a checkpoint
        if not isinstance(output, Model | Event | Metrics) or output.grid not in self._to_withhold:
            return False
        self._to_withhold[output.grid] -= not isinstance(output, Metrics)  # which go with their model
        return self._to_withhold[output.grid] < 0

    def _messages_of(self, grid: str) -> int:
        return self._fleet.pipelines[grid].state.tally.messages

    def _next_to_save(self, now_s: float) -> set[str]:
        """The grids whose periodic checkpoint is due: while that can wait, one at a time, at a lull."""
        fleet, overdue, convenient = self._fleet, set(), []
        for grid, due_s in self._due_s.items():
            patience_s = (
                _LONGEST_FIT_S if grid in fleet.behind else _PUT_OFF_SHARE * self._config.checkpoint_s
            )
            if now_s >= due_s + patience_s:
                overdue.add(grid)
            elif now_s >= due_s and not (grid in fleet.behind or fleet.has_event):
                convenient.append(grid)
        return overdue or set(convenient[:1])

    def _note_damage(self, grid: str, damage: str, fallback: Checkpoint | None) -> None:
        log.error("checkpoint damaged", grid=grid, cause=damage, falls_back=fallback is not None)
        count(self._status.figures, "streamid_damaged_checkpoints_total")
        if fallback:
            self.position = min(self.position, fallback.offset)
            cause, sequel = "fallback", f"The grid goes on from its other one, at offset {fallback.offset}"
        else:
            cause, sequel = "unusable", "No other can be used, so the grid learns afresh"
        summary = f"A checkpoint is damaged: {damage[:200]}. {sequel}."
        self._notices.append((grid, EventKind.CHECKPOINT_DAMAGED, cause, summary))

    def _end_recovery_if_due(self, now_s: float) -> None:
        if self.recovering:
            if self.position < self._published:
                return
            self._restored_at = None
            # Only now, because what was published was made under the settings of the checkpoint.
            self._fleet.configure()
        for grid, kind, cause, summary in self._notices:
            self._fleet.announce(grid, kind, cause, summary, self.position, now_s)
        self._notices = []

    def _put_off(self, grid: str, now_s: float) -> None:
        # Grids that start together would otherwise be saved together for ever, and hold alarms up.
        share = random.uniform(0.7 if grid in self._spread else 0.1, 1 - _PUT_OFF_SHARE)
        self._due_s[grid] = now_s + self._config.checkpoint_s * share
        self._spread.add(grid)

    def _save(self, grid: str, at_once: bool, now_s: float) -> list[Write]:
        fleet, both_slots = self._fleet, grid in self._fleet.unrepeatable
        fleet.unrepeatable.discard(grid)
        self._due_s.pop(grid, None)
        overtaken = self._packing.pop(grid, None)
        if grid not in fleet.pipelines:
            self._spread.discard(grid)
            return self._store.erase(grid)
        offset = fleet.unsaved.pop(grid, self.position)
        offset = overtaken[0] if overtaken else offset
        try:
            checkpoint = Checkpoint(self.position, fleet.pipelines[grid].state.snapshot())
            if fleet.aside and fleet.pipelines[grid].is_large and not (at_once or both_slots or overtaken):
                self._packing[grid] = offset, fleet.aside.submit(pack, flatten(checkpoint._asdict()))
                return []
            return self._store.checkpoint(grid, checkpoint, both_slots)
        except Exception:
            return self._note_failure(grid, offset, now_s)

    def _write_packed(self, grid: str, now_s: float) -> list[Write]:
        offset, data = self._packing.pop(grid)
        try:
            return self._store.packed(grid, data.result(), both_slots=False)
        except Exception:
            return self._note_failure(grid, offset, now_s)

    def _note_failure(self, grid: str, unsaved_offset: int, now_s: float) -> list[Write]:
        """The grid's older checkpoint stays, and the other grids' outputs must not wait."""
        log.exception("checkpoint failed", grid=grid)
        count(self._status.figures, "streamid_failed_checkpoints_total")
        self._fleet.unsaved[grid] = unsaved_offset
        self._put_off(grid, now_s)
        return []
