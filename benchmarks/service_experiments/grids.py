"""Feeders that have learnt already, and the records that follow."""

from functools import cache

import numpy as np
import pyarrow as pa
import streamid_sim as sim
from aiokafka.partitioner import DefaultPartitioner

from service_experiments.rig import PARTITIONS
from streamid._core.frames import joined
from streamid._io.decoding.batches import encode_batch
from streamid._io.decoding.table import to_table
from streamid._service.checkpoints.checkpoint import Bookmark, Checkpoint
from streamid._service.checkpoints.store import Store
from streamid._service.configuration.config import Config
from streamid._service.kafka.topics import TOPIC_SETTINGS, Topic
from streamid._service.scheduling.pipeline import Pipeline
from tests.service.harness import frames_of

RATE_HZ, BATCH_S, BATCH_ROWS = 50, 0.1, 5
STREAMED_S = 60
_PART_BYTES = 900_000


class Template:
    """One feeder, learnt once. Its grids differ in their names and in when a tie closes."""

    def __init__(self, feeder, learnt_s, fit_every_s, **conditions):
        def simulated(*schedule):
            story = sim.Scenario(feeder, learnt_s + STREAMED_S + 1, schedule, **conditions)
            return frames_of(sim.simulate(story, seed=1))

        # One frame more, so that the state is taken just as a refresh is asked for.
        learnt = learnt_s * RATE_HZ + 1
        streamed = np.arange(learnt, learnt + STREAMED_S * RATE_HZ)
        self._closed = simulated(sim.Switching(learnt_s, [feeder.ties[0].ends]))[streamed]
        frames, pipeline = simulated(), Pipeline("template", Config(refresh_s=fit_every_s))
        self.steady = frames[streamed]
        pipeline.accept(frames[:learnt])
        pipeline.advance()
        if pipeline.state.model.status != "ready":
            raise RuntimeError(f"the feeder has not been learnt: {pipeline.state.model.reason}")
        pipeline = Pipeline("template", Config(), snapshot=pipeline.state.snapshot())
        pipeline.configure()
        self._state = pipeline.state.snapshot()

    def checkpoint(self, grid):
        model = self._state["model"].replace('"template"', f'"{grid}"')
        return Checkpoint(0, self._state | {"model": model})

    def records(self, encode, closes_at_s=None):
        """The value of each batch in turn."""
        if closes_at_s is None:
            return self._batches(encode, False)
        row = round(closes_at_s * RATE_HZ)
        batch, first = row // BATCH_ROWS, row - row % BATCH_ROWS
        across = encode(joined([self.steady[first:row], self._closed[row : first + BATCH_ROWS]]))
        return [*self._batches(encode, False)[:batch], across, *self._batches(encode, True)[batch + 1 :]]

    @cache  # noqa: B019 (a template lasts as long as the process)
    def _batches(self, encode, closed):
        frames = self._closed if closed else self.steady
        return [encode(frames[k : k + BATCH_ROWS]) for k in range(0, len(frames), BATCH_ROWS)]


@cache
def ieee33():
    return Template(sim.load_feeder("ieee33"), learnt_s=1200, fit_every_s=120)


def compact(frames):
    return encode_batch(frames)


def table(frames):
    sink, rows = pa.BufferOutputStream(), to_table(frames)
    with pa.ipc.new_stream(sink, rows.schema) as writer:
        writer.write_table(rows)
    return sink.getvalue().to_pybytes()


def names(count):
    return [f"feeder-{k}" for k in range(count)]


def closing_times_s(count):
    """Evenly over four refreshes, so that some fall just before one and some just after."""
    return (10 + 40 * (np.arange(count) + 0.5) / count + 0.1 * (np.arange(count) * 4 // count)).tolist()


def in_turn(records):
    """Keys and values in the order of their times, from each grid's values."""
    return [
        (grid.encode(), values[k])
        for k in range(round(STREAMED_S / BATCH_S))
        for grid, values in records.items()
    ]


def seed_state(site, templates, group=None):
    """Write each grid's template as its checkpoint, from before the first record."""
    if f"{site.prefix}.state" not in site.ask(lambda admin: admin.list_topics()):
        site.create("state", TOPIC_SETTINGS[Topic.STATE], PARTITIONS)
    partitions = list(range(PARTITIONS))
    for partition in partitions:
        store = Store(group or site.prefix, partition, _PART_BYTES)
        writes = store.bookmark(Bookmark(0, 0, {}))
        for grid, template in templates.items():
            if DefaultPartitioner()(grid.encode(), partitions, partitions) == partition:
                writes += store.checkpoint(grid, template.checkpoint(grid), both_slots=True)
        site.send([(key.encode(), value) for key, value in writes], "state", partition)
