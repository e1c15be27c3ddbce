"""Suspect devices, which are left out of the residual until checks show them faulty or healthy."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Mask
from streamid._detection.baseline import Baseline
from streamid._detection.hypotheses.clock_hypotheses import slipped_clocks
from streamid._detection.hypotheses.explanation import Cause
from streamid._detection.limits import Limits
from streamid._detection.residual import Residual
from streamid._detection.verdict import Finding, Recovery


@dataclass
class Suspect:
    """One device, with the finding that is reported if its fault lasts."""

    finding: Finding
    reported: bool = False
    good_checks: int = 0
    good_since_s: float = 0.0


def _checked_together(suspects: dict[int, Suspect], buses: list[int]) -> list[list[int]]:
    """Slipped clocks go together, since one cannot be tested while all its neighbours are left out."""
    clocks = [bus for bus in buses if suspects[bus].finding.explanations[0].cause is Cause.CLOCK]
    return [[bus] for bus in buses if bus not in clocks] + [clocks] * bool(clocks)


def _taken_back(baseline: Baseline, buses: list[int]) -> Baseline:
    """With these devices in use. Their gains are as old as their fault, and may have wandered since."""
    layout = baseline.posterior.topology.layout
    ignored = baseline.ignored & ~np.isin(layout.bus[: layout.size], buses)
    return replace(baseline, posterior=baseline.posterior.with_gains_loosened(), ignored=ignored)


def _still_wrong(
    buses: list[int], with_them: Residual, without: float, before: Complexes, limits: Limits
) -> Collection[int]:
    """Of some devices, given the cost `without` them."""
    layout = with_them.posterior.topology.layout
    further_channels = 2 * sum(len(layout.at(bus)) for bus in buses[1:])
    most = without + limits.chance_fall(min(1 + further_channels, layout.size))
    if with_them.cost <= most:
        with_them = with_them.relinearised(with_them, limits.evidence) or with_them
    if with_them.cost <= most:
        return ()
    found = slipped_clocks(with_them, before, most, np.array(buses)) if len(buses) > 1 else None
    return found.buses if found and found.cost <= most else buses


def checked(
    suspects: dict[int, Suspect],
    baseline: Baseline,
    recent: Complexes,
    silent: Mask,
    limits: Limits,
    now_s: float,
) -> tuple[Baseline, list[Finding | Recovery]]:
    """Reports each suspect that is still wrong in the `recent` frames, and removes the healthy ones.

    Returns the baseline, with new gains for the devices that have recovered, and the outcomes to report.
    """
    layout, without = baseline.posterior.topology.layout, baseline.residual(recent).cost
    is_read = ~silent & np.isfinite(recent).all(axis=0).reshape(2, -1).all(axis=0)
    outcomes: list[Finding | Recovery] = []
    for buses in _checked_together(suspects, [bus for bus in suspects if is_read[layout.at(bus)].all()]):
        trial = _taken_back(baseline, buses)
        with_them = trial.residual(recent)
        wrong, recovered = _still_wrong(buses, with_them, without, baseline.mean, limits), []
        for bus in buses:
            suspect = suspects[bus]
            if bus in wrong:
                suspect.good_checks = 0
                if not suspect.reported:
                    suspect.reported = True
                    outcomes.append(replace(suspect.finding, decided_s=now_s))
                continue
            if not suspect.good_checks:
                suspect.good_since_s = now_s - (limits.check_frames + limits.scan_frames) * limits.period_s
            suspect.good_checks += 1
            if not suspect.reported or suspect.good_checks >= limits.recovery_checks:
                del suspects[bus]
                if suspect.reported:
                    recovered.append(bus)
                    outcomes.append(Recovery(suspect.good_since_s, now_s, bus))
        if recovered:
            if recovered != buses:
                trial = _taken_back(baseline, recovered)
                with_them = trial.residual(recent)
            baseline = trial.changed_to(trial.posterior, recent, with_them)
    return baseline, outcomes
