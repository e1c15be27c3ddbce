"""`streamid demo`: the service on a simulated feeder, with no broker."""

from typing import Annotated

import typer

from streamid._core.errors import SettingsError


def demo(
    speed: Annotated[
        float | None, typer.Option(help="Times real time, at most: 30 unless given, or 60 with --blind.")
    ] = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="After the summary, go on in real time until interrupted.")
    ] = False,
    http: Annotated[str, typer.Option(metavar="HOST:PORT", help="Port 0 takes a free one.")] = "127.0.0.1:0",
    seed: Annotated[int, typer.Option(min=0, help="Of the loads, the noise and the records' errors.")] = 0,
    blind: Annotated[
        bool, typer.Option("--blind", help="Learn a feeder without records, from a PMU at every bus.")
    ] = False,
) -> None:
    """Watch five PMUs correct a simulated feeder's records and name its switchings. Needs no broker."""
    import asyncio

    from rich.console import Console

    from streamid._cli.demonstration.blind_story import BlindStory
    from streamid._cli.demonstration.local_stream import SERVED_S, play
    from streamid._cli.demonstration.records_story import RecordsStory
    from streamid._service.configuration.config import Config, load_config
    from streamid._service.configuration.http_config import HttpConfig

    if speed is None:
        speed = 60.0 if blind else 30.0
    if not speed > 0:
        raise SettingsError(f"--speed: it should be above 0 (given: {speed:g})")
    # The token and TLS come from the environment as for the service, but nothing that would change the story.
    loaded = load_config(None, http=http)
    kept = {name: getattr(loaded, name) for name in HttpConfig.model_fields}
    console = Console(soft_wrap=True)
    story = (BlindStory if blind else RecordsStory)(console, seed, SERVED_S if serve else 0.0)
    if story.method:
        kept["method"] = story.method
    asyncio.run(play(story, console, Config(http=loaded.http, **kept), speed, serve))
