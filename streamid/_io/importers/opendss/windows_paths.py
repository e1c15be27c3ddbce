"""Finding the file that a script written on Windows means."""

from __future__ import annotations

import os
import re
from functools import cache
from pathlib import Path

from streamid._core.errors import InputError


def locate(name: str, folder: Path) -> Path | None:
    """With either slash and in any letter case.

    An absolute path that does not exist here is from its author's machine. Its longest tail that exists in
    `folder` is taken.
    """
    parts = [part for part in re.split(r"[\\/]", name) if part]
    if not re.match(r"[\\/]|[A-Za-z]:", name):
        return _descend(folder, parts)
    if os.path.exists(name):
        return Path(name)
    tails = (_descend(folder, parts[k:]) for k in range(1, len(parts)))
    return _descend(Path(folder.anchor), parts) or next(filter(None, tails), None)


def _descend(folder: Path, parts: list[str]) -> Path | None:
    for part in parts:
        alike = [part] if os.path.exists(folder / part) else _entries(folder).get(part.casefold(), [])
        if len(alike) > 1:
            raise InputError(f"{part!r} may mean {' or '.join(alike)} in {folder}; spell it as one of them")
        if not alike:
            return None
        folder /= alike[0]
    return folder


@cache
def _entries(folder: Path) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in sorted(os.listdir(folder)) if os.path.isdir(folder) else ():
        found.setdefault(name.casefold(), []).append(name)
    return found
