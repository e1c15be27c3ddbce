"""A grid of 330 buses in real time, in one process with IEEE 33-bus feeders. Every grid has a switching."""

import streamid_sim as sim

from service_experiments import grids, live, rig

FEEDERS, BUSES, LEARNT_S = 40, 330, 600
CLOSES_AT_S = 45
NOISE = 5e-8  # its lines carry so little that the usual noise hides them for far longer


def run(site):
    small, names = grids.ieee33(), grids.names(FEEDERS)
    large = grids.Template(sim.random_feeder(BUSES, 1, ties=1), LEARNT_S, LEARNT_S, noise=NOISE)
    closings = zip(names, grids.closing_times_s(FEEDERS), strict=True)
    records = {grid: small.records(grids.compact, at_s) for grid, at_s in closings}
    records["large"] = large.records(grids.compact, CLOSES_AT_S)
    grids.seed_state(site, dict.fromkeys(names, small) | {"large": large})
    service = rig.start(site)
    first_s = dict.fromkeys(names, small.steady.time_s[0]) | {"large": large.steady.time_s[0]}
    seen = live.stream(site, service, records, first_s)
    yield rig.Row(
        f"A grid of {BUSES} buses and {FEEDERS} feeders in real time",
        "keeps up",
        f"{seen.core_share:.0%} of a core, {rig.memory_mb(service):.0f} MB",
    )
    own_s = seen.alarms_s.pop("large", None)
    yield live.delay_row("Frame produced to alarm read, the feeders", seen.alarms_s.values(), seen)
    yield rig.Row(
        f"The same, the grid of {BUSES} buses (1)", "under 0.25 s", f"{own_s:.3f} s" if own_s else "no alarm"
    )
