"""The unknowns of a fit to the records, and what they do to the network's equations.

The unknowns u are real, and scaled so that the records' prior makes them independent standard normals. The
impedances, shunts, taps and gains are linear in them. Their derivative is a sum of *terms* of rank one: the
equations' matrix changes by leftᵀ diag(coefficients u) right.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from streamid._core.arrays import Complexes, Indices, Mask, Reals
from streamid._core.caching import cached_property
from streamid._estimation.records.unknowns import priors
from streamid._estimation.records.unknowns.load_exponents import SteeperResponses
from streamid._estimation.records.unknowns.sections import Backbone, Section, find_backbone
from streamid._measurement.channels import Channels
from streamid._network.elements import Capacitor, Line, Source, Switch, Transformer
from streamid._network.nodal import NodalEquations, Sparse
from streamid._network.sequences import sequence_weights

# With few meters a section has these unknowns: resistance and reactance, of both sequences.
_COARSE_UNKNOWNS = 4
# Charging of less than this share of the recorded load is lost in any current transformer's error.
_LEAST_CHARGING = 3e-5
_EXACT_GAIN = 1e-7


class Tap(NamedTuple):
    """The coils of one winding that move together. One without a `step` is set by hand, and stays."""

    element: int
    winding: int
    coils: tuple[int, ...]
    recorded: float
    step: float
    unknown: int


def tap_groups(transformer: Transformer) -> list[tuple[int, ...]]:
    """The coils of a winding whose taps move together."""
    changer, coils = transformer.tap_changer, range(len(transformer.windings[0].coils))
    return [(coil,) for coil in coils] if changer and not changer.ganged else [tuple(coils)]


class _Triplets:
    def __init__(self) -> None:
        self._parts = [(np.empty(0, int), np.empty(0, int), np.empty(0, complex))]

    def add(self, rows: Indices | int, columns: Indices | int, values: Complexes | Reals | complex) -> None:
        row, column, value = (each.ravel() for each in np.broadcast_arrays(rows, columns, values))
        kept = (value != 0) & (row >= 0) & (column >= 0)
        self._parts.append((row[kept], column[kept], value[kept]))

    def matrix(self, height: int, width: int) -> Sparse:
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(height, width))


class _Entries:
    """Entries of a sparse matrix, each a linear function of the unknowns."""

    def __init__(self) -> None:
        self.rows: list[int] = []
        self.columns: list[int] = []
        self.slopes = _Triplets()

    def block(self, rows: Indices, columns: Indices) -> Indices:
        first = len(self.rows)
        self.rows += np.repeat(rows, len(columns)).tolist()
        self.columns += np.tile(columns, len(rows)).tolist()
        return first + np.arange(len(rows) * len(columns)).reshape(len(rows), len(columns))

    def vary(self, block: Indices, unknowns: Indices, changes: Complexes) -> None:
        self.slopes.add(block[None], unknowns[:, None, None], changes)

    def finished(self, unknowns: int) -> Linear:
        rows, columns = np.array(self.rows, int), np.array(self.columns, int)
        return Linear(rows, columns, self.slopes.matrix(len(rows), unknowns))


class Linear(NamedTuple):
    """`slopes` (entries, unknowns) gives what is added at the entries (`rows`, `columns`)."""

    rows: Indices
    columns: Indices
    slopes: Sparse

    def added_to(self, matrix: Sparse, amounts: Reals) -> Sparse:
        kept = (self.rows >= 0) & (self.columns >= 0)
        places = self.rows[kept], self.columns[kept]
        return matrix + sparse.csr_array(((self.slopes @ amounts)[kept], places), shape=matrix.shape)


def _symmetric_basis(size: int) -> Reals:
    """Every symmetric matrix is one sum of θ b bᵀ over these rows b."""
    unit, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    return np.vstack([unit, unit[rows] - unit[columns]])


def _in_basis(matrices: Complexes) -> Complexes:
    rows, columns = np.triu_indices(matrices.shape[-1], 1)
    return np.concatenate([matrices.sum(axis=-1), -matrices[..., rows, columns]], axis=-1)


@dataclass(frozen=True, eq=False)
class Corrections:
    """`blocks` has each corrected element's entries among `impedance`'s, and `unfitted` those errors of a
    line (errors, conductors, conductors) that no unknown stands for."""

    channels: Channels
    backbone: Backbone
    names: tuple[str, ...]
    series_element: Indices  # of each unknown: the line, transformer or source whose own it is, or −1
    impedance: Linear
    shunt: Linear
    ratio: Linear  # of the incidence, in each tap's recorded value over its present one, less 1
    taps: tuple[Tap, ...]
    tap_deviation: Reals
    gain: Sparse  # (2n, unknowns)
    left: Sparse
    right: Sparse
    coefficients: Sparse
    term_tap: Indices  # the tap that each term belongs to, or −1
    exponents: Indices
    shunt_unknowns: dict[int, int]  # of each line's charging and each capacitor's size
    blocks: dict[int, Indices]
    unfitted: dict[int, Complexes]

    @classmethod
    def of(cls, channels: Channels, accuracy_class: float, buses: Sequence[str] = ()) -> Corrections:
        """For the lines between the meters, and those to more `buses`."""
        return _Builder(channels, buses).built(accuracy_class)

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def is_shunt(self) -> Mask:
        """(unknowns,): the capacitors' sizes and the lines' charging."""
        return np.isin(np.arange(self.size), list(self.shunt_unknowns.values()))

    @cached_property
    def gain_deviation(self) -> Reals:
        """(2n,): of each channel's gain, before any reading."""
        return np.asarray(abs(self.gain).max(axis=1).toarray())

    @cached_property
    def tap_steps(self) -> Reals:
        return np.array([tap.step for tap in self.taps], float)

    @cached_property
    def _recorded_taps(self) -> Reals:
        return np.array([tap.recorded for tap in self.taps], float)

    @cached_property
    def tap_unknowns(self) -> Indices:
        return np.array([tap.unknown for tap in self.taps], int)

    @cached_property
    def unfitted_variances(self) -> dict[int, tuple[Complexes, complex]]:
        """Of each line's entries and of its positive sequence; a reactance's is the imaginary part."""

        def squares(errors: Complexes) -> Any:
            return (errors.real**2 + 1j * errors.imag**2).sum(axis=0)

        found = {}
        for index, line in self.channels.network.all(Line).items():
            errors = self.unfitted[index] if index in self.unfitted else priors.own_errors(line)
            found[index] = (
                squares(errors),
                squares(errors.reshape(len(errors), -1) @ sequence_weights(len(line.z_ohm))),
            )
        return found

    def tap_values(self, u: Reals, moved: Reals) -> Reals:
        """In per unit. `moved` counts the steps that each tap has been seen to make."""
        return self._recorded_taps + self.tap_deviation * u[self.tap_unknowns] + self.tap_steps * moved

    def gains(self, u: Reals) -> Complexes:
        return np.asarray(1 + self.gain @ u)

    def equations(self, u: Reals, closed: Mask, moved: Reals) -> NodalEquations:
        recorded = self.channels.equations
        exponents = complex(*(priors.LOAD_EXPONENT * u[self.exponents]))
        return replace(
            recorded,
            z_ohm=self.impedance.added_to(recorded.z_ohm, u),
            shunt_s=self.shunt.added_to(recorded.shunt_s, u),
            incidence=self.ratio.added_to(
                recorded.incidence, self._recorded_taps / self.tap_values(u, moved) - 1
            ),
            closed=closed,
            legs=replace(recorded.legs, responses=SteeperResponses(recorded.legs.responses, exponents)),
        )

    def term_scales(self, u: Reals, moved: Reals) -> Reals:
        """A winding's row goes as the inverse of its tap, so its terms' slopes depend on where that is."""
        return np.append((self._recorded_taps / self.tap_values(u, moved)) ** 2, 1)[self.term_tap]


class _Builder:
    def __init__(self, channels: Channels, buses: Sequence[str]) -> None:
        self._channels, self._equations, self._network = channels, channels.equations, channels.network
        self._backbone = find_backbone(
            self._network, {*buses, *(hookup.meter.bus for hookup in channels.hookups)}
        )
        self._load_va = float(np.abs(self._equations.legs.power_va).sum())
        self._names: list[str] = []
        self._series_element: list[int] = []
        self._impedance, self._shunt, self._ratio = _Entries(), _Entries(), _Entries()
        self._left, self._right, self._coefficients = _Triplets(), _Triplets(), _Triplets()
        self._term_tap: list[int] = []
        self._taps: list[Tap] = []
        self._tap_deviation: list[float] = []
        self._blocks: dict[int, Indices] = {}
        self._shunt_unknowns: dict[int, int] = {}
        self._unfitted: dict[int, Complexes] = {}
        self._common = self._unknowns("all lines", priors.COMMON_FACTORS)

    def _unknowns(self, owner: str, names: Sequence[object], series_element: int = -1) -> Indices:
        self._names += [f"{owner}: {name}" for name in names]
        self._series_element += [series_element] * len(names)
        return np.arange(len(self._names) - len(names), len(self._names))

    def _new_terms(self, count: int, tap: int = -1) -> Indices:
        self._term_tap += [tap] * count
        return np.arange(len(self._term_tap) - count, len(self._term_tap))

    def _symmetric_terms(
        self, places: Indices, weights: Reals, unknowns: Indices, changes: Complexes
    ) -> None:
        """The matrix changes by `changes` (unknowns, c, c) on the weighted sum of `places` (parts, c)."""
        basis, amounts = _symmetric_basis(places.shape[1]), _in_basis(changes)
        needed = amounts.any(axis=0)
        terms = self._new_terms(int(needed.sum()))
        for side in (self._left, self._right):
            side.add(terms[:, None, None], places[None], basis[needed][:, None] * weights[None, :, None])
        self._coefficients.add(terms[None], unknowns[:, None], amounts[:, needed])

    def _block(self, index: int) -> Indices:
        if index not in self._blocks:
            branches = self._equations.placements[index].branches
            self._blocks[index] = self._impedance.block(branches, branches)
        return self._blocks[index]

    def _volts(self, bus: str) -> float:
        return self._network.buses[self._network.bus_index[bus]].nominal_v

    def _section(self, section: Section, lines: dict[int, Line], most: int) -> None:
        own = [lines[index] for index in section.lines]
        orders = [np.argsort(line.start.conductors) for line in own]

        def aligned(matrices: Sequence[Complexes]) -> list[Complexes]:
            return [m[..., order[:, None], order] for m, order in zip(matrices, orders, strict=True)]

        errors = [priors.own_errors(line) for line in own]
        stacked = np.concatenate(aligned(errors))
        parts = np.ascontiguousarray(stacked.reshape(len(stacked), -1)).view(float)
        # Stored estimates must mean the same under any linear algebra library. So uneven weights break the
        # ties among singular values, and the signs are fixed.
        mixes, sizes, _ = np.linalg.svd(
            parts * (1 + 0.1 * np.cos(np.arange(parts.shape[1]))), full_matrices=False
        )
        mixes = mixes[:, : min(most, int((sizes > 1e-6 * sizes[0]).sum()))]
        mixes = mixes * np.sign(np.cos(np.arange(len(mixes))) @ mixes)
        owner = f"{'–'.join(section.ends)} ({own[0].name}, {len(own)})"
        unknowns = self._unknowns(owner, range(mixes.shape[1]), section.lines[0])
        for index, error, mix in zip(section.lines, errors, np.split(mixes, len(own)), strict=True):
            self._impedance.vary(self._block(index), unknowns, np.tensordot(mix.T, error, 1))
            values, vectors = np.linalg.eigh(np.eye(len(mix)) - mix @ mix.T)
            self._unfitted[index] = np.tensordot((vectors * np.sqrt(np.maximum(values, 0))).T, error, 1)
        placed = [self._equations.placements[index] for index in section.lines]
        branches = np.array([p.branches[order] for p, order in zip(placed, orders, strict=True)])
        shares = np.array([np.abs(line.z_ohm).sum() for line in own])
        common = np.sum(aligned([priors.common_errors(line) for line in own]), axis=0)
        self._symmetric_terms(
            self._equations.node_count + branches,
            shares / shares.sum() * section.directions,
            np.append(self._common, unknowns),
            -np.concatenate([common, np.tensordot(mixes.T, stacked, 1)]),
        )
        charging = [np.zeros_like(line.z_ohm) if line.charging_s is None else line.charging_s for line in own]
        shares = np.array([np.abs(y_s.diagonal()).sum() for y_s in charging])
        if shares.sum() * self._volts(section.ends[0]) ** 2 > _LEAST_CHARGING * self._load_va:
            unknown = self._unknowns(owner, ["charging"])
            self._shunt_unknowns |= dict.fromkeys(section.lines, int(unknown[0]))
            for p, y_s in zip(placed, charging, strict=True):
                for nodes in np.split(p.nodes, 2):
                    self._shunt.vary(
                        self._shunt.block(nodes, nodes), unknown, priors.CHARGING * y_s[None] / 2
                    )
            ends = [p.nodes.reshape(2, -1)[:, order] for p, order in zip(placed, orders, strict=True)]
            total = priors.CHARGING * np.sum(aligned(charging), axis=0)
            self._symmetric_terms(
                np.vstack(ends), np.repeat(shares / shares.sum() / 2, 2), unknown, total[None]
            )

    def _series(self, index: int, names: Sequence[object], changes: Complexes) -> None:
        unknowns = self._unknowns(self._network.elements[index].name, names, index)
        self._impedance.vary(self._block(index), unknowns, changes)
        branches = self._equations.node_count + self._equations.placements[index].branches
        self._symmetric_terms(branches[None], np.ones(1), unknowns, -changes)

    def _supply(self, index: int, volts: float) -> None:
        """The impedance behind the first meter, of which records say little."""
        z_ohm = self._network.elements[index].primitive.z_ohm
        size = len(z_ohm)
        doubt_ohm = priors.SOURCE * np.abs(z_ohm.diagonal()).mean()
        doubt_ohm += priors.SOURCE_DROP * 3 * volts**2 / self._load_va if self._load_va else 0
        zero = np.full((size, size), 1 / size)
        changes = [doubt_ohm * unit * part for part in (np.eye(size) - zero, zero) for unit in (0.5, 1j)]
        self._series(index, ["r1", "x1", "r0", "x0"], np.array(changes, complex))

    def _tapped(self, index: int, transformer: Transformer) -> Iterator[Tap]:
        changer = transformer.tap_changer
        number = changer.winding if changer else 1
        for group in tap_groups(transformer):
            (unknown,) = self._unknowns(transformer.name, [f"tap {group}"], index)
            recorded = transformer.windings[number].taps[group[0]]
            yield Tap(index, number, group, recorded, changer.step if changer else 0.0, int(unknown))

    def _tap(self, tap: Tap, transformer: Transformer) -> None:
        nodes, branches, _ = self._equations.placements[tap.element]
        edges = np.cumsum([0, *(len(port.conductors) for port in transformer.ports)])
        own = slice(edges[tap.winding], edges[tap.winding + 1])
        rows, phases = transformer.primitive.incidence[:, own], len(transformer.windings[0].coils)
        deviation = priors.REGULATOR_TAP if tap.step else priors.FIXED_TAP
        for k in (k for k in range(len(rows)) if k % phases in tap.coils and rows[k].any()):
            block = self._ratio.block(branches[[k]], nodes[own])
            self._ratio.vary(block, np.array([len(self._taps)]), rows[k][None, None])
            row, column = self._new_terms(2, len(self._taps))
            branch = self._equations.node_count + int(branches[k])
            self._left.add(row, branch, 1)
            self._right.add(row, nodes[own], rows[k])
            self._left.add(column, nodes[own], rows[k].conj())
            self._right.add(column, branch, 1)
            self._coefficients.add(np.array([row, column]), tap.unknown, -deviation / tap.recorded)
        self._taps.append(tap)
        self._tap_deviation.append(deviation)

    def _transformers(self) -> None:
        transformers = self._network.all(Transformer)
        for index in self._backbone.transformers:
            one, z_ohm = transformers[index], transformers[index].primitive.z_ohm
            if index in self._backbone.upstream:
                self._supply(index, one.windings[1].coil_v)
                continue
            changes = [
                priors.TRANSFORMER_RESISTANCE * z_ohm.real,
                1j * priors.TRANSFORMER_REACTANCE * z_ohm.imag,
            ]
            self._series(index, ["resistance", "reactance"], np.array(changes, complex))
            for tap in self._tapped(index, one):
                self._tap(tap, one)

    def built(self, accuracy_class: float) -> Corrections:
        channels, network, equations = self._channels, self._network, self._equations
        lines, sections = network.all(Line), self._backbone.sections
        for index, line in lines.items():
            if not isinstance(line, Switch):
                self._impedance.vary(self._block(index), self._common, priors.common_errors(line))
        # Every entry of a phase matrix shows only where there is a meter at about each end of it.
        most = 12 if len(sections) <= 2 * channels.has_angles.sum() / 3 + 2 else _COARSE_UNKNOWNS
        for section in sections:
            self._section(section, lines, most)
        self._transformers()
        for index, source in network.all(Source).items():
            self._supply(index, self._volts(source.port.bus))
        for index, bank in network.all(Capacitor).items():
            unknown, nodes = self._unknowns(bank.name, ["size"]), equations.placements[index].nodes
            self._shunt_unknowns[index] = int(unknown[0])
            self._shunt.vary(self._shunt.block(nodes, nodes), unknown, priors.CAPACITOR * bank.y_s[None])
            self._symmetric_terms(nodes[None], np.ones(1), unknown, priors.CAPACITOR * bank.y_s[None])
        exponents = self._unknowns("all loads", ["exponent of P", "exponent of Q"])
        # A gain's ratio and its angle each lie anywhere within the class.
        gain, deviation = _Triplets(), max(accuracy_class / 100 / 3**0.5, _EXACT_GAIN)
        for k, terminal in enumerate(2 * channels.terminals):
            unknowns = self._unknowns(f"{'iv'[k // channels.size]} of {terminal}", ["ratio", "angle"])
            gain.add(k, unknowns, deviation * np.array([1, 1j]))
        size, terms = len(self._names), len(self._term_tap)
        return Corrections(
            channels,
            self._backbone,
            tuple(self._names),
            np.array(self._series_element),
            self._impedance.finished(size),
            self._shunt.finished(size),
            self._ratio.finished(len(self._taps)),
            tuple(self._taps),
            np.array(self._tap_deviation, float),
            gain.matrix(2 * channels.size, size),
            self._left.matrix(terms, equations.size),
            self._right.matrix(terms, equations.size),
            self._coefficients.matrix(terms, size),
            np.array(self._term_tap, int),
            exponents,
            self._shunt_unknowns,
            self._blocks,
            self._unfitted,
        )
