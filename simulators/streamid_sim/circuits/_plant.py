"""A grid as it was built, which its records describe only roughly."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from streamid_sim._randomness import generator
from streamid_sim._types import Complexes, SimulationError
from streamid_sim.circuits._meters import Meter
from streamid_sim.circuits._solver.engine import PHASES, Engine


class Plant:
    """An OpenDSS master file and the commands to run after it. With none, it is the records themselves."""

    def __init__(self, master: str | Path, *edits: str) -> None:
        self.master, self.edits = Path(master), edits

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self.master, self.edits)

    @property
    def lines(self) -> dict[str, tuple[str, str]]:
        """The two buses of each line, switches included."""
        ends = {name: self._engine.connection(name).buses for name in self._engine.names("line")}
        return {name: (buses[0], buses[1]) for name, buses in ends.items()}

    @property
    def switches(self) -> dict[str, bool]:
        """Whether each line that is marked as a switch is closed."""
        lines = [f"line.{line.Name().lower()}" for line in self._engine.dss.Lines if line.IsSwitch()]
        return {name: not self._engine.open_phases(name) for name in lines}

    @property
    def capacitors(self) -> dict[str, bool]:
        """Whether each capacitor is on."""
        return {name: not self._engine.open_phases(name) for name in self._engine.names("capacitor")}

    @property
    def fuses(self) -> list[str]:
        """The lines that have a fuse."""
        fuses = self._engine.names("fuse", disabled=True)
        return [self._engine.ask(name, "monitoredobj").lower() for name in fuses]

    @property
    def loads_kva(self) -> dict[str, complex]:
        """Each load's kW + j kvar at rated voltage."""
        return self._engine.loads_kva()

    def place(self, element: str) -> tuple[str, str]:
        """The first bus of an element such as `load.h7`, and its phases there, in the conductors' order."""
        connection = self._engine.connection(element)
        return connection.buses[0], connection.letters()

    def impedance_ohm(self, line: str) -> Complexes:
        """The series impedance matrix of a whole line, open or not, over the phases that `place` gives."""
        engine, line = self._engine, line.lower()
        if not line.startswith("line."):
            raise SimulationError(f"{line!r} is no line; a name is written as line.l1")
        if engine.open_phases(line):
            engine = Engine(self.master, [*self.edits, *engine.switching(line, True)])
        primitive = engine.primitive(line)
        size = len(primitive) // 2
        return np.linalg.inv(-primitive[:size, size:])

    def load_meters(self, smart: bool = False) -> list[Meter]:
        """An injection meter at each bus with a load or a generator, named after the bus."""
        names = self._engine.names("load", "pvsystem", "generator", "storage")
        return [Meter(bus, bus, smart=smart) for bus in dict.fromkeys(self.place(x)[0] for x in names)]

    def power_flow(
        self, loads_kva: Mapping[str, complex] | None = None, taps: Mapping[str, int] | None = None
    ) -> dict[str, complex]:
        """Volts at each terminal, such as `632.a`. Loads not given are as rated; taps not given settle."""
        engine = Engine(self.master, self.edits)
        for name, kva in (loads_kva or {}).items():
            engine.element(f"load.{name}")
            engine.run(f"edit load.{name} kw={kva.real or 1e-9} kvar={kva.imag} status=fixed")
        held = {name.lower(): tap for name, tap in (taps or {}).items()}
        for control in engine.dss.RegControls:
            if (tap := held.pop(f"transformer.{control.Transformer().lower()}", None)) is not None:
                control.TapNumber(tap)
                control.MaxTapChange(0)
        if held:
            raise SimulationError(f"{self.master} has no regulator {next(iter(held))!r}")
        engine.settle()
        nodes = zip(engine.node_names(), engine.voltages().tolist(), strict=True)
        return {f"{bus}.{PHASES[number]}": volts for (bus, number), volts in nodes if number in PHASES}


def as_built(
    master: str | Path,
    seed: int = 0,
    *,
    length_spread: float = 0.15,
    common_factor: float | None = None,
    load_spread: float = 0.3,
    conductors: Mapping[str, str] | None = None,
    load_phases: Mapping[str, str] | None = None,
    stale: Sequence[str] = (),
    source_factor: float = 1.0,
    other_load_models: bool = False,
    edits: Sequence[str] = (),
) -> Plant:
    """A plant that differs from its records; docs/simulators.md explains each argument."""
    records = Plant(master)
    engine, rng = records._engine, generator(seed, "as built")
    drawn = float(np.exp(rng.choice([-1, 1]) * rng.uniform(0.05, 0.15)))
    common = drawn if common_factor is None else common_factor
    if min(common, source_factor) <= 0 or min(length_spread, load_spread) < 0:
        raise SimulationError("a factor must be above 0, and a spread must not be below it")
    commands = []
    for name, code in (conductors or {}).items():
        commands.append(f"edit {name} linecode={code} units={engine.ask(name, 'units')}")
    for line in engine.dss.Lines:
        length = line.Length() * common * rng.lognormal(0, length_spread)
        if not line.IsSwitch():
            commands.append(f"edit line.{line.Name()} length={length}")
    multiplier = engine.dss.Solution.LoadMult()
    for name, rated in records.loads_kva.items():
        kva = rated * rng.lognormal(-(load_spread**2) / 2, load_spread)
        fixed = " status=fixed" if multiplier != 1 else ""
        commands.append(f"edit load.{name} kw={kva.real} kvar={kva.imag}{fixed}")
    if other_load_models:
        for name in records.loads_kva:
            watts, vars_ = rng.uniform([0.3, 1], [1.6, 4])
            commands.append(f"edit load.{name} model=4 cvrwatts={watts} cvrvars={vars_}")
    for load, phase in (load_phases or {}).items():
        commands += _moved(engine, load, phase)
    for name in map(str.lower, stale):
        commands += [f"enable {name}", *engine.switching(name, closed=bool(engine.open_phases(name)))]
    if source_factor != 1:
        ohms = {key: float(engine.ask("vsource.source", key)) for key in ("r1", "x1", "r0", "x0")}
        commands.append(
            "edit vsource.source " + " ".join(f"{k}={x * source_factor}" for k, x in ohms.items())
        )
    return Plant(master, *commands, *edits)


def _moved(engine: Engine, load: str, phase: str) -> list[str]:
    """The commands that put a single-phase load, with any solar roof, on another phase of its bus."""
    connection = engine.connection(f"load.{load}")
    bus, number = connection.buses[0], {x: k for k, x in PHASES.items()}.get(phase)
    if connection.phases != 1 or connection.numbers[0, 1] in PHASES:
        raise SimulationError(f"load {load} is not between one phase and neutral")
    engine.dss.Circuit.SetActiveBus(bus)
    if number not in list(engine.dss.Bus.Nodes()):
        raise SimulationError(f"load {load} cannot move to phase {phase!r}, which its bus {bus} lacks")
    roofs = [
        x for x in engine.names("pvsystem") if np.array_equal(engine.connection(x).nodes, connection.nodes)
    ]
    return [
        f"edit {name} bus1={bus}.{number}.{connection.numbers[0, 1]}" for name in [f"load.{load}", *roofs]
    ]
