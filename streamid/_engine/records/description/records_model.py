"""A corrected model as the model message."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamid._core import messages
from streamid._core.arrays import Complexes, Reals
from streamid._core.frames import PHASES, Terminal
from streamid._core.ids import stable_id
from streamid._core.settings import Method, Settings
from streamid._core.wording import listed
from streamid._engine.records.alarms.open_alarms import OpenAlarm
from streamid._engine.records.description.equipment_states import (
    capacitor_states,
    probabilities,
    state_differences,
    switch_states,
    tap_states,
    unsupplied_buses,
)
from streamid._engine.records.description.findings import impedance_differences, moved_homes, strays
from streamid._engine.records.description.wiener_estimate import wiener_estimate
from streamid._engine.reporting.model_parts import matrix
from streamid._engine.reporting.network_parts import NetworkParts, network_parts
from streamid._estimation.records.corrected_model import CorrectedModel, Evidence
from streamid._estimation.records.corrected_network import CorrectedElements, variances
from streamid._estimation.records.learner import Learned
from streamid._estimation.records.line_runs import LineRun, line_runs
from streamid._estimation.records.smart_meters.survey import Survey
from streamid._estimation.records.states.operations import Signatures
from streamid._network.switch_states import SwitchStates
from streamid._network.topology import source_bus


@dataclass(frozen=True)
class Heading:
    """What the tracker knows of a model before it is fitted. `terminals` are all that have reported."""

    grid: str
    serial: int
    time_s: float
    terminals: tuple[Terminal, ...]
    frames: int
    period_s: float
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    labels: tuple[tuple[str, dict[str, str]], ...]

    def model(self, reasons: list[str], notes: list[str], **fields: Any) -> messages.Model:
        reason, time_s = "; ".join([*self.reasons, *reasons]), round(self.time_s, 6)
        labels = (messages.PhaseLabels(bus=device, mapping=mapping) for device, mapping in self.labels)
        return messages.Model(
            grid=self.grid,
            id=stable_id(self.grid, "model", time_s, self.serial),
            method=Method.RECORDS.value,
            time=time_s,
            status="learning" if reason else "ready",
            reason=f"{reason[0].upper()}{reason[1:]}." if reason else None,
            notes=[*self.notes, *notes],
            frames=self.frames,
            phase_labels=[*labels, *fields.pop("phase_labels", [])],
            **{"terminals": list(map(str, self.terminals))} | fields,
        )


def empty_model(heading: Heading, reason: str) -> messages.Model:
    return heading.model([reason], [])


def _admittance_among(model: CorrectedModel, weights: list[dict[int, complex]]) -> Complexes:
    """Among terminals that each read a weighted sum of nodes.

    One that repeats another's nodes has no entries.
    """
    nodes = list(dict.fromkeys(node for own in weights for node in own))
    reads, taken = np.zeros((len(weights), len(nodes)), complex), set[int]()
    for row, own in zip(reads, weights, strict=True):
        if taken.isdisjoint(own):
            row[[nodes.index(node) for node in own]] = list(own.values())
            taken |= own.keys()
    y = reads @ model.at.flow.equations.admittance_among(np.array(nodes, int)) @ reads.conj().T
    y *= np.count_nonzero(reads, axis=1)
    size = np.sqrt(np.abs(y.diagonal()))
    return np.asarray(np.where(np.abs(y) > 1e-9 * np.outer(size, size), y, 0))


def _reduction(model: CorrectedModel, names: tuple[str, ...]) -> messages.Reduction:
    channels, network = model.at.channels, model.at.channels.network
    at_device = {hookup.meter.device: hookup.meter.bus for hookup in channels.hookups}
    buses = {name: network.find_bus(name) or at_device.get(name) for name in names}
    if unknown := [name for name, bus in buses.items() if bus is None]:
        reason = f"Bus {listed(unknown)} is not in the records."
        return messages.Reduction(terminals=[], admittance=messages.Matrix(), reason=reason)
    kept = [
        (bus, c)
        for bus in dict.fromkeys(filter(None, buses.values()))
        for c in network.conductors[bus]
        if c <= len(PHASES)
    ]
    y = _admittance_among(model, [{channels.equations.nodes[node]: 1} for node in kept])
    return messages.Reduction(
        terminals=[f"{bus}.{network.phase_name(c)}" for bus, c in kept], admittance=matrix(y)
    )


def _calibration(model: CorrectedModel) -> Iterator[messages.Calibration]:
    at = model.at
    gains, variance = (
        at.corrections.gains(at.u),
        variances(at.corrections.gain, model.evidence.posterior.spread),
    )
    for k in np.flatnonzero(at.used[::2]).tolist():
        yield messages.Calibration(
            terminal=str(at.channels.terminals[k % at.channels.size]),
            quantity="i" if k < at.channels.size else "v",
            ratio_error_percent=100 * (abs(gains[k]) - 1),
            angle_error_deg=float(np.angle(gains[k], deg=True)),
            ratio_std_percent=100 * variance[k].real ** 0.5,
            angle_std_deg=float(np.degrees(variance[k].imag ** 0.5)),
        )


def _operating_point(model: CorrectedModel, latest: Reals) -> list[dict[str, object]]:
    """A channel that is not read has the value that the model gives it."""
    at, channels = model.at, model.at.channels
    gains = at.corrections.gains(at.u)
    i, v = (at.as_phasors(latest) / np.where(np.tile(channels.has_angles, 2), gains, np.abs(gains))).reshape(
        2, -1
    )
    incidence, branch = at.flow.equations.incidence, at.flow.equations.source_branches[0]
    source_v = at.point.x[incidence.indices[incidence.indptr[branch]]]
    first = int(np.argmax(channels.has_angles & (np.abs(v) > channels.nominal_v / 2)))
    angles = (
        np.angle(v * (v[first] if abs(v[first]) else source_v).conjugate(), deg=True) * channels.has_angles
    )
    power = v * i.conj() * [-1 if hookup.reversed else 1 for hookup in channels.hookups]
    columns = (
        map(str, channels.terminals),
        np.abs(v).tolist(),
        angles.tolist(),
        power.real.tolist(),
        power.imag.tolist(),
    )
    return [
        dict(zip(("terminal", "v_mag", "v_ang", "p_w", "q_var"), row, strict=True))
        for row in zip(*columns, strict=True)
    ]


def _goodness(model: CorrectedModel, frames_per_block: float) -> messages.Fit:
    shares = np.sqrt(model.variances.noise_shares * frames_per_block / 2)
    current, voltage = (
        own[used] for own, used in zip(shares.reshape(2, -1), model.at.used[::2].reshape(2, -1), strict=True)
    )
    return messages.Fit(
        misfit=model.evidence.misfit,
        voltage_noise=float(np.median(voltage)) if len(voltage) else 0.0,
        current_noise=float(np.median(current))
        if len(current) and model.at.channels.leg_terminal.min(initial=0) >= 0
        else None,
    )


def _with_survey(model: CorrectedModel, survey: Survey | None) -> Evidence:
    if survey is None or survey.model is model:
        return model.evidence
    theirs = survey.model.evidence.renamed(survey.model.at.corrections.names, model.at.corrections.names)
    return model.evidence.joined(theirs.of_steps)


@dataclass(frozen=True, eq=False)
class Description:
    """The fields that stay as they are for as long as the model does."""

    model: CorrectedModel
    states: SwitchStates
    alarms: tuple[OpenAlarm, ...]
    settings: Settings
    survey: Survey | None
    elements: CorrectedElements
    runs: list[LineRun]
    impedances: list[messages.Difference]
    parts: NetworkParts
    fields: dict[str, Any]

    @classmethod
    def of(
        cls,
        model: CorrectedModel,
        signatures: Signatures,
        alarms: tuple[OpenAlarm, ...],
        settings: Settings,
        survey: Survey | None,
        earlier: Description | None,
    ) -> Description:
        """With what a `survey` of the smart meters adds, unless the model is the survey's own."""
        states = signatures.repertoire.states
        if (
            earlier
            and earlier.model is model
            and earlier.survey is survey
            and (earlier.states, earlier.alarms, earlier.settings) == (states, alarms, settings)
        ):
            return earlier
        channels, network = model.at.channels, model.at.channels.network
        corrections = model.at.corrections
        if earlier and (
            earlier.model.evidence is not model.evidence
            or earlier.model.at.corrections is not corrections
            or earlier.survey is not survey
        ):
            earlier = None
        if earlier:
            elements, runs, impedances = earlier.elements, earlier.runs, earlier.impedances
        else:
            elements = CorrectedElements.of(corrections, _with_survey(model, survey))
            runs = list(line_runs(corrections, elements.evidence))
            impedances = list(impedance_differences(network, runs))
        old, at = earlier.model.at if earlier else None, model.at
        is_calibrated = old is not None and np.array_equal(old.u, at.u) and np.array_equal(old.used, at.used)
        calibration = (
            earlier.fields["calibration"] if earlier and is_calibrated else list(_calibration(model))
        )
        parts = network_parts(elements.network(model, states), earlier.parts if earlier else None)
        joint = model
        if elements.evidence is not model.evidence:
            joint = replace(model, at=model.at.moved_to(model.at.point, elements.evidence.u))
        chances, nodes = probabilities(model, signatures, alarms), channels.equations.nodes
        reads = [
            {
                nodes[hookup.meter.bus, c]: weight
                for c, weight in zip(hookup.conductors, hookup.weights, strict=True)
            }
            for hookup in channels.hookups
        ]
        meters = {
            hookup.meter: None
            if terminal.phase or len(hookup.conductors) > 1
            else network.phase_name(hookup.conductors[0])
            for terminal, hookup in zip(channels.terminals, channels.hookups, strict=True)
        }
        fields = parts.fields | {
            "terminals": list(map(str, channels.terminals)),
            "source": source_bus(network),
            "admittance": matrix(_admittance_among(joint, reads)),
            "reduced": {name: _reduction(joint, buses) for name, buses in settings.reduce_to.items()},
            "calibration": calibration,
            "switches": list(switch_states(network, states, chances)),
            "capacitors": list(capacitor_states(network, states, chances)),
            "taps": list(tap_states(model)),
            "unsupplied": unsupplied_buses(model.at.flow.equations),
            "meters": [
                messages.MeterPlace(
                    device=device,
                    bus=bus,
                    element=None if index is None else network.elements[index].name,
                    phase=phase,
                )
                for (device, bus, index), phase in meters.items()
            ],
        }
        return cls(model, states, alarms, settings, survey, elements, runs, impedances, parts, fields)

    def message(
        self, heading: Heading, learned: Learned, reasons: list[str], notes: list[str]
    ) -> messages.Model:
        network = self.model.at.channels.network
        if not reasons and (impossible := [network.elements[k].name for k in self.elements.impossible]):
            reasons = [
                f"line {listed(impossible)} would need a negative impedance: check the devices near it"
            ]
        fields = self.fields | {"operating_point": _operating_point(self.model, learned.latest)}
        if self.model.evidence.steps:
            fields["fit"] = _goodness(self.model, learned.stretch.blocks.period_s / heading.period_s)
        if not (reasons or heading.reasons):
            fields["configuration"] = self.parts.configuration
            fields["differences"] = [*state_differences(network, self.states), *self.impedances]
            fields["wcwf"] = wiener_estimate(learned)
        homes = self.survey.homes if self.survey and not reasons else ()
        fields |= {"phase_labels": list(moved_homes(network, homes)), "strays": list(strays(network, homes))}
        return heading.model(reasons, [*notes, *(self.survey.notes if self.survey else ())], **fields)
