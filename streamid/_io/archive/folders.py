"""Where things are in an archive: `v1/KIND/GRID/TIME.parquet`.

Another layout or a change to a column takes another version, so that no folder ever mixes two.
"""

from __future__ import annotations

import hashlib
import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import Literal

from streamid._core.errors import InputError

VERSION = "v1"
FILE_NAME = re.compile(r"[0-9]{8}T[0-9]{6}\.[0-9]{6}Z(?:-[a-z0-9-]+)?\.parquet")

Kind = Literal["models", "events", "frames"]


def safe_name(name: str) -> str:
    """Readable, and different for each name also where a file system ignores letter case.

    >>> safe_name("default"), safe_name("../Süd")
    ('default-37a8eec1ce19', 's-d-7a88870b308b')
    """
    readable = re.sub(r"[^a-z0-9]+", "-", name.lower())[:40].strip("-")
    return f"{readable or 'x'}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def folder_of(archive: Path, kind: Kind, grid: str) -> Path:
    return archive / VERSION / kind / safe_name(grid)


def stamp(time_s: float) -> str:
    """Stamps sort as their times do.

    >>> stamp(1767276127.24)
    '20260101T140207.240000Z'
    """
    moment = datetime(1970, 1, 1) + timedelta(seconds=time_s)
    return re.sub("[-:]", "", moment.isoformat(timespec="microseconds")) + "Z"


def files_in(folder: Path) -> list[Path]:
    """The archive's own files, oldest first."""
    names = sorted(path.name for path in folder.iterdir()) if folder.is_dir() else []
    return [folder / name for name in names if FILE_NAME.fullmatch(name)]


def is_archive(path: Path) -> bool:
    return (path / VERSION).is_dir()


def frame_files(archive: Path, grid: str) -> list[Path]:
    """Those of a grid, which need not be named if it is the only one."""
    folders = sorted(folder for folder in (archive / VERSION / "frames").glob("*") if files_in(folder))
    if grid == "default" and len(folders) == 1:
        return files_in(folders[0])
    if files := files_in(folder_of(archive, "frames", grid)):
        return files
    if not folders:
        raise InputError(f"{archive}: the archive holds no frames, which are kept only round events")
    raise InputError(
        f"{archive}: the archive holds no frames of grid {grid!r}; give --grid NAME, "
        f"or the files in a folder such as {folders[0]}"
    )
