"""The bridge as a process: its start, its reports and its end."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Coroutine, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from streamid._io.decoding.column_layout import Channel
from streamid._service.bridge.address import Address
from streamid._service.bridge.intake import Intake
from streamid._service.bridge.openpdc_assembler import Assembler
from streamid._service.bridge.openpdc_reader import OpenPdcReader
from streamid._service.bridge.outbox import Outbox
from streamid._service.bridge.pmu_client import Device, DeviceCounts
from streamid._service.bridge.writer import write_batches
from streamid._service.configuration.config import Config
from streamid._service.logs import log
from streamid._service.service import stop_on_signals

BATCH_S = 0.1
REPORT_S = 60.0
STOP_GRACE_S = 4.0

_MOST_NAMED = 20


@dataclass(frozen=True)
class Bridge:
    """What both kinds of bridge share. Each runs until SIGTERM or SIGINT, and gives its totals."""

    config: Config
    grid: str
    buffer_bytes: int
    keep_unsynchronised: bool

    async def from_devices(
        self, addresses: Sequence[Address], channels: Collection[Channel] | None
    ) -> dict[str, int]:
        stopping, outbox = stop_on_signals(), Outbox(self.buffer_bytes)
        intake = Intake(outbox, channels)
        # Each device tells from its own counts whether it is being heard.
        counts = [DeviceCounts() for _ in addresses]
        devices = [
            Device(address, intake, own, self.config.stale_s, self.keep_unsynchronised)
            for address, own in zip(addresses, counts, strict=True)
        ]

        def totals() -> dict[str, int]:
            summed = {name: sum(getattr(own, name) for own in counts) for name in asdict(counts[0])}
            return summed | {"unmapped_frames": intake.unmapped_frames}

        jobs = [*(device.run() for device in devices), _seal_regularly(outbox)]
        reading = _first_to_end(stopping.wait(), *jobs)
        return await self._run(reading, outbox, stopping, totals, lambda: intake.unheard_terminals)

    async def from_openpdc(self, topic: str, channels: Collection[Channel]) -> dict[str, int]:
        stopping, outbox = stop_on_signals(), Outbox(self.buffer_bytes)
        assembler = Assembler(channels, self.config.wait_s, self.keep_unsynchronised)
        reading = OpenPdcReader(topic, assembler, outbox, self.config, self.grid).run(stopping)
        return await self._run(
            reading, outbox, stopping, lambda: asdict(assembler.counts), lambda: assembler.unheard_points
        )

    async def _run(
        self,
        reading: Coroutine[Any, Any, None],
        outbox: Outbox,
        stopping: asyncio.Event,
        source_totals: Callable[[], dict[str, int]],
        unheard: Callable[[], Sequence[object]],
    ) -> dict[str, int]:
        def totals() -> dict[str, int]:
            return {
                "sent_frames": outbox.sent_frames,
                "waiting_frames": outbox.waiting_frames,
                "dropped_frames": outbox.dropped_frames,
            } | source_totals()

        async def read_and_drain() -> None:
            await reading
            outbox.seal()
            await outbox.drained.wait()

        async def lose_patience() -> None:
            await stopping.wait()
            await asyncio.sleep(STOP_GRACE_S)

        async def report() -> None:
            await asyncio.sleep(self.config.stale_s)
            while True:
                log.info("totals", **totals())
                if absent := unheard():
                    log.warning(
                        "in the channel map but not heard", count=len(absent), first=absent[:_MOST_NAMED]
                    )
                await asyncio.sleep(REPORT_S)

        writing = write_batches(outbox, self.config, self.grid)
        await _first_to_end(read_and_drain(), lose_patience(), report(), writing)
        log.info("stopped", **totals())
        return totals()


async def _seal_regularly(outbox: Outbox) -> None:
    while True:
        await asyncio.sleep(BATCH_S)
        outbox.seal()


async def _first_to_end(*jobs: Coroutine[Any, Any, object]) -> None:
    """Runs the jobs until one returns or raises, and cancels the others."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()
