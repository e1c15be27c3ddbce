"""Hands a script to OpenDSS line by line.

OpenDSS interprets every line that describes the circuit. Only the commands that name files are taken up
here, so that Windows paths work, errors have their file and line, and nothing is displayed or saved.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamid._core.errors import InputError
from streamid._io.importers.opendss.windows_paths import locate
from streamid._io.text.opening import faults_of, first_bytes
from streamid._io.text.text_file import TextFile

MAX_SCRIPT_BYTES = 128 << 20
MAX_NESTING = 32
PLACE_FILE = "place"  # in the scratch folder, so that a crash or a hang has its line too
SNAPSHOT_MODE = 0
UNSETTLED_CONTROLS = 485  # OpenDSS's number for "Max Control Iterations Exceeded"

# These display or write results, and leave the circuit as it is.
_OUTPUT = (
    *(
        "show",
        "plot",
        "export",
        "save",
        "dump",
        "visualize",
        "fileedit",
        "formedit",
        "panel",
        "help",
        "about",
    ),
    *("di_plot", "comparecases", "yearlycurves", "top", "alignfile", "cvrtloadshapes", "closedi", "vdiff"),
    *("exportoverloads", "exportvviolations", "quit", "wait"),
)
_REFUSED = frozenset({"doscmd", "connect", "disconnect", "newactor", "clone", "solveall", "tear_circuit"})
_READS_A_FILE = frozenset({"buscoords", "latlongcoords", "giscoords", "uuids"})

_VALUE = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,)\]}"'!]+)"""
_FIRST_WORD = re.compile(r"""[\s,]*["']?(~|[^\s,="'!]*)["']?(\s*=)?""")
_ARGUMENT = re.compile(rf"[\s,]*(?:\w+\s*=\s*)?({_VALUE})")
_DATA_FILE = re.compile(rf"\b((?:csv|pqcsv|sng|dbl)?file)\s*=\s*({_VALUE})", re.IGNORECASE)
_DATA_PATH = re.compile(rf"\bdatap\w*\s*=\s*({_VALUE})", re.IGNORECASE)
_LIBRARY = re.compile(rf"\b(?:userm|shaftm|dynadl)\w*\s*=\s*{_VALUE}", re.IGNORECASE)
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|[^!/]|/(?!/))*+""")


class ScriptRunner:
    """`place` is the file and line that is being run, and `notes` name what was passed over."""

    def __init__(self, dss: Any, scratch: Path, encoding: str | None) -> None:
        self._dss, self._scratch, self._encoding = dss, scratch, encoding
        executive = dss.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._folder = scratch
        self._running: list[Path] = []
        self._copies: dict[Path, str] = {}
        self._place_file = os.open(scratch / PLACE_FILE, os.O_WRONLY | os.O_CREAT)
        self.place = ""
        self.notes: list[str] = []

    def run(self, path: Path) -> None:
        if path.resolve() in self._running or len(self._running) >= MAX_NESTING:
            raise InputError(f"{path.name} redirects to itself, or scripts nest more than {MAX_NESTING} deep")
        if self._running:
            with faults_of(path):
                file = self._text_file(path)
        else:
            file = TextFile(path, self._encoding)
        self._folder = path.parent
        prefix = f"{path.resolve()}, " if self._running else ""
        self._running.append(path.resolve())
        for number, line in _statements(file.whole(MAX_SCRIPT_BYTES) if file else ""):
            self.move_to(f"{prefix}line {number}")
            if not line.isascii():
                line = _without_comment(line)
                if file and not line.isascii():
                    line = file.name(line, "a name")
            self._do(line)
        self._running.pop()

    def move_to(self, place: str) -> None:
        self.place = place
        os.lseek(self._place_file, 0, os.SEEK_SET)
        os.write(self._place_file, os.fsencode(place) + b"\n")

    def _text_file(self, path: Path) -> TextFile | None:
        """None for an empty file, as converters write for each kind of equipment that a feeder lacks."""
        empty = not first_bytes(path, 1 << 16).strip(b" \t\r\n\0\xef\xbb\xbf\xff\xfe")
        return None if empty else TextFile(path, self._encoding)

    def _do(self, line: str) -> None:
        first = _FIRST_WORD.match(line)
        assert first
        command, rest = "" if first[2] else self._spelt_out(first[1].lower()), line[first.end() :]
        if command in ("redirect", "compile"):
            folder, script = self._folder, self._find(self._argument(rest), ".dss")
            self.run(script)
            self._folder = script.parent if command == "compile" else folder
        elif command == "cd":
            self._change_folder(self._argument(rest))
        elif command in ("set", "solve"):
            self._set(_without_comment(rest), solve=command == "solve")
        elif command in _READS_A_FILE:
            self._dss.Text.Command(f"{command} {self._copy(self._argument(rest), is_text=True)}")
        elif command in _REFUSED:
            self.notes.append(f"{self.place}: {command} is not run")
        elif command not in _OUTPUT:
            self._dss.Text.Command(self._with_local_files(line))

    def _spelt_out(self, word: str) -> str:
        """OpenDSS takes the first command that begins with the word."""
        if not word or word in self._commands:
            return word
        return next((command for command in self._commands if command.startswith(word)), word)

    def _argument(self, rest: str) -> str:
        """The first value, without its name or quotes."""
        found = _ARGUMENT.match(_without_comment(rest))
        value = found[1] if found else ""
        return self._expanded(value[1:-1].strip() if value.startswith(tuple("\"'([{")) else value)

    def _expanded(self, name: str) -> str:
        """With the value of a script's variable in place of its name."""
        if not name.startswith("@"):
            return name
        variable, dot, extension = name.partition(".")
        self._dss.Text.Command(f"var {variable}")
        return str(self._dss.Text.Result()).strip("{}") + dot + extension

    def _set(self, options: str, solve: bool) -> None:
        if path := _DATA_PATH.search(options):
            self._change_folder(self._argument(path[1]))
        if options := _DATA_PATH.sub("", options).strip():
            self._dss.Text.Command(f"set {self._with_local_files(options)}")
        if solve and self._dss.Solution.Mode() != SNAPSHOT_MODE:
            self.notes.append(f"{self.place}: only snapshots are solved, so this study is not run")
        elif solve:
            try:
                self._dss.Text.Command("solve")
            except self._dss.DSSException as error:
                # The last solution, after the script, reports controls that still hunt.
                if error.args[0] != UNSETTLED_CONTROLS:
                    raise

    def _change_folder(self, name: str) -> None:
        """A folder that does not exist was meant for results."""
        found = locate(name, self._folder)
        self._folder = found if found and found.is_dir() else self._folder

    def _with_local_files(self, line: str) -> str:
        lowered = line.lower()
        if any(word in lowered for word in ("userm", "shaftm", "dynadl")):
            line, count = _LIBRARY.subn("", _without_comment(line))
            self.notes += [f"{self.place}: a user-written model is not loaded"] * bool(count)
        return _DATA_FILE.sub(self._local_file, _without_comment(line)) if "file" in lowered else line

    def _local_file(self, match: re.Match[str]) -> str:
        is_text = not match[1].lower().startswith(("sng", "dbl"))
        return f"{match[1]}={self._copy(self._argument(match[2]), is_text)}"

    def _find(self, name: str, extension: str = "") -> Path:
        for spelling in (name, name + extension):
            if (found := locate(spelling, self._folder)) and found.is_file():
                if re.match(r"[\\/]|[A-Za-z]:", name) and found.as_posix().lower() != name.lower():
                    self.notes.append(f"{self.place}: {found} is read in place of {name}")
                return found
        raise InputError(f"there is no file '{name}' in {self._folder}")

    def _copy(self, name: str, is_text: bool) -> str:
        """The name of a copy in the scratch folder, which needs no quotes and is in UTF-8."""
        path = self._find(name)
        if path not in self._copies:
            self._copies[path] = f"{len(self._copies)}_" + re.sub(r"[^A-Za-z0-9.]", "_", path.name)
            copy = self._scratch / self._copies[path]
            with faults_of(path):
                if is_text and (file := self._text_file(path)):
                    copy.write_text(file.whole(MAX_SCRIPT_BYTES), "utf-8")
                else:
                    shutil.copyfile(path, copy)
        return self._copies[path]


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """As in OpenDSS, a block comment starts at the start of a line, and takes all of its last line."""
    commented = False
    for number, whole in enumerate(text.rstrip("\x1a").split("\n"), 1):
        line = whole.strip().lstrip("\ufeff")
        if commented or line.startswith("/*"):
            commented = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def _without_comment(line: str) -> str:
    statement = _BEFORE_COMMENT.match(line)
    return statement[0] if statement else line
