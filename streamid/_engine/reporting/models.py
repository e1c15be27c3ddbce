"""An estimate as the model message: the description of its network, and what the newest moments add."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamid._core.errors import UnsupportedError
from streamid._core.ids import stable_id
from streamid._core.messages import Model
from streamid._core.settings import Method
from streamid._engine.reporting.model_parts import (
    could_carry_the_loads,
    goodness,
    operating_point,
    wcwf_fields,
)
from streamid._engine.reporting.named_methods import by_name
from streamid._engine.reporting.network_description import Description, Draft, marked
from streamid._estimation.estimator import Estimate
from streamid._estimation.likelihood.gauss_newton import NUMERICAL_FAILURES
from streamid._estimation.papers.hidden_buses.factorised import correlations, error_bound
from streamid._estimation.papers.method_inputs import Inputs
from streamid._estimation.papers.registry import METHODS
from streamid._estimation.regression.impedance_regression import ImpedanceRegression
from streamid._estimation.wiener_filter import wiener_filter

# Given outright, since pydantic makes a deep copy of each default that it fills in.
_DEFAULTS = {name: field.default for name, field in Model.model_fields.items() if not field.is_required()}


@dataclass(frozen=True)
class Publisher:
    """Writes one model of a grid. The `estimate` is the description's, with the newest moments."""

    grid: str
    description: Description
    estimate: Estimate

    def model(self, inputs: Inputs | None, time_s: float, serial: int, notes: list[str]) -> Model:
        """`notes` are the engine's own, to go before the estimate's."""
        method = self.description.settings.method
        try:
            draft = self._draft()
            if inputs and method in METHODS:
                draft = self._of_named_method(inputs, draft.fields, draft.reasons)
        except NUMERICAL_FAILURES as error:
            text = f"the arithmetic failed ({type(error).__name__}): look for channels that are out of range"
            draft = Draft({}, [], [*self.description.reasons, text])
        reason, time_s = "; ".join(draft.reasons), round(time_s, 6)
        heading = {
            "grid": self.grid,
            "id": stable_id(self.grid, "model", time_s, serial),
            "method": method.value,
            "time": time_s,
            "status": "learning" if reason else "ready",
            "reason": f"{reason[0].upper()}{reason[1:]}." if reason else None,
            "notes": [*notes, *draft.notes],
            "frames": round(self.estimate.moments.frames),
            "terminals": list(map(str, self.description.terminals)),
        }
        return Model.model_validate(_DEFAULTS | heading | draft.fields)

    def _draft(self) -> Draft:
        description, estimate, chosen = self.description, self.estimate, self.description.chosen
        regression, fit, radial = estimate.regression, estimate.fit, estimate.radial
        if not (chosen or fit):
            return Draft({}, [], description.reasons)
        mean, variance = estimate.own_mean_and_variance
        if chosen is None:
            draft = Draft({}, [], description.reasons)
        elif chosen.draft.reasons and not could_carry_the_loads(description.largest_ohm, mean, variance):
            draft = chosen.draft.copy()
            text = "the fit gives impedances that could not carry the loads, so no lines are shown"
            draft.reasons.append(text)
        else:
            draft = description.with_lines.copy()
            draft.fields["operating_point"] = operating_point(chosen.equations, mean)
            draft.fields.update(self._of_wiener_filter(chosen.equations.size))
        if description.is_of_radial and radial and regression:
            misfit, balanced = radial.grouping.misfit, not regression.unmetered_share
            draft.fields["fit"] = goodness(misfit, regression.noise, mean, balanced)
            draft.fields["figures"] = draft.fields["figures"] | self._error_bound(regression)
        elif fit:
            draft.fields["fit"] = goodness(fit.misfit, fit.data.noise, mean)
        return draft

    def _of_wiener_filter(self, size: int) -> dict[str, Any]:
        description, regression = self.description, self.estimate.regression
        found = None
        if regression and regression.layout.angles:
            found = wiener_filter(regression, self.estimate.own_moments)
        fields = {"wcwf": wcwf_fields(found, np.array(description.places, int))} if found else {}
        if description.settings.method is not Method.WCWF:
            return fields
        y = found.admittance if found else np.zeros((size, size), complex)
        return fields | description.of_matrix(y, description.unloaded)

    def _error_bound(self, regression: ImpedanceRegression) -> dict[str, float]:
        """How far unmetered loads can bias the impedances, from the correlations that the user states."""
        settings, layout = self.description.settings, regression.layout
        if settings.hidden_loads is None or settings.hidden_correlation is None:
            return {}
        loads = regression.regressors[
            layout.phase[regression.regressors] == layout.phase[regression.regressors[0]]
        ]
        among = settings.metered_correlation
        if among is None:
            between = correlations(self.estimate.own_moments.scatter[np.ix_(loads, loads)]).real
            among = float(between[np.triu_indices(len(loads), 1)].mean()) if len(loads) > 1 else 0.0
        try:
            return {
                "error_bound": error_bound(
                    len(loads), settings.hidden_loads, among, settings.hidden_correlation
                )
            }
        except UnsupportedError:
            return {}

    def _of_named_method(self, inputs: Inputs, default: dict[str, Any], reasons: list[str]) -> Draft:
        method, notes = self.description.settings.method, list[str]()
        if default.get("source") in default.get("hidden", ()):
            reasons.append(f"method {method.value} needs a meter at the supply")
            default = {name: default[name] for name in default.keys() - {"source", "operating_point"}}
        y, found = by_name(method, inputs, default.get("lines", []), reasons, notes)
        found["lines"] = marked(found["lines"], reasons, set())
        found |= {
            name: default[name]
            for name in ("wcwf", "source", "phase_labels", "operating_point")
            if name in default
        }
        if not reasons:
            found |= {name: default[name] for name in ("configuration", "differences")}
        if y is not None:
            found |= self.description.of_matrix(y, np.empty(0, int))
        return Draft(found, notes, reasons)
