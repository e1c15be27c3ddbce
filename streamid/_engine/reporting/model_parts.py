"""Fitted networks as the parts of a model message."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from streamid._core.arrays import Complexes, Indices, Reals
from streamid._core.messages import Fit, Line, Matrix, PhaseMatrix, Shunt
from streamid._estimation.likelihood import gauss_newton as likelihood
from streamid._estimation.likelihood.equations import Equations, positive_sequence
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.structure import Topology
from streamid._estimation.readiness import MARGIN
from streamid._estimation.regression.noise import Noise
from streamid._estimation.search.score_tests import ScoreTests

_HALF = 0.5**0.5  # a real or an imaginary part has half of a complex variance


def entries(y: Complexes, places: Indices) -> dict[str, list[int] | list[float]]:
    """The fields of a `Matrix`, whose rows and columns stand at `places` among the model's terminals."""
    row, col = np.nonzero(y)
    found = y[row, col]
    return {
        "row": places[row].tolist(),
        "col": places[col].tolist(),
        "g_s": found.real.tolist(),
        "b_s": found.imag.tolist(),
    }


def matrix(y: Complexes, places: Indices | None = None) -> Matrix:
    return Matrix.model_validate(entries(y, np.arange(len(y)) if places is None else places))


def deviations_of(fit: likelihood.Fit) -> tuple[Reals, Reals]:
    """Of a real or an imaginary part: of each element's positive sequence, and of its entries."""
    topology = fit.network.topology
    scalars = Posterior.of(fit).scalar_deviations * _HALF
    if topology.layout.width == 1:
        return scalars, scalars[:, None, None]
    root = fit.root.T[topology.positions] * topology.has_term[:, :, None]
    spread = np.einsum("tp,tq->pqt", topology.basis, topology.basis) @ root[:, None]
    return scalars, np.linalg.norm(spread, axis=3) * _HALF


def lines(network: Equations, deviations: Reals, in_detail: Reals | None = None) -> Iterator[Line]:
    """The lines and transformers in service, from the source outwards.

    The deviations are as `deviations_of` gives them; without those `in_detail` there are no phase matrices.
    """
    topology = network.topology
    layout = topology.layout
    scalars, std_ohms = positive_sequence(network.matrices, topology.closed).tolist(), deviations.tolist()
    for index, near, far, ratio in topology.outwards:
        scale = abs(ratio) ** 2 if near == topology.elements[index].a else 1.0
        z, deviation, detail = scale * scalars[index], scale * std_ohms[index], None
        if in_detail is not None and layout.width > 1:
            phases = np.flatnonzero(topology.closed[index])
            square = np.ix_(phases, phases)
            z_ohm, std_ohm = (
                scale * network.matrices[index][square],
                (scale * in_detail[index][square]).tolist(),
            )
            detail = PhaseMatrix(
                phases=[layout.phase_name(phase) for phase in phases.tolist()],
                r_ohm=z_ohm.real.tolist(),
                x_ohm=z_ohm.imag.tolist(),
                r_std_ohm=std_ohm,
                x_std_ohm=std_ohm,
            )
        stepped = abs(ratio - 1) > 1e-3
        yield Line(
            from_=layout.buses[near],
            to=layout.buses[far],
            r_ohm=z.real,
            x_ohm=z.imag,
            r_std_ohm=deviation,
            x_std_ohm=deviation,
            phase_matrix=detail,
            ratio=abs(ratio) if stepped else None,
            shift_deg=float(np.angle(ratio, deg=True)) if stepped else None,
        )


def shunts(fit: likelihood.Fit, score_tests: ScoreTests) -> Iterator[Shunt]:
    topology, layout = fit.network.topology, fit.network.topology.layout
    for index in np.flatnonzero(topology.is_shunt).tolist():
        bus, _, phases = topology.elements[index]
        for phase, parameter in zip(phases, topology.parameters_of(index), strict=True):
            y, deviation = (
                fit.network.values[parameter],
                float(np.linalg.norm(fit.root[:, parameter])) * _HALF,
            )
            # A bank that was switched off stays in the fit, at about zero.
            if abs(y) > 4 * deviation:
                close = (
                    move for move in score_tests.swaps if move.dropped == index and move.gain > -MARGIN / 2
                )
                yield Shunt(
                    terminal=str(layout.terminals[layout.slots[bus, phase]]),
                    g_s=y.real,
                    b_s=y.imag,
                    g_std_s=deviation,
                    b_std_s=deviation,
                    could_be_at=[layout.buses[move.added.a] for move in close if move.added],
                )


def _rows(**columns: Iterable[object]) -> list[dict[str, object]]:
    """Left as dictionaries, which the model's own validation turns into parts in a third of the time."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def calibration(fit: likelihood.Fit) -> list[dict[str, object]]:
    gains, names = fit.network.gains, fit.network.topology.layout.names
    error = np.where(gains.real < 0, -1, 1) / gains
    deviation = np.linalg.norm(fit.root[:, : len(gains)], axis=0) * _HALF
    return _rows(
        terminal=2 * names,
        quantity="i" * len(names) + "v" * len(names),
        ratio_error_percent=(100 * (np.abs(error) - 1)).tolist(),
        angle_error_deg=np.angle(error, deg=True).tolist(),
        ratio_std_percent=(100 * deviation).tolist(),
        angle_std_deg=np.degrees(deviation).tolist(),
    )


def operating_point(topology: Topology, mean: Complexes) -> list[dict[str, object]]:
    """From the corrected means (2n,) of z = (I, V)."""
    i, v = mean.reshape(2, -1)
    angle = np.angle(v * v[topology.layout.at(topology.source)[0]].conjugate(), deg=True)
    return _rows(
        terminal=topology.layout.names,
        v_mag=np.abs(v).tolist(),
        v_ang=(angle * topology.layout.angles).tolist(),
        p_w=(v * i.conj()).real.tolist(),
        q_var=(v * i.conj()).imag.tolist(),
    )


def goodness(misfit: float, noise: Noise, mean: Complexes, balanced: bool = True) -> Fit:
    shares = np.sqrt(noise.variance / 2) / (np.abs(mean) + 1e-30)
    current, voltage = np.sort(shares.reshape(2, -1))[:, len(shares) // 4]
    return Fit(misfit=misfit, voltage_noise=voltage, current_noise=current if balanced else None)
