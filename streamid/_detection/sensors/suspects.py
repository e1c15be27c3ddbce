"""Suspect devices, which are left out of the residual until checks show them faulty or healthy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Mask
from streamid._detection.baseline import Baseline
from streamid._detection.limits import Limits
from streamid._detection.verdict import Finding, Recovery


@dataclass
class Suspect:
    """One device, with the finding that is reported if its fault lasts."""

    finding: Finding
    reported: bool = False
    good_checks: int = 0
    good_since_s: float = 0.0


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
    outcomes: list[Finding | Recovery] = []
    for bus, suspect in list(suspects.items()):
        own = layout.at(bus)
        if silent[own].any() or not np.isfinite(recent[:, np.append(own, own + layout.size)]).all():
            continue
        # The device's gains are as old as its fault, and may have wandered since.
        trial = replace(
            baseline,
            posterior=baseline.posterior.with_gains_loosened(),
            ignored=baseline.ignored & (layout.bus[: layout.size] != bus),
        )
        with_it = trial.residual(recent)
        if with_it.cost - without > limits.evidence / 2:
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
                baseline = trial.changed_to(trial.posterior, recent, with_it)
                outcomes.append(Recovery(suspect.good_since_s, now_s, bus))
    return baseline, outcomes
