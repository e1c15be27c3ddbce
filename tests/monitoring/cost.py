"""The processor time that monitoring takes for 100 feeders of 33 buses: `python -m tests.monitoring.cost`."""

import time

import numpy as np
import streamid_sim as sim

from streamid._service.metrics.exposition import exposition
from streamid._service.metrics.observer import Observer
from streamid._service.status import ServiceStatus
from tests.monitoring.stage import model, steady_frames

GRIDS, BATCHES = 100, 12_000
FIGURES = {"armed": 1.0, "detector_statistic": 30.0}

if __name__ == "__main__":
    ready = model([line.ends for line in sim.load_feeder("ieee33").lines])
    for dead in (False, True):
        frames = steady_frames(ready.terminals, np.arange(5 * BATCHES) / 50)
        frames.v[:, 7] = np.nan if dead else 7000
        batches = [frames[start : start + 5] for start in range(0, len(frames), 5)]
        observer, started_s = Observer(), time.process_time()
        for count, batch in enumerate(batches):
            observer.pushed(batch, FIGURES, 0.001)
            observer.published([] if count % 100 else [ready])
            view = observer.view(ready, {})
        each_s = (time.process_time() - started_s) / BATCHES
        print(f"A batch, {'with a dead PMU' if dead else 'whole'}: {1e6 * each_s:.0f} µs")
    for detail in (True, False):
        service_status = ServiceStatus({str(k): view for k in range(GRIDS)})
        started_s = time.process_time()
        body, _ = exposition(service_status, detail=detail)
        taken_s = time.process_time() - started_s
        series = sum(not text.startswith(b"#") for text in body.splitlines())
        print(f"A scrape, metrics_detail {detail}: {series} series, {1e3 * taken_s:.0f} ms")
