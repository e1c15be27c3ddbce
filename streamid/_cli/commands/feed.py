"""`streamid feed`: a recording to Kafka."""

from typing import Annotated

import typer

from streamid._cli import options
from streamid._cli.commands.run import Bootstrap
from streamid._cli.rendering.terminal import show, tell
from streamid._core.errors import SettingsError
from streamid._core.settings import Method


@options.reads_files
def feed(
    files: options.Files,
    bootstrap: Bootstrap = None,
    grid: options.Grid = "default",
    speed: Annotated[
        float | None, typer.Option(metavar="X", help="Times real time.", show_default="as fast as it can")
    ] = None,
    config: options.ConfigFile = None,
    method: Annotated[
        Method | None,
        typer.Option(
            case_sensitive=False, help="The grid's. With records, smart meters are sent apart from PMUs."
        ),
    ] = None,
    switch_states: options.SwitchStatesFile = None,
    *,
    reading: options.Reading,
) -> None:
    """Send a recording to the service's input topic."""
    import asyncio

    from streamid._cli.playback import open_recording, played, warn_of_voltages_alone, with_progress
    from streamid._io.switching.report_file import read_reports
    from streamid._io.switching.report_records import encode_report
    from streamid._service.configuration.config import load_config
    from streamid._service.kafka.producer import send_frames
    from streamid._service.kafka.topics import Topic
    from streamid._service.logs import configure_logs
    from streamid._service.scheduling.relayed import Relayed

    if speed is not None and not speed > 0:
        raise SettingsError(f"--speed: it should be above 0 (given: {speed:g})")
    loaded = load_config(config, bootstrap=bootstrap, method=method)
    configure_logs(loaded)
    recording = open_recording(files, reading, grid, needs_currents=False)
    warn_of_voltages_alone(recording.terminals)
    # Ahead of the frames and on their own topic, so that each counts from its own time, as in `replay`.
    reports = read_reports(switch_states, reading.options) if switch_states else []
    first = [Relayed(encode_report(report)).value for report in reports]
    method = loaded.settings_for(grid).method
    if method is not Method.RECORDS and len({terminal.angles for terminal in recording.terminals}) > 1:
        tell("warning: PMUs and smart meters are sent as one table; with records, give --method records")
    with played(recording, method, lambda own: with_progress(own, "Sending"), "Sending") as chunks:
        frames = asyncio.run(send_frames(chunks, loaded, grid, speed, first))
    topic = Topic.PHASORS.named(loaded)
    show(f"Sent {frames:,} frames of {len(recording.terminals)} terminals to {topic}, as grid {grid}.")
