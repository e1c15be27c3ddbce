"""Feeders with records: many in one process in real time, and what a quiet one writes to Kafka.

The variable FEEDERS sets their number.
"""

import asyncio
import os
import time
from itertools import cycle

import pyarrow as pa
from aiokafka import AIOKafkaProducer

from service_experiments import grids, live, rig, towns
from service_experiments.rig import Row
from streamid._service.checkpoints.saver import longest_unsaved_s
from streamid._service.configuration.config import Config
from tests.service.harness import scrape

FEEDERS = int(os.environ.get("FEEDERS", "250"))
# A switching is followed by several refits, so this many in 40 s are already a storm.
SWITCHINGS = min(10, FEEDERS)
QUIET_S, QUIET_SPEED = 2400, 100


def run(site):
    settings, names = towns.settings(site.folder), grids.names(FEEDERS)
    starts = dict(zip(names, cycle(towns.starts(Config(**settings))), strict=False))
    closings_s = dict(zip(names[:: FEEDERS // SWITCHINGS], grids.closing_times_s(SWITCHINGS), strict=False))
    records = {grid: start.records(closings_s.get(grid)) for grid, start in starts.items()}
    grids.seed_state(site, starts)
    service = rig.start(site, **settings)
    site.send([(grid.encode(), start.warm_up()) for grid, start in starts.items()])
    rig.wait_for_commit(service, FEEDERS)
    seen = live.stream(site, service, records, {grid: start.first_s for grid, start in starts.items()})
    memory_mb = rig.memory_mb(service)
    service.kill()
    count = sum(map(len, records.values()))
    bare = rig.bare_rate(site, count // 5, lambda value: pa.ipc.open_stream(value).read_all())
    ours_us, bare_us = 1e6 * seen.core_share * grids.STREAMED_S / count, 1e6 / bare.per_processor_s
    yield Row(
        f"{FEEDERS} feeders with records in real time, {SWITCHINGS} with a switching",
        "250, under 2 GB",
        f"{seen.core_share:.0%} of a core, {memory_mb:.0f} MB; {ours_us:.0f} µs a record",
        f"opening each batch: {bare_us:.0f} µs",
        f"{ours_us / bare_us:.1f}",
    )
    yield live.delay_row("Frame produced to alarm read", seen.alarms_s.values(), seen)
    missed, false = closings_s.keys() - seen.alarms_s.keys(), seen.alarms_s.keys() - closings_s.keys()
    yield Row("Switchings without an alarm; false alarms", "none", f"{len(missed)}; {len(false)}")
    yield live.delay_row("Frame produced to model read", seen.models_s, seen, "")


def run_quiet(site):
    """Checkpoints go by the clock, so their interval is shortened as much as the stream is sped up."""
    settings = towns.settings(site.folder)
    config = Config(**settings)
    (start,) = towns.starts(config, towns.STARTS_S[:1])
    values = towns.batches(towns.simulated(start.at_s + QUIET_S)[start.at_s * grids.RATE_HZ :])
    grids.seed_state(site, {"feeder": start})
    seeded = rig.stored_bytes(site, "state")
    interval_s = longest_unsaved_s(config, config.settings_for(None))
    service = rig.start(site, checkpoint_s=interval_s / QUIET_SPEED, **settings).ready()
    asyncio.run(_send_sped_up(site, values))
    rig.wait_for_commit(service, len(values))
    rig.check_clean(service)
    saved = scrape(service.url)["streamid_checkpoints_total"]
    models = len(site.records("models"))
    size = {name: rig.stored_bytes(site, name) for name in ("models", "state", "metrics", "events")}
    size["state"] -= seeded
    read = rig.stored_bytes(site, "phasors")
    yield Row(
        f"What the broker stores of a quiet feeder's {QUIET_S // 60} minutes, in all output topics",
        "a tenth of its input",
        ", ".join(f"{name} {own / read:.1%}" for name, own in size.items()),
        f"input: {read / 1e6:.0f} MB, {read / len(values) / 1e3:.1f} kB a batch",
        f"{sum(size.values()) / read:.3f}",
    )
    yield Row(f"A model as stored ({models:.0f})", "", f"{size['models'] / models / 1e3:.0f} kB")
    yield Row(f"A checkpoint, with the bookmarks ({saved:.0f})", "", f"{size['state'] / saved / 1e3:.0f} kB")


async def _send_sped_up(site, values):
    async with AIOKafkaProducer(bootstrap_servers=site.bootstrap, max_batch_size=512 << 10) as producer:
        started_s = time.monotonic()
        for k, value in enumerate(values):
            if k % QUIET_SPEED == 0:
                await asyncio.sleep(started_s + k * grids.BATCH_S / QUIET_SPEED - time.monotonic())
            await producer.send(f"{site.prefix}.phasors", value, b"feeder")
