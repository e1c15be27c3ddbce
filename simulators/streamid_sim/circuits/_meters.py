"""Where the devices are."""

import csv
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path


@dataclass(frozen=True)
class Meter:
    """Reads the voltage at `bus`, and the current from there into `element`, or else the bus's injection.

    Attributes:
        smart: It is a smart meter, and no PMU.
        really_at: The bus and element where it is, if the meters file is to be wrong.
    """

    device: str
    bus: str
    element: str = ""
    _: KW_ONLY
    smart: bool = False
    really_at: tuple[str, str] | None = None

    @property
    def place(self) -> tuple[str, str]:
        """The bus and element that it really reads."""
        bus, element = self.really_at or (self.bus, self.element)
        return bus.lower(), element.lower()


def write_meters(meters: Iterable[Meter], path: str | Path) -> Path:
    """Write the file that `--meters` takes."""
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        rows = [(meter.device, meter.bus, meter.element) for meter in meters]
        csv.writer(file, lineterminator="\n").writerows([("device", "bus", "element"), *rows])
    return Path(path)
