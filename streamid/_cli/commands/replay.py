"""`streamid replay`: a recording through the service's engine."""

from pathlib import Path
from typing import Annotated

import typer

from streamid._cli import options
from streamid._cli.rendering.terminal import show, show_json
from streamid._cli.startup import lasting_objects
from streamid._io.archive.retention import Retention

_ARCHIVE = "Archive"


@options.reads_files
def replay(
    files: options.Files,
    as_json: options.AsJson = False,
    method: options.MethodChoice = None,
    grid: options.Grid = "default",
    config: options.ConfigFile = None,
    reference: options.ReferenceFile = None,
    meters: options.MetersFile = None,
    switch_states: options.SwitchStatesFile = None,
    archive: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Keep models, events and the frames round them.", rich_help_panel=_ARCHIVE
        ),
    ] = None,
    archive_days: Annotated[
        float, typer.Option(metavar="DAYS", help="Older files are removed.", rich_help_panel=_ARCHIVE)
    ] = Retention.days,
    archive_mb: Annotated[
        float, typer.Option(metavar="MB", help="Past this size the oldest go.", rich_help_panel=_ARCHIVE)
    ] = Retention.mb,
    archive_window_s: Annotated[
        float,
        typer.Option(metavar="S", help="Frames kept on each side of an event.", rich_help_panel=_ARCHIVE),
    ] = Retention.window_s,
    *,
    reading: options.Reading,
) -> None:
    """Run a recording through the service's engine, and print what it would publish."""
    with lasting_objects():
        from streamid._cli.playback import for_engine, in_pieces, is_beside_pmus, load_setup, open_recording
        from streamid._cli.rendering.model_text import Chronicle
        from streamid._core.messages import Message
        from streamid._engine.control_room.switchgear import switchgear_of
        from streamid._engine.engine import Engine
        from streamid._io.archive.archiver import Archive
        from streamid._io.switching.report_file import read_reports

        setup = load_setup(grid, config, method, reference, reading.options, meters)
    recording = open_recording(files, reading, grid, needs_currents=setup.needs_currents)
    settings = setup.settings.model_copy(update={"switch_reports": True} if switch_states else {})
    engine = Engine(grid, settings, setup.reference)
    if switch_states:
        gear = switchgear_of(setup.reference.network)
        for report in read_reports(switch_states, reading.options, gear.reported):
            engine._tell(report)
    chronicle = Chronicle()
    kept = Archive(archive, Retention(archive_days, archive_mb, archive_window_s)) if archive else None

    def publish(messages: list[Message]) -> None:
        if kept:
            kept.add_messages(grid, messages)
        for message in messages:
            if as_json:
                show_json(message.model_dump_json())
            else:
                show(*chronicle.entry(message))

    with for_engine(recording, setup, "Replaying", prints=True) as chunks:
        for frames in chunks:
            if kept and not is_beside_pmus(frames, recording):
                kept.add_frames(grid, frames)
            for piece in in_pieces(frames, settings):
                publish(engine.push(piece))
        publish(engine.flush())
    if kept:
        kept.close()
    if not as_json:
        show(*chronicle.ending())
