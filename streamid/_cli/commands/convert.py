"""`streamid convert`: any readable recording as the phasor table."""

from pathlib import Path
from typing import Annotated

import typer

from streamid._cli import options
from streamid._cli.rendering.terminal import tell
from streamid._core.errors import SettingsError


@options.reads_files
def convert(
    files: Annotated[list[Path], typer.Argument(metavar="IN...", help="The recording.", show_default=False)],
    out: Annotated[Path, typer.Argument(metavar="OUT", help="Ending in .parquet, .arrow, .csv or .csv.gz.")],
    force: Annotated[
        bool, typer.Option("--force", help="Replace an OUT that may be one of the inputs.")
    ] = False,
    *,
    reading: options.Reading,
) -> None:
    """Write a recording as one table, in volts, amperes and degrees."""
    from streamid._cli.playback import open_recording, with_progress
    from streamid._io.tables.writing import write_recording

    options.refuse_overwriting(out, [*files, *filter(None, [reading.channels])])
    # With OUT forgotten, `convert *.csv` would take the last of the recordings for it.
    if (
        not force
        and out.is_file()
        and out.stat().st_size
        and {(f.parent, f.suffix) for f in files[-1:]} == {(out.parent, out.suffix)}
    ):
        raise SettingsError(f"{out} exists, and may be one of the inputs; name another OUT, or give --force")
    recording = open_recording(files, reading, needs_currents=False)
    with with_progress(recording, "Converting") as chunks:
        rows = write_recording(chunks, out)
    tell(f"Wrote {rows:,} rows of {len(recording.terminals):,} terminals to {out}.")
