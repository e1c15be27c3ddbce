"""Opening a file whatever its name says, and naming it in every fault."""

from __future__ import annotations

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamid._core.errors import InputError

_GZIP = b"\x1f\x8b"


class _NamedError(InputError):
    """A fault that already names its file."""


@contextmanager
def faults_of(path: Path | str) -> Iterator[None]:
    """Puts the file's name before whatever goes wrong in reading it."""
    try:
        yield
    except _NamedError:
        raise
    except InputError as error:
        raise _NamedError(f"{path}: {error}") from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise _NamedError(f"{path}: the gzip data is damaged or cut short ({error})") from error
    except OSError as error:
        raise _NamedError(f"{path}: cannot be read: {error.strerror or error}") from error


def is_gzip(path: Path) -> bool:
    """Also refuses what is not a regular file, because every file is opened more than once."""
    if path.exists() and not path.is_file():
        raise InputError(
            "this is a folder; name the files in it" if path.is_dir() else "this is not a file on disk"
        )
    with path.open("rb") as file:
        return file.read(2) == _GZIP


@contextmanager
def open_bytes(path: Path) -> Iterator[tuple[io.BufferedReader | gzip.GzipFile, io.BufferedReader]]:
    """The content, unpacked if it is gzip, and the file under it, whose position is the progress."""
    packed = is_gzip(path)
    with path.open("rb") as file:
        yield (gzip.GzipFile(fileobj=file) if packed else file), file


def first_bytes(path: Path, count: int) -> bytes:
    """The start of the content."""
    with open_bytes(path) as (content, _):
        return content.read(count)


def stem_of(path: Path) -> str:
    """
    >>> stem_of(Path("north/pole 7.csv.gz"))
    'pole 7'
    """
    return name_of((path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem)


def name_of(part: str) -> str:
    """A file's name may hold bytes that are not text, which no message could carry."""
    return os.fsencode(part).decode(errors="backslashreplace")
