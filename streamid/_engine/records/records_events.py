"""What happened to a grid with records, as events with a sentence for the operator."""

from __future__ import annotations

from typing import Any

from streamid._core.messages import Event, EventKind
from streamid._core.wording import listed
from streamid._detection.hypotheses.explanation import Cause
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


def of_sensor_fault(grid: str, device: str, cause: str, what: str, onset_s: float, now_s: float) -> Event:
    text = f"device {device} {what} since {clock_time(onset_s)}; its readings are left out"
    return new_event(grid, EventKind.SENSOR_FAULT, onset_s, now_s, text, buses=[device], cause=cause)


def of_recovery(fault: Event, onset_s: float, now_s: float) -> Event:
    text = f"device {fault.buses[0]} is in use again, with readings from {clock_time(onset_s)} on"
    fields: dict[str, Any] = {"buses": fault.buses, "cause": fault.cause, "refers_to": fault.id}
    return new_event(fault.grid, EventKind.SENSOR_RECOVERED, onset_s, now_s, text, **fields)
