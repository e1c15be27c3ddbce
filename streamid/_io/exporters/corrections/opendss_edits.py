"""Corrections as OpenDSS commands to run after the master file.

Commands hold only numbers and the records' own names. Whatever text the model brings goes in comments.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from streamid._core.errors import InputError
from streamid._io.exporters.corrections.record_edits import Edit, ImpedanceEdit, PhaseEdit, StateEdit
from streamid._io.exporters.opendss_script import triangle
from streamid._network.elements import Load

_QUOTES = (('"', '"'), ("'", "'"), ("[", "]"), ("{", "}"), ("(", ")"))


def _comment(text: str) -> str:
    r"""
    >>> print(_comment("a\nclear"))
    ! a\nclear
    """
    return "! " + "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _quoted(name: str) -> str:
    """
    >>> print(_quoted("line.l1"), _quoted("line.a b"), _quoted('line.6" duct'))
    line.l1 "line.a b" 'line.6" duct'
    """
    if re.fullmatch(r"[\w.-]+", name):
        return name
    for opening, closing in _QUOTES:
        if closing not in name and name.isprintable():
            return f"{opening}{name}{closing}"
    raise InputError(f"OpenDSS has no way to quote the name {name!r}")


class EditScript:
    def __init__(self, frequency_hz: float, encoding: str | None) -> None:
        self._frequency_hz, self._encoding = frequency_hz, encoding or "utf-8"
        self._lines: list[str] = []

    def obstacle(self, edit: Edit) -> str | None:
        kind = edit.recorded.name.partition(".")[0]
        if isinstance(edit, ImpedanceEdit) and kind not in ("line", "reactor"):
            return f"a {kind} has no impedance matrix"
        return None

    def remark(self, *texts: str) -> None:
        self._lines += [*[""] * bool(self._lines), *map(_comment, texts)]

    def make(self, edit: Edit) -> None:
        self._lines += [_comment(f"{edit.recorded.name}: {edit.remark}"), *self._commands(edit)]

    def content(self) -> bytes:
        return "".join(f"{line}\n" for line in self._lines).encode(self._encoding, "backslashreplace")

    def _commands(self, edit: Edit) -> Iterator[str]:
        name = _quoted(edit.recorded.name)
        if isinstance(edit, StateEdit):
            if edit.recorded.opened:
                yield from (f"Enable {name}", f"Close {name} 1", f"Close {name} 2")
            if edit.is_partial:
                yield from (f"Open {name} 1 {pole + 1}" for pole in sorted(edit.poles))
            elif edit.poles:
                yield f"Open {name} 1"
        elif isinstance(edit, PhaseEdit):
            moving, ports = edit.recorded, edit.recorded.ports
            nodes = moving.legs if isinstance(moving, Load) else tuple(port.conductors for port in ports)
            buses = (
                f"bus{k}={_quoted('.'.join([port.bus, *map(str, edit.moved(own))]))}"
                for k, (port, own) in enumerate(zip(ports, nodes, strict=True), 1)
            )
            yield f"Edit {name} {' '.join(buses)}"
        else:
            yield f"Edit {name} {self._impedance(edit)}"

    def _impedance(self, edit: ImpedanceEdit) -> str:
        """A new matrix makes OpenDSS forget the line's units, so its capacitance and length are restated."""
        line = edit.recorded
        length = line.length_m / 1e3 if line.length_m else 1.0
        z = edit.z_ohm / length
        matrices = f"basefreq={self._frequency_hz:g} rmatrix={triangle(z.real)} xmatrix={triangle(z.imag)}"
        if not line.name.startswith("line."):
            return matrices
        b_s = np.zeros(z.shape) if line.charging_s is None else line.charging_s.imag
        nanofarads = 1e9 * b_s / (2 * math.pi * self._frequency_hz * length)
        units = "km" if line.length_m else "none"
        return f"{matrices} cmatrix={triangle(nanofarads)} length={length:.12g} units={units}"
