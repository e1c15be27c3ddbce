"""`streamid simulate`: writes a simulated recording and its true model.

The simulators are imported where they are used, so that the other commands start without them.
"""

import json
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamid._cli.concentrator import PhasorFormat, serve_scenario
from streamid._core.errors import InputError

if TYPE_CHECKING:
    from rich.progress import Progress
    from streamid_sim import Feeder, Happening, Recording, Scenario

_TIMES = r"(?P<start>\d+(?:\.\d+)?)(?:-(?P<end>\d+(?:\.\d+)?))?"
_EVENT_HELP = (
    "KIND:START[-END][:WHERE], in seconds. WHERE is a line for regulator and drift, a line with a phase "
    "(632-645.b) for fuse, a bus or terminal for short and gain, a bus for capacitor, slip, freeze and "
    "silent, and nothing for sag and outage. May be repeated."
)


def _option(panel: str, text: str, *names: str, **details: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **details)


def simulate(
    output: Annotated[Path, typer.Argument(help="The recording: .parquet, .arrow or .csv.")] = Path(
        "simulated.parquet"
    ),
    truth: Annotated[
        Path | None, typer.Option(help="The true model; NAME.truth.json beside the recording by default.")
    ] = None,
    seconds: Annotated[float, typer.Option(help="Length of the recording.")] = 600.0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same data.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    feeder: Annotated[
        str,
        _option("Feeder", "cigre10, ieee13, ieee33, ieee37, ieee123-56, or a random one's number of buses."),
    ] = "ieee33",
    ties: Annotated[int, _option("Feeder", "Open ties of a random feeder.")] = 0,
    loops: Annotated[int, _option("Feeder", "Closed loops of a random feeder.")] = 0,
    three_phase: Annotated[
        bool, _option("Feeder", "Three phases on a random feeder.", "--three-phase")
    ] = False,
    pv_share: Annotated[float, _option("Feeder", "Share of a random feeder's loaded buses with PV.")] = 0.0,
    rate: Annotated[float, _option("Meters", "Frames per second.")] = 50.0,
    nominal_hz: Annotated[float, _option("Meters", "The grid's nominal frequency.")] = 50.0,
    mean_of: Annotated[int, _option("Meters", "Write the mean of so many frames per row.")] = 1,
    noise: Annotated[
        float | None, _option("Meters", "Per frame, of a channel's rating: 1e-4, or 5e-5 with --field.")
    ] = None,
    metered: Annotated[
        str | None, _option("Meters", "The buses with a meter, as 1,18,33; all by default.")
    ] = None,
    smart_meters: Annotated[bool, _option("Meters", "Write |V|, P and Q only.", "--smart-meters")] = False,
    field: Annotated[
        bool,
        _option("Meters", "Coloured noise, transformer errors, motor starts and tap changes.", "--field"),
    ] = False,
    upsets: Annotated[
        bool, _option("Meters", "Sags, frequency excursions, spikes, dropouts and outages.", "--upsets")
    ] = False,
    switch: Annotated[
        list[str] | None,
        _option("Schedule", "Toggle lines at a second, as 600:18-33 or 600:9-15,14-15. May be repeated."),
    ] = None,
    event: Annotated[list[str] | None, _option("Schedule", _EVENT_HELP)] = None,
    serve: Annotated[
        str | None,
        _option(
            "C37.118",
            "Serve on this loopback port, or on tcp:// or udp://ADDRESS:PORT/ID; write no recording.",
        ),
    ] = None,
    speed: Annotated[float, _option("C37.118", "Times real time.")] = 1.0,
    phasors: Annotated[PhasorFormat, _option("C37.118", "Their format.")] = PhasorFormat.FLOAT_POLAR,
    standard: Annotated[int, _option("C37.118", "2005 or 2011.")] = 2011,
) -> None:
    """Write a simulated recording and its true model."""
    import streamid_sim as sim

    if serve is not None and smart_meters:
        raise InputError("--serve sends phasors, which --smart-meters do not have")
    truth_wanted = truth is not None
    truth = truth or output.parent / f"{output.stem}.truth.json"
    _check_targets(output, truth)
    try:
        network = _feeder(feeder, seed, ties=ties, loops=loops, three_phase=three_phase, pv_share=pv_share)
        schedule = [*map(_switching, switch or []), *(_event(text) for text in event or [])]
        scenario = sim.Scenario(
            _with_banks(network, schedule),
            seconds,
            schedule,
            rate_hz=rate,
            nominal_hz=nominal_hz,
            frames_per_row=mean_of,
            metered=None if metered is None else [bus.strip() for bus in metered.split(",")],
        )
        if late := [each.at_s for each in schedule if scenario.row_at(each.at_s) >= scenario.rows]:
            raise InputError(f"second {max(late):g} is after the recording's last row; raise --seconds")
        scenario = scenario.in_field_conditions() if field else scenario
        scenario = scenario.with_upsets() if upsets else scenario
        scenario = scenario if noise is None else replace(scenario, noise=noise)
        if serve is not None:
            if truth_wanted:
                sim.write_true_model(scenario, seed, truth)
            rows = serve_scenario(scenario, seed, serve, speed, phasors, standard)
            typer.echo(json.dumps({"rows": rows}) if as_json else f"Served {rows:,} frames.")
            return
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            rows = sim.write_recording(_tracked(scenario, seed, progress), output, smart_meters)
        sim.write_true_model(scenario, seed, truth)
    except sim.SimulationError as error:
        raise InputError(str(error)) from error
    except OSError as error:
        raise InputError(
            f"{error.filename or output}: cannot be written: {error.strerror or error}"
        ) from error

    if as_json:
        typer.echo(json.dumps({"recording": str(output), "truth": str(truth), "rows": rows}))
    else:
        _describe(scenario, rows, output, truth)


def _check_targets(output: Path, truth: Path) -> None:
    """Fail before the long work, not after it."""
    if output.resolve() == truth.resolve():
        raise InputError(f"{output}: the recording and the true model need different files")
    for path in (output, truth):
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; give a file's name")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist")


def _feeder(name: str, seed: int, **options: Any) -> "Feeder":
    import streamid_sim as sim

    if name.isdecimal():
        return sim.random_feeder(int(name), seed, **options)
    if given := [f"--{option.replace('_', '-')}" for option, value in options.items() if value]:
        raise InputError(f"{', '.join(given)}: only for a random feeder, such as --feeder 40")
    return sim.load_feeder(name)


def _with_banks(feeder: "Feeder", schedule: list["Happening"]) -> "Feeder":
    """With a bank, off at first and sized for a quarter of the reactive load, wherever one is switched."""
    import streamid_sim as sim

    var = sum(feeder.loads_va.values()).imag / len(feeder.indices_at(feeder.source)) / 4
    buses = sorted({each.bus for each in schedule if isinstance(each, sim.CapacitorSwitching)})
    return feeder.with_shunts(
        *(sim.Shunt.capacitor(bus, var, feeder.nominal_v, closed=False) for bus in buses)
    )


def _pair(text: str) -> tuple[str, str]:
    one, _, other = text.strip().partition("-")
    if not one or not other:
        raise InputError(f"'{text}' is not a line; write its two buses, as in 18-33")
    return one, other


def _switching(text: str) -> "Happening":
    import streamid_sim as sim

    found = re.fullmatch(rf"{_TIMES}:(?P<lines>.+)", text)
    if not found:
        raise InputError(
            f"--switch {text}: write the second and the lines, as in 600:18-33 or 600:9-15,14-15"
        )
    lines = [_pair(line) for line in found["lines"].split(",")]
    return sim.Switching(float(found["start"]), lines, until_s=float(found["end"] or math.inf))


def _event(text: str) -> "Happening":
    import streamid_sim as sim

    found = re.fullmatch(rf"(?P<kind>\w+):{_TIMES}(?::(?P<place>[^.]+)(?:\.(?P<phase>[abc]))?)?", text)
    if not found:
        raise InputError(f"--event {text}: write KIND:START[-END][:WHERE], as in slip:300-360:18")
    kind, place, phase = found["kind"], found["place"] or "", found["phase"] or ""
    start, end = float(found["start"]), float(found["end"] or math.inf)
    makers: dict[str, Callable[[], Happening]] = {
        "capacitor": lambda: sim.CapacitorSwitching(start, place, until_s=end),
        "drift": lambda: sim.ImpedanceDrift(start, _pair(place), over_s=end - start),
        "freeze": lambda: sim.FrozenValue(start, place, until_s=end),
        "fuse": lambda: sim.BlownFuse(start, _pair(place), phase, until_s=end),
        "gain": lambda: sim.GainJump(start, place, phases=phase, until_s=end),
        "outage": lambda: sim.Outage(start, until_s=end),
        "regulator": lambda: sim.RegulatorStep(start, _pair(place), until_s=end),
        "sag": lambda: sim.VoltageSag(start, until_s=end),
        "short": lambda: sim.ShortCircuit(start, place, phases=phase, until_s=end),
        "silent": lambda: sim.SilentDevice(start, place, until_s=end),
        "slip": lambda: sim.ClockSlip(start, place, until_s=end),
    }
    problems = {
        f"the kinds are {', '.join(makers)}": kind not in makers,
        f"{kind} takes no place": kind in ("outage", "sag") and place,
        f"{kind} needs a place after the time": kind not in ("outage", "sag") and not place,
        f"{kind} takes no phase": kind not in ("fuse", "gain", "short") and phase,
        "fuse needs a phase, as in 632-645.b": kind == "fuse" and not phase,
        "drift needs an end, as in drift:300-900:5-6": kind == "drift" and not found["end"],
    }
    for problem, applies in problems.items():
        if applies:
            raise InputError(f"--event {text}: {problem}")
    return makers[kind]()


def _tracked(scenario: "Scenario", seed: int, progress: "Progress") -> Iterator["Recording"]:
    import streamid_sim as sim

    task = progress.add_task("Simulating", total=scenario.seconds)
    # About a million readings make a good Parquet row group at any size of feeder.
    for chunk in sim.simulate_chunks(scenario, seed, rows=2**20 // len(scenario.feeder.terminals) + 1):
        yield chunk
        progress.update(task, completed=chunk.time_s[-1] - scenario.start_s)


def _describe(scenario: "Scenario", rows: int, output: Path, truth: Path) -> None:
    feeder = scenario.feeder
    meters = len(scenario.metered or feeder.buses)
    typer.echo(f"Recording   {output}: {rows:,} rows over {scenario.seconds:,.10g} s, from {meters} meters")
    typer.echo(
        f"True model  {truth}: {len(feeder.buses)} buses, {len(feeder.lines)} closed lines at the start"
    )
    if feeder.ties:
        typer.echo(f"Open ties   {', '.join('-'.join(line.ends) for line in feeder.ties)}")
