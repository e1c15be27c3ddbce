"""The true model that `compare` holds the methods against: a simulation's, or a published model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import Field, ValidationError

from streamid._core.arrays import Complexes, Mask
from streamid._core.errors import InputError
from streamid._core.frames import MAX_TERMINALS, Terminal
from streamid._core.messages import Matrix, Part
from streamid._core.wording import listed
from streamid._estimation.papers.accuracy import Truth
from streamid._io.text.opening import faults_of
from streamid._io.text.text_file import TextFile
from streamid._network.equivalents import equivalent_line
from streamid._network.kron import kron_reduced
from streamid._network.network import Network

# In siemens: beyond any line, and below what a norm can square.
_LARGEST_ENTRY = 1e100
_MOST_CHARACTERS = 256 << 20


class _Ends(Part):
    from_: str = Field(validation_alias="from")
    to: str


class _Document(Part):
    terminals: list[str] = Field(max_length=MAX_TERMINALS)
    admittance: Matrix
    lines: list[_Ends]
    transformers: list[_Ends] = Field(default_factory=list)


def truth_beside(files: Sequence[Path]) -> Path | None:
    """The file that `simulate` wrote with a recording, if there is one."""
    beside = files[0].parent / f"{files[0].stem}.truth.json"
    return beside if len(files) == 1 and beside.is_file() else None


def _dense(matrix: Matrix, size: int) -> Complexes:
    if len({len(matrix.row), len(matrix.col), len(matrix.g_s), len(matrix.b_s)}) > 1:
        raise InputError("admittance: row, col, g_s and b_s differ in length")
    if not all(0 <= index < size for index in (*matrix.row, *matrix.col)):
        raise InputError(f"admittance: a row or column is not one of the {size} terminals")
    if any(abs(entry) > _LARGEST_ENTRY for entry in (*matrix.g_s, *matrix.b_s)):
        raise InputError("admittance: an entry is too large to be in siemens")
    return matrix.dense(size)


@dataclass(frozen=True, eq=False)
class TrueModel:
    """`admittance` (n, n) is in siemens, over `terminals`. The `network` has only the lines' ends."""

    path: Path
    terminals: list[str]
    admittance: Complexes
    network: Network

    @classmethod
    def read(cls, path: Path, encoding: str | None = None) -> TrueModel:
        with faults_of(path):
            file = TextFile(path, encoding)
            try:
                document = _Document.model_validate_json(file.whole(_MOST_CHARACTERS).rstrip("\x1a"))
            except ValidationError as error:
                first = error.errors()[0]
                place = ".".join(map(str, first["loc"])) or "not a true model"
                raise InputError(f"{place}: {first['msg']}") from None
            terminals = [file.name(name, "terminals") for name in document.terminals]
            if twice := [name for name, count in Counter(terminals).items() if count > 1]:
                raise InputError(f"terminals: {listed(twice)} is there more than once")
            lines = [
                (file.name(line.from_, "lines"), file.name(line.to, "lines"))
                for line in (*document.lines, *document.transformers)
            ]
            network = Network.of(map(equivalent_line, lines), equivalent=True)
            return cls(path, terminals, _dense(document.admittance, len(terminals)), network)

    def among(self, terminals: tuple[Terminal, ...], unloaded: Mask) -> Truth:
        """Kron-reduced to the terminals of a recording, and in their order."""
        place = {name: k for k, name in enumerate(self.terminals)}
        if unknown := [str(terminal) for terminal in terminals if str(terminal) not in place]:
            raise InputError(f"{self.path}: the recording has terminal {listed(unknown)}, and this has not")
        y = kron_reduced(self.admittance, np.array([place[str(terminal)] for terminal in terminals]))
        if np.linalg.norm(y) <= 1e-9 * np.linalg.norm(self.admittance):
            raise InputError(f"{self.path}: its admittance matrix joins none of the recording's terminals")
        return Truth(terminals, y, self.network, unloaded)
