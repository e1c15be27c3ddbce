"""A circuit's loads and generators: where they are connected, and how they follow the voltage."""

import numpy as np

from streamid_sim._types import Complexes, Mask, Reals
from streamid_sim.circuits._solver.engine import Engine

# By OpenDSS's load model, the powers of the voltage that P and Q follow. Models 4 and 8 carry their own.
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
# Below this OpenDSS makes every load its rated admittance (its default `vlowpu`).
_COLLAPSED_PU = 0.5
# OpenDSS divides by the power factor, which a load of exactly no power would make zero.
_LEAST_KW = 1e-9


class Loads:
    """Sets the loads' power in OpenDSS, and describes them as branches between two nodes each.

    A generator, PV system or battery is replaced by a negative load of the power that it had.

    Attributes:
        names: A load's name, or `pvsystem.name` and the like.
        rated_kva: (loads,), kW + j kvar at rated voltage.
        consumers_kva: The same by name, without the generators.
        generates, solar: (loads,).
        owner: (branches,), the load that a branch belongs to.
        ends: (2, branches), its nodes.
        share: (branches,), its part of the load's power.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._dss = engine, engine.dss
        stand_ins = _replace_generators(engine)
        rated = engine.loads_kva()
        engine.run("set loadmult=1")
        self.names = [stand_ins.get(name, name) for name in rated]
        self.consumers_kva = {name: kva for name, kva in rated.items() if name not in stand_ins}
        self.rated_kva: Complexes = np.array(list(rated.values()), complex)
        self.generates: Mask = np.array([name in stand_ins for name in rated], bool)
        self.solar: Mask = np.array([name.startswith("pvsystem.") for name in self.names], bool)
        branches, curves = [], []
        for owner, name in enumerate(rated):
            connection = engine.connection(f"load.{name}")
            self._dss.Loads.Name(name)
            nodes, phases, delta = connection.nodes[0], connection.phases, self._dss.Loads.IsDelta()
            rated_v = 1000 * self._dss.Loads.kV() / (1 if delta or phases == 1 else 3**0.5)
            for k in range(phases):
                other = nodes[(k + 1) % len(nodes)] if delta else nodes[-1]
                branches.append((owner, nodes[k], other, 1 / phases, rated_v))
            curves.append(self._curve())
        table = np.reshape(branches, (-1, 5)).T
        self.owner, self.ends = table[0].astype(int), table[1:3].astype(int)
        self.share, self._rated_v = table[3], table[4]
        curve = np.reshape(curves, (-1, 14))[self.owner].T
        self._weights, self._exponents = curve[:12].reshape(2, 2, 3, -1)
        self._low_pu, self._high_pu = curve[12:]

    def _curve(self) -> list[float]:
        """P and Q as sums of three powers of the voltage: weights, exponents, and the range they hold in."""
        load = self._dss.Loads
        if (model := int(load.Model())) == 8:
            terms = [*load.ZipV()[:6], 2, 1, 0, 2, 1, 0]
        else:
            p, q = _EXPONENTS.get(model) or (load.CVRwatts(), load.CVRvars())
            terms = [1, 0, 0, 1, 0, 0, p, 0, 0, q, 0, 0]
        return [*terms, max(load.Vminpu(), _COLLAPSED_PU + 1e-6), load.Vmaxpu()]

    def set(self, kva: Complexes) -> None:
        loads = self._engine.dss.Loads
        loads.First()
        for power in kva.tolist():
            loads.kW(power.real or _LEAST_KW)
            loads.kvar(power.imag)
            loads.Next()

    def linearised(self, voltages: Complexes, kva: Complexes) -> Complexes:
        """(4, branches): the change of a branch's current with its voltage's real and imaginary part,
        and with its load's kW and kvar."""
        across = voltages[self.ends[0]] - voltages[self.ends[1]]
        pu, step = np.abs(across) / self._rated_v, 1e-6
        siemens = np.array([[1], [-1j]]) * 1000 * self.share / self._rated_v**2
        per_power = siemens * self._admittance_pu(pu)
        power = np.array([kva.real, kva.imag])[:, self.owner]
        admittance = (per_power * power).sum(axis=0)
        slope = ((siemens * self._admittance_pu(pu + step) - per_power) * power).sum(axis=0) / step
        along = slope * pu * np.exp(1j * np.angle(across))
        by_real = admittance + along * np.cos(np.angle(across))
        by_imaginary = 1j * admittance + along * np.sin(np.angle(across))
        return np.array([by_real, by_imaginary, *(per_power * across)])

    def _admittance_pu(self, pu: Reals) -> Reals:
        """(2, branches): conductance and susceptance over their rated values.

        Above its range a load keeps its admittance. Below, its current falls in a line to the collapse.
        """
        held = np.clip(pu, self._low_pu, self._high_pu)
        admittance = (self._weights * held ** (self._exponents - 2)).sum(axis=1)
        sagged = np.clip(pu, _COLLAPSED_PU, self._low_pu)
        progress = (sagged - _COLLAPSED_PU) / (self._low_pu - _COLLAPSED_PU)
        current = _COLLAPSED_PU + progress * (admittance * self._low_pu - _COLLAPSED_PU)
        return np.asarray(current / sagged)


def _replace_generators(engine: Engine) -> dict[str, str]:
    """The name of each new load, and of the element that it stands for."""
    names, commands = {}, []
    for name in engine.names("pvsystem", "generator", "storage"):
        kva = np.asarray(engine.element(name).Powers(), float).view(complex).sum()
        place = " ".join(f"{key}={engine.ask(name, key)}" for key in ("phases", "bus1", "kv", "conn"))
        names[stand_in := name.replace(".", "_as_load_")] = name
        commands += [
            f"disable {name}",
            f"new load.{stand_in} {place} kw={kva.real or _LEAST_KW} kvar={kva.imag}"
            " status=fixed vminpu=0.85 vmaxpu=1.2",
        ]
    engine.run(*commands)
    engine.solve()
    return names
