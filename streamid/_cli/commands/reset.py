"""`streamid reset`: let a grid learn afresh."""

from typing import Annotated

import typer

from streamid._cli import options
from streamid._cli.commands.run import Bootstrap
from streamid._cli.rendering.terminal import show


def reset(
    grid: Annotated[str, typer.Argument(metavar="GRID", help="The grid's name.", show_default=False)],
    bootstrap: Bootstrap = None,
    config: options.ConfigFile = None,
    forget: Annotated[
        bool, typer.Option("--forget", help="Remove the grid altogether, as when it is retired or misnamed.")
    ] = False,
) -> None:
    """Make the service drop what it has learnt of a grid, and learn afresh."""
    import asyncio

    from streamid._service.configuration.config import load_config
    from streamid._service.kafka.resetter import send_command
    from streamid._service.logs import configure_logs
    from streamid._service.scheduling.operator_commands import Command

    loaded = load_config(config, bootstrap=bootstrap)
    configure_logs(loaded)
    asyncio.run(send_command(Command.FORGET if forget else Command.RESET, loaded, grid))
    outcome = "is forgotten" if forget else "learns afresh"
    show(f"Grid {grid} {outcome} once the service has read the input that was sent before now.")
