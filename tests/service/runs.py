"""Small grids with a switching each, and what an undisturbed run publishes for them."""

from functools import cache

import streamid_sim as sim

from streamid._core.messages import Event, Model
from streamid._io.decoding.batches import encode_batch
from streamid._measurement.records import Records
from streamid._network.equivalents import equivalent_line
from streamid._network.network import Network
from streamid._service.configuration.config import Config
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.status import ServiceStatus
from tests.service.harness import frames_of

FEEDER = sim.random_feeder(5, 1, ties=1)
TIE = FEEDER.ties[0].ends
RATE_HZ = 10
RECORD_S = 2
SWITCHED_AT_S = 83
GRIDS = ("north", "west")  # on different partitions of two


def scenario(seconds, *schedule, **conditions):
    return sim.Scenario(FEEDER, seconds, schedule, rate_hz=RATE_HZ, noise=1e-5, **conditions)


@cache
def frames_for(grid):
    story = scenario(160, sim.Switching(SWITCHED_AT_S, [TIE]))
    return frames_of(sim.simulate(story, seed=sum(grid.encode())))


@cache
def stream(grids=GRIDS):
    """Keys and values, the grids in turn: 80 records of each, with its switching in the 42nd."""
    rows = RECORD_S * RATE_HZ
    return tuple(
        (grid.encode(), encode_batch(frames_for(grid)[start : start + rows]))
        for start in range(0, len(frames_for(grids[0])), rows)
        for grid in grids
    )


def records_of(feeder, **names):
    lines = [equivalent_line(line.ends, **names) for line in feeder.lines]
    return Records(Network.of(lines, equivalent=True))


def by_grid(outputs):
    """The models and the events of each grid, in their order, as a reader parses them."""
    published = {}
    for output in outputs:
        if isinstance(output, Model | Event):
            published.setdefault((output.grid, output.type), []).append(output.model_dump(mode="json"))
    return published


@cache
def _undisturbed(records, settings):
    fleet = Fleet(Config(**dict(settings)), ServiceStatus())
    fleet.take([Record(0, offset, *record) for offset, record in enumerate(records)], 0.0)
    return fleet.outbox


def undisturbed(records, **settings):
    """What one process publishes that never stops, with no broker and no checkpoint."""
    return by_grid(_undisturbed(tuple(records), tuple(settings.items())))


def take_out(published, kind):
    """Remove the events of a kind, and give them."""
    taken = []
    for key in [key for key in published if key[1] == "event"]:
        taken += [event for event in published[key] if event["kind"] == kind]
        published[key] = [event for event in published[key] if event["kind"] != kind]
        if not published[key]:
            del published[key]
    return taken
