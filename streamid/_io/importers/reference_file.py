"""The utility's records of its lines, from either kind of file."""

from __future__ import annotations

from pathlib import Path

from streamid._io.importers.line_list import read_line_list
from streamid._io.importers.pandapower_json import read_pandapower
from streamid._io.text.opening import faults_of, first_bytes
from streamid._io.text.read_options import ReadOptions
from streamid._io.text.text_file import TextFile
from streamid._network.network import Network

# White space and byte-order marks, in any of the Unicode encodings.
_BEFORE_TEXT = b" \t\r\n\0\xef\xbb\xbf\xff\xfe"


def read_reference(path: Path, options: ReadOptions | None = None) -> Network:
    """The lines in a CSV line list or a pandapower JSON file."""
    options = options or ReadOptions()
    with faults_of(path):
        file = TextFile(path, options.encoding)
        if path.suffix.lower() == ".json" or first_bytes(path, 1024).lstrip(_BEFORE_TEXT).startswith(b"{"):
            return read_pandapower(file)
        return read_line_list(file, options)
