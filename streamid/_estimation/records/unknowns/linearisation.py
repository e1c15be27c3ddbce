"""The corrected network linearised at one operating point: the predicted readings and their derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.gaussian import Whitener
from streamid._estimation.records.unknowns import priors
from streamid._estimation.records.unknowns.corrections import Corrections
from streamid._estimation.records.unknowns.load_exponents import log_voltage
from streamid._estimation.records.unknowns.sections import dead_ends
from streamid._measurement.channels import Channels
from streamid._network.elements import Source, Transformer
from streamid._network.nodal import Sparse
from streamid._network.power_flow import PowerFlow, as_real

Scalar = TypeVar("Scalar", bound=np.generic)

_FLOW_TOLERANCE = 1e-7
_LIVE = 0.4  # of the nominal voltage: one part of a live phasor has at least this


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The branches that are `closed`, the steps that each tap has `moved`, the legs' rated powers, the
    branches' emf, and the solution `x` of the power flow."""

    closed: Mask
    moved: Reals
    power_va: Complexes
    emf_v: Complexes
    x: Complexes


class Regressors(NamedTuple):
    """The currents of loads that have a meter, and the common angle. Nothing is assumed of how they move.

    They enter the network as `inputs` (2 size, k), and move the readings along `columns` (m, k). From a
    change of the readings, `recovery` (k, m) gives theirs, and `remainder` (m − k, m) what they leave
    unexplained.
    """

    inputs: Sparse
    columns: Reals
    recovery: Reals
    remainder: Reals
    own: Mask  # (m,): the readings that they are recovered from

    def whitener(self, covariance: Reals) -> Whitener:
        """(m − k, m), for the remainder of readings with this covariance (m, m)."""
        if not self.own.any():
            return Whitener.of(covariance)
        matrix, log_determinant = Whitener.of(self.remainder @ covariance @ self.remainder.T)
        return Whitener(matrix @ self.remainder, log_determinant)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A power flow at `point` under the corrections `u`, with the Jacobians of the readings.

    The readings are the m real and imaginary parts of a frame that `used` (4n,) selects. A *leg* is one
    branch of a load, from a phase to neutral or to another phase.
    """

    corrections: Corrections
    u: Reals
    point: OperatingPoint
    used: Mask

    @classmethod
    def solved(cls, corrections: Corrections, u: Reals, point: OperatingPoint, used: Mask) -> Linearisation:
        """With the power flow solved from `point.x`, or from nothing where that is empty."""
        equations = corrections.equations(u, point.closed, point.moved)
        start = point.x if len(point.x) else None
        flow = PowerFlow.solve(equations, point.power_va, point.emf_v, start, _FLOW_TOLERANCE)
        solved = cls(corrections, u, replace(point, x=flow.x), used)
        vars(solved)["flow"] = flow
        return solved

    def moved_to(self, point: OperatingPoint, u: Reals | None = None) -> Linearisation:
        return Linearisation.solved(self.corrections, self.u if u is None else u, point, self.used)

    @property
    def channels(self) -> Channels:
        return self.corrections.channels

    @cached_property
    def flow(self) -> PowerFlow:
        point = self.point
        equations = self.corrections.equations(self.u, point.closed, point.moved)
        return PowerFlow(equations, point.power_va, point.emf_v, point.x)

    @cached_property
    def true_z(self) -> Complexes:
        return np.asarray(self.channels.rows @ self.point.x)

    @cached_property
    def _reported(self) -> tuple[Complexes, Sparse]:
        z, derivative = self.channels.as_reported(self.corrections.gains(self.u) * self.true_z)
        return z, derivative[np.flatnonzero(self.used)]

    @property
    def z(self) -> Complexes:
        """(2n,): what the devices should report."""
        return self._reported[0]

    @property
    def predicted(self) -> Reals:
        return np.asarray(self.z.view(float)[self.used])

    @cached_property
    def readout(self) -> Sparse:
        """(m, 2 size): the readings' derivatives by the unknowns of the network's equations."""
        return self._reported[1] @ as_real(
            sparse.diags_array(self.corrections.gains(self.u)) @ self.channels.rows
        )

    @cached_property
    def response(self) -> Reals:
        """(m, 2 size): the readings' derivatives by a current into each node and an emf in each branch."""
        return np.ascontiguousarray(self.flow.response(self.readout))

    @cached_property
    def per_power(self) -> Reals:
        """(m, 2 legs): the readings' derivatives by each leg's active and reactive power."""
        return np.ascontiguousarray(self.response @ self.flow.per_power)

    @cached_property
    def regressors(self) -> Regressors:
        size, currents = self.channels.size, self.channels.load_currents
        # A smart meter's current is against its voltage, and may lack its reactive part.
        turns, seen = np.exp(1j * np.angle(self.true_z[size:])), self.used[: 2 * size].reshape(-1, 2)
        if (lacks_q := seen[:, 0] & ~seen[:, 1]).any():
            turns *= 1 - 1j * self.channels.recorded_tangents * lacks_q
        inputs = as_real(currents @ sparse.diags_array(turns))
        parts = np.flatnonzero(np.repeat(np.diff(currents.indptr) > 0, 2) & self.used[: 2 * size])
        own = np.isin(np.flatnonzero(self.used), parts)
        inputs, turned = inputs[:, parts], np.abs(self.turned()) / self.per_part(self.magnitudes)
        if (shown := self.is_voltage & (turned > _LIVE)).any():
            own[np.argmax(shown)] = True
            rotation = sparse.csc_array(self.as_inputs(1j * self.point.emf_v[:, None]))
            inputs = sparse.hstack([inputs, rotation], format="csc")
        columns = self.response @ inputs
        recovery = np.zeros((own.sum(), len(own)))
        recovery[:, own] = np.linalg.inv(columns[own])
        return Regressors(inputs, columns, recovery, np.eye(len(own))[~own] - columns[~own] @ recovery, own)

    @cached_property
    def term_outputs(self) -> Complexes:
        """(m, terms and then gains): how each term of rank one shows in the readings.

        A term with coefficient c and signal s changes them by the real part of c s times its column.
        """
        through_network = -(self.corrections.left @ self.response.view(complex).conj().T).T
        return np.hstack(
            [through_network, np.ascontiguousarray(self._reported[1].toarray()).view(complex).conj()]
        )

    @cached_property
    def term_signals(self) -> Sparse:
        """(terms and then gains, size)"""
        return sparse.vstack([self.corrections.right, self.channels.rows], format="csr")

    @cached_property
    def term_coefficients(self) -> Sparse:
        corrections = self.corrections
        scales = sparse.diags_array(corrections.term_scales(self.u, self.point.moved))
        return sparse.vstack([scales @ corrections.coefficients, corrections.gain], format="csr")

    @cached_property
    def per_unknown(self) -> Reals:
        """(m, unknowns): the readings' derivatives by each correction."""
        outputs = self.term_outputs * (self.term_signals @ self.point.x)
        slopes = np.array((outputs @ self.term_coefficients).real)
        log_v = log_voltage(self.flow.equations.legs.responses, np.abs(self.flow.leg_v))
        more = self.per_power * (priors.LOAD_EXPONENT * self.point.power_va * log_v).view(float)
        slopes[:, self.corrections.exponents] = more.reshape(len(more), -1, 2).sum(axis=1)
        return slopes

    @cached_property
    def tap_inputs(self) -> Reals:
        """(2 size, taps): the injections and emfs that stand for one per unit more of each tap."""
        corrections, terms = self.corrections, self.corrections.right.shape[0]
        amounts = self.term_coefficients[:terms][:, corrections.tap_unknowns].toarray()
        amounts *= (corrections.right @ self.point.x)[:, None] / corrections.tap_deviation
        return np.asarray(np.ascontiguousarray(-(corrections.left.T @ amounts).T).view(float).T)

    @cached_property
    def per_tap_step(self) -> Reals:
        return self.response @ self.tap_inputs * self.corrections.tap_steps

    @cached_property
    def supply_emfs(self) -> dict[str, Complexes]:
        """The ways in which the grid above can move: (branches, k), each by one per unit."""
        network, placements, emf_v = (
            self.channels.network,
            self.channels.equations.placements,
            self.point.emf_v,
        )
        ways: dict[str, Complexes] = {}
        volts = {k: float(np.abs(one.emf_v).mean()) for k, one in network.all(Source).items()}
        for index in volts:
            own = np.zeros((len(emf_v), 1), complex)
            own[placements[index].branches, 0] = emf_v[placements[index].branches]
            ways |= {f"magnitude {index}": own, f"angle {index}": 1j * own}
        upstream = self.corrections.backbone.upstream
        volts |= {k: one.windings[1].coil_v for k, one in network.all(Transformer).items() if k in upstream}
        for index, size_v in volts.items():
            branches = placements[index].branches
            each = np.zeros((len(emf_v), len(branches)), complex)
            each[branches, np.arange(len(branches))] = size_v
            ways[f"unbalance {index}"] = np.hstack([each, 1j * each])
        return ways

    def as_inputs(self, emf_v: Complexes) -> Reals:
        """Emfs (branches, k) as (2 size, k)."""
        padded = np.vstack([np.zeros((self.flow.equations.node_count, emf_v.shape[1])), emf_v])
        return np.asarray(np.ascontiguousarray(padded.T, complex).view(float).T)

    def turned(self, channels: Mask | slice = slice(None)) -> Reals:
        """(m,): the change of the readings when these channels turn by a radian.

        Smart meters do not show it.
        """
        change = np.zeros_like(self.z)
        change[channels] = (1j * self.z * np.tile(self.channels.has_angles, 2))[channels]
        return np.asarray(change.view(float)[self.used])

    @cached_property
    def magnitudes(self) -> Reals:
        """(2n,): the size against which each channel's errors count. A small current has a floor."""
        volts, size = self.channels.nominal_v, self.channels.size
        power_va = np.abs(self.z[:size]) * volts
        usual_va = max(float(np.abs(self.point.power_va).sum()), float(power_va.max()), 1.0) / size
        return np.append(np.maximum(power_va, 0.01 * usual_va) / volts, volts)

    @property
    def has_unmetered_load(self) -> bool:
        channels = self.channels
        return bool(channels.equations.legs.power_va[channels.leg_terminal < 0].any())

    @cached_property
    def like_loads(self) -> Mask:
        """(unknowns,): those that show in the steps only as a part of how unmetered loads answer the voltage.

        They are the shunts, and all that lies beyond the last meter. No model of the loads is good enough to
        tell them by that: they would take up its flaws instead, and end hundreds of deviations from the
        truth.
        """
        channels, corrections = self.channels, self.corrections
        placements, backbone = channels.equations.placements, corrections.backbone
        closed = [
            k for k in sorted(backbone.elements) if self.point.closed[list(placements[k].contacts)].any()
        ]
        is_read = np.logical_or(*self.is_read.reshape(2, -1))
        metered = {hookup.meter.bus for hookup in compress(channels.hookups, is_read)}
        beyond = np.isin(
            corrections.series_element, list(dead_ends(channels.network, backbone, closed, metered))
        )
        return np.asarray((corrections.is_shunt | beyond) & self.has_unmetered_load)

    @cached_property
    def live_legs(self) -> Mask:
        return np.asarray(np.abs(self.flow.leg_v) > self.flow.equations.legs.responses.rated_v / 2)

    @cached_property
    def is_voltage(self) -> Mask:
        """(m,)"""
        return self.per_part(np.arange(len(self.z)) >= self.channels.size)

    @property
    def is_read(self) -> Mask:
        """(2n,): the channels that are in use."""
        return self.used[::2]

    def as_phasors(self, reading: Reals) -> Complexes:
        """(2n,), with what the devices should report in place of the parts that are not in use."""
        parts = self.z.view(float).copy()
        parts[self.used] = reading
        return parts.view(complex)

    def per_part(self, per_channel: NDArray[Scalar]) -> NDArray[Scalar]:
        """(m,), from a figure (2n,) for each channel."""
        return np.asarray(np.repeat(per_channel, 2)[self.used])
