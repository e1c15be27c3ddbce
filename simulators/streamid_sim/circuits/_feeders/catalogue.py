"""The invented feeders that ship with the package."""

from dataclasses import dataclass
from pathlib import Path

from streamid_sim.circuits._meters import Meter

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Circuit:
    """An OpenDSS master file, and where to put PMUs on it. The first is at the feeder's head."""

    master: Path
    meters: tuple[Meter, ...]


def line_pmu(bus: str, line: str) -> Meter:
    return Meter(f"pmu{bus}", bus, f"line.{line}")


TOWN = Circuit(
    FOLDER / "town.dss",
    tuple(line_pmu(bus, f"l{to}") for bus, to in [("1", 2), ("8", 9), ("14", 15), ("21", 22), ("31", 32)]),
)
HAMLET = Circuit(FOLDER / "hamlet.dss", (line_pmu("1", "l2"), line_pmu("5", "l6")))
