"""Whole networks against closed forms and dense algebra."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import SuperLU

from streamid._network.elements import DELTA, WYE, Load, Source
from streamid._network.kron import kron_reduced
from streamid._network.load_model import CONSTANT_CURRENT, CONSTANT_IMPEDANCE, CONSTANT_POWER
from streamid._network.network import Network
from streamid._network.nodal import NodalEquations
from streamid._network.power_flow import NoSolutionError, PowerFlow, as_real
from streamid._network.sequences import BALANCED
from tests.network.equipment import (
    HIGH_V,
    LOW_V,
    amperes,
    capacitor,
    line,
    load,
    regulator,
    solved,
    source,
    switch,
    transformer,
    volts,
)

ONE = (1,)
LAWS = [CONSTANT_POWER, CONSTANT_CURRENT, CONSTANT_IMPEDANCE, ((0.3, 0.0), (0.7, 1.4))]


def random_network(seed):
    """A mesh with parallel and charged lines, a transformer, a capacitor, and loads of every law."""
    rng = np.random.default_rng(seed)
    pairs = [(rng.integers(k), k) for k in range(1, 7)] + [rng.choice(7, 2, replace=False) for _ in range(2)]
    lines = [line(str(a), str(b), complex(*rng.uniform(0.1, 1, 2)), charging_s=1e-4j) for a, b in pairs]
    loads = [
        load(
            str(k),
            complex(*rng.uniform(2e4, 2e5, 2)),
            legs,
            p_terms=LAWS[k % 4],
            q_terms=LAWS[rng.integers(4)],
        )
        for k, legs in enumerate([WYE, DELTA, ((2, 0),), ((3, 1),), WYE], 2)
    ]
    low = transformer("4", "low", magnetising_pu=-0.01j), load("low", 3e4, ((1, 0),), LOW_V)
    return Network.of([source("0", 0.5j), *lines, lines[0], capacitor("3", delta=True), *low, *loads])


def dense_admittance(equations):
    y = np.zeros((len(equations.nodes),) * 2, complex)
    for element in equations.network.elements:
        if not isinstance(element, Source):
            nodes = [equations.nodes[port.bus, c] for port in element.ports for c in port.conductors]
            y[np.ix_(nodes, nodes)] += element.primitive.admittance_s
    return y


@pytest.mark.parametrize("seed", range(5))
def test_the_admittance_among_any_nodes_is_the_dense_one_reduced(seed):
    equations = NodalEquations.of(random_network(seed))
    y = dense_admittance(equations)
    assert_allclose(equations.admittance_among(np.arange(len(y))), y, atol=1e-7)
    kept = np.random.default_rng(seed).permutation(len(y))[:8]
    rest = np.setdiff1d(np.arange(len(y)), kept)
    schur = y[np.ix_(kept, kept)] - y[np.ix_(kept, rest)] @ np.linalg.solve(
        y[np.ix_(rest, rest)], y[np.ix_(rest, kept)]
    )
    assert_allclose(equations.admittance_among(kept), schur, atol=1e-6)
    assert_allclose(kron_reduced(y, kept), schur, atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_power_flow_keeps_kirchhoffs_law_and_each_loads_own(seed):
    equations = NodalEquations.of(random_network(seed))
    flow, nodes = PowerFlow.solve(equations), equations.nodes
    v = np.append(flow.x[: len(nodes)], 0)
    leaving = np.append(dense_admittance(equations) @ v[:-1], 0)
    leaving[:3] += (v[:3] - HIGH_V * BALANCED) / 0.5j
    for one in equations.network.all(Load).values():
        for leg in one.legs:
            a, b = (nodes.get((one.bus, conductor), -1) for conductor in leg)
            v_pu = abs(v[a] - v[b]) / one.rated_v
            p, q = (sum(s * v_pu**e for s, e in t) for t in (one.response.p_terms, one.response.q_terms))
            leaving[[a, b]] += np.conj(
                complex(p * one.power_va.real, q * one.power_va.imag) / (v[a] - v[b])
            ) * np.array([1, -1])
    assert np.abs(leaving[:-1]).max() < 1e-4


def test_no_thread_holds_factors_that_another_made():
    """SciPy would never free them."""
    flow = PowerFlow.solve(NodalEquations.of(random_network(0)))
    own, driving = flow.jacobian, np.ones(2 * len(flow.x))
    with ThreadPoolExecutor(1) as other:
        is_shared, answer = other.submit(
            lambda: (flow.jacobian is own, flow.jacobian.solve(driving))
        ).result()
    assert not is_shared
    assert flow.jacobian is own
    assert not any(isinstance(value, SuperLU) for value in vars(flow).values())
    np.testing.assert_array_equal(answer, own.solve(driving))


@pytest.mark.parametrize("seed", range(3))
def test_the_linearisation_is_the_finite_difference(seed):
    rng, equations = np.random.default_rng(seed), NodalEquations.of(random_network(seed))
    flow = PowerFlow.solve(equations)
    more_va = 20 * rng.standard_normal(2 * len(flow.power_va)).view(complex)
    more_v = np.zeros(len(flow.emf_v), complex)
    more_v[equations.source_branches] = 0.1 * rng.standard_normal(6).view(complex)
    up, down = (
        PowerFlow.solve(equations, flow.power_va + k * more_va, flow.emf_v + k * more_v, tolerance=1e-12)
        for k in (1, -1)
    )
    driving = flow.per_power @ more_va.view(float) + np.append(np.zeros(equations.node_count), more_v).view(
        float
    )
    for row in (
        equations.voltage_row("low", 1),
        equations.voltage_row("5", 3),
        equations.current_row(1, "0", 2),
    ):
        assert_allclose(
            (flow.response(as_real(row)) @ driving).view(complex), row @ (up.x - down.x) / 2, rtol=1e-5
        )


def test_a_load_behind_a_line_has_the_quadratics_voltage_until_it_has_none():
    z, s = 4 + 8j, 8e5 + 3e5j
    feeder = source("a", conductors=ONE), replace(line("a", "b", conductors=ONE), z_ohm=np.array([[z]]))
    half = HIGH_V**2 / 2 - (z * s.conjugate()).real
    found = volts(solved(*feeder, load("b", s, ((1, 0),))), "b")
    assert_allclose(np.abs(found) ** 2, half + np.sqrt(half**2 - abs(z * s) ** 2), rtol=1e-8)
    with pytest.raises(NoSolutionError):
        solved(*feeder, load("b", 10 * s, ((1, 0),), lowest_pu=0, collapse_pu=0))


def test_parallel_lines_share_the_current_inversely_to_their_impedances():
    first, second, demand = 0.3 + 0.6j, 1 + 0.5j, load("b", 5e5)
    flow = solved(source("a"), line("a", "b", first), line("b", "a", second), demand)
    assert_allclose(amperes(flow, 1, "a") / amperes(flow, 2, "a"), second / first)
    as_one = solved(source("a"), line("a", "b", 1 / (1 / first + 1 / second)), demand)
    assert_allclose(volts(flow, "b"), volts(as_one, "b"))


def test_a_loop_through_an_ideal_regulator_carries_the_step_over_its_impedance():
    tie = line("b", "a", conductors=ONE)
    flow = solved(source("a", conductors=ONE), regulator("a", "b", 1, 1.05, 0j), tie)
    circulating = 0.05 * HIGH_V / tie.z_ohm.item()
    assert_allclose(amperes(flow, 2, "b"), circulating, rtol=1e-8)
    assert_allclose(amperes(flow, 1, "a"), 1.05 * circulating, rtol=1e-8)


def test_a_loop_of_ideal_switches_is_one_bus():
    feeder = source("s"), line("s", "a")
    flow = solved(*feeder, switch("a", "b"), switch("b", "c"), switch("c", "a"), load("c", 5e5))
    merged = solved(*feeder, load("a", 5e5))
    for bus in "abc":
        assert_allclose(volts(flow, bus), volts(merged, "a"), rtol=1e-9)
    # Each switch has the same tiny impedance, so the direct way takes two thirds.
    assert_allclose(amperes(flow, 4, "a"), 2 / 3 * amperes(merged, 1, "s"), rtol=1e-3)
    assert_allclose(amperes(flow, 2, "a") + amperes(flow, 4, "a"), amperes(merged, 1, "s"), rtol=1e-6)


def test_a_line_that_is_open_at_one_end_stays_charged():
    z, b = 2 + 5j, 4e-3j
    cable = replace(line("a", "b", z, charging_s=b), opened=frozenset((1, c) for c in (1, 2, 3)))
    flow = solved(source("a"), cable, load("b", 1e5))
    assert_allclose(amperes(flow, 1, "a"), HIGH_V * BALANCED * (b / 2 + 1 / (z + 2 / b)), rtol=1e-6)
    assert np.abs([*volts(flow, "b"), *amperes(flow, 1, "b")]).max() < 1e-6


def test_an_island_without_a_source_is_dead_and_changes_nothing():
    live = source("s"), line("s", "a"), load("a", 3e5)
    island = (
        switch("a", "b", closed=False),
        line("b", "c"),
        capacitor("c"),
        load("c", 2e5, DELTA),
        line("x", "y"),
    )
    flow = solved(*live, *island)
    assert_allclose(volts(flow, "a"), volts(solved(*live), "a"))
    assert np.abs([volts(flow, bus) for bus in "bcxy"]).max() < 1e-6
    equations = flow.equations
    assert {bus for (bus, _), node in equations.nodes.items() if equations.supplied[node]} == {"s", "a"}


def test_a_blown_fuse_takes_the_supply_from_one_phase():
    fuse = replace(switch("s", "a"), opened=frozenset({(0, 2)}))
    equations = NodalEquations.of(Network.of([source("s"), fuse, line("a", "b")]))
    dead = {node for node, k in equations.nodes.items() if not equations.supplied[k]}
    assert dead == {("a", 2), ("b", 2)}


@pytest.mark.parametrize("closed", [False, True])
def test_switching_the_equations_is_switching_the_element(closed):
    def network(state):
        return Network.of([switch("1", "6", state), *random_network(0).elements])

    equations = NodalEquations.of(network(not closed))
    switched = PowerFlow.solve(equations.switched(np.array([*equations.placements[0].contacts]), closed))
    rebuilt = PowerFlow.solve(NodalEquations.of(network(closed)))
    assert_allclose(volts(switched, "6"), volts(rebuilt, "6"), rtol=1e-8)
    assert np.abs(volts(switched, "6") - volts(PowerFlow.solve(equations), "6")).max() > 1
