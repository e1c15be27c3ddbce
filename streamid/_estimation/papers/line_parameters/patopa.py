"""PaToPa: parameters from P, Q, |V| and angle with noise in all of them, and the topology by bisection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.errors import UnsupportedError
from streamid._core.wording import listed
from streamid._estimation.papers.hidden_buses.factorised import impedance_matrix
from streamid._estimation.papers.line_parameters.power_equations import Equations, Samples
from streamid._estimation.papers.matrix_lines import assembled, incidence, named_network, notes_on_misfit
from streamid._estimation.papers.method_inputs import Inputs, Result
from streamid._estimation.papers.referred_readings import Readings, require_at_most, require_one_phase

MOST_BUSES = 36
# Fewer lines are kept unless they lower the log-likelihood by more than this share of it.
_SLACK = 0.2
_MOST_ROUNDS = 8
# The linear power flow is off by about the voltage drop, as a share.
_LINEARISATION = 0.03

Relaxation = Callable[[Equations], Complexes]


def _angles(readings: Readings, measured_variance: Reals) -> tuple[Reals, Reals]:
    """The angles (rows, n) in radians, and the variance (n,) of their errors.

    A missing angle is one more reading with a large error. The paper reads it as zero, an error as large
    as the differences that the lines are fitted to. Here it is the nearest measured angle, or the
    source's, plus the difference that the linear power flow predicts.
    """
    i, v = np.hsplit(readings.sample, 2)
    known = np.array([terminal.angles for terminal in readings.layout.terminals])
    anchors = np.flatnonzero(known) if known.any() else np.array([readings.source])
    angle = np.angle(v * v[:, anchors].sum(axis=1, keepdims=True).conj())
    if known.all():
        return angle, measured_variance
    z_ohm, magnitude = impedance_matrix(readings), np.abs(v)
    distance = np.abs(z_ohm.diagonal()[:, None] + z_ohm.diagonal() - z_ohm - z_ohm.T)
    nearest = anchors[np.argmin(distance[:, anchors], axis=1)]
    drop = (i * v.conj() / magnitude) @ (z_ohm - z_ohm[nearest]).T / magnitude
    # The same prediction can be checked on the magnitudes, and misses the angles by about as much.
    missed = np.var(1 - magnitude[:, nearest] / magnitude - drop.real, axis=0)
    guessed_variance = measured_variance[nearest] + missed + _LINEARISATION**2 * drop.imag.var(axis=0)
    return (
        np.where(known, angle, angle[:, nearest] + drop.imag),
        np.where(known, measured_variance, guessed_variance),
    )


def samples_of(readings: Readings) -> Samples:
    """The sampled blocks as P, Q, |V| and angle."""
    i, v = np.hsplit(readings.sample, 2)
    if len(v) < 3 * readings.size:
        raise UnsupportedError(
            f"too little data: {readings.size} buses need {3 * readings.size} blocks of frames"
        )
    i_variance, v_variance = (
        readings.variance.reshape(2, -1) / 2 * readings.blocks / readings.inputs.moments.frames
    )
    volts, amperes = np.mean(np.abs(v) ** 2, axis=0), np.mean(np.abs(i) ** 2, axis=0)
    angle, angle_variance = _angles(readings, v_variance / volts)
    return Samples(
        power=v * i.conj(),
        v=np.abs(v) * np.exp(1j * angle),
        power_variance=volts * i_variance + amperes * v_variance,
        magnitude_variance=v_variance,
        angle_variance=angle_variance,
        centred=readings.inputs.settings.accuracy_class > 0,
    )


def fewest_lines(training: Equations, validation: Samples, relaxation: Relaxation) -> Equations:
    """The shortest list of the best-conducting lines that explains the held-out rows, by bisection."""
    admittances = relaxation(training)
    # No model is asked to do better than the noise, or without noise rounding would decide.
    allowed = (1 + _SLACK) * max(validation.cost(training.pairs, admittances), 1)
    ranked = np.argsort(-admittances.real, kind="stable")
    too_few, enough = 0, len(ranked)
    while enough - too_few > 1:
        count = (too_few + enough) // 2
        trial = training.among(ranked[:count])
        if validation.cost(trial.pairs, relaxation(trial)) <= allowed:
            enough = count
        else:
            too_few = count
    return training.among(np.sort(ranked[:enough]))


def lines_and_parameters(samples: Samples, relaxation: Relaxation) -> tuple[Indices, Complexes]:
    """From all pairs of buses, until a round removes no line.

    >>> v = 100 + np.cos(np.arange(36).reshape(12, 3) ** 2) * (1 + 1j)
    >>> y = assembled(incidence(np.array([[0, 1], [1, 2]]), 3), np.array([4 - 2j, 3 - 1j]))
    >>> noise = np.full(3, 1e-8)
    >>> samples = Samples(v * (v @ y).conj(), v, noise, noise, noise, centred=False)
    >>> pairs, admittances = lines_and_parameters(samples, Equations.under_diagonal)
    >>> pairs.tolist(), admittances.round(6)
    ([[0, 1], [1, 2]], array([4.-2.j, 3.-1.j]))
    """
    # Every third row, and not the last third, so that both parts see the same loads.
    held_out = np.arange(len(samples.v)) % 3 == 2
    training, validation = Equations.of(samples[~held_out]), samples[held_out]
    for _ in range(_MOST_ROUNDS):
        before, training = training, fewest_lines(training, validation, relaxation)
        if len(training.pairs) == len(before.pairs):
            break
    whole = Equations.of(samples)
    kept = np.flatnonzero((whole.pairs[:, None] == training.pairs).all(axis=2).any(axis=1))
    return training.pairs, relaxation(whole.among(kept))


def _patopa(inputs: Inputs, relaxation: Relaxation) -> Result:
    require_one_phase(inputs)
    readings = Readings.of(inputs)
    require_at_most(readings.size, MOST_BUSES, "buses")
    samples = samples_of(readings)
    pairs, admittances = lines_and_parameters(samples, relaxation)
    misfit = samples.cost(pairs, admittances)
    notes = readings.notes + notes_on_misfit(misfit)
    if meters := [terminal.bus for terminal in readings.layout.terminals if not terminal.angles]:
        notes.append(
            f"The angle at bus {listed(meters)} is predicted, which leaves the lines there less certain."
        )
    return Result(
        readings.on_all_terminals(assembled(incidence(pairs, readings.size), admittances)),
        named_network(readings, [], pairs, 1 / admittances),
        figures={"misfit": misfit},
        notes=notes,
    )


def patopa(inputs: Inputs) -> Result:
    """With the errors' covariance relaxed to its diagonal."""
    return _patopa(inputs, Equations.under_diagonal)


def patopa_identity(inputs: Inputs) -> Result:
    """With the errors' covariance relaxed to the identity, which has a closed form."""
    return _patopa(inputs, Equations.under_identity)
