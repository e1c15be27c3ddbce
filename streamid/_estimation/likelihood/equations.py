"""A topology with values: the equations that a grid's readings must satisfy, and their derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamid._core.arrays import Complexes, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.likelihood.structure import Edge, Topology, Wiring
from streamid._estimation.likelihood.triangular import Folded
from streamid._network.kron import kron_reduced
from streamid._network.topology import chords

# The fit, the detector and the drift test need the same derivatives. Up to this size they take under 0.5 MB.
_MOST_TERMINALS_KEPT = 64


def inverted(matrices: Complexes, phases: Mask) -> Complexes:
    """The inverses of (elements, width, width) matrices on their phases, and zero elsewhere."""
    inside = phases[:, :, None] & phases[:, None, :]
    if phases.shape[1] == 1:
        return np.asarray(inside / np.where(inside, matrices, 1))
    return np.asarray(np.linalg.inv(np.where(inside, matrices, np.eye(phases.shape[1]))) * inside)


def _products(small: Complexes | Reals, rows: Complexes) -> Complexes:
    """small @ rows over a batch, which numpy is slow at for matrices of one entry."""
    return np.asarray(small * rows if small.shape[-1] == 1 else small @ rows)


def positive_sequence(matrices: Complexes, phases: Mask) -> Complexes:
    """The mean self less the mean mutual entry of each matrix."""
    if phases.shape[-1] == 1:
        return np.asarray(matrices[..., 0, 0] * phases[..., 0])
    count = np.maximum(phases.sum(axis=-1), 1)
    inside = matrices * (phases[..., :, None] & phases[..., None, :])
    own = np.trace(inside, axis1=-2, axis2=-1)
    return np.asarray(own / count - (inside.sum(axis=(-2, -1)) - own) / np.maximum(count * (count - 1), 1))


@dataclass(frozen=True, eq=False)
class Equations:
    """The equations g_i ∘ I = Y (g_v ∘ V), where the gains g undo the instrument transformers' errors.

    `values` holds the n current gains, the n voltage gains, and then the elements' terms: ohms for
    a line and siemens for a shunt. The fit of a radial grid is close to linear in ohms, and stays
    finite as a line's impedance passes through zero.
    """

    topology: Topology
    values: Complexes

    @classmethod
    def plain(cls, topology: Topology, scalars: Complexes) -> Equations:
        """With exact gains, and elements that have these values on each phase and no mutual terms."""
        terms = scalars[:, None] * topology.is_self_term
        return cls(topology, np.append(np.ones(2 * topology.layout.size, complex), terms[topology.has_term]))

    @property
    def size(self) -> int:
        return self.topology.layout.size

    @property
    def gains(self) -> Complexes:
        return self.values[: 2 * self.size]

    @cached_property
    def matrices(self) -> Complexes:
        """(elements, width, width): each line's impedance and each shunt's admittance."""
        return self.topology.matrices(self.topology.padded(self.values[2 * self.size :]))

    @cached_property
    def scalars(self) -> Complexes:
        """(elements,): the positive sequence of `matrices`."""
        return positive_sequence(self.matrices, self.topology.phases)

    @cached_property
    def reach_ohm(self) -> float:
        """The impedance of all the lines end to end, which no real line much exceeds."""
        return float(np.abs(self.scalars[~self.topology.is_shunt]).sum())

    @cached_property
    def element_admittances(self) -> Complexes:
        closed, shunt = self.topology.closed, self.topology.is_shunt
        series = inverted(self.matrices, closed & ~shunt[:, None])
        return np.where(shunt[:, None, None], self.matrices * closed[:, :, None], series)

    def _among_all(self, elements: Mask) -> Complexes:
        return self.topology.nodal(self.element_admittances * elements[:, None, None])

    def admittance_of(self, elements: Mask) -> Complexes:
        """(n, n), with the hidden junctions reduced away."""
        return kron_reduced(self._among_all(elements), np.arange(self.size))

    @cached_property
    def _whole(self) -> tuple[Complexes, Complexes]:
        """The admittance among all terminals, and the impedance among the hidden ones."""
        y = self._among_all(self.topology.in_service)
        if self.topology.charging_s is not None:
            y = y + np.diag(1j * self.topology.charging_s)
        inner = y[self.size :, self.size :]
        return y, np.asarray(np.linalg.pinv(inner, 1e-13), complex) if inner.size else inner

    def gathered(self, currents: Complexes) -> Complexes:
        """Currents at all terminals (terminals, k) as the measured ones (n, k) that have the same effect."""
        if not self.topology.layout.hidden:
            return currents
        (y, z), size = self._whole, self.size
        return currents[:size] - y[:size, size:] @ z @ currents[size:]

    def everywhere(self, v: Complexes, drawn: Complexes | None = None) -> Complexes:
        """The voltages at all terminals, from the measured ones (n, ...) and any currents `drawn` at all."""
        if not self.topology.layout.hidden:
            return v
        (y, z), size = self._whole, self.size
        return np.concatenate([v, -z @ (y[size:, :size] @ v + (0 if drawn is None else drawn[size:]))])

    def at_hidden_source(self, i: Complexes, v: Complexes) -> tuple[Complexes, Complexes]:
        """Its currents and voltages by phase, as they best fit those (n,) at the meters."""
        y, fed = self._whole[0], self.topology.layout.at(self.topology.source)
        rest = np.setdiff1d(np.arange(len(y)), fed)
        z = np.linalg.pinv(y[np.ix_(rest, rest)], 1e-13)[: self.size]
        no_load = -z @ y[np.ix_(rest, fed)]
        return -no_load.conj().T @ i, np.asarray(
            np.linalg.lstsq(no_load, v - z[:, : self.size] @ i)[0], complex
        )

    @cached_property
    def admittance(self) -> Complexes:
        return self.gathered(self._whole[0][:, : self.size])

    @cached_property
    def equations(self) -> Complexes:
        """R (n, 2n), with R z = 0 for readings z = (I, V) without noise."""
        size, equations = self.size, np.zeros((self.size, 2 * self.size), complex)
        np.fill_diagonal(equations, self.gains[:size])
        np.multiply(self.admittance, -self.gains[size:], out=equations[:, size:])
        return equations

    def noise_root(self, variance: Reals) -> Complexes:
        """The lower triangle L with L Lᴴ = R N Rᴴ, for noise of this `variance` (2n,) in the readings.

        The last one is kept, since the detector asks again for that of the fit.
        """
        for earlier, lower in self._last_noise_root[:]:
            if earlier is variance:
                return lower
        root = self.equations * np.sqrt(variance)
        lower = Folded.of(root[:, : self.size], root[:, self.size :]).lower
        self._last_noise_root[:] = [(variance, lower)]
        return lower

    @cached_property
    def _last_noise_root(self) -> list[tuple[Reals, Complexes]]:
        return []

    @cached_property
    def _term_currents(self) -> Complexes:
        """(elements, terms, width): each term's currents per volt across."""
        topology = self.topology
        currents = _products(topology.basis, self.element_admittances)
        return np.where(topology.is_shunt[:, None, None], topology.basis * topology.closed[:, None], currents)

    def true_voltages(self, z: Complexes) -> Complexes:
        """At all terminals, from readings z (2n, m)."""
        return self.everywhere(z[self.size :] * self.gains[self.size :, None])

    def element_currents(self, z: Complexes) -> Complexes:
        """(elements, width): those that the voltages of the readings z (2n,) drive."""
        return _products(self.element_admittances, self.topology.across(self.true_voltages(z[:, None])))[
            ..., 0
        ]

    def sensitivity(self, z: Complexes) -> tuple[Complexes, Complexes]:
        """U (n, p) and D (p, m): a change δ of the values takes U diag(δ) D off R z, for z (2n, m)."""
        left = self._kept_directions if self.size <= _MOST_TERMINALS_KEPT else self._directions()
        right = _products(self._term_currents, self.topology.across(self.true_voltages(z)))
        return left, np.concatenate([z, right[self.topology.has_term]])

    def _directions(self) -> Complexes:
        currents, topology = self._term_currents, self.topology
        injected = topology.injected(np.where(topology.is_shunt[:, None, None], currents, -currents))
        of_terms = self.gathered(injected[topology.has_term].T)
        return np.concatenate([-np.eye(self.size), self.admittance, of_terms], axis=1)

    @cached_property
    def _kept_directions(self) -> Complexes:
        return self._directions()

    def sensitivity_to(self, new: Wiring, z: Complexes) -> tuple[Complexes, Complexes]:
        """As `sensitivity`, to the admittance terms of elements that the network does not have."""
        left = new.injected(np.broadcast_to(new.basis, (len(new.elements), *new.basis.shape)))
        right = _products(new.basis, new.across(self.true_voltages(z)))
        return self.gathered(left[new.has_term].T), right[new.has_term]

    def _closes_a_loop(self) -> Mask:
        """The lines left over by the spanning tree of least impedance."""
        topology, chord = self.topology, np.zeros(len(self.topology.elements), bool)
        lines, buses = topology.lines, len(topology.layout.buses)
        if len(lines) >= buses:
            chord[lines] = chords(buses, topology.ends[lines], np.abs(self.scalars[lines]))
        return chord

    def stepped(self, step: Complexes) -> Equations:
        """Moved by a step. Lines that close a loop move in siemens, in which their effect is near linear."""
        values, topology = self.values + step, self.topology
        if (chord := self._closes_a_loop()).any():
            y = inverted(self.matrices, topology.phases & chord[:, None])
            change = topology.matrices(topology.padded(step[2 * self.size :]))
            z = topology.terms(inverted(y - y @ change @ y, topology.phases & chord[:, None]))
            moved = topology.has_term & chord[:, None]
            values[topology.positions[moved]] = z[moved]
        return Equations(topology, values)

    def with_element(self, element: Edge, value: complex) -> Equations:
        """With one more element, which has this value on each phase and no mutual terms."""
        topology = self.topology.with_element(element)
        return Equations(
            topology, np.append(self.values, (value * topology.is_self_term)[topology.has_term[-1]])
        )

    def without(self, index: int) -> Equations:
        return Equations(
            self.topology.without(index), np.delete(self.values, self.topology.parameters_of(index))
        )

    def on(self, topology: Topology) -> Equations:
        """The same values under other switch states or levels."""
        return self if topology is self.topology else replace(self, topology=topology)
