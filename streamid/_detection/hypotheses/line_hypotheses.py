"""Hypotheses in which lines were switched, or one changed its ratio or impedance.

For the few best pairs of buses from `pair_screen`, the changed network is built and tested against the
frames.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from streamid._core.arrays import Complexes, Reals
from streamid._detection.hypotheses.explanation import PER_AMOUNT, Cause, Contest, Explanation
from streamid._detection.hypotheses.pair_screen import PairScreen
from streamid._detection.residual import Residual
from streamid._estimation.likelihood.posterior import Posterior
from streamid._estimation.likelihood.structure import Edge, Topology, Wiring
from streamid._estimation.search.score_tests import LONGEST_LINE_REACHES

_REGULATOR_RANGE = (0.002, 0.12)
_NUDGE = 1e-7
# A regulator's ratio is known about as well as the instrument transformers on its two sides agree.
_RATIO_DEVIATION = 0.003


def _spread(topology: Topology, line: Edge) -> Complexes:
    """(n, phases): how the current in each conductor of a line enters the terminals."""
    wiring = Wiring(topology.layout, topology.level, (line,), ties=topology.ties)
    return np.asarray(wiring.injected(np.eye(topology.layout.width)[None, list(line.phases)])[0].T)


def _toggles(topology: Topology, line: Edge) -> Iterator[tuple[tuple[int, ...], bool] | None]:
    """What can be done to a line: phases and their new state, or None for a closing of unknown impedance."""
    closed = np.zeros(topology.layout.width, bool)
    if line in topology.elements:
        closed = topology.closed[topology.elements.index(line)]
        for state in (False, True):
            phases = [phase for phase in line.phases if closed[phase] != state]
            yield from (
                (some, state) for count in range(1, len(phases) + 1) for some in combinations(phases, count)
            )
    if not closed.any():
        yield None


def _impedance(
    residual: Residual, spread: Complexes, amperes: Complexes, v: Complexes, is_tie: bool
) -> tuple[complex, float] | None:
    """The impedance of a line with this current, and its deviation; None if no line can have it."""
    flow = float(np.linalg.norm(amperes)) + 1e-150
    z = complex(amperes.conj() @ (spread.conj().T @ v)) / flow**2
    noise = residual.noise.variance[residual.posterior.network.size :]
    misplaced_v = (residual.posterior.misplaced_share(residual.shunt_s) + is_tie * _RATIO_DEVIATION) * np.abs(
        v
    ).max()
    deviation = float(np.sqrt(4 * np.median(noise) / residual.frames + misplaced_v**2)) / flow
    if min(z.real, z.imag) < -3 * deviation - 0.3 * abs(z):
        return None
    if abs(z) - misplaced_v / flow > LONGEST_LINE_REACHES * residual.posterior.network.reach_ohm:
        return None
    least = min(deviation, residual.posterior.network.reach_ohm)
    return (z if abs(z) > deviation else (1 + 1j) * least), deviation


def _with_line(posterior: Posterior, line: Edge, z: complex, deviation: float) -> Posterior:
    """The posterior with a line in service at impedance `z`, with a wide error, replacing any old value."""
    doubt = 2 * abs(z) + 3 * deviation
    if line not in posterior.topology.elements:
        return posterior.with_element(line, z, doubt)
    index = posterior.topology.elements.index(line)
    posterior = posterior.with_element(line, z - complex(posterior.network.scalars[index]), doubt)
    return posterior.on(posterior.topology.switched(index, line.phases, True))


def _with_free_lines(residual: Residual, lines: list[Edge]) -> tuple[float, Posterior] | None:
    """The cost and the posterior with these lines closed at their best impedances; None if unphysical."""
    posterior = residual.posterior
    if not lines:
        return residual.cost, posterior
    posterior = posterior.on(posterior.topology.as_ties(lines))
    spreads = [_spread(posterior.topology, line) for line in lines]
    cost, amperes = residual.less(posterior.network.gathered(np.hstack(spreads)))
    if ties := [line for line in lines if line in posterior.topology.ties]:
        # The current that circulates passes the regulator, whose ratio is not quite known.
        ends = np.concatenate([posterior.topology.layout.at(tie.a) for tie in ties])
        lost = _RATIO_DEVIATION * np.abs(amperes).max() * np.eye(len(posterior.topology.level))[:, ends]
        residual = residual.allowing(lost + 0j)
        cost, amperes = residual.less(posterior.network.gathered(np.hstack(spreads)))
    v = residual.voltages(np.hstack(spreads) @ amperes)
    parts = np.split(amperes, np.cumsum([len(line.phases) for line in lines])[:-1])
    for line, spread, part in zip(lines, spreads, parts, strict=True):
        if (found := _impedance(residual, spread, part, v, line in ties)) is None:
            return None
        posterior = _with_line(posterior, line, *found)
        for bus in line.buses if line in ties else ():
            shunt = Edge.shunt(posterior.topology.layout, bus)
            posterior = posterior.with_element(shunt, 0j, _RATIO_DEVIATION / abs(found[0]))
    return cost, posterior


def _looks_cut_off(after: Residual, closed: list[Edge]) -> bool:
    """Whether the meters that a switching would leave without supply do read little voltage."""
    topology, size = after.posterior.topology, after.posterior.network.size
    for line in closed:
        topology = topology.with_element(line)
    volts = np.abs(after.z[size:] / topology.level[:size])
    return bool((volts[~topology.supplied[:size]] < volts.max() / 2).all())


def _switchings(residual: Residual, lines: tuple[Edge, ...]) -> Iterator[Explanation]:
    before = residual.posterior.topology
    for toggles in product(*(_toggles(before, line) for line in lines)):
        topology, unknown, penalty = before, [], 0.0
        for line, toggle in zip(lines, toggles, strict=True):
            if toggle is None:
                unknown.append(line)
            else:
                topology = topology.switched(before.elements.index(line), *toggle)
            penalty += PER_AMOUNT * (len(line.phases) + 0.5) if toggle is None else 1
        whole = all(
            toggle is None or toggle[0] == line.phases for line, toggle in zip(lines, toggles, strict=True)
        )
        # Among sparse meters, one tie between two points without a meter looks like two new lines.
        if (len(lines) > 1 and not whole) or (len(unknown) > 1 and before.layout.hidden):
            continue
        buses = tuple(dict.fromkeys(bus for line in lines for bus in line.buses))
        penalty += PER_AMOUNT * (len(lines) - 1)
        after = residual.under(residual.posterior.on(topology))
        # A bus that draws no current would fit as cut off, whatever voltage it reads.
        if residual.shares is not None and not _looks_cut_off(after, unknown):
            continue
        ways = [(after, penalty)]
        if residual.shunt_s and len(unknown) < len(lines) and _looks_cut_off(after, unknown):
            # The current of lumped shunts that flowed through this line must now take another path. The
            # penalty for that is lower if meters confirm it by losing or regaining their voltage.
            seen = not unknown and (topology.supplied != before.supplied).any()
            ways.append((after.with_shunts_at(buses, 1), penalty + PER_AMOUNT * (0.5 if seen else 2)))
        for way, own_penalty in ways:
            if found := _with_free_lines(way, unknown):
                yield Explanation(
                    Cause.SWITCHING,
                    found[0],
                    own_penalty,
                    buses,
                    posterior=found[1].with_shunts_adrift(residual.shunt_s),
                )


def _impedance_step(residual: Residual, index: int) -> Iterator[Explanation]:
    topology = residual.posterior.topology
    line = topology.elements[index]
    opened = residual.under(residual.posterior.on(topology.switched(index, line.phases, False)))
    if topology.closed[index].sum() == len(line.phases) and (found := _with_free_lines(opened, [line])):
        was, now = residual.posterior.network.scalars[index], found[1].network.scalars[index]
        change = float(np.copysign(abs(now / was - 1), abs(now) - abs(was)))
        penalty = PER_AMOUNT * (len(line.phases) + 3)
        yield Explanation(Cause.IMPEDANCE, found[0], penalty, line.buses, amount=change, posterior=found[1])


def _regulator_step(residual: Residual, index: int) -> Iterator[Explanation]:
    topology = residual.posterior.topology
    layout, phases = topology.layout, list(topology.elements[index].phases)
    moved = topology.regulated_by(index)[layout.bus] & (layout.phase == np.array(phases)[:, None])
    if not moved.any():
        return

    def stepped(steps: Reals) -> Posterior:
        # Which side of the regulator its impedance lies on is not known.
        posterior = residual.posterior.with_element_loosened(index, 2 * float(np.abs(steps).max()))
        return posterior.on(replace(topology, level=topology.level * (1 + steps @ moved)))

    steps = np.zeros(len(phases))
    for rough in (True, False, False, False):
        # The first iteration is unweighted: whitening stresses the currents' sum, which hardly depends on the
        # tap.
        now = residual.under(stepped(steps))
        posteriors = now.posterior, *(stepped(steps + nudge) for nudge in _NUDGE * np.eye(len(steps)))
        currents = np.array([posterior.network.equations @ residual.z for posterior in posteriors])
        left, *nudged = currents if rough else currents @ now.whitening.T
        along = np.transpose(nudged - left) / _NUDGE
        steps -= np.linalg.lstsq((along.conj().T @ along).real, (along.conj().T @ left).real)[0]
        # The problem is nearly linear, so later iterations do not make a tap of a tenth of the least one.
        if not (0 if rough else _REGULATOR_RANGE[0] / 10) <= np.abs(steps).max() <= _REGULATOR_RANGE[1]:
            return
    largest = float(steps[np.argmax(np.abs(steps))])
    if abs(largest) >= _REGULATOR_RANGE[0]:
        after, (near, far) = residual.under(stepped(steps)), topology.oriented(index)
        known = not np.allclose(*topology.level[layout.slots[[near, far]][:, phases]])
        which = tuple(np.array(phases)[np.abs(steps) > abs(largest) / 3].tolist())
        penalty = PER_AMOUNT * (len(phases) / 2 + (0 if known else 2))
        posterior = after.posterior.with_gains_loosened()
        yield Explanation(Cause.REGULATOR, after.cost, penalty, (near, far), which, largest, posterior)


def _acts_along_lines(residual: Residual) -> bool:
    """Whether a switching changes no more than the currents along its lines: no shunt's, and by no ratio."""
    topology = residual.posterior.topology
    return not (residual.shunt_s or topology.layout.hidden or (topology.level != topology.level[0]).any())


def _least_cost(residual: Residual, lines: tuple[Edge, ...], *, switched: bool) -> float:
    """A lower bound for all hypotheses about these lines, which change only the equations of their ends.

    Lumped shunts may change the source's too. A junction without a meter spreads a change, and gives none.
    The bound is closer for lines that are only `switched`.
    """
    topology = residual.posterior.topology
    if topology.layout.hidden:
        return 0.0
    if switched and _acts_along_lines(residual):
        along = residual.whitening @ np.hstack([_spread(topology, line) for line in lines])
    else:
        buses = {topology.source, *(bus for line in lines for bus in line.buses)}
        along = residual.whitening[:, np.concatenate([topology.layout.at(bus) for bus in sorted(buses)])]
    return float(residual.least_costs(along, [range(along.shape[1])])[0])


def line_explanations(residual: Residual, enough: float, contest: Contest) -> Iterator[Explanation]:
    """Hypotheses about one line; then about two, unless one switching leaves a cost below `enough`.

    Those that are hopeless in the `contest`, as it stands by then, are not fitted.
    """
    topology, screen = residual.posterior.topology, PairScreen(residual)
    in_service = {topology.elements[k]: int(k) for k in topology.lines}
    for line in screen.best_lines():
        if _least_cost(residual, (line,), switched=True) <= contest.hopeless:
            yield from _switchings(residual, (line,))
            if line in in_service:
                yield from _impedance_step(residual, in_service[line])
        if line in in_service and _least_cost(residual, (line,), switched=False) <= contest.hopeless:
            yield from _regulator_step(residual, in_service[line])
    if any(one.cost < enough and one.cause is Cause.SWITCHING for one in contest.found):
        return
    if _acts_along_lines(residual) and residual.cost_of_sum > contest.hopeless:
        return
    for lines in screen.best_twos():
        if _least_cost(residual, lines, switched=True) <= contest.hopeless:
            yield from _switchings(residual, lines)
