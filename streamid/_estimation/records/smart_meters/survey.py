"""One fit of the records to a table of smart meters' readings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Mask, Reals
from streamid._core.caching import cached_property
from streamid._core.errors import UnsupportedError
from streamid._core.settings import Settings
from streamid._core.wording import listed
from streamid._estimation.records.corrected_model import CorrectedModel, Evidence
from streamid._estimation.records.fitting.fisher_scoring import JointFit
from streamid._estimation.records.fitting.step_likelihood import StepFit
from streamid._estimation.records.gaussian import Information
from streamid._estimation.records.smart_meters.connections import Connections, Home
from streamid._estimation.records.smart_meters.gap_filling import filled
from streamid._estimation.records.unknowns.preparation import Installation, LoadPlace
from streamid._measurement.channels import Hookup, recorded_hookups
from streamid._measurement.meter_log import MeterTable
from streamid._measurement.moments.block_means import BlockMeans
from streamid._measurement.records import Records

LEAST_ROWS = 192
MOST_METERS = 150  # terminals; the fit's matrices are dense, and its time goes as their cube
_ROWS_PER_READING = 2  # fewer rows than this for each column cannot fill the gaps
_LEAST_PRESENCE = 0.6
_SCORING_STEPS = 15
_SHARED_ERRORS, _BEYOND_CHANCE, _CLEANINGS = 3, 1.5, 2
_MOST_UNCLEAR = 0.25
# A step of a voltage beyond this share of it holds a cut in the supply, or is garbled.
_LARGEST_STEP = 0.15


@dataclass(frozen=True, eq=False)
class Survey:
    """The result of a fit to smart meters: the `installation` as it was found, and its `model`."""

    installation: Installation
    model: CorrectedModel
    homes: tuple[Home, ...]
    notes: tuple[str, ...]

    @cached_property
    def loads(self) -> dict[int, LoadPlace]:
        """With the mean power that each meter read."""
        at = self.model.at
        element = at.channels.equations.legs.element
        return {
            index: place._replace(power_va=complex(at.point.power_va[element == index].mean()))
            if (at.channels.leg_terminal[element == index] >= 0).all()
            else place
            for index, place in self.installation.loads.items()
        }

    @property
    def reasons(self) -> list[str]:
        unclear = [home.terminal.bus for home in self.homes if not home.is_clear or home.is_astray]
        many = len(unclear) > _MOST_UNCLEAR * len(self.homes)
        return [f"the readings do not settle the phase or the place of {listed(unclear)}"] * many


def _usable(table: MeterTable, placed: Mask) -> Mask:
    """(4n,): the parts that are mostly there and move, of the terminals whose voltage is."""
    present = np.isfinite(table.readings).mean(axis=0) >= _LEAST_PRESENCE
    present[present] = np.nanstd(table.readings[:, present], axis=0) > 0
    parts = present.reshape(2, -1, 2)
    parts[1, :, 1] = False
    parts[0, :, 1] &= parts[0, :, 0]
    return np.asarray((parts & (parts[1, :, 0] & placed)[:, None]).ravel())


def _without_outliers(readings: Reals) -> Reals:
    z = readings.reshape(len(readings), 2, -1, 2).copy()
    usual_v = [np.median(own[np.isfinite(own)]) if np.isfinite(own).any() else 1.0 for own in z[:, 1, :, 0].T]
    z.transpose(0, 2, 1, 3)[np.abs(z[:, 1, :, 0] / usual_v - 1) > _LARGEST_STEP] = np.nan
    return z.reshape(readings.shape)


def _without_shared_errors(steps: StepFit) -> StepFit:
    """Removes the errors that all meters share when their clocks differ a little and the supply varies.

    Those are the few largest principal components that remain after all currents are regressed out. A wrong
    line or phase leaves nothing there, so removing them does not hide it.
    """
    model, scatter = steps.model, steps.scatter
    matrix, recovery = model.whitener.matrix, model.directions.at.regressors.recovery
    shared = matrix @ scatter @ recovery.T
    left = matrix @ scatter @ matrix.T - shared @ np.linalg.pinv(recovery @ scatter @ recovery.T) @ shared.T
    values, vectors = (each[..., -_SHARED_ERRORS:] for each in np.linalg.eigh(left / steps.steps))
    excess = np.where(values > _BEYOND_CHANCE * (1 + (len(matrix) / steps.steps) ** 0.5) ** 2, values - 1, 0)
    errors = model.covariance @ matrix.T @ vectors * np.sqrt(excess * steps.steps)
    return replace(steps, scatter=scatter - errors @ errors.T) if excess.any() else steps


def _fitted(start: CorrectedModel, scatter: Reals, steps: int, lacks_q: bool) -> CorrectedModel:
    size = start.at.corrections.size
    joint = JointFit(
        StepFit(start.step_model, scatter, steps),
        replace(start.mean, corrections=None),
        Information.none(size),
    )
    fit, information, mean_root, converged = joint.converged(_SCORING_STEPS)
    for _ in range(_CLEANINGS):
        if (cleaned := _without_shared_errors(fit.steps)) is not fit.steps:
            fit, information, mean_root, converged = replace(fit, steps=cleaned).converged(_SCORING_STEPS)
    if lacks_q:
        # The drop is R P + X Q. A power factor that all homes have otherwise than recorded looks like R.
        common = np.eye(size)[:, [start.at.corrections.names.index("all lines: resistance")]]
        information = information.loosened(common)
    evidence = Evidence(fit.u, information, mean_root, steps, fit.steps.misfit, converged)
    return replace(start, at=fit.mean.at, variances=fit.steps.model.variances, evidence=evidence)


def _notes(
    connections: Connections | None, idle: list[str], without_q: list[str], model: CorrectedModel
) -> Iterator[str]:
    if idle:
        yield f"Meter {listed(idle)} has too few readings, or they never change, so it is left out."
    homes = connections.homes.values() if connections else ()
    if unclear := [home.terminal.bus for home in homes if not home.is_clear]:
        yield f"The readings do not settle the phase of {listed(unclear)}, so it is left out."
    if connections and connections.is_reversed:
        yield "The homes' meters count consumption as positive, and are read so."
    if connections and homes and not connections.recorded.is_anchored:
        yield (
            "No smart meter's phase is known, as the transformer's would be. The groups of homes are sure, "
            "and each is named by the phase that most of its homes are recorded on."
        )
    if without_q:
        yield (
            f"Meter {listed(without_q)} reports no reactive power. Its recorded power factor is assumed, so "
            "reactances are not measured, and resistances are uncertain by about 6 % together."
        )
    if model.at.has_unmetered_load:
        yield "Some loads have no meter. A line that feeds only such loads keeps its record."


def surveyed(records: Records, settings: Settings, table: MeterTable, buses: tuple[str, ...]) -> Survey:
    """`buses` are those of all devices, PMUs too. Raises `UnsupportedError` where there is nothing to fit."""
    recorded = recorded_hookups(records, table.terminals)
    placed = np.array([isinstance(hookup, Hookup) for hookup in recorded.values()])
    table = replace(table, readings=_without_outliers(table.readings))
    used = _usable(table, placed)
    kept = used.reshape(2, -1, 2)[1, :, 0]
    hookups = {
        t: h for (t, h), own in zip(recorded.items(), kept, strict=True) if own and isinstance(h, Hookup)
    }
    if len(hookups) > MOST_METERS:
        raise UnsupportedError(
            f"{len(hookups)} smart meters are more than the {MOST_METERS} that are fitted together: give "
            "each transformer a grid of its own"
        )
    if len({hookup.meter.bus for hookup in hookups.values()}) < 2:
        raise UnsupportedError(
            "the records cannot be tested from one bus: a smart meter at another is needed"
        )
    needed = _ROWS_PER_READING * int(used.sum()) if np.isnan(table.readings[:, used]).any() else 0
    if len(table.time_s) < needed:
        raise UnsupportedError(
            f"too little data: {len(table.time_s)} intervals, and with gaps it takes {needed}"
        )
    whole, doubt = filled(table.readings[:, used])
    steps = BlockMeans(table.time_s, whole, table.period_s).steps
    parts = np.zeros((len(steps), len(used)))
    parts[:, used] = steps
    amperes, volts = np.split(parts.view(complex), 2, axis=1)
    single = {terminal: hookup for terminal, hookup in hookups.items() if len(hookup.conductors) == 1}
    columns = [table.terminals.index(terminal) for terminal in single]
    installation = Installation(
        tuple(hookups), float(whole[:, -len(hookups) :].mean(axis=0).max()), buses=buses
    )
    connections = None
    if single:
        network = installation.network(records, settings)
        connections = Connections(network, single, volts[:, columns].real, amperes[:, columns])
        installation = connections.applied_to(installation)
    fitted = np.tile(np.repeat([terminal in installation.terminals for terminal in table.terminals], 2), 2)
    own = fitted[used]
    corrections = installation.corrections(records, settings)
    mean = whole[:, own].mean(axis=0)
    start = CorrectedModel.starting(
        corrections, corrections.channels.equations.closed, used[fitted], mean, None
    )
    # Each imputed reading enters two steps.
    scatter = steps[:, own].T @ steps[:, own] + 2 * doubt[np.ix_(own, own)]
    has_p, has_q = used.reshape(2, -1, 2)[0].T
    without_q = list(dict.fromkeys(table.terminals[k].bus for k in np.flatnonzero(has_p & ~has_q)))
    model = _fitted(start, scatter, len(steps), bool(without_q))
    idle = list(dict.fromkeys(table.terminals[k].bus for k in np.flatnonzero(placed & ~kept)))
    homes = tuple(connections.homes.values()) if connections else ()
    return Survey(installation, model, homes, tuple(_notes(connections, idle, without_q, model)))
