"""The utility's records, from any kind of file."""

from __future__ import annotations

from pathlib import Path

from streamid._core.settings import Method
from streamid._io.importers.line_list import read_line_list
from streamid._io.importers.meters_file import read_meters
from streamid._io.importers.opendss.master_file import read_opendss
from streamid._io.importers.pandapower_json import read_pandapower
from streamid._io.importers.reference_formats import ReferenceFormat, reference_format
from streamid._io.text.opening import faults_of
from streamid._io.text.read_options import ReadOptions
from streamid._io.text.text_file import TextFile
from streamid._measurement.records import Records
from streamid._network.network import Network


def read_reference(path: Path, options: ReadOptions | None = None) -> Network:
    """The model in an OpenDSS script, CIM XML, pandapower JSON or a CSV line list."""
    options = options or ReadOptions()
    with faults_of(path):
        file = TextFile(path, options.encoding)
        match reference_format(path):
            case ReferenceFormat.OPENDSS:
                return read_opendss(path, options.encoding)
            case ReferenceFormat.PANDAPOWER:
                return read_pandapower(file)
            case _:
                return read_line_list(file, options)


def read_records(
    reference: Path | None,
    meters: Path | None = None,
    options: ReadOptions | None = None,
    method: Method = Method.RECORDS,
) -> Records:
    """Empty without a reference."""
    if reference is None:
        return Records()
    network = read_reference(reference, options)
    return Records(network, read_meters(meters, network, options or ReadOptions()) if meters else ())
