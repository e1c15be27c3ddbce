"""Random 400 V feeders with single-phase homes."""

from pathlib import Path

import numpy as np

from streamid_sim._randomness import generator
from streamid_sim.circuits._feeders.catalogue import Circuit, line_pmu
from streamid_sim.circuits._feeders.layout import Layout
from streamid_sim.circuits._feeders.script import Script, at, check_size
from streamid_sim.circuits._meters import Meter

# Ohms per kilometre of four-core cables: r1, x1, and r0, x0 with the neutral's return.
_CABLES = {
    "main_240": (0.13, 0.072, 0.5, 0.29),
    "main_95": (0.33, 0.076, 1.25, 0.31),
    "service": (1.2, 0.09, 4.6, 0.36),
}
_HOME_KW, _LONGEST_STEP_M = 1.2, 30.0
# Mains are scaled to this drop at balanced mean load, which leaves room for peaks on one phase.
_DROP_PU = 0.015


def random_low_voltage(folder: str | Path, homes: int, seed: int = 0, *, solar_share: float = 0.0) -> Circuit:
    """Write a feeder whose meters are a PMU at the transformer, and then a smart meter in each home.

    Service cables have all three phases, so that `as_built` can put a home on another.
    """
    check_size("homes", homes, 3, 500)
    rng, joints = generator(seed, "low voltage"), 2 + homes // 2
    layout = Layout(rng)
    layout.grow(joints, longest=3 + round(joints**0.5))
    joint_of = np.resize(np.arange(joints - 1, 0, -1), homes)
    kw = _HOME_KW * rng.lognormal(0, 0.35, homes)
    carried_kw = layout.beyond(np.bincount(joint_of, kw, joints).astype(float))
    drop_per_m = layout.along(carried_kw).max() * _CABLES["main_240"][0] / 400**2
    step_m = min(_DROP_PU / drop_per_m, _LONGEST_STEP_M)
    places = step_m * (layout.places + rng.uniform(-0.15, 0.15, 2 * joints).view(complex))

    kva = 100 * (1 + homes // 25)
    script = Script(
        "set defaultbasefrequency=50",
        "new circuit.estate bus1=grid basekv=11 pu=1.03 angle=30 mvasc3=120 mvasc1=100",
        f"new transformer.kiosk buses=[grid 0] conns=[delta wye] kvs=[11 0.4] kvas=[{kva} {kva}] xhl=4.5",
    )
    for name, (r1, x1, r0, x0) in _CABLES.items():
        script.add(f"new linecode.{name} nphases=3 units=km r1={r1} x1={x1} r0={r0} x0={x0} c1=0 c0=0")
    script.places = {"grid": complex(-step_m), **{str(k): place for k, place in enumerate(places)}}
    for bus, parent in enumerate(layout.parents[1:], 1):
        code = "main_240" if carried_kw[bus] > 0.25 * carried_kw[0] else "main_95"
        script.line(parent, bus, "abc", code, abs(places[bus] - places[parent]))
    names = [f"home{k + 1}" for k in range(homes)]
    for k, (home, joint) in enumerate(zip(names, joint_of.tolist(), strict=True)):
        phase, solar, service_m = "abc"[rng.integers(3)], rng.random() < solar_share, rng.uniform(6, 25)
        script.places[home] = places[joint] + 0.25 * step_m * (1 + 1j) * (-1) ** (k // (joints - 1))
        script.line(joint, home, "abc", "service", service_m)
        script.load(home, at(home, phase), 0.23, kw[k], "phases=1 pf=0.96")
        if solar:
            script.add(f"new pvsystem.{home} phases=1 bus1={at(home, phase)} kv=0.23 kva=3.6 pmpp=3.3")
    meters = (line_pmu("0", "l1"), *(Meter(home, home, smart=True) for home in names))
    return Circuit(script.write(folder, "11 0.4"), meters)
