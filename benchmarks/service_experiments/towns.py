"""Feeders with records and six three-phase PMUs, each at another moment of the bundled town's day."""

from functools import cache
from typing import NamedTuple

from streamid_sim import circuits
from streamid_sim.circuits import TOWN

from service_experiments.grids import BATCH_ROWS, BATCH_S, RATE_HZ, STREAMED_S, compact
from streamid._io.importers.reference_file import read_records
from streamid._service.checkpoints.checkpoint import Checkpoint
from streamid._service.checkpoints.codec import dump, load
from streamid._service.configuration.config import Config
from streamid._service.scheduling.pipeline import Pipeline
from tests.service.harness import frames_of

METERS = (*TOWN.meters, circuits.Meter("pmu41", "41", "line.l42"))
TIE = "line.tie_east"
# The corrections are fitted every ten minutes, and motors start by chance. Feeders that shared one moment
# would do all of that together. The starts are whole refreshes apart, so that they spread nothing else.
STARTS_S = range(600, 1200, 10)
# A restored grid works out its matrices anew in its first refresh, which is no part of the steady load.
WARM_UP_S = 20


class Start(NamedTuple):
    """The state of a feeder that has learnt for `at_s`, and the stream time at which its warm-up ends."""

    at_s: int
    first_s: float
    stored: bytes

    def checkpoint(self, grid):
        state = load(self.stored)
        return Checkpoint(0, state | {"model": state["model"].replace('"template"', f'"{grid}"')})

    def warm_up(self):
        """The value of one batch."""
        return compact(_steady_frames()[self.at_s * RATE_HZ : (self.at_s + WARM_UP_S) * RATE_HZ])

    def records(self, closes_at_s=None):
        """The value of each batch of the minute after that, in which the tie may close."""
        from_s = self.at_s + WARM_UP_S
        if closes_at_s is None:
            first = round(from_s / BATCH_S)
            return _steady()[first : first + round(STREAMED_S / BATCH_S)]
        frames = simulated(from_s + STREAMED_S, circuits.Close(from_s + closes_at_s, TIE))
        return batches(frames[from_s * RATE_HZ :])


def settings(folder):
    """Those that give every grid the town's records."""
    return {"reference": TOWN.master, "meters": circuits.write_meters(METERS, folder / "meters.csv")}


def simulation(seconds, *schedule):
    return circuits.Simulation(circuits.as_built(TOWN.master, 1), METERS, seconds, schedule, seed=1)


def simulated(seconds, *schedule):
    return frames_of(simulation(seconds, *schedule).record())


def batches(frames):
    return [compact(frames[k : k + BATCH_ROWS]) for k in range(0, len(frames), BATCH_ROWS)]


def starts(config: Config, times_s=STARTS_S):
    records = read_records(config.reference, config.meters, None, config.settings_for(None).method)
    frames, pipeline, taken = _steady_frames(), Pipeline("template", config, records), 0
    for at_s in times_s:
        pipeline.accept(frames[taken : (taken := at_s * RATE_HZ)])
        pipeline.advance()
        pipeline.configure()  # which ends a pending fit, whose model would have the template's name
        if pipeline.state.model.status != "ready":
            raise RuntimeError(f"the feeder has not been learnt: {pipeline.state.model.reason}")
        yield Start(at_s, float(frames.time_s[taken + WARM_UP_S * RATE_HZ]), dump(pipeline.state.snapshot()))


@cache
def _steady():
    return batches(_steady_frames())


@cache
def _steady_frames():
    return simulated(STARTS_S[-1] + WARM_UP_S + STREAMED_S)
