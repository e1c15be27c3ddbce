"""The formats of `export`."""

from enum import StrEnum


class Format(StrEnum):
    PANDAPOWER = "pandapower"
    MATPOWER = "matpower"
    OPENDSS = "opendss"
    CSV = "csv"
    CIM = "cim"


BY_EXTENSION = {
    ".json": Format.PANDAPOWER,
    ".m": Format.MATPOWER,
    ".dss": Format.OPENDSS,
    ".csv": Format.CSV,
    ".xml": Format.CIM,
}
