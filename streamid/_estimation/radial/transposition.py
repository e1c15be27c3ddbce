"""The prior that a line's phases are alike: one self impedance, one mutual, and small departures from them.

Single-phase loads show only some entries of a line's matrix. This prior supplies the others.
"""

from __future__ import annotations

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._estimation.likelihood.structure import Wiring

# Of the self impedance. The entries of the IEEE test feeders' untransposed lines depart by up to 7 %.
ASYMMETRY = 0.1


def entries_of(wiring: Wiring) -> Reals:
    """(lines, width, width, terms): each term's factor in each entry of a line's matrix."""
    return np.asarray(np.einsum("et,tp,tq->epqt", wiring.has_term, wiring.basis, wiring.basis))


def _self_and_mutual(wiring: Wiring) -> tuple[Reals, Reals]:
    """(lines, terms): each term's factor in the mean self entry, and in the mean mutual entry."""
    entries, phases = entries_of(wiring), wiring.phases.sum(axis=1, keepdims=True)
    trace = np.einsum("eppt->et", entries)
    return trace / phases, (entries.sum(axis=(1, 2)) - trace) / np.maximum(phases * (phases - 1), 1)


def sequences_of(wiring: Wiring) -> Reals:
    """(2, lines, terms): each term's factor in the positive and in the zero sequence, alike on one phase."""
    if wiring.layout.width == 1:
        return np.ones((2, len(wiring.elements), 1))
    own, mutual = _self_and_mutual(wiring)
    return np.stack([own - mutual, own + (wiring.phases.sum(axis=1, keepdims=True) - 1) * mutual])


def _departures(wiring: Wiring) -> Reals:
    """(lines, entries, terms): each distinct entry less the mean of its kind."""
    (own, mutual), (p, q) = _self_and_mutual(wiring), np.triu_indices(wiring.layout.width)
    mean = np.where((p == q)[:, None], own[:, None], mutual[:, None])
    return np.asarray(
        (entries_of(wiring)[:, p, q] - mean) * (wiring.phases[:, p] & wiring.phases[:, q])[..., None]
    )


def asymmetry_precision(wiring: Wiring, spread_ohm: Reals) -> Reals:
    """(lines, 2 terms, 2 terms), on the terms' real and imaginary parts, for departures of `spread_ohm`."""
    if wiring.layout.width == 1:
        return np.zeros((len(spread_ohm), 2, 2))
    departures = _departures(wiring) / spread_ohm[:, None, None]
    return np.asarray(np.kron(departures.mT @ departures, np.eye(2)), float)


def asymmetry_spreads(wiring: Wiring, terms: Complexes) -> Reals:
    """(2, lines): the departures to expect of lines with these `terms` (lines, terms) from a first fit.

    The second row is widened by those that the fit showed, so that a bad joint on one phase is not lost.
    """
    expected = ASYMMETRY * np.abs((_self_and_mutual(wiring)[0] * terms).sum(axis=1))
    shown = np.abs(_departures(wiring) @ terms[..., None]).max(axis=(1, 2))
    return np.stack([expected, np.hypot(expected, shown)])


def penalty_of_widening(wiring: Wiring, spreads_ohm: Reals, inverse_curvature: Reals) -> Reals:
    """What each line's wider prior takes off the log evidence; the curvature is that with this prior."""
    if wiring.layout.width == 1:
        return np.zeros(len(inverse_curvature))
    narrow, wide = (asymmetry_precision(wiring, spread) for spread in spreads_ohm)
    departures = np.maximum(wiring.has_term.sum(axis=1) - 2, 0)
    unseen = np.linalg.slogdet(np.eye(narrow.shape[1]) + inverse_curvature @ (narrow - wide))[1] / 2
    return np.asarray(2 * departures * np.log(spreads_ohm[1] / spreads_ohm[0]) - unseen)
