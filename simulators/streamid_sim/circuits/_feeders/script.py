"""Writes a generated feeder as OpenDSS files."""

from pathlib import Path

from streamid_sim._types import SimulationError

MOST_BUSES = 30_000


def check_size(what: str, count: int, least: int, most: int) -> None:
    if not least <= count <= most:
        raise SimulationError(f"a generated feeder has {least} to {most} {what}, not {count}")


def at(bus: object, phases: str) -> str:
    """A bus with its nodes, as in `7.1.3`."""
    return ".".join([str(bus), *(str("abc".index(phase) + 1) for phase in phases)])


class Script:
    """Commands, and the buses' places as x + j y in metres."""

    def __init__(self, *commands: str) -> None:
        self.commands = ["clear", *commands]
        self.places: dict[str, complex] = {}

    def add(self, *commands: str) -> None:
        self.commands += commands

    def line(self, start: object, end: object, phases: str, code: str, length_m: float) -> None:
        self.add(
            f"new line.l{end} phases={len(phases)} bus1={at(start, phases)} bus2={at(end, phases)}"
            f" linecode={code} length={length_m:.4g} units=m"
        )

    def switch(self, name: str, start: object, end: object, closed: bool = True) -> None:
        self.add(f"new line.{name} bus1={start} bus2={end} switch=yes r1=0.3 x1=0.3 r0=0.3 x0=0.3 c1=0 c0=0")
        if not closed:
            self.add(f"open line.{name} 1")

    def load(self, name: str, bus: str, kv: float, kw: float, more: str) -> None:
        self.add(f"new load.{name} bus1={bus} kv={kv} kw={kw:.4g} vminpu=0.85 vmaxpu=1.15 {more}")

    def write(self, folder: str | Path, bases_kv: str) -> Path:
        """Write `master.dss` and its coordinates; return the former."""
        master = Path(folder) / "master.dss"
        master.parent.mkdir(parents=True, exist_ok=True)
        ending = [f"set voltagebases=[{bases_kv}]", "calcvoltagebases", "buscoords master_xy.csv", ""]
        master.write_text("\n".join(self.commands + ending), encoding="utf-8")
        rows = (f"{bus},{place.real:.1f},{place.imag:.1f}\n" for bus, place in self.places.items())
        master.with_name("master_xy.csv").write_text("".join(rows), encoding="utf-8")
        return master
