"""The model that the method `records` is expected to hold after some hours, if the records are right."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamid._core.frames import PHASES, Terminal
from streamid._core.settings import Settings
from streamid._estimation.records.corrected_model import CorrectedModel, Evidence
from streamid._estimation.records.fitting.fisher_scoring import JointFit
from streamid._estimation.records.fitting.step_likelihood import StepFit
from streamid._estimation.records.gaussian import Information
from streamid._estimation.records.unknowns.linearisation import Linearisation, OperatingPoint
from streamid._estimation.records.unknowns.preparation import Installation
from streamid._measurement.records import Meter, Records
from streamid._network.network import Network
from streamid._planning.assumptions import Assumptions


def terminals_of(network: Network, meter: Meter) -> list[Terminal]:
    """A PMU reads every phase of its element, or else of its bus."""
    conductors = set(network.conductors[meter.bus])
    if meter.element is not None:
        ports = network.elements[meter.element].ports
        conductors &= {c for port in ports if port.bus == meter.bus for c in port.conductors}
    return [Terminal(meter.device, phase) for c, phase in enumerate(PHASES, 1) if c in conductors]


def recorded_flow(records: Records, assumptions: Assumptions) -> Linearisation:
    """Under the records' own loads, taps and switches."""
    terminals = tuple(one for meter in records.meters for one in terminals_of(records.network, meter))
    settings = Settings(accuracy_class=assumptions.accuracy_class)
    corrections = Installation(terminals, 0.0).corrections(records, settings)
    equations, moved = corrections.channels.equations, np.zeros(len(corrections.taps))
    point = OperatingPoint(
        equations.closed, moved, equations.legs.power_va, equations.emf_v, np.empty(0, complex)
    )
    return Linearisation.solved(
        corrections, np.zeros(corrections.size), point, np.ones(4 * len(terminals), bool)
    )


def expected_model(records: Records, assumptions: Assumptions) -> CorrectedModel:
    """Its evidence is the Fisher information of steps whose scatter is just what the model expects."""
    at, steps = recorded_flow(records, assumptions), assumptions.steps
    step_model, nothing = assumptions.step_model(at), Information.none(len(at.u))
    model = CorrectedModel(
        at,
        at.predicted,
        np.ones(len(at.point.moved), bool),
        step_model.variances,
        Evidence(at.u, nothing, nothing.root),
    )
    if len(model.tracked):
        model = replace(model, tracked=model.tap_estimator[1] | (at.corrections.tap_steps == 0))
    fit = JointFit(
        StepFit(step_model, steps * assumptions.step_covariance(step_model), steps),
        replace(model.mean, corrections=None),
        nothing,
    )
    root = fit.information.root
    information = Information(root, np.zeros(root.shape[1]))
    return replace(model, evidence=Evidence(at.u, information, fit.mean_root, steps, converged=True))
