"""What the method `records` costs on feeders of thousands of buses with six PMUs."""

from __future__ import annotations

import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from streamid_sim import circuits
from threadpoolctl import threadpool_limits

from benchmarks.reporting import table
from streamid import Engine
from tests.engine.support import frames_of
from tests.records.grids import SETTINGS, records_of

START_S, STEADY_S, END_S = 10, 120, 420


def _watched(circuit, frames):
    """In a process of its own, so that the memory is the engine's alone."""
    threadpool_limits(1)
    edges, marks_s = np.searchsorted(frames.time_s - frames.time_s[0], [START_S + 1, STEADY_S, END_S]), []
    started_s, messages = time.process_time(), []
    engine = Engine("grid", SETTINGS, records_of(circuit.master, circuit.meters))
    for start, stop in zip([0, *edges[:-1]], edges, strict=True):
        for row in range(start, stop, 500):
            messages = [*messages[-1:], *engine.push(frames[row : min(row + 500, stop)])]
        marks_s.append(time.process_time() - started_s)
    return [
        f"{marks_s[0]:.1f}",
        f"{(marks_s[1] - marks_s[0]) / (STEADY_S - START_S):.1%}",
        f"{(marks_s[2] - marks_s[1]) / (END_S - STEADY_S):.1%}",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        engine.flush()[-1].status,
    ]


def row(buses):
    with tempfile.TemporaryDirectory() as folder:
        circuit = circuits.random_circuit(folder, buses, 1, secondaries=True, pmus=6)
        simulation = circuits.Simulation(circuits.as_built(circuit.master, 1), circuit.meters, END_S, seed=1)
        frames = frames_of(simulation.record())
        with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
            return [f"{buses:,}", *pool.submit(_watched, circuit, frames).result()]


def run() -> None:
    header = [
        "Buses",
        "First model, processor s",
        "Core, first two minutes",
        "Core, next five",
        "Peak, MB",
        "Status",
    ]
    table("Six PMUs", header, map(row, (3000,)))
