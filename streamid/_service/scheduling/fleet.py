"""The grids of one input partition: records in, outputs out. Synchronous, and used from one thread."""

from __future__ import annotations

import math
import random
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from streamid._core.caching import cached_property
from streamid._core.errors import InputError
from streamid._core.messages import EventKind
from streamid._core.settings import Method, Settings
from streamid._engine.contract import Snapshot
from streamid._engine.control_room.switchgear import switchgear_of
from streamid._io.decoding.kafka_records import DEFAULT_GRID, decode_grid, decode_record
from streamid._io.switching.report_records import decode_report
from streamid._measurement.records import Records
from streamid._service.archiving import Archiving
from streamid._service.configuration.config import Config
from streamid._service.kafka.topics import Topic
from streamid._service.logs import log
from streamid._service.reports import Keyless, Output, Rejection, has_event
from streamid._service.scheduling.operator_commands import LONGEST_COMMAND_BYTES, Command, command_in
from streamid._service.scheduling.pipeline import Pipeline
from streamid._service.scheduling.relayed import Origin, Relayed
from streamid._service.status import ServiceStatus

EXCERPT_BYTES = 200
MAX_REASON_CHARACTERS = 400
WARNING_INTERVAL_S = 10.0  # every rejection is on its topic; the log only has to show that there are some
# Of one grid. A compressed batch can be far larger than its record, and a fit can take a minute.
MAX_WAITING_PHASORS = 1 << 19
# Watching a second's frames costs little more than watching a tenth of one. So the calm grids of a process
# take turns, at this rate for all together. Where that is often enough for every batch, none has to rest.
TURNS_PER_S, MOST_GRIDS_WITHOUT_TURNS, LONGEST_REST_S = 75, 10, 3.0

References = Callable[[str], Records]


class Record(NamedTuple):
    """An input record and where it came from. aiokafka's own records have these fields too."""

    partition: int
    offset: int
    key: bytes | None
    value: bytes | None
    timestamp: int | None = None  # Kafka's, in ms. Unlike the present, it is the same in a recovery


class Fleet:
    """Routes each record to its grid's pipeline, and keeps one grid's failure from the others.

    With `forward_bytes`, a record without a key is not used but put in the outbox, if it is no larger.

    With `aside`, the fits run on that executor while the grids are watched. A grid whose fit has not ended
    by its adoption stays `behind` until `take_back` finds that it has. A grid among many stays
    `behind` too while it is `resting`, until `wake` gives it its turn. A large grid is watched on
    `for_large`, and waits for that as for a fit.
    """

    def __init__(
        self,
        config: Config,
        service_status: ServiceStatus,
        references: References = lambda _: Records(),
        forward_bytes: int | None = None,
        aside: Executor | None = None,
        archiving: Archiving | None = None,
        for_large: Executor | None = None,
    ) -> None:
        self.outbox: list[Output] = []
        self.pipelines: dict[str, Pipeline] = {}
        self.behind: dict[str, Sequence[Record]] = {}  # each with the records of its newest poll
        # Some of those, each with its turn on a monotonic clock. A sign of a change makes that negative.
        self.resting: dict[str, float] = {}
        # Whoever saves a grid takes it out of these two.
        self.unsaved: dict[str, int] = {}  # the offset of each grid's first record since
        self.unrepeatable: set[str] = set()  # grids whose records alone would not lead to their state again
        self._config = config
        self._status = service_status
        self._references = references
        self._forward_bytes = forward_bytes
        self.aside, self._for_large = aside, for_large
        self._archiving = archiving or Archiving(config, service_status.figures)
        self._heard_at_s: dict[str, float] = {}
        self._unshown: set[str] = set()
        self._now_s = 0.0
        self._warned_at_s = -math.inf

    @property
    def takes_keyless(self) -> bool:
        return not self._forward_bytes

    @property
    def has_event(self) -> bool:
        return has_event(self.outbox)

    @property
    def stalled(self) -> list[str]:
        """The grids that have stopped for their fits."""
        if len(self.behind) == len(self.resting):
            return []
        return [grid for grid in self.behind if grid not in self.resting]

    @property
    def next_turn_s(self) -> float:
        return min(self.resting.values(), default=math.inf)

    @property
    def queued(self) -> list[Pipeline]:
        """Those that wait for a quick fit. A long one must not keep the other grids from being read."""
        pipelines = (self.pipelines[grid] for grid in self.stalled)
        return [one for one in pipelines if not (one.overdue and one.overdue.is_long)]

    @property
    def overdue(self) -> list[Future[Any]]:
        """The work on other threads that grids have stopped for."""
        return [started.future for grid in self.stalled if (started := self.pipelines[grid].overdue)]

    def take(self, records: Iterable[Record], now_s: float) -> None:
        """Work through one poll's records, which were read at the wall-clock time `now_s`."""
        by_key: defaultdict[bytes | None, list[Record]] = defaultdict(list)
        self._now_s, unkeyed = now_s, decode_grid(None).encode() if self.takes_keyless else None
        for record in records:
            by_key[record.key or unkeyed].append(record)
        for key, own in by_key.items():
            self._status.records += len(own)
            if key is None:
                for record in own:
                    self._forward(record, self._forward_bytes or 0)
                continue
            try:
                grid = decode_grid(key)
            except InputError as error:
                for record in own:
                    self._reject(record, None, str(error))
            else:
                self._take_grid(grid, own)

    def admissible(self, new: Mapping[str, Sequence[Record]]) -> list[str]:
        """Those of the grids that these records would start, as far as there is room."""
        room = self._config.max_grids - len(self._status.grids)
        usable = (grid for grid, records in new.items() if any(self._is_usable(grid, r) for r in records))
        return list(islice(usable, max(room, 0)))

    def take_back(self) -> None:
        """Let the grids go on whose overdue fits have ended: at once, or in the next turns."""
        for grid in [grid for grid in self.stalled if self.pipelines[grid].can_step]:
            self._rest_or_watch(grid, self.behind[grid], has_rested=True)

    def wake(self) -> None:
        """Watch the frames of the grid whose turn is next."""
        self._watch(min(self.resting, key=self.resting.__getitem__), (), may_pause=True)

    def settle(self, grid: str, records: Sequence[Record] = (), messages: float = math.inf) -> None:
        """Wait for a grid's fits until it has had all its frames, or has made so many `messages` in all."""
        if pipeline := self.pipelines.get(grid):
            records = records or self.behind.get(grid, ())
            # A step at a time, so that a failure does not take earlier steps' outputs with it.
            while pipeline.behind and pipeline.state.tally.messages < messages:
                self._guarded(pipeline, pipeline.step, records)
            self._watch(grid, records)

    def end_step(self, grid: str) -> None:
        """Wait for a step that is under way on another thread, so that the grid can be saved or changed."""
        if (pipeline := self.pipelines.get(grid)) and pipeline.is_stepping:
            self._guarded(pipeline, pipeline.step, self.behind[grid])
            if not pipeline.behind:
                del self.behind[grid]
                self.resting.pop(grid, None)

    def show(self) -> None:
        """Bring the status up to date. With `aside`, only a grid's messages do that at once."""
        for grid in list(self._unshown):
            self._show(self.pipelines[grid])

    def notice_silence(self, caught_up_at_s: float, offset: int = 0) -> None:
        """Report stale streams, given when the partition was last seen to hold nothing from `offset` on.

        Going by that time and not by the present, a backlog or a busy process is never taken for silence.
        """
        for grid, pipeline in self.pipelines.items():
            silent_s = caught_up_at_s - self._heard_at_s[grid]
            if pipeline.state.stale or grid in self.behind or silent_s <= self._config.stale_s:
                continue
            if silent_s > pipeline.vitals.patience_s:
                self._once(grid, partial(pipeline.fall_silent, offset))
            elif pipeline.awaits_lull:
                self._once(grid, partial(pipeline.flush, offset))

    def flush(self) -> None:
        """Give every grid its last model."""
        for grid, pipeline in self.pipelines.items():
            self._once(grid, pipeline.flush)
            self.settle(grid)

    def restore(self, grid: str, snapshot: Snapshot | None, now_s: float) -> None:
        """Take a grid in, with its stored state or as a new one."""
        pipeline = Pipeline(
            grid, self._config, self._references(grid), snapshot, self._archiving, self.aside, self._for_large
        )
        self._status.grids[grid] = pipeline.view()
        self.pipelines[grid], self._heard_at_s[grid] = pipeline, now_s
        if pipeline.behind:
            self.behind[grid] = ()

    def configure(self) -> None:
        """Bring restored grids under this process's settings."""
        for grid, pipeline in self.pipelines.items():
            if not pipeline.is_configured:
                log.info("settings changed", grid=grid)
                self.settle(grid)
                self._once(grid, pipeline.configure)

    def announce(
        self, grid: str, kind: EventKind, cause: str, summary: str, offset: int, now_s: float
    ) -> None:
        """Publish something that befell a grid at this offset, and not because of its readings."""
        if pipeline := self.pipelines.get(grid):
            self._once(grid, lambda: pipeline.announce(kind, cause, summary, offset, now_s))

    def drop(self, grid: str) -> None:
        self.pipelines.pop(grid).abandon_fit()
        del self._heard_at_s[grid]
        self.unsaved.pop(grid, None)
        self.behind.pop(grid, None)
        self.resting.pop(grid, None)
        self._unshown.discard(grid)
        self._status.grids.pop(grid, None)
        self._archiving.close(grid)

    def _once(self, grid: str, step: Callable[[], list[Output] | None]) -> None:
        """A step that reading the records again would not repeat."""
        self.unrepeatable.add(grid)
        self.end_step(grid)
        self._guarded(self.pipelines[grid], step)
        self._watch(grid, ())
        self._show(self.pipelines[grid])

    def _forward(self, record: Record, limit_bytes: int) -> None:
        if len(record.value or b"") > limit_bytes:
            self._reject(
                record, None, f"a record of over {limit_bytes} bytes needs its grid's name as its key"
            )
            return
        try:
            decode_record(record.value, self._config.max_record_bytes, self._keyless_need_currents)
        except Exception as error:
            self._reject_for(error, record, decode_grid(None))
        else:
            self.outbox.append(Keyless(record.value or b""))

    @property
    def _take_turns(self) -> bool:
        return self.aside is not None and len(self._status.grids) > MOST_GRIDS_WITHOUT_TURNS

    @cached_property
    def _keyless_need_currents(self) -> bool:
        return self._config.settings_for(DEFAULT_GRID).method is not Method.RECORDS

    def _is_usable(self, grid: str, record: Record) -> bool:
        with suppress(Exception):
            if record.value and Relayed.of(record.value):
                return self._settings_of(grid).switch_reports
            decode_record(record.value, self._config.max_record_bytes, self._needs_currents(grid))
            return True
        return False

    def _needs_currents(self, grid: str) -> bool:
        return self._settings_of(grid).method is not Method.RECORDS

    def _settings_of(self, grid: str) -> Settings:
        """A restored grid goes by its checkpoint's, so a recovery rejects what was rejected before."""
        pipeline = self.pipelines.get(grid)
        return pipeline.state.settings if pipeline else self._config.settings_for(grid)

    def _take_grid(self, grid: str, records: Sequence[Record]) -> None:
        pipeline, max_bytes, first = (
            self.pipelines.get(grid),
            self._config.max_record_bytes,
            records[0].offset,
        )
        accepted: list[Record] = []
        needs_currents = self._needs_currents(grid)
        for record in records:
            value = record.value
            if value and len(value) <= LONGEST_COMMAND_BYTES and (command := command_in(value)):
                self._gather(grid, accepted)
                self.settle(grid, accepted)
                self._obey(command, grid, record)
                pipeline, accepted = self.pipelines.get(grid), []
                needs_currents = self._needs_currents(grid)
                continue
            if value and (relayed := Relayed.of(value)):
                self._gather(grid, accepted)
                self._take_report(grid, record, relayed, first)
                pipeline = self.pipelines.get(grid)
                continue
            try:
                decoded = decode_record(value, max_bytes, needs_currents)
                pipeline = pipeline or self._admit(grid, record.partition)
                sent_s = max(record.timestamp or 0, 0) / 1000
                is_held = grid in self.behind and pipeline.hold(decoded, first, sent_s)
                if is_held or pipeline.accept(decoded, first, sent_s):
                    self._heard_at_s[grid] = self._now_s
            except Exception as error:
                self._reject_for(error, record, grid)
                continue
            accepted.append(record)
            if pipeline.state.waiting.phasors > MAX_WAITING_PHASORS:
                self._gather(grid, accepted)
                self.settle(grid, accepted)
                accepted = []
        if pipeline:
            self.unsaved.setdefault(grid, first)
            self._gather(grid, accepted)
            if self._take_turns:
                self._guarded(pipeline, pipeline.look_out, accepted)
            self._rest_or_watch(grid, accepted, has_rested=pipeline.is_busy)

    def _rest_or_watch(self, grid: str, records: Sequence[Record], *, has_rested: bool) -> None:
        pipeline = self.pipelines[grid]
        if not (self._take_turns and pipeline.may_rest):
            self._watch(grid, records)
            return
        self.behind[grid] = records
        if pipeline.stir:
            self.resting[grid] = -pipeline.stir
        elif grid not in self.resting:
            # By chance, or grids that started together would stay together.
            rest_s = min(len(self._status.grids) / TURNS_PER_S, LONGEST_REST_S) * random.uniform(0.5, 1)
            self.resting[grid] = time.monotonic() + (0 if has_rested else rest_s)

    def _take_report(self, grid: str, record: Record, relayed: Relayed, offset: int) -> None:
        """A report is no sign of life of the grid's stream."""
        try:
            if not self._settings_of(grid).switch_reports:
                raise InputError("the setting switch_reports is off for this grid")
            report = decode_report(relayed.report)
            switchgear_of(self._references(grid).network).reported(report)
            (self.pipelines.get(grid) or self._admit(grid, record.partition)).accept_report(report, offset)
        except InputError as error:
            self._reject(
                Record(record.partition, record.offset, record.key, relayed.report),
                grid,
                str(error),
                relayed.origin,
            )

    def _gather(self, grid: str, accepted: Sequence[Record]) -> None:
        if accepted:
            self.pipelines[grid].gather(accepted[0].offset)

    def _watch(self, grid: str, records: Sequence[Record], *, may_pause: bool = False) -> None:
        """Take the grid as far as it goes without waiting for another thread, or else up to an event."""
        pipeline = self.pipelines[grid]
        records = records or self.behind.get(grid, ())
        self._unshown.add(grid)
        self.resting.pop(grid, None)
        while pipeline.can_step:
            known = len(self.outbox)
            self._guarded(pipeline, pipeline.step, records)
            if may_pause and pipeline.may_rest and has_event(self.outbox[known:]):
                # All that the new state of the grid calls for can follow its alarm.
                self.resting[grid] = time.monotonic()
                break
        if pipeline.behind:
            self.behind[grid] = records
        else:
            self.behind.pop(grid, None)
        if not self.aside:
            self._show(pipeline)

    def _obey(self, command: Command, grid: str, record: Record) -> None:
        if grid not in self.pipelines:
            self._reject(record, grid, f"this partition has no such grid to {command.name.lower()}")
        elif command is Command.FORGET:
            log.info("grid forgotten", grid=grid)
            self.unrepeatable.add(grid)
            self.drop(grid)
        else:
            self.pipelines[grid].reset()
            summary = "An operator has reset the grid, which learns afresh."
            self.announce(grid, EventKind.LEARNING_RESTARTED, "reset", summary, record.offset, self._now_s)

    def _admit(self, grid: str, partition: int) -> Pipeline:
        if len(self._status.grids) >= self._config.max_grids:
            raise InputError(f"this process already has max_grids ({self._config.max_grids}) other grids")
        self.restore(grid, None, self._now_s)
        self.unrepeatable.add(grid)
        log.info("new grid", grid=grid, partition=partition)
        return self.pipelines[grid]

    def _guarded(
        self, pipeline: Pipeline, step: Callable[[], list[Output] | None], records: Sequence[Record] = ()
    ) -> None:
        try:
            outputs = step() or []
            if outputs:
                self._show(pipeline)
        except Exception as error:
            log.exception("grid failed and starts afresh", grid=pipeline.grid)
            # What is lost depends on how the records fell into polls.
            self.unrepeatable.add(pipeline.grid)
            for record in records:
                self._reject(record, pipeline.grid, f"the grid's engine failed and starts afresh: {error!r}")
            outputs = pipeline.restart(error, self._now_s)
            self._show(pipeline)
        self.outbox += outputs

    def _show(self, pipeline: Pipeline) -> None:
        self._unshown.discard(pipeline.grid)
        self._status.grids[pipeline.grid] = pipeline.view()

    def _reject_for(self, error: Exception, record: Record, grid: str) -> None:
        if isinstance(error, InputError):
            self._reject(record, grid, str(error))
        else:
            log.exception("record failed", grid=grid, partition=record.partition, offset=record.offset)
            self._reject(record, grid, f"streamid failed on this record: {error!r}")

    def _reject(self, record: Record, grid: str | None, reason: str, origin: Origin | None = None) -> None:
        self._status.rejected_records += 1
        if grid is not None and grid in self.pipelines:
            self.pipelines[grid].state.tally.rejected_records += 1
        reason = reason[:MAX_REASON_CHARACTERS].encode(errors="replace").decode()
        if abs(self._now_s - self._warned_at_s) >= WARNING_INTERVAL_S:
            self._warned_at_s = self._now_s
            log.warning("record rejected", grid=grid, reason=reason, so_far=self._status.rejected_records)
        value = record.value or b""
        place = origin or Origin(record.partition, record.offset, len(value))
        self.outbox.append(
            Rejection(
                grid=grid,
                reason=reason,
                topic=(Topic.SWITCHING if origin else Topic.PHASORS).named(self._config),
                partition=place.partition,
                offset=place.offset,
                size_bytes=place.size_bytes,
                excerpt=value[:EXCERPT_BYTES].decode(errors="replace"),
            )
        )
