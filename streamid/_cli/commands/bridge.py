"""`streamid bridge`: PMUs, concentrators or openPDC's topic to the service's input."""

import re
from pathlib import Path
from typing import Annotated

import typer

from streamid._cli import options
from streamid._cli.commands.run import Bootstrap
from streamid._cli.rendering.terminal import show
from streamid._core.errors import SettingsError
from streamid._io.text.read_options import ReadOptions

_SOURCE_HELP = (
    "tcp://HOST:PORT/ID or udp://HOST:PORT/ID, with the stream's ID code, and ?listen=ADDRESS:PORT after it "
    "if the data comes to a fixed UDP port; or listen://ADDRESS:PORT for devices that send unasked."
)


def bridge(
    sources: Annotated[
        list[str] | None, typer.Argument(metavar="[SOURCE]...", help=_SOURCE_HELP, show_default=False)
    ] = None,
    openpdc: Annotated[
        str | None, typer.Option(metavar="TOPIC", help="Read openPDC's Kafka records instead; usually GSF.")
    ] = None,
    bootstrap: Bootstrap = None,
    grid: options.Grid = "default",
    config: options.ConfigFile = None,
    buffer_mb: Annotated[
        float, typer.Option(metavar="MB", help="Kept while the broker is away; past it the oldest frames go.")
    ] = 256.0,
    keep_unsynchronised: Annotated[
        bool, typer.Option("--keep-unsynchronised", help="Use readings that are flagged for a poor clock.")
    ] = False,
    channels: options.Channels = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
) -> None:
    """Read IEEE C37.118 or openPDC's records into the service's input topic, until stopped."""
    import asyncio

    from streamid._cli.playback import warn_of_voltages_alone
    from streamid._io.decoding.column_layout import Layout
    from streamid._io.recordings.channel_map import read_channels
    from streamid._service.bridge.address import parse_address
    from streamid._service.bridge.bridge_process import Bridge
    from streamid._service.configuration.config import load_config
    from streamid._service.kafka.topics import Topic
    from streamid._service.logs import configure_logs

    if bool(sources) == (openpdc is not None):
        raise SettingsError("give either sources, such as tcp://HOST:4712/ID, or --openpdc TOPIC")
    if not 0.1 <= buffer_mb <= 1e6:
        raise SettingsError(f"--buffer-mb: it should be from 0.1 to 1000000 (given: {buffer_mb:g})")
    addresses = [parse_address(source) for source in dict.fromkeys(sources or ())]
    loaded = load_config(config, bootstrap=bootstrap)
    mapped = (
        read_channels(channels, ReadOptions(encoding, decimal), needs_currents=False) if channels else None
    )
    warn_of_voltages_alone(Layout(mapped, needs_currents=False).terminals if mapped else ())
    job = Bridge(loaded, grid, int(buffer_mb * 1e6), keep_unsynchronised)
    configure_logs(loaded)
    if openpdc is None:
        totals = asyncio.run(job.from_devices(addresses, mapped))
    elif channels is None or mapped is None:
        raise SettingsError("--openpdc needs --channels FILE, because its records only number the points")
    else:
        _check_openpdc(
            openpdc, channels, {n: line for c, line in mapped.items() for n in (c.magnitude, c.angle)}
        )
        totals = asyncio.run(job.from_openpdc(openpdc, mapped))
    lost = totals["dropped_frames"] + totals["waiting_frames"]
    show(
        f"Sent {totals['sent_frames']:,} frames to {Topic.PHASORS.named(loaded)}, as grid {grid}."
        + f" {lost:,} more did not reach the broker." * (lost > 0)
    )


def _check_openpdc(topic: str, map_path: Path, lines: dict[str, int]) -> None:
    from streamid._io.text.opening import faults_of
    from streamid._service.bridge.openpdc_assembler import point_id

    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
        raise SettingsError(f"--openpdc: {topic!r} cannot be the name of a topic")
    for name, line in lines.items():
        with faults_of(f"{map_path}: line {line}"):
            point_id(name)
