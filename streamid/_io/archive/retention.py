"""How much an archive keeps."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from streamid._core.errors import SettingsError
from streamid._core.saving import UNFINISHED_SUFFIX
from streamid._io.archive.folders import FILE_NAME, VERSION

_DAY_S = 86_400
_ABANDONED_S = 3600


@dataclass(frozen=True)
class Retention:
    """The settings `archive_days`, `archive_mb` and `archive_window_s`."""

    days: float = 30.0
    mb: float = 10_000.0
    window_s: float = 30.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 < value < math.inf:
                raise SettingsError(f"archive_{name}: it should be a number above 0 (given: {value:g})")


def sweep(archive: Path, retention: Retention) -> None:
    """Removes the archive's own files, longest unchanged first, until the rest are within the limits.

    Age is by the machine's clock, because one wrong time in a stream must not empty the archive.
    """
    now_s, files = time.time(), []
    for path in (archive / VERSION).glob("*/*/*"):
        with suppress(FileNotFoundError):  # other processes sweep too
            status = path.stat()
            if FILE_NAME.fullmatch(path.name.removeprefix(".")):
                files.append((status.st_mtime, path, status.st_size))
            elif path.suffix == UNFINISHED_SUFFIX and now_s - status.st_mtime > _ABANDONED_S:
                path.unlink()
    total_bytes = sum(size for _, _, size in files)
    for changed_s, path, size in sorted(files):
        if total_bytes <= retention.mb * 1e6 and now_s - changed_s <= retention.days * _DAY_S:
            break
        path.unlink(missing_ok=True)
        total_bytes -= size
