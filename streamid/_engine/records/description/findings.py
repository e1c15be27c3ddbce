"""Where the records are wrong, as the model message tells it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from streamid._core.messages import Difference, PhaseLabels, Stray
from streamid._core.wording import listed
from streamid._estimation.records.line_runs import LineRun
from streamid._estimation.records.smart_meters.connections import Home
from streamid._network.network import Network


def ohms(z: complex) -> str:
    return f"{z.real:.4g} + j{z.imag:.4g} ohm"


def run_name(run: LineRun) -> str:
    ends = "–".join(run.ends)
    return (
        f"{run.lines[0].name or 'line'} ({ends})"
        if len(run.lines) == 1
        else f"the {len(run.lines)} lines {ends}"
    )


def impedance_differences(network: Network, runs: Iterable[LineRun]) -> Iterator[Difference]:
    for run in (run for run in runs if run.differs):
        code, suspects = run.conductor(network) or (None, [])
        text = (
            f"The data give {run_name(run)} {ohms(run.found_ohm)}; the records have {ohms(run.recorded_ohm)}."
        )
        if code:
            which = "one of " * (len(suspects) > 1) + listed(line.name for line in suspects)
            text += f" Conductor {code} on {which} would fit."
        named = suspects or run.lines
        yield Difference(
            kind="impedance",
            ends=run.ends,
            name=named[0].name or None if len(named) == 1 else None,
            recorded_r_ohm=run.recorded_ohm.real,
            recorded_x_ohm=run.recorded_ohm.imag,
            summary=text,
            lines=[line.name for line in run.lines],
            r_ohm=run.found_ohm.real,
            x_ohm=run.found_ohm.imag,
            r_std_ohm=run.covariance[0, 0] ** 0.5,
            x_std_ohm=run.covariance[1, 1] ** 0.5,
            conductor=code,
        )


def moved_homes(network: Network, homes: Iterable[Home]) -> Iterator[PhaseLabels]:
    for home in (home for home in homes if home.found != home.recorded and not home.is_astray):
        misses = enumerate(home.misses_v, 1)
        yield PhaseLabels(
            bus=home.bus,
            mapping={network.phase_name(home.recorded): network.phase_name(home.found)},
            device=home.terminal.bus,
            load=home.load or None,
            residual_v={network.phase_name(c): miss for c, miss in misses if miss < float("inf")},
        )


def strays(network: Network, homes: Iterable[Home]) -> Iterator[Stray]:
    for home in (home for home in homes if home.is_astray):
        where = (
            f"it moves with phase {network.phase_name(home.found)} near bus {home.likely_bus}"
            if home.likely_bus
            else "it is probably fed from another transformer"
        )
        yield Stray(
            device=home.terminal.bus,
            bus=home.bus,
            load=home.load or None,
            likely_bus=home.likely_bus,
            summary=f"The voltage of meter {home.terminal.bus} is not that of bus {home.bus}: {where}.",
        )
