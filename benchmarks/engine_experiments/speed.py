"""The engine's speed and memory, each beside a floor or a smaller case that is measured in the same run."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import streamid_sim as sim
from paper_experiments.harness import timed

from benchmarks.reporting import table
from streamid import Engine, Model, Settings, identify
from tests.engine.support import frames_of, wrong_lines

IEEE33 = sim.load_feeder("ieee33")
REPEATS = 3
Row = list[str]


def _command(folder: Path, *arguments: object) -> tuple[float, float]:
    """Processor seconds and peak MB of a command on one core, with compiled modules as an install has.

    What it prints is left in the folder's `output`.
    """
    environment = os.environ | {
        "PYTHONPYCACHEPREFIX": str(folder / "compiled"),
        "PYTHONDONTWRITEBYTECODE": "",
    }
    # A fresh parent, since a child's peak memory counts what it was forked with.
    launcher = (
        "import os, resource, subprocess, sys;"
        "os.sched_setaffinity(0, [max(os.sched_getaffinity(0))]);"
        "subprocess.run(sys.argv[2:], check=True, stdout=open(sys.argv[1], 'w'), stderr=subprocess.DEVNULL);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6)"
    )
    command = [sys.executable, "-m", "streamid", *map(str, arguments)]
    used = subprocess.check_output(
        [sys.executable, "-c", launcher, folder / "output", *command], env=environment
    ).split()
    return float(used[0]), float(used[1])


def _floor(path: Path) -> None:
    """Read, polar to complex, one residual product and one covariance update."""
    y = IEEE33.admittance()
    equations, scatter = np.hstack([np.eye(len(y)), -y]).T, np.zeros((2 * len(y),) * 2, complex)
    for batch in pq.ParquetFile(path).iter_batches(5000, use_threads=False):
        magnitude, angle = (
            np.column_stack([batch[f"{bus}_{quantity}_{part}"] for quantity in "iv" for bus in IEEE33.buses])
            for part in ("mag", "ang")
        )
        z = magnitude * np.exp(1j * np.radians(angle))
        z @ equations
        scatter += z.T @ z.conj()


def _recorded(path: Path, feeder: sim.Feeder, seconds: float, **conditions: float) -> Path:
    sim.write_recording(sim.simulate_chunks(sim.Scenario(feeder, seconds, **conditions), 1, rows=5000), path)
    return path


def _replays(folder: Path) -> Iterator[Row]:
    hour = _recorded(folder / "hour.parquet", IEEE33, 3600)
    # In turn, so that a host whose speed varies treats both alike.
    pairs = [
        (timed(lambda: _floor(hour))[1], _command(folder, "replay", hour, "--json"))
        for _ in range(2 * REPEATS)
    ]
    floor_s, (cpu_s, megabytes) = map(min, zip(*pairs, strict=True))
    beside = f"floor {floor_s:.2f} s; ratio {cpu_s / floor_s:.1f}"
    yield ["`replay --json` of an hour, 33 buses", "ratio 5", f"{cpu_s:.1f} s, {megabytes:.0f} MB", beside]
    feeder = sim.random_feeder(5, 1, three_phase=True, lateral_share=0)
    day = _recorded(folder / "day.parquet", feeder, 86400, rate_hz=0.1, clock_jitter_deg=0.14)
    cpu_s, _ = _command(folder, "replay", day, "--json")
    once_s, _ = _command(folder, "identify", day, "--json")
    beside = f"`identify`, with one model in place of 8,640: {once_s:.1f} s"
    yield ["`replay --json` of a day of rows 10 s apart, five meters", "10 s", f"{cpu_s:.1f} s", beside]


def _week() -> Row:
    week = sim.simulate(sim.Scenario(IEEE33, 7 * 86400, frames_per_row=3000, load_memory_s=300), 1)

    def fastest(method: str) -> float:
        arrays, settings = (week.time_s, week.terminals, week.v, week.i), Settings(method=method)
        return min(timed(lambda: identify(*arrays, settings=settings))[1] for _ in range(3 * REPEATS))

    z = np.hstack([week.i, week.v])
    floor_s = min(timed(lambda: np.linalg.eigh(np.cov(z.T)))[1] for _ in range(3 * REPEATS))
    beside = f"its covariance and eigenvectors alone {floor_s:.3f} s"
    return ["A week of minute means, from arrays", "0.1 s", f"{fastest('likelihood'):.3f} s", beside]


def _cold_search(folder: Path, feeder: sim.Feeder, noise: float) -> tuple[float, float]:
    """A whole `replay` of ten minutes in half-second rows, whose one model comes at the end."""
    path = _recorded(folder / "cold.parquet", feeder, 595, noise=noise, frames_per_row=25)
    (folder / "once.toml").write_text("refresh_s = 600\n")
    used = _command(folder, "replay", path, "--json", "--config", folder / "once.toml")
    model = Model.model_validate_json((folder / "output").read_text().splitlines()[-1])
    if model.status != "ready" or wrong_lines(model, feeder):
        raise RuntimeError(f"the model of {len(feeder.buses)} buses is not right: {model.reason}")
    return used


def _cold_searches(folder: Path) -> Iterator[Row]:
    beside = "33 buses {:.1f} s, {:.0f} MB".format(*_cold_search(folder, IEEE33, 5e-5))
    for buses, loops, noise in ((120, 0, 5e-6), (120, 3, 2e-6), (330, 0, 5e-7), (330, 3, 5e-7)):
        cpu_s, megabytes = _cold_search(folder, sim.random_feeder(buses, 1, loops=loops), noise)
        work = f"A search from nothing, {buses} buses, {loops} loops"
        yield [work, "20 s; 500 MB", f"{cpu_s:.1f} s, {megabytes:.0f} MB", beside]


def _when_ready(feeder: sim.Feeder, noise: float) -> tuple[float, float]:
    """Processor seconds of a frame and of a refresh, as medians."""
    frames = frames_of(sim.simulate(sim.Scenario(feeder, 650, noise=noise), 1))
    learnt, engine = 50 * 595, Engine(settings=Settings(refresh_s=600))
    engine.push(frames[:learnt])
    engine.flush()
    frame_s, refresh_s = [], []
    for start in range(learnt, len(frames) - 500, 500):
        frame_s.append(timed(lambda start=start: engine.push(frames[start : start + 500]))[1] / 500)
        refresh_s.append(timed(engine.flush)[1])
    return np.median(frame_s), np.median(refresh_s)


def _steady_work() -> Iterator[Row]:
    small, large = _when_ready(IEEE33, 5e-5), _when_ready(sim.random_feeder(330, 1), 5e-7)
    yield ["A frame, 330 buses", "", f"{large[0] * 1e6:.0f} µs", f"33 buses {small[0] * 1e6:.1f} µs"]
    yield ["A refresh, 330 buses", "", f"{large[1]:.2f} s", f"33 buses {small[1] * 1e3:.1f} ms"]


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def rows() -> Iterator[Row]:
            yield _week()
            yield from _replays(Path(folder))
            yield from _cold_searches(Path(folder))
            yield from _steady_work()

        title = f"Processor time on one core; the load average is {os.getloadavg()[0]:.1f}"
        table(title, ["Work", "Target", "Measured", "Beside"], rows())
