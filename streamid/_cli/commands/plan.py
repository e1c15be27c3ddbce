"""`streamid plan`: what a placement of PMUs would achieve, and where more should go."""

import json
from pathlib import Path
from typing import Annotated

import typer

from streamid._cli import options
from streamid._cli.rendering.terminal import show, show_json, tell
from streamid._core.errors import InputError, SettingsError, UnsupportedError

_ASSUMED = "What the records do not say"
_MOST_ADDED, _MOST_DRAWS = 24, 99
_RANGES = {
    "--hours": (0.02, 1e5),  # a model is not ready within less than about a minute
    "--load-spread": (1e-3, 1.0),
    "--motor-starts": (0.0, 3600.0),
    "--noise": (1e-6, 0.01),
    "--accuracy-class": (0.0, 5.0),
}


def _within_range(parameter: typer.CallbackParam, value: float) -> float:
    """Typer's own ranges let NaN pass."""
    least, most = _RANGES[parameter.opts[0]]
    if not least <= value <= most:
        raise typer.BadParameter(f"{value:g} is not between {least:g} and {most:g}")
    return value


def _assumed(name: str, metavar: str, meaning: str) -> object:
    return typer.Option(name, metavar=metavar, help=meaning, callback=_within_range, rich_help_panel=_ASSUMED)


def plan(
    *,
    reference: options.ReferenceFile = None,
    meters: options.MetersFile = None,
    add: Annotated[int, typer.Option(metavar="N", min=0, max=_MOST_ADDED, help="Place N more PMUs.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write all the meters, to give as --meters.")
    ] = None,
    draws: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=_MOST_DRAWS,
            help="Draws of the loads for every operation.",
            show_default="5, or fewer on a large grid",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    encoding: options.Encoding = None,
    hours: Annotated[float, _assumed("--hours", "H", "How long the grid has been watched.")] = 1.0,
    load_spread: Annotated[
        float, _assumed("--load-spread", "SHARE", "How far each load wanders within a minute.")
    ] = 0.08,
    motor_starts: Annotated[float, _assumed("--motor-starts", "N", "In an hour, on the whole grid.")] = 120.0,
    noise: Annotated[float, _assumed("--noise", "SHARE", "Of a PMU's reading, per frame.")] = 5e-5,
    accuracy_class: Annotated[
        float, _assumed("--accuracy-class", "PERCENT", "Of the instrument transformers.")
    ] = 0.5,
) -> None:
    """Predict from the utility's model which switches PMUs would name, and where more should go."""
    from streamid._cli.rendering.plan_text import describe_plan, plan_report
    from streamid._core.saving import replacing
    from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
    from streamid._io.importers.meters_file import read_meters
    from streamid._io.importers.reference_file import read_reference
    from streamid._io.text.cells import csv_bytes
    from streamid._io.text.read_options import ReadOptions
    from streamid._measurement.records import Records
    from streamid._network.power_flow import NoSolutionError
    from streamid._planning.assumptions import Assumptions
    from streamid._planning.placement_plan import make_plan

    if not reference:
        raise SettingsError("a plan is made from the utility's model: give --reference")
    if not meters and add < 2:
        raise SettingsError("give the PMUs there are as --meters, or have two or more placed with --add")
    if out:
        options.refuse_overwriting(out, [reference, *filter(None, [meters])])
    reading = ReadOptions(encoding)
    network = read_reference(reference, reading)
    records = Records(network, read_meters(meters, network, reading) if meters else ())
    assumptions = Assumptions(hours, load_spread, motor_starts, noise, accuracy_class)
    try:
        made = make_plan(records, assumptions, add, draws)
    except (UnsupportedError, NoSolutionError) as error:
        raise InputError(f"{reference}: {error}") from None
    except NUMERICAL_FAILURES as error:
        raise InputError(f"{reference}: the arithmetic fails for these records and meters: {error}") from None
    report = plan_report(made)
    if as_json:
        show_json(json.dumps(report, allow_nan=False))
    else:
        show(*describe_plan(report))
    if len(made.sites) < add:
        tell(f"The grid has candidate lines for only {len(made.sites)} more of the {add} PMUs.")
    if out:
        fields = ("device", "bus", "element")
        with replacing(out) as file:
            file.write(csv_bytes([fields, *([meter[key] for key in fields] for meter in report["meters"])]))
        tell(f"Wrote {len(report['meters'])} meters to {out}.")
