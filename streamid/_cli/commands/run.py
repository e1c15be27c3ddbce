"""`streamid run`: the service."""

from typing import Annotated

import typer

from streamid._cli import options

Bootstrap = Annotated[
    str | None,
    typer.Option("--bootstrap", metavar="HOST:PORT", help="Kafka's brokers.", show_default="127.0.0.1:9092"),
]


def run(
    bootstrap: Bootstrap = None,
    config: options.ConfigFile = None,
    http: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="For metrics, probes and models.", show_default="127.0.0.1:8642"
        ),
    ] = None,
    reference: options.ReferenceFile = None,
    meters: options.MetersFile = None,
) -> None:
    """Read phasors from Kafka and publish models and events, until stopped."""
    from streamid._service.configuration.config import load_config
    from streamid._service.configuration.grid_records import read_all_records
    from streamid._service.service import run_service

    loaded = load_config(config, bootstrap=bootstrap, http=http, reference=reference, meters=meters)
    run_service(loaded, read_all_records(loaded))
