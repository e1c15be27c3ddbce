"""Three simulated days of one feeder through Kafka, as fast as the service takes it."""

import time

import streamid_sim as sim

from service_experiments import grids, rig, towns
from tests.service.harness import frames_of, scrape

DAY_H, HOURS = 24, 72
STRETCH_S, RECORD_S = 600, 5
STRETCHES_AHEAD = 3


def run_blind(site):
    story = sim.Scenario(sim.load_feeder("ieee33"), HOURS * 3600)
    return _run(site, sim.simulate_chunks(story, seed=1, rows=STRETCH_S * grids.RATE_HZ))


def run_with_records(site):
    chunks = towns.simulation(HOURS * 3600).chunks(STRETCH_S * grids.RATE_HZ)
    return _run(site, chunks, **towns.settings(site.folder))


def _run(site, chunks, **settings):
    service = rig.start(site, checkpoint_s=5, **settings).ready()
    rows, per_stretch = RECORD_S * grids.RATE_HZ, STRETCH_S // RECORD_S
    sent, peaks_mb, resident_mb = 0, {}, {}
    started_s, used_s = time.monotonic(), rig.processor_s(service)
    for chunk in chunks:
        frames = frames_of(chunk)
        rig.wait_for_commit(service, sent - STRETCHES_AHEAD * per_stretch)
        sent += len(
            site.send([(b"feeder", grids.compact(frames[k : k + rows])) for k in range(0, len(frames), rows)])
        )
        if (hour := sent * RECORD_S / 3600) in (1, 6, 12, DAY_H, 2 * DAY_H, HOURS):
            rig.wait_for_commit(service, sent)
            peaks_mb[int(hour)], resident_mb[int(hour)] = (
                rig.memory_mb(service),
                rig.memory_mb(service, "VmRSS"),
            )
    taken_s, used_s = time.monotonic() - started_s, rig.processor_s(service) - used_s
    rig.check_clean(service)
    figures = scrape(service.url, "feeder")
    yield rig.Row(
        "Peak memory over a day of one feeder",
        "flat, under 250 MB",
        ", ".join(f"{mb:.0f} MB after {hour} h" for hour, mb in peaks_mb.items() if 1 < hour <= DAY_H),
        f"the first hour: {peaks_mb[1]:.0f} MB",
        f"{peaks_mb[DAY_H] / peaks_mb[1]:.2f}",
    )
    for kind, megabytes in (("Peak", peaks_mb), ("Resident", resident_mb)):
        yield rig.Row(
            f"{kind} memory after three days, over that after one",
            "1.02",
            ", ".join(f"{mb:.0f} MB after {hour} h" for hour, mb in megabytes.items() if hour > DAY_H),
            f"the first day: {megabytes[DAY_H]:.0f} MB",
            f"{megabytes[HOURS] / megabytes[DAY_H]:.3f}",
        )
    models, events = figures["streamid_models_total"], figures["streamid_events_total"]
    yield rig.Row(
        f"The three days' {models:,.0f} models and {events:.0f} events",
        "",
        f"{taken_s:.0f} s, with {used_s:.0f} s of the processor",
    )
