"""One input partition: its grids, their recovery, and what each transaction holds. No I/O.

Outputs are a function of a grid's state and its records. So a transaction needs no checkpoint, only a
bookmark: the next owner restores the checkpoints, reads on from them, and withholds the outputs of the
records before the bookmark. A step that reading again would not repeat (a silence, a failure, other
settings) is the exception. Its transaction holds the grid's checkpoint, in both slots, so that no recovery
starts from before it.

A grid whose fit is overdue holds up no other: the bookmark passes its records, and says how many of its
messages have been published. No checkpoint waits for a fit: it holds the fit's inputs and the waiting frames.

A grid that is gathered from several partitions is never read again: the order of their records depends on
when they arrived. Every transaction with an output of it holds its checkpoint instead.
"""

from __future__ import annotations

import math
import sys
from bisect import bisect_left
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from streamid._core.errors import InputError
from streamid._core.messages import Event, EventKind, Model
from streamid._io.decoding.kafka_records import DEFAULT_GRID, decode_grid
from streamid._service.checkpoints.checkpoint import Bookmark, Checkpoint
from streamid._service.checkpoints.saver import Saver
from streamid._service.checkpoints.store import Found, Key, Store, Write
from streamid._service.configuration.config import Config
from streamid._service.logs import log
from streamid._service.metrics.figures import count
from streamid._service.reports import Keyless, Metrics, Output
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.status import ServiceStatus


class Transaction(NamedTuple):
    """What becomes visible together: outputs, with all those of the records before `position`, and state."""

    position: int
    outputs: list[Output]
    state: list[Write]
    checkpoints: int
    erased: Mapping[str, Mapping[int, int]]  # grids, each with the cursors that it had


class Shard:
    """Used from one thread. If a transaction that it gave fails, it must be dropped and opened anew."""

    def __init__(
        self,
        partition: int,
        fleet: Fleet,
        store: Store,
        config: Config,
        service_status: ServiceStatus,
        topic_id: str = "",
    ) -> None:
        self.position = 0
        self.published = 0  # at the opening
        self.recovering = True
        self.topic_id = topic_id
        # Of each grid that is gathered: its next offset on each partition, this one among them.
        self.cursors: dict[str, dict[int, int]] = {}
        self._partition, self._fleet = partition, fleet
        self._config, self._status = config, service_status
        self._saver = Saver(fleet, store, config, service_status, self._checkpoint)
        self._store = store
        self._stored_topic_id = ""
        self._used_before: dict[str, int] = {}  # a grid can be ahead of `position`
        self._leaving: set[str] = set()
        self._to_withhold: dict[str, int] = {}  # messages, of each grid that was behind the bookmark
        self._published_messages: dict[str, int] = {}
        self._repeats_events = False
        self._notices: list[tuple[str, EventKind, str, str]] = []

    @property
    def settled(self) -> int:
        """The offset before which every record has given its outputs."""
        behind = self._fleet.behind.keys() - self.cursors.keys()
        return min([self.position, *(self._fleet.pipelines[grid].behind_from for grid in behind)])

    def open(self, records: Mapping[Key, bytes], group_offset: int, now_s: float) -> None:
        """Restore the grids. `group_offset` stands in for a bookmark that is missing or damaged."""
        bookmark, grids = self._store.open(records)
        if bookmark is None:
            bookmark = self._stand_in(grids, group_offset, is_damaged=bool(records))
        self.published, self.position = bookmark.published, bookmark.saved
        self._stored_topic_id = bookmark.topic_id
        for grid, found in grids.items():
            if checkpoint := self._restore(grid, found, now_s):
                self._used_before[grid] = checkpoint.offset
                if checkpoint.cursors:
                    self.cursors[grid] = dict(checkpoint.cursors)
                elif found.damage:
                    self.position = min(self.position, checkpoint.offset)
            if grid in bookmark.behind or (self._repeats_events and grid in self._fleet.behind):
                # Without a bookmark, what its waiting frames bring is repeated rather than lost.
                published = bookmark.behind.get(grid, self._messages_of(grid))
                self._published_messages[grid] = published
                self._to_withhold[grid] = published - self._messages_of(grid)
        self._repeat([], now_s)
        if grids:
            behind = self.published - self.position
            log.info("restored", partition=self._partition, grids=len(grids), offsets_to_replay=behind)
        if self._is_other_topic(self._stored_topic_id):
            self._rewind(
                f"The input topic was made anew, and partition {self._partition} is read from its start"
            )
        self._end_recovery_if_due(now_s)

    def recover(self, records: Sequence[Record], now_s: float) -> Sequence[Record]:
        """Work through those of the records that a recovery reads again, and give the others."""
        if not (self.recovering and records):
            return records
        known = bisect_left(records, self.published, key=lambda record: record.offset)
        self._repeat(records[:known], now_s)
        self.position = self.published if known < len(records) else records[-1].offset + 1
        self._end_recovery_if_due(now_s)
        return records[known:]

    def take(self, records: Sequence[Record], now_s: float, foreign: Collection[str] = ()) -> None:
        """Work through records that follow on from `position`, but for those of the `foreign` grids."""
        if records := self.recover(records, now_s):
            starts = {g: offset for g, offset in self._used_before.items() if offset > records[0].offset}
            starts |= dict.fromkeys([*foreign, *self.cursors], sys.maxsize)
            by_key: dict[bytes | None, int] = {grid.encode(): offset for grid, offset in starts.items()}
            if self._fleet.takes_keyless and DEFAULT_GRID in starts:
                by_key[None] = by_key[b""] = starts[DEFAULT_GRID]
            own = [record for record in records if record.offset >= by_key.get(record.key, 0)]
            self._fleet.take(own, now_s)
            self.position = records[-1].offset + 1

    def gather_from(self, grid: str, offsets: Mapping[int, int], now_s: float) -> None:
        """From now on the grid's records come through `take_gathered`, also from these partitions."""
        if grid not in self._fleet.pipelines:
            self._fleet.restore(grid, None, now_s)
            log.info("new grid", grid=grid, partition=self._partition)
        self.cursors.setdefault(grid, {self._partition: self._offset_of(grid)}).update(offsets)
        self._fleet.unrepeatable.add(grid)

    def take_gathered(
        self, records: Sequence[Record], reached: Mapping[int, int], lost: Mapping[int, range], now_s: float
    ) -> None:
        """The gathered grids' records before the offsets `reached`, of which those `lost` were deleted."""
        for grid, cursors in self.cursors.items():
            for partition, offset in cursors.items():
                if offset in lost.get(partition, ()):
                    self._note_loss([grid], "retention", _deleted(partition, offset, lost[partition].stop))
                cursors[partition] = max(offset, reached[partition])
        self._end_recovery_if_due(now_s)
        self._fleet.take(records, now_s)

    def release(self, grid: str, partitions: Collection[int]) -> None:
        """Gather no more from these. If this one is among them, the next transaction is the grid's last."""
        self.cursors[grid] = {p: offset for p, offset in self.cursors[grid].items() if p not in partitions}
        self._fleet.unrepeatable.add(grid)
        if self._partition in partitions:
            self._leaving.add(grid)

    def can_read_directly(self, grid: str) -> bool:
        """Whether a gathered grid has only this partition left, and would miss none of its records."""
        cursors = self.cursors[grid]
        is_level = len(cursors) == 1 and cursors.get(self._partition, -1) >= self.position
        return is_level and grid not in self._fleet.behind

    def read_directly(self, grid: str) -> None:
        self._used_before[grid] = self.cursors.pop(grid)[self._partition]
        self._fleet.unrepeatable.add(grid)

    def take_in(self, grid: str, found: Found, offset: int, now_s: float) -> None:
        """Go on with another partition's grid, from `offset` unless its checkpoint says otherwise."""
        checkpoint, cursors = self._restore(grid, found, now_s), {self._partition: offset}
        if checkpoint and checkpoint.cursors and not self._is_other_topic(checkpoint.topic_id):
            cursors |= dict(checkpoint.cursors)
        elif checkpoint:
            self._note_loss([grid], "rewound", "The input topic was made anew without this grid's partition")
        self.cursors[grid] = cursors
        self._fleet.unrepeatable.add(grid)
        self._fleet.configure()
        self._end_recovery_if_due(now_s)

    def give_up(self, grid: str) -> None:
        """It was started here, and another partition's claim came first."""
        self._fleet.drop(grid)
        self._fleet.unrepeatable.add(grid)

    def catch_up(self, end_offset: int, at_s: float) -> None:
        """At that time every record before this offset had been taken, and the partition held no other."""
        # Markers of transactions have offsets too, and their deletion is no loss.
        self.position = max(self.position, end_offset)
        self._end_recovery_if_due(at_s)
        if not self.recovering:
            self._fleet.notice_silence(at_s, self.position)

    def fit_into(self, first_offset: int, end_offset: int, now_s: float) -> None:
        """These are the offsets that the broker has. If `position` is not among them, say so and move it."""
        if end_offset < (known := max(self.position, self.published)):
            what = f"Input partition {self._partition} no longer reaches offset {known}"
            self._rewind(f"{what}, and is read again from {first_offset}", first_offset)
        elif self.position < first_offset:
            count(self._status.figures, "streamid_lost_offsets_total", first_offset - self.position)
            what = _deleted(self._partition, self.position, first_offset)
            self._note_loss(self._fleet.pipelines.keys() - self.cursors.keys(), "retention", what)
            self.position = first_offset
        self._end_recovery_if_due(now_s)

    def transaction(
        self, now_s: float, *, save_all: bool = False, always: bool = False
    ) -> Transaction | None:
        """What should be committed now, if anything or if `always`. `now_s` is on a monotonic clock."""
        fleet, saver = self._fleet, self._saver
        fleet.show()
        if self.recovering:
            return None
        due = saver.due(now_s, save_all)
        if not (due or saver.packed or fleet.unrepeatable or fleet.outbox or always):
            return None
        heard = {output.grid for output in fleet.outbox if not isinstance(output, Keyless)}
        fleet.unrepeatable |= {grid for grid in self.cursors if grid in heard or grid in due}
        for grid in due | fleet.unrepeatable:
            fleet.end_step(grid)
        erased = {grid: self.cursors.get(grid, {}) for grid in fleet.unrepeatable - fleet.pipelines.keys()}
        saved = saver.save(due | fleet.unrepeatable, self.position, save_all, now_s)
        for grid in self._leaving:
            fleet.drop(grid)
        for grid in [*self._leaving, *erased]:
            self._used_before.pop(grid, None)
            if (offset := self.cursors.pop(grid, {}).get(self._partition, 0)) > self.position:
                self._used_before[grid] = offset
        self._leaving.clear()
        unsaved = [offset for grid, offset in saver.unsaved if grid not in self.cursors]
        behind = {grid: self._messages_of(grid) for grid in fleet.behind}
        topic_id = self.topic_id or self._stored_topic_id
        bookmark = Bookmark(self.position, min([self.position, *unsaved]), behind, topic_id)
        state = [write for writes in [*saved, self._store.bookmark(bookmark)] for write in writes]
        outputs, fleet.outbox = fleet.outbox, []
        return Transaction(self.settled, outputs, state, sum(map(bool, saved)), erased)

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
            grid = decode_grid(record.key)
            if (record.key or self._fleet.takes_keyless) and grid not in self.cursors:
                return record.offset >= self._used_before.get(grid, sys.maxsize)
        return False

    def _is_unpublished(self, output: Output) -> bool:
        """To be asked once of each output that a recovery makes, in their order."""
        if isinstance(output, Event) and output.kind is EventKind.LEARNING_RESTARTED:
            return True  # every restart that was published came with a checkpoint
        if isinstance(output, Event) and self._repeats_events:
            return True
        if not isinstance(output, Model | Event | Metrics) or output.grid not in self._to_withhold:
            return False
        self._to_withhold[output.grid] -= not isinstance(output, Metrics)  # which go with their model
        return self._to_withhold[output.grid] < 0

    def _messages_of(self, grid: str) -> int:
        return self._fleet.pipelines[grid].state.tally.messages

    def _offset_of(self, grid: str) -> int:
        return max(self.position, self._used_before.get(grid, 0))

    def _checkpoint(self, grid: str) -> Checkpoint:
        pipeline, cursors = self._fleet.pipelines[grid], sorted(self.cursors.get(grid, {}).items())
        return Checkpoint(self._offset_of(grid), pipeline.snapshot(), cursors, self.topic_id)

    def _is_other_topic(self, topic_id: str) -> bool:
        return bool(topic_id and self.topic_id) and topic_id != self.topic_id

    def _stand_in(self, grids: Mapping[str, Found], group_offset: int, is_damaged: bool) -> Bookmark:
        """One grid's checkpoint says nothing of what another has published, so each goes on from its own."""
        checkpoints = [found.checkpoint for found in grids.values() if found.checkpoint]
        saved = min((checkpoint.offset for checkpoint in checkpoints), default=group_offset)
        if is_damaged:
            log.error("bookmark damaged; the newest messages may be repeated", partition=self._partition)
            count(self._status.figures, "streamid_damaged_checkpoints_total")
            summary = (
                f"The bookmark of input partition {self._partition} is damaged. The grid goes on from its "
                "checkpoint and loses nothing, but messages since then may have come twice, with the same id."
            )
            self._notices += [(grid, EventKind.CHECKPOINT_DAMAGED, "bookmark", summary) for grid in grids]
            # Anybody can move the group's offset, so no alarm is withheld on its word.
            self._repeats_events = True
        topic_id = max((checkpoint.topic_id for checkpoint in checkpoints), default="")
        return Bookmark(max(group_offset, saved), saved, {}, topic_id)

    def _restore(self, grid: str, found: Found, now_s: float) -> Checkpoint | None:
        """Gives the checkpoint that the grid goes on from, if it does not start afresh."""
        checkpoint, damage = found
        if damage:
            self._note_damage(grid, damage, checkpoint)
        try:
            self._fleet.restore(grid, checkpoint.state if checkpoint else None, now_s)
        except Exception as error:
            self._note_damage(grid, f"it cannot be run: {error!r}", None)
            self._fleet.restore(grid, None, now_s)
            return None
        return checkpoint

    def _rewind(self, what: str, first_offset: int = 0) -> None:
        """No stored offset means anything now."""
        self._note_loss(self._fleet.pipelines, "rewound", what)
        self.position = self.published = first_offset
        self.cursors, self._used_before = {}, {}

    def _note_loss(self, grids: Iterable[str], cause: str, what: str) -> None:
        log.error("input lost", partition=self._partition, cause=what)
        summary = f"{what}; a switching in that time may have raised no alarm."
        self._notices += [(grid, EventKind.INPUT_LOST, cause, summary) for grid in sorted(grids)]

    def _note_damage(self, grid: str, damage: str, fallback: Checkpoint | None) -> None:
        log.error("checkpoint damaged", grid=grid, cause=damage, falls_back=fallback is not None)
        count(self._status.figures, "streamid_damaged_checkpoints_total")
        if fallback:
            cause, sequel = "fallback", f"The grid goes on from its other one, at offset {fallback.offset}"
        else:
            cause, sequel = "unusable", "No other can be used, so the grid learns afresh"
        summary = f"A checkpoint is damaged: {damage[:200]}. {sequel}."
        self._notices.append((grid, EventKind.CHECKPOINT_DAMAGED, cause, summary))

    def _end_recovery_if_due(self, now_s: float) -> None:
        if self.recovering:
            if self.position < self.published:
                return
            self.recovering = False
            # Only now, because what was published was made under the settings of the checkpoint.
            self._fleet.configure()
        for grid, kind, cause, summary in self._notices:
            self._fleet.announce(grid, kind, cause, summary, self.position, now_s)
        self._notices = []


def _deleted(partition: int, start: int, stop: int) -> str:
    return (
        f"Offsets {start} to {stop - 1} of input partition {partition} were deleted before they could be used"
    )
