"""Which kind of file holds a utility's model."""

from __future__ import annotations

import re
from enum import StrEnum
from pathlib import Path

from streamid._core.errors import InputError
from streamid._io.text.opening import faults_of, first_bytes

# White space and byte-order marks, in any of the Unicode encodings.
_BEFORE_TEXT = b" \t\r\n\xef\xbb\xbf\xff\xfe"
_OPENDSS_COMMAND = re.compile(
    rb"""(?im)(?:^|\r)[ \t]*(?:new[ \t]+(?:object[ \t]*=[ \t]*)?["']?circuit\."""
    rb"|(?:redirect|compile)[ \t]+[^,;\s]+\s*$)"
)


class ReferenceFormat(StrEnum):
    LINE_LIST = "line list"
    PANDAPOWER = "pandapower"
    OPENDSS = "OpenDSS"
    CIM = "CIM"


_SUFFIXES = {
    ".dss": ReferenceFormat.OPENDSS,
    ".json": ReferenceFormat.PANDAPOWER,
    ".xml": ReferenceFormat.CIM,
}


def reference_format(path: Path) -> ReferenceFormat:
    """By its extension, or else by how it starts. An unreadable file is left for its reader to refuse."""
    if known := _SUFFIXES.get(path.suffix.lower()):
        return known
    try:
        with faults_of(path):
            start = first_bytes(path, 1 << 16).replace(b"\0", b"").lstrip(_BEFORE_TEXT)
    except InputError:
        return ReferenceFormat.LINE_LIST
    if start.startswith(b"{"):
        return ReferenceFormat.PANDAPOWER
    if start.startswith((b"<?xml", b"<rdf:", b"<!")):
        return ReferenceFormat.CIM
    return ReferenceFormat.OPENDSS if _OPENDSS_COMMAND.search(start) else ReferenceFormat.LINE_LIST
