"""How long the slowest fits can keep the interpreter from the thread that watches the grids.

Both figures are the fitting thread's processor time. The hold is an upper bound, since the probe may wake
late.
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import get_ident

import streamid_sim as sim
from streamid_sim import circuits

from service_experiments import rig, towns
from streamid import Settings
from streamid._core import giving_way
from streamid._engine.sequencer import Sequencer
from streamid._measurement.records import Records
from streamid._service.processes.tuning import tune_process
from tests.records.estates import Estate
from tests.records.grids import SETTINGS, records_of
from tests.service.harness import frames_of


class Probe:
    """Runs fits on another thread, and asks for the interpreter as often as it can meanwhile."""

    def __init__(self, thread):
        self._thread, self._clock = thread, time.pthread_getcpuclockid(thread.submit(get_ident).result())
        self.longest_fit_s = self.longest_hold_s = self.longest_stretch_s = self._gave_way_s = 0.0

    def _give_way(self):
        since_s, self._gave_way_s = self._gave_way_s, time.thread_time()
        self.longest_stretch_s = max(self.longest_stretch_s, self._gave_way_s - since_s)

    def _fit(self, job):
        giving_way.pause.set(self._give_way)
        started_s = self._gave_way_s = time.thread_time()
        result = job()
        self._give_way()
        self.longest_fit_s = max(self.longest_fit_s, self._gave_way_s - started_s)
        return result

    def result(self, job):
        used_s, fit = time.clock_gettime(self._clock), self._thread.submit(self._fit, job)
        while not fit.done():
            time.sleep(0.0005)
            since_s, used_s = used_s, time.clock_gettime(self._clock)
            self.longest_hold_s = max(self.longest_hold_s, used_s - since_s)
        return fit.result()


def _row(work, settings, records, frames):
    with ThreadPoolExecutor(1) as thread:
        probe, engine = Probe(thread), Sequencer("grid", settings, records)
        for step in (lambda: engine.offer(frames), engine.close):
            step()
            engine.advance()
            while engine.busy:
                if engine.stalled:
                    engine.adopt(probe.result(engine.job))
                engine.advance()
    return rig.Row(
        work,
        "",
        f"holds the lock for {1e3 * probe.longest_hold_s:.0f} ms at most, "
        f"and gives way within {1e3 * probe.longest_stretch_s:.0f} ms",
        f"the longest fit: {probe.longest_fit_s:.2f} s",
    )


def _blind(feeder, noise):
    frames = frames_of(sim.simulate(sim.Scenario(feeder, 595, noise=noise, frames_per_row=25), 1))
    work = f"A search from nothing, {len(feeder.buses)} buses"
    return _row(work, Settings(refresh_s=600), Records(), frames)


def run(_site):
    tune_process()
    yield _blind(sim.load_feeder("ieee33"), 5e-5)
    yield _blind(sim.random_feeder(330, 1), 5e-7)
    records = records_of(circuits.TOWN.master, towns.METERS)
    yield _row("The first two minutes of a feeder with records", SETTINGS, records, towns.simulated(120))
    with tempfile.TemporaryDirectory() as folder:
        estate = Estate.of(Path(folder), 1, 30)
        yield _row("Two weeks of 30 smart meters", SETTINGS, estate.records, estate.readings())
