"""`streamid demo`: the service on a simulated feeder, with no broker."""

from typing import Annotated

import typer

from streamid._core.errors import SettingsError


def demo(
    speed: Annotated[float, typer.Option(help="Times real time, at most.")] = 60.0,
    serve: Annotated[
        bool, typer.Option("--serve", help="After the summary, go on in real time until interrupted.")
    ] = False,
    http: Annotated[str, typer.Option(metavar="HOST:PORT", help="Port 0 takes a free one.")] = "127.0.0.1:0",
    seed: Annotated[int, typer.Option(min=0, help="Of the loads and the noise.")] = 0,
) -> None:
    """Watch the model of a simulated feeder converge, and a switching being caught. Needs no broker."""
    import asyncio

    from streamid._cli.demonstration.local_stream import play
    from streamid._service.configuration.config import Config, load_config
    from streamid._service.configuration.http_config import HttpConfig

    if not speed > 0:
        raise SettingsError(f"--speed: it should be above 0 (given: {speed:g})")
    # The token and TLS come from the environment as for the service, but nothing that would change the story.
    loaded = load_config(None, http=http)
    config = Config(http=loaded.http, **{name: getattr(loaded, name) for name in HttpConfig.model_fields})
    asyncio.run(play(config, speed, seed, serve))
