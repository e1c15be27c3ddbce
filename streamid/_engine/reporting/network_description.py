"""What an estimate says of the network: the parts of a model message that new moments alone do not change."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from streamid._core.arrays import Complexes, Indices
from streamid._core.caching import cached_property
from streamid._core.frames import Terminal
from streamid._core.messages import Line, Matrix, PhaseLabels, Reduction
from streamid._core.settings import Method, Settings
from streamid._core.wording import listed
from streamid._engine.reporting.differences import Comparison
from streamid._engine.reporting.model_parts import calibration, largest_ohm, matrix, with_shunt_places
from streamid._engine.reporting.network_parts import NetworkParts, network_parts
from streamid._engine.reporting.notes import notes_on_lines, notes_on_meters, notes_on_readings
from streamid._estimation.estimator import Estimate
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.fitted_network import fitted_network
from streamid._estimation.likelihood.passivity import Lines, nearest_passive
from streamid._estimation.likelihood.structure import Topology
from streamid._estimation.links import with_plain_links
from streamid._estimation.regression.impedance_tree import impedance_tree
from streamid._estimation.settled_lines import settled_buses
from streamid._network.kron import kron_reduced

# A refit changes only the values, so a topology's configuration is kept for as long as it lives.
_CONFIGURATIONS: WeakKeyDictionary[Topology, str] = WeakKeyDictionary()


class Draft(NamedTuple):
    """Some fields of a model, with its notes and its reasons for `learning`."""

    fields: dict[str, Any]
    notes: list[str]
    reasons: list[str]

    def copy(self) -> Draft:
        return Draft(self.fields.copy(), self.notes.copy(), self.reasons.copy())


class Chosen(NamedTuple):
    """The network that is published. Its `draft` has only what its method says beside the lines."""

    equations: Equations
    parts: NetworkParts
    draft: Draft


def _is_wound(line: Line) -> bool:
    """Windings shift by multiples of 30°; any other angle is more likely a fault."""
    return abs(((line.shift_deg or 0) + 15) % 30 - 15) < 3


def marked(lines: list[Line], reasons: list[str], settled: set[str]) -> list[Line]:
    """All lines of a ready model are settled; otherwise those between `settled` buses."""
    marks = [not reasons or {line.from_, line.to} <= settled for line in lines]
    return [
        line if line.settled == mark else line.model_copy(update={"settled": mark})
        for line, mark in zip(lines, marks, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Description:
    """Of a model over `terminals`, of which the estimate covers those at `places`.

    `own_reasons` are the engine's, to go before the estimate's. Nothing here reads the estimate's moments, so
    a description serves for as long as a fit or a tree stands, which can be for many refreshes.
    """

    estimate: Estimate
    settings: Settings
    records: Comparison
    terminals: tuple[Terminal, ...]
    places: list[int]
    own_reasons: list[str]

    def is_same(self, other: Description) -> bool:
        return (
            self.estimate.differs_only_in_moments(other.estimate)
            and self.settings is other.settings
            and self.records is other.records
            and self.terminals == other.terminals
            and self.places == other.places
            and self.own_reasons == other.own_reasons
        )

    @property
    def reasons(self) -> list[str]:
        return [*self.own_reasons, *(doubt.text for doubt in self.estimate.doubts)]

    @cached_property
    def is_of_fit(self) -> bool:
        """Whether the lines are those of the likelihood's fit."""
        estimate, fit = self.estimate, self.estimate.fit
        usable = fit and (estimate.predictive or fit.data.noise.absent or not estimate.regression)
        return bool(usable and estimate.score_tests and self.settings.method is not Method.IMPEDANCE)

    @cached_property
    def is_of_radial(self) -> bool:
        """Whether they are those of the tree with junctions."""
        applies = self.estimate.regression and self.settings.method is not Method.IMPEDANCE
        return bool(applies and self.estimate.radial and not self.is_of_fit)

    @cached_property
    def chosen(self) -> Chosen | None:
        estimate, draft = self.estimate, Draft({}, [], self.reasons)
        regression, fit, radial = estimate.regression, estimate.fit, estimate.radial
        if self.is_of_fit and fit:
            draft.fields["calibration"], lines = calibration(fit), with_plain_links(fit)
        elif self.is_of_radial and radial:
            lines = Lines(estimate.with_shifts(radial.network), *radial.deviations)
        elif regression:
            if self.settings.method is Method.LIKELIHOOD:
                draft.fields["method"] = Method.IMPEDANCE.value
            if regression.layout.width > 1:
                draft.notes.append("The lines are positive-sequence impedances, without phase matrices.")
            tree, best = impedance_tree(regression), estimate.network
            if not draft.reasons and best and best.topology.state != tree.network.topology.state:
                text = "the impedance regression reads a tree over the loads, and the grid is not one"
                draft.reasons.append(text)
            lines = Lines(estimate.with_shifts(tree.network), tree.deviation_ohm)
        else:
            return None
        if radial and (self.is_of_fit or self.is_of_radial):
            draft.fields["figures"] = {"resolution_ohm": radial.resolution_ohm}
        passive = _passive(lines, draft.notes)
        network = fitted_network(*passive, name_of=self.records.line_name)
        if self.is_of_fit and estimate.score_tests:
            network = with_shunt_places(network, estimate.score_tests)
        return Chosen(passive.network, network_parts(network, settled=not draft.reasons), draft)

    @cached_property
    def largest_ohm(self) -> float:
        return largest_ohm(self.chosen.parts.branches if self.chosen else [])

    @cached_property
    def with_lines(self) -> Draft:
        """The chosen network in full.

        By method `wcwf` the matrices are left out, as the moments give them.
        """
        assert self.chosen
        (equations, parts, draft), estimate = self.chosen, self.estimate
        draft, topology, layout = draft.copy(), equations.topology, equations.topology.layout
        self._add_notes(draft.notes, equations, parts)
        if self.settings.method is Method.WCWF:
            self._doubt_the_filter(draft.reasons)
        else:
            live = topology.in_service & ~topology.is_idle
            y = equations.admittance_of(live) if topology.idle else equations.admittance
            draft.fields.update(self.of_matrix(y, self.unloaded))
        _tell_of_ratios(parts, layout.width, draft)
        # Only the default method's own doubts have a place. Any other reason concerns every line.
        placed = draft.reasons and not self.own_reasons and self.settings.method is Method.LIKELIHOOD
        settled = settled_buses(estimate) if placed else set[str]()
        draft.fields.update(
            source=layout.buses[topology.source],
            hidden=layout.buses[layout.metered :],
            phase_labels=[PhaseLabels(bus=bus, mapping=to) for bus, to in layout.relabelled().items()],
            lines=marked(parts.lines, draft.reasons, settled),
            transformers=marked(parts.transformers, draft.reasons, settled),
            shunts=parts.shunts,
        )
        if not draft.reasons:
            if topology not in _CONFIGURATIONS:
                _CONFIGURATIONS[topology] = parts.configuration
            draft.fields["configuration"] = _CONFIGURATIONS[topology]
            draft.fields["differences"] = None
        if self.records and not draft.reasons:
            seen = {bus for line in parts.branches for bus in (line.from_, line.to)}
            seen |= set() if topology.idle else set(layout.buses)
            seen -= set(layout.buses[layout.metered :])
            draft.fields["differences"] = self.records.differences(parts.lines, seen)
        return draft

    @property
    def unloaded(self) -> Indices:
        if (regression := self.estimate.regression) is None:
            return np.empty(0, int)
        return np.flatnonzero(regression.unloaded & (regression.layout.bus != regression.source))

    def of_matrix(self, y: Complexes, unloaded: Indices) -> dict[str, Any]:
        terminals = [self.terminals[k] for k in self.places]

        def reduction(kept: Indices) -> Reduction:
            return Reduction(
                terminals=[str(terminals[k]) for k in kept], admittance=matrix(kron_reduced(y, kept))
            )

        reduced = {}
        for name, buses in self.settings.reduce_to.items():
            if unknown := [bus for bus in buses if all(terminal.bus != bus for terminal in terminals)]:
                reason = f"Bus {listed(unknown)} is not among the buses that report."
                reduced[name] = Reduction(terminals=[], admittance=Matrix(), reason=reason)
            else:
                kept = [
                    k
                    for bus in dict.fromkeys(buses)
                    for k, terminal in enumerate(terminals)
                    if terminal.bus == bus
                ]
                reduced[name] = reduction(np.array(kept, int))
        return {
            "admittance": matrix(y, np.array(self.places, int)),
            "reduced": reduced,
            "unloaded": [str(terminals[k]) for k in unloaded],
            "loaded": reduction(np.setdiff1d(np.arange(len(y)), unloaded)) if unloaded.size else None,
        }

    def _add_notes(self, notes: list[str], equations: Equations, parts: NetworkParts) -> None:
        topology, layout = equations.topology, equations.topology.layout
        if (radial := self.estimate.radial) and radial.fits and radial.only_in_sums.any():
            notes.append(
                f"Line {radial.labels(radial.only_in_sums)} cannot be measured singly, since the phases go "
                "separate ways there. Only the sum along each path to a meter is fixed."
            )
        if self.estimate.regression:
            notes += notes_on_readings(self.estimate.regression)
        notes += notes_on_lines(topology, parts.branches)
        notes += notes_on_meters(layout, np.sign(equations.gains[: equations.size].real))
        if topology.source >= layout.metered:
            notes.append(
                f"The supply has no meter. {layout.buses[topology.source]} stands for it, where the paths to "
                "the meters part; the impedance above that cannot be seen."
            )

    def _doubt_the_filter(self, reasons: list[str]) -> None:
        regression = self.estimate.regression
        if regression and not regression.layout.angles:
            reasons.insert(0, "method wcwf does not apply: some meters report no angles")
        elif not (regression or reasons):
            reasons.append("method wcwf does not apply: it has too little data since the change")
        if regression and regression.unmetered_share:
            reasons.append("the Wiener filter needs a meter at every load")


def _passive(fitted: Lines, notes: list[str]) -> Lines:
    if (passive := nearest_passive(fitted)) is fitted:
        return fitted
    topology = fitted.network.topology
    moved = np.abs(passive.network.scalars - fitted.network.scalars)[: len(fitted.deviations)]
    if lines := [topology.label(topology.elements[k]) for k in np.flatnonzero(moved > fitted.deviations)]:
        notes.append(
            f"The fit gives line {listed(lines)} a resistance or reactance below zero. It is shown as "
            "zero, with an error bar that covers the difference."
        )
    return passive


def _tell_of_ratios(parts: NetworkParts, width: int, draft: Draft) -> None:
    transformers, reasons = parts.transformers, draft.reasons
    # Transformers at all angles are how noise looks where the loads do not move.
    credible = len(transformers) < 3 or 2 * sum(map(_is_wound, transformers)) > len(transformers)
    for line in parts.branches if credible or not reasons else ():
        if line.ratio is not None and (line in transformers or reasons):
            kind = "a transformer" if line in transformers else "a regulator or a wrong voltage ratio"
            text = (
                f"there is {kind} between buses {line.from_} and {line.to} "
                f"(ratio {line.ratio:.4g}, shift {line.shift_deg:.1f}°)"
            )
            if reasons and line in transformers and (width > 1 or not _is_wound(line)):
                reasons.insert(0 if _is_wound(line) else len(reasons), text)
            else:
                draft.notes.append(f"{text[0].upper()}{text[1:]}.")
