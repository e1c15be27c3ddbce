"""A recording on its way to the engine: under a progress bar, and aligned as the service aligns it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from streamid._cli.options import Reading
from streamid._cli.rendering.terminal import tell
from streamid._core.errors import InputError
from streamid._core.frames import Frames, Terminal
from streamid._core.settings import Method, Settings
from streamid._io.archive.folders import frame_files, is_archive
from streamid._io.decoding.column_layout import ActiveOnly, VoltageOnly
from streamid._io.recordings.interleaving import interleaved, is_readings
from streamid._io.recordings.recording import Recording, read_recording
from streamid._io.text.read_options import ReadOptions
from streamid._measurement.alignment.aligner import Aligner
from streamid._measurement.alignment.held_readings import of_kind
from streamid._measurement.records import Records

_MODELS_AT_ONCE = 20


class Setup(NamedTuple):
    """What the flags, the variables and the configuration file say about one grid."""

    settings: Settings
    reference: Records
    wait_s: float

    @property
    def needs_currents(self) -> bool:
        return self.settings.method is not Method.RECORDS


def load_setup(
    grid: str,
    config_path: Path | None,
    method: Method | None,
    reference: Path | None,
    options: ReadOptions,
    meters: Path | None = None,
) -> Setup:
    from streamid._service.configuration.config import load_config

    config = load_config(config_path, method=method, reference=reference, meters=meters)
    settings, reference = config.settings_for(grid), config.reference_for(grid)
    if reference is None:
        return Setup(settings, Records(), config.wait_s)
    from streamid._io.importers.reference_file import read_records

    records = read_records(reference, config.meters_for(grid), options, settings.method)
    for note in records.network.notes:
        tell(f"warning: {reference}: {note}")
    return Setup(settings, records, config.wait_s)


def open_recording(
    files: list[Path],
    reading: Reading,
    grid: str = "default",
    *,
    needs_currents: bool = True,
    tolerates_doubts: bool = False,
) -> Recording:
    """An archive among the files stands for its frames of the grid."""
    paths = [own for path in files for own in (frame_files(path, grid) if is_archive(path) else [path])]
    return read_recording(paths, *reading, needs_currents=needs_currents, tolerates_doubts=tolerates_doubts)


def warn_of_voltages_alone(terminals: Iterable[Terminal]) -> None:
    """For a command that sends to the service, and so cannot know the grid's method."""
    terminals = list(terminals)
    for kind, what in ((VoltageOnly, "current"), (ActiveOnly, "Q")):
        if lacking := [str(terminal) for terminal in terminals if isinstance(terminal, kind)]:
            tell(
                f"warning: there is no {what} at terminal {lacking[0]!r}"
                + f" and {len(lacking) - 1} more" * (len(lacking) > 1)
                + "; the service rejects such frames unless the grid's method is records"
            )


@contextmanager
def played(
    recording: Recording,
    method: Method,
    play: Callable[[Recording], AbstractContextManager[Iterator[Frames]]],
    doing: str,
    *,
    prints: bool = False,
) -> Iterator[Iterator[Frames]]:
    """The chunks that `play` gives. With `records`, smart meters go round it, in chunks of their own."""
    meters = recording.of_kind(angles=False) if method is Method.RECORDS else None
    if meters is None:
        with play(recording) as chunks:
            yield chunks
    elif (pmus := recording.of_kind(angles=True)) is None:
        with with_progress(meters, doing, prints=prints) as chunks:
            yield (own for chunk in chunks if len(own := of_kind(chunk, angles=False)))
    else:
        with play(pmus) as chunks:
            yield interleaved(
                (of_kind(chunk, angles=True) for chunk in chunks),
                (of_kind(chunk, angles=False) for chunk in meters),
            )
        for warning in meters.warnings:
            tell(f"warning: {warning}")


def is_beside_pmus(chunk: Frames, recording: Recording) -> bool:
    """Whether it holds smart meters' readings that are out of the frames' time order."""
    return is_readings(chunk) and any(terminal.angles for terminal in recording.terminals)


def in_pieces(chunk: Frames, settings: Settings) -> Iterator[Frames]:
    """A chunk of slow rows leads to thousands of models, which would all be held until its end."""
    # By `records`, each chunk of smart meters' readings brings only one refresh.
    span_s = 0 if settings.method is Method.RECORDS or not len(chunk) else chunk.time_s[-1] - chunk.time_s[0]
    pieces = max(int(min(span_s / settings.refresh_s, len(chunk))) // _MODELS_AT_ONCE, 1)
    bounds = (len(chunk) * k // pieces for k in range(pieces + 1))
    return (chunk[start:stop] for start, stop in pairwise(bounds))


def for_engine(
    recording: Recording, setup: Setup, doing: str, *, prints: bool = False
) -> AbstractContextManager[Iterator[Frames]]:
    """As the service would give it to the grid's engine."""
    return played(
        recording,
        setup.settings.method,
        lambda own: aligned(own, setup.wait_s, doing, prints=prints),
        doing,
        prints=prints,
    )


@contextmanager
def with_progress(recording: Recording, doing: str, *, prints: bool = False) -> Iterator[Iterator[Frames]]:
    """The recording's chunks under a bar, and its warnings at the end.

    A command that `prints` as it goes has no bar where its lines would run into it.
    """
    if sys.stderr.isatty() and not (prints and sys.stdout.isatty()):
        with _bar(recording, doing) as chunks:
            yield chunks
    else:
        yield iter(recording)
    for warning in recording.warnings:
        tell(f"warning: {warning}")


@contextmanager
def _bar(recording: Recording, doing: str) -> Iterator[Iterator[Frames]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = TextColumn(doing), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    progress = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)

    def chunks() -> Iterator[Frames]:
        task = progress.add_task(doing, total=recording.total_bytes)
        for chunk in recording:
            yield chunk
            progress.update(task, completed=recording.bytes_read)

    with progress:
        yield chunks()


@contextmanager
def aligned(
    recording: Recording, wait_s: float, doing: str, *, prints: bool = False
) -> Iterator[Iterator[Frames]]:
    """As `with_progress`, through an aligner."""
    aligner = Aligner(wait_s)

    def frames(chunks: Iterator[Frames]) -> Iterator[Frames]:
        for chunk in chunks:
            yield from aligner.push(chunk)
        yield from aligner.flush()
        if not aligner.counts.frames:
            raise InputError(
                f"{recording.name}: no row can be used: a lone device's clock is before 2000 or after 2034"
            )

    with with_progress(recording, doing, prints=prints) as chunks:
        yield frames(chunks)
    counts = aligner.counts
    if left_out := counts.bad_time + counts.late + aligner.held:
        tell(f"warning: {recording.name}: left out {left_out:,} readings whose time is far from the others'")
    if counts.missing:
        total = counts.frames * len({terminal.bus for terminal in aligner.terminals})
        tell(f"warning: {recording.name}: {counts.missing:,} of {total:,} readings are missing")
