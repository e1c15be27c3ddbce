"""What happened to a grid with records, as events with a sentence for the operator."""

from __future__ import annotations

from typing import Any

from streamid._core.messages import Event, EventKind
from streamid._core.wording import listed
from streamid._detection.hypotheses.explanation import Cause
from streamid._detection.records.jump_monitor import Finding
from streamid._detection.records.jump_verdict import Kind
from streamid._engine.reporting.events import clock_time, new_event
from streamid._estimation.records.learner import TapStep
from streamid._estimation.records.unknowns.corrections import Corrections
from streamid._network.elements import Transformer


def of_tap_step(grid: str, corrections: Corrections, step: TapStep, now_s: float) -> Event:
    tap, network = corrections.taps[step.tap], corrections.channels.network
    transformer = network.all(Transformer)[tap.element]
    coils = transformer.windings[tap.winding].coils
    phases = [network.phase_name(coils[coil][0]) for coil in tap.coils if len(tap.coils) < 3]
    where = f" on phase {listed(phases)}" if phases else ""
    text = f"regulator {transformer.name} stepped{where} by {step.steps * tap.step:+.2%}"
    text += f" at {clock_time(step.time_s)}"
    fields: dict[str, Any] = {"buses": list(transformer.buses), "phases": phases, "names": [transformer.name]}
    return new_event(
        grid,
        EventKind.REGULATOR_STEP,
        step.time_s,
        now_s,
        text,
        transformer.name,
        *phases,
        cause=Cause.REGULATOR.value,
        **fields,
    )


def of_finding(grid: str, finding: Finding, devices: list[str]) -> Event:
    """Of a jump that is no switching and no device's."""
    times, at = (finding.onset_s, finding.decided_s), clock_time(finding.onset_s)
    if finding.verdict.kind is Kind.UNEXPLAINED:
        text = f"the readings changed at {at} in a way that no switching, load or device explains"
        return new_event(grid, EventKind.DISTURBANCE, *times, text, cause=Cause.UNKNOWN.value)
    text = f"all devices {'lost' if finding.verdict.kind is Kind.NO_SUPPLY else 'regained'} supply at {at}"
    return new_event(grid, EventKind.TOPOLOGY_CHANGE, *times, text, buses=devices, cause=Cause.SUPPLY.value)
