"""Random 12.47 kV feeders of any size, with the equipment of the shipped ones."""

from pathlib import Path

import numpy as np

from streamid_sim._randomness import generator
from streamid_sim.circuits._feeders.catalogue import FOLDER, Circuit
from streamid_sim.circuits._feeders.layout import Layout
from streamid_sim.circuits._feeders.script import MOST_BUSES, Script, at, check_size
from streamid_sim.circuits._meters import Meter

_TRUNK_SHARE, _LOADED_SHARE = 0.4, 0.75
_MOST_KW, _KW_PER_BUS, _KW_PER_HOME = 4500.0, 50.0, 4.0
_HOMES_PER_TRANSFORMER = 3
# Lines are scaled to this drop before regulation, by about 0.35 Ω/km in phase with the load's current.
_DROP_PU, _OHM_PER_M, _LONGEST_STEP_M = 0.04, 0.35e-3, 600.0
_MODELS = ("1", "1", "2", "4 cvrwatts=0.8 cvrvars=3", "5", "8 zipv=[0.35 0.25 0.4 0.6 0.2 0.2 0]")


def random_circuit(
    folder: str | Path,
    buses: int,
    seed: int = 0,
    *,
    secondaries: bool = False,
    pmus: int = 6,
    switches: int = 6,
    ties: int = 3,
) -> Circuit:
    """Write a feeder of exactly `buses` buses. A small one may lack room for all the equipment."""
    check_size("buses", buses, 45 if secondaries else 15, MOST_BUSES)
    check_size("PMUs", pmus, 1, 100)
    check_size("switches", switches, 0, 200)
    check_size("ties", ties, 0, 200)
    primary = buses // 3 if secondaries else buses - 1
    feeder = _Feeder(generator(seed, "circuit"), primary, buses - 1 - primary)
    feeder.add_lines(switches)
    feeder.add_ties(ties)
    feeder.add_customers()
    bases_kv = "69 12.47 0.4157" if secondaries else "69 12.47"
    metered = [1, *feeder.layout.dividing_lines(feeder.kw, pmus - 1, feeder.plain_trunk)]
    # Two metered lines may start at one bus, so a PMU is named after its line.
    meters = [Meter(f"pmu{bus}", str(feeder.layout.parents[bus]), f"line.l{bus}") for bus in metered]
    return Circuit(feeder.script.write(folder, bases_kv), tuple(meters))


class _Feeder:
    def __init__(self, rng: np.random.Generator, size: int, secondary_buses: int) -> None:
        self._rng, self._trunk = rng, round(_TRUNK_SHARE * size)
        self.layout = Layout(rng)
        self.layout.grow(self._trunk, longest=round(1.5 * size**0.5))
        self.layout.grow(size, longest=5, preferred=self._trunk)
        self.plain_trunk = (np.arange(size) >= 2) & (np.arange(size) < self._trunk)

        self._homes = np.zeros(size, int)
        if secondary_buses:
            transformers = secondary_buses // (1 + _HOMES_PER_TRANSFORMER)
            served = rng.choice(np.arange(2, size), transformers, replace=False)
            np.add.at(self._homes, np.resize(served, secondary_buses - transformers), 1)
            weights, total_kw = self._homes.astype(float), _KW_PER_HOME * self._homes.sum()
        else:
            ends = ~np.isin(np.arange(size), self.layout.parents)
            loaded = (ends | (rng.random(size) < _LOADED_SHARE)) & (np.arange(size) >= 2)
            weights = loaded * rng.lognormal(0, 0.5, size) * (1 + self.plain_trunk)
            total_kw = _KW_PER_BUS * size
        self.kw = weights * min(total_kw, _MOST_KW) / weights.sum()
        self._carried_kw = self.layout.beyond(self.kw)
        self._phases = self._balanced_phases()

        # A lateral's wire is thinner, and its current has fewer phases to share.
        severity = np.array([{3: 1, 2: 4, 1: 9}[len(phases)] for phases in self._phases])
        drop_per_m = self.layout.along(severity * self._carried_kw).max() * 1000 * _OHM_PER_M / 12470**2
        step_m = min(_DROP_PU / drop_per_m, _LONGEST_STEP_M)
        self._places = step_m * (self.layout.places + rng.uniform(-0.25, 0.25, 2 * size).view(complex))
        self.script = Script(
            "set defaultbasefrequency=60",
            "new circuit.generated bus1=grid basekv=69 pu=1.02 angle=30 mvasc3=1000 mvasc1=800",
            (FOLDER / "linecodes.dss").read_text(encoding="utf-8"),
            "new linecode.service nphases=1 units=km rmatrix=[1.1] xmatrix=[0.2] cmatrix=[0]",
            "new transformer.substation buses=[grid 0] conns=[delta wye] kvs=[69 12.47] kvas=[15000 15000]"
            " xhl=8 %rs=[0.3 0.3]",
        )
        self.script.places = {"grid": complex(-step_m), **{str(k): x for k, x in enumerate(self._places)}}
        self._step_m, self._cuts = step_m, frozenset[int]()

    def _balanced_phases(self) -> list[str]:
        """Laterals take the least loaded phases, the largest lateral first."""
        parents, phases = self.layout.parents, ["abc"] * len(self.kw)
        laterals = range(self._trunk, len(parents))
        total_kw = dict.fromkeys("abc", 0.0)
        for bus in sorted(
            (k for k in laterals if parents[k] < self._trunk), key=lambda k: -self._carried_kw[k]
        ):
            count = 2 if self._rng.random() < 0.2 else 1
            phases[bus] = "".join(sorted(sorted(total_kw, key=total_kw.__getitem__)[:count]))
            for phase in phases[bus]:
                total_kw[phase] += self._carried_kw[bus] / count
        for bus in laterals:
            if parents[bus] >= self._trunk:
                phases[bus] = phases[parents[bus]]
        return phases

    def add_lines(self, switches: int) -> None:
        regulator, *sectionalisers = self.layout.dividing_lines(self.kw, 1 + switches, self.plain_trunk)
        self._cuts = frozenset([regulator, *sectionalisers])
        self.plain_trunk[list(self._cuts)] = False
        for bus, parent in enumerate(self.layout.parents[1:], 1):
            if bus == regulator:
                self._add_regulators(parent, bus)
            elif bus in self._cuts:
                self.script.switch(f"sw{bus}", parent, bus)
            else:
                length_m = abs(self._places[bus] - self._places[parent])
                self.script.line(parent, bus, self._phases[bus], self._code(bus), length_m)
                if parent < self._trunk <= bus:
                    amperes = 10 * (2 + int(self._carried_kw[bus] / 36))
                    self.script.add(f"new fuse.f{bus} monitoredobj=line.l{bus} ratedcurrent={amperes}")

    def _code(self, bus: int) -> str:
        share, cable = self._carried_kw[bus] / self._carried_kw[0], self._rng.random() < 0.15
        if len(self._phases[bus]) < 3:
            return "oh2_50" if len(self._phases[bus]) == 2 else "ug1_50" if cable else "oh1_50"
        return "ug3_185" if cable else "oh3_240" if share > 0.4 else "oh3_150" if share > 0.1 else "oh3_70"

    def _add_regulators(self, start: int, end: int) -> None:
        for k, phase in enumerate("abc"):
            self.script.add(
                f"new transformer.reg_{phase} phases=1 bank=reg buses=[{at(start, phase)} {at(end, phase)}]"
                " kvs=[7.2 7.2] kvas=[2500 2500] xhl=0.3 %loadloss=0.06",
                f"new regcontrol.reg_{phase} transformer=reg_{phase} winding=2 vreg=123 band=2 ptratio=60"
                f" ctprim=300 r=1 x=2 delay={30 + 5 * k} tapdelay=3",
            )

    def add_ties(self, count: int) -> None:
        """From the far end of a section to the nearest bus of another that is not already its neighbour."""
        zones, parents = (
            self.layout.zones(self._cuts)[: self._trunk],
            np.array(self.layout.parents[: self._trunk]),
        )
        depth = self.layout.along(np.ones(len(self.kw)))[: self._trunk]
        free = np.arange(self._trunk) > 0
        for zone in self._rng.permutation(sorted(self._cuts)).tolist():
            start = int(np.where(zones == zone, depth, -1).argmax())
            others = free & (zones != zone) & (parents != start) & (np.arange(self._trunk) != parents[start])
            if count and free[start] and others.any():
                distance = np.abs(self._places[: self._trunk] - self._places[start])
                end = int(np.where(others, distance, np.inf).argmin())
                self.script.switch(f"tie{start}_{end}", start, end, closed=False)
                free[[start, end]], count = False, count - 1

    def add_customers(self) -> None:
        rng, total_kw = self._rng, self._carried_kw[0]
        for bus in np.flatnonzero(self.kw).tolist():
            phases, kw = self._phases[bus], self.kw[bus]
            kind = f"pf={rng.uniform(0.88, 0.98):.2f} model={_MODELS[rng.integers(len(_MODELS))]}"
            if self._homes[bus]:
                self._add_secondary(bus, phases[rng.integers(len(phases))], kind)
            elif len(phases) > 1 and rng.random() < 0.3:
                more = f"phases={3 if len(phases) == 3 else 1} conn=delta {kind}"
                self.script.load(f"d{bus}", at(bus, phases), 12.47, kw, more)
            elif len(phases) == 3:
                self.script.load(f"d{bus}", str(bus), 12.47, kw, kind)
            else:
                phase = phases[rng.integers(len(phases))]
                self.script.load(f"d{bus}", at(bus, phase), 7.2, kw, f"phases=1 {kind}")
        solar, *banks = rng.choice(np.arange(2, self._trunk), 3, replace=False).tolist()
        self.script.add(
            *(f"new capacitor.cap{bus} bus1={bus} kv=12.47 kvar={0.1 * total_kw:.0f}" for bus in banks),
            f"new pvsystem.solar bus1={solar} kv=12.47 kva={0.11 * total_kw:.0f} pmpp={0.1 * total_kw:.0f}",
        )

    def _add_secondary(self, bus: int, phase: str, kind: str) -> None:
        script, pole, homes = self.script, f"x{bus}", int(self._homes[bus])
        script.add(
            f"new transformer.t{bus} phases=1 buses=[{at(bus, phase)} {at(pole, phase)}] kvs=[7.2 0.24]"
            " kvas=[37.5 37.5] xhl=2 %rs=[0.6 0.6]",
        )
        script.places[pole] = self._places[bus] + self._step_m * (0.1 + 0.1j)
        for k in range(homes):
            home = f"h{bus}{'pqrstuvw'[k]}"
            script.places[home] = script.places[pole] + 0.2 * self._step_m * 1j ** (4 * k / homes)
            script.line(pole, home, phase, "service", self._rng.uniform(12, 45))
            script.load(home, at(home, phase), 0.24, self.kw[bus] / homes, f"phases=1 {kind}")
