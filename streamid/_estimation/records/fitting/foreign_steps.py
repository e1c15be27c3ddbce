"""Finds the steps that come from a place where the step model has no input.

The fit can explain such a step only by the recorded loads on either side, and does best by shrinking the line
to one of them to nothing. A step of a few hundred kVA outweighs all others, so two or three would decide it.
"""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._estimation.records.fitting.step_model import StepModel
from streamid._estimation.records.unknowns.linearisation import Linearisation
from streamid._network.elements import GROUND, Capacitor

# The log odds against a foreign step at a given place in a given half second: about eight a day.
_ODDS = 10.0


def are_foreign(model: StepModel, steps: Reals) -> Mask:
    """(rows,), of successive steps (rows, m)."""
    whitened = steps @ model.whitener.matrix.T
    return _of_banks(model, whitened) | _of_unrecorded_loads(model, whitened)


def _answers(at: Linearisation, bus: str, conductors: list[int]) -> tuple[Complexes, Complexes]:
    """The voltages (c,) of some conductors, and A (m, c): currents i into them read as Re A i."""
    nodes = [at.channels.equations.nodes[bus, conductor] for conductor in conductors]
    return at.point.x[nodes], at.response.view(complex)[:, nodes].conj()


def _of_banks(model: StepModel, whitened: Reals) -> Mask:
    """A bank's switching is gathered until it is confirmed, which a brief one never is.

    The size of its jump is known, so it is found even if a load steps with it. It falls within a block, and
    is shared between the steps on either side.
    """
    at, pairs = model.directions.at, np.pad(whitened, ((1, 0), (0, 0))) + np.pad(whitened, ((0, 1), (0, 0)))
    switched = np.zeros(len(pairs), bool)
    for bank in at.channels.network.all(Capacitor).values():
        conductors = np.array(bank.port.conductors)
        own = conductors != GROUND
        volts, answers = _answers(at, bank.port.bus, conductors[own].tolist())
        jump = model.whitener.matrix @ (answers @ (bank.y_s[np.ix_(own, own)] @ volts)).real
        switched |= np.abs(pairs @ jump) - jump @ jump / 2 > _ODDS
    return switched[1:] | switched[:-1]


def _of_unrecorded_loads(model: StepModel, whitened: Reals) -> Mask:
    """A load at some bus between the meters explains most of the step, and no recorded one does as well."""
    at, squares = model.directions.at, (whitened**2).sum(axis=1)
    buses = sorted({bus for section in at.corrections.backbone.sections for bus in section.ends})
    # The usual movements and noise give one square for each reading, so no smaller step is mostly one load's.
    foreign, clusters = squares > 2 * whitened.shape[1], len(model.variances.slants) // 2
    if not (foreign.any() and buses and clusters):
        return np.zeros(len(foreign), bool)

    def most_explained(planes: Reals) -> Reals:
        """By the P and Q of one of some places (places, m, 2)."""
        bases = np.linalg.qr(model.whitener.matrix @ planes)[0]
        return np.asarray(((whitened[foreign] @ bases) ** 2).sum(axis=2).max(axis=0))

    places = []
    for bus in buses:
        volts, answers = _answers(at, bus, list(at.channels.network.conductors[bus]))
        places += [answers @ volts, *(answers * volts).T]
    anywhere = most_explained(np.array(places)[..., None].view(float))
    recorded = most_explained(np.stack(np.split(model.directions.columns[:, : 2 * clusters].T, 2), axis=2))
    foreign[foreign] = (anywhere > squares[foreign] / 2) & ((anywhere - recorded) / 2 > _ODDS)
    return np.asarray(foreign)
