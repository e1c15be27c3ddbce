"""Grids that stream in real time, and how long their alarms take."""

import asyncio
import json
import time
from typing import NamedTuple

import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

from service_experiments import rig
from service_experiments.grids import BATCH_S, STREAMED_S
from tests.service.harness import get, scrape

SCRAPE_EVERY_S = 15


class Live(NamedTuple):
    """Delays run from when a record was due to be sent until a reader had what came of it."""

    alarms_s: dict[str, float]  # by grid, from the record with the deciding frame
    models_s: list[float]  # from the record with the model's newest frame
    round_trips_s: list[float]
    core_share: float
    used: dict[str, float]  # the growth of the process's counters


def stream(site, service, records, first_s):
    """`records` has each grid's batches, of which the first starts at its stream time in `first_s`."""
    site.create("probes", {}, 1)
    before, used_s = scrape(service.ready().url), rig.processor_s(service)
    delays = asyncio.run(_stream(site, service, records, first_s, service.committed()))
    core_share = (rig.processor_s(service) - used_s) / STREAMED_S
    rig.check_clean(service)
    return Live(*delays, core_share, {n: x - before.get(n, 0) for n, x in scrape(service.url).items()})


def delay_row(work, delays_s, live, target="under 0.25 s at the 99th percentile"):
    ours, floor = (
        np.percentile(list(x), [50, 99, 100], method="higher") for x in (delays_s, live.round_trips_s)
    )
    return rig.Row(
        f"{work} ({len(delays_s)})",
        target,
        f"median {ours[0]:.3f} s, 99th {ours[1]:.3f} s, longest {ours[2]:.3f} s",
        f"round trip: median {floor[0]:.3f} s, 99th {floor[1]:.3f} s",
        f"{ours[1] / floor[1]:.1f}",
    )


async def _stream(site, service, records, first_s, earlier_records):
    alarms_s, models_s, round_trips_s = {}, [], []
    options = {"bootstrap_servers": site.bootstrap}
    reading = options | {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
    batches, url = round(STREAMED_S / BATCH_S), service.url

    def since_s(batch):
        return time.monotonic() - started_s - batch * BATCH_S

    def since_frame_s(grid, time_s):
        return since_s(int((time_s - first_s[grid] + 1e-3) / BATCH_S))

    async def read(consumer):
        async for record in consumer:
            message = json.loads(record.value)
            if record.topic.endswith("probes"):
                round_trips_s.append(since_s(message))
            elif message["type"] == "metrics":  # committed with its model, and far smaller
                if message["time"] >= first_s[message["grid"]]:
                    models_s.append(since_frame_s(message["grid"], message["time"]))
            elif message["kind"] == "topology_change":
                alarms_s.setdefault(message["grid"], since_frame_s(message["grid"], message["detected_at"]))

    async def scrape_as_prometheus_would():
        while True:
            await asyncio.sleep(SCRAPE_EVERY_S + 0.3)
            await asyncio.to_thread(get, f"{url}/metrics")

    topics = [f"{site.prefix}.{name}" for name in ("events", "metrics", "probes")]
    async with (
        AIOKafkaProducer(max_batch_size=512 << 10, **options) as producer,
        AIOKafkaConsumer(*topics, **reading) as consumer,
    ):
        for name in ("phasors", "probes"):
            await producer.partitions_for(f"{site.prefix}.{name}")
        started_s = time.monotonic() + 1
        tasks = [asyncio.create_task(job) for job in (read(consumer), scrape_as_prometheus_would())]
        for batch in range(batches):
            await asyncio.sleep(-since_s(batch))
            for grid, values in records.items():
                await producer.send(f"{site.prefix}.phasors", values[batch], grid.encode())
            await producer.send(f"{site.prefix}.probes", str(batch).encode())
        await producer.flush()
        await asyncio.to_thread(rig.wait_for_commit, service, earlier_records + len(records) * batches)
        await asyncio.sleep(0.3)
        for task in tasks:
            if task.done():
                task.result()
            task.cancel()
    return alarms_s, models_s, round_trips_s
