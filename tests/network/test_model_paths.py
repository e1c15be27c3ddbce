"""From a network to a model message, and back."""

from dataclasses import replace

import numpy as np
import pytest
import streamid_sim as sim
from numpy.testing import assert_allclose

from streamid._core.frames import Terminal
from streamid._core.messages import MeterPlace, Model, Operating, SwitchState
from streamid._engine.reporting.network_parts import network_parts
from streamid._estimation.likelihood.equations import Equations
from streamid._estimation.likelihood.fitted_network import fitted_network
from streamid._estimation.likelihood.structure import Edge, Topology
from streamid._estimation.regression.phase_layout import Layout
from streamid._io.exporters.solvable import solvable_network
from streamid._network.elements import WYE, Load
from streamid._network.estimated import Deviation, EstimatedNetwork
from streamid._network.network import Network
from streamid._network.nodal import NodalEquations
from streamid._network.power_flow import PowerFlow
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

FEEDER = Network.of(
    [
        source("s"),
        line("a", "s"),
        line("s", "a", 1 + 1j, name="second"),
        *(regulator("a", "r", c, tap) for c, tap in enumerate([1.05, 1.0, 0.975], 1)),
        switch("r", "b"),
        line("b", "c", conductors=(3, 1)),
        transformer("b", "low", WYE),
        switch("c", "s", closed=False, conductors=(1, 3)),
        capacitor("b"),
        load("c", 2e5 + 1e5j, ((3, 0),)),
        load("low", 5e4, phase_v=LOW_V),
    ]
)


def test_lines_point_away_from_the_source_and_units_of_a_bank_stand_apart():
    deviations = {1: Deviation(0.03, 0.12), 8: Deviation(0.001, 0.005)}
    parts = network_parts(EstimatedNetwork(FEEDER, deviations))
    found = [(one.name, one.from_, one.to, "".join(one.phase_matrix.phases)) for one in parts.lines]
    assert found == [("as", "s", "a", "abc"), ("second", "s", "a", "abc"), ("bc", "b", "c", "ac")]
    first, second, _ = parts.lines
    assert (first.r_ohm, first.x_ohm, first.r_std_ohm, first.x_std_ohm) == pytest.approx(
        (0.3, 0.6, 0.03, 0.12)
    )
    assert_allclose(first.phase_matrix.x_std_ohm, 0.2 * np.array(first.phase_matrix.x_ohm))
    assert second.r_std_ohm is None

    *bank, step_down = parts.transformers
    assert [one.phase_matrix.phases for one in bank] == [["a"], ["b"], ["c"]]
    assert [one.ratio for one in bank] == pytest.approx([1.05, 1, 0.975])
    base_ohm = LOW_V**2 / 2e5
    assert (step_down.x_ohm, step_down.x_std_ohm) == pytest.approx((0.05 * base_ohm, 0.005 * base_ohm))
    assert [(one.terminal, one.b_s) for one in parts.shunts] == [
        (f"b.{p}", pytest.approx(2e-3)) for p in "abc"
    ]


def test_a_transformer_fed_from_its_second_winding_is_referred_to_its_first():
    (found,) = network_parts(EstimatedNetwork(Network.of([transformer("a", "b")]), source="b")).transformers
    assert (found.from_, found.ratio, found.shift_deg) == (
        "b",
        pytest.approx(HIGH_V / LOW_V),
        pytest.approx(-30),
    )
    assert found.x_ohm == pytest.approx(0.05 * HIGH_V**2 / 2e5)


def test_the_configuration_follows_the_conductors_in_service_and_nothing_else():
    def configuration(changed):
        return network_parts(EstimatedNetwork(FEEDER.with_elements(changed))).configuration

    elements = FEEDER.elements
    assert configuration({1: line("s", "a", 2j), 3: elements[3].with_taps(1, (1.1,))}) == configuration({})
    changes = [{}, {2: elements[2].switched(False)}, {9: elements[9].switched(True)}]
    changes.append({6: replace(elements[6], opened=frozenset({(0, 2)}))})
    assert len(set(map(configuration, changes))) == len(changes)


def test_parts_are_used_again_unless_the_element_its_deviation_or_its_direction_changed():
    lines = [line(a, b) for a, b in ("12", "23", "34", "45")]

    def parts(lines, last_ohm, source, earlier=None):
        deviations = {k: Deviation(last_ohm if k == 3 else 0.1, 0.1) for k in range(4)}
        return network_parts(EstimatedNetwork(Network.of(lines), deviations, source=source), earlier)

    before, changed = parts(lines, 0.1, "1"), [*lines[:2], line("3", "4", 1j), lines[3]]
    after = parts(changed, 0.2, "2", before)
    assert [new is old for new, old in zip(after.lines, before.lines, strict=True)] == [
        False,
        True,
        False,
        False,
    ]
    assert after.lines == parts(changed, 0.2, "2").lines


def records_model(devices):
    """As the method `records` has the feeder. `devices` gives each one's bus, and its element's place."""
    flow, points = solved(*FEEDER.elements), []
    for device, (bus, element) in devices.items():
        v = volts(flow, bus)
        others = [
            k for k, one in enumerate(FEEDER.elements) if bus in one.buses and not isinstance(one, Load) and k
        ]
        i = sum(amperes(flow, k, bus) for k in ([element] if element else others))
        for conductor, z, s in zip(FEEDER.conductors[bus], v, v * i.conj(), strict=True):
            name = f"{device}.{FEEDER.phase_name(conductor)}"
            points.append(
                Operating(terminal=name, v_mag=abs(z), v_ang=np.angle(z, deg=True), p_w=s.real, q_var=s.imag)
            )
    switches = [
        SwitchState(name=name, from_=a, to=b, closed=closed, recorded_closed=closed, probability=1)
        for name, a, b, closed in [("main", "r", "b", True), ("tie", "c", "s", False)]
    ]
    return flow, Model(
        **{"grid": "g", "id": "1", "method": "records", "time": 0, "status": "ready", "source": "s"},
        **network_parts(EstimatedNetwork(FEEDER)).fields,
        terminals=[point.terminal for point in points],
        operating_point=points,
        switches=switches,
        meters=[
            MeterPlace(device=d, bus=bus, element=k and FEEDER.elements[k].name)
            for d, (bus, k) in devices.items()
        ],
    )


def test_a_model_of_the_records_comes_back_with_the_same_power_flow():
    # One device has the name of another bus, and one reads a line, whose power is no load.
    flow, model = records_model({"head": ("s", None), "b": ("c", None), "m": ("low", None), "pmu": ("b", 7)})
    network = solvable_network(model)
    again = PowerFlow.solve(NodalEquations.of(network))
    for bus in FEEDER.bus_index:
        assert_allclose(volts(again, bus), volts(flow, bus), rtol=1e-7)
    assert network.notes == ()


def test_a_source_without_a_meter_takes_its_voltage_from_the_nearest():
    flow, model = records_model({"pmu": ("a", 3), "m": ("low", None)})
    network = solvable_network(model)
    assert_allclose(np.abs(network.elements[0].emf_v), np.abs(volts(flow, "a")).max())
    assert "that at bus 'a'" in network.notes[0]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("three_phase", [False, True])
def test_a_searchs_candidate_has_the_admittance_of_the_network_that_it_stands_for(seed, three_phase):
    rng, feeder = np.random.default_rng(seed), sim.random_feeder(9, seed, loops=1, three_phase=three_phase)
    terminals = tuple(map(Terminal.parse, feeder.terminals))
    layout = Layout(terminals, np.array(["abc".index(terminal.phase or "a") for terminal in terminals]))
    edges = [Edge.line(layout, *map(layout.buses.index, one.ends)) for one in feeder.lines]
    level = np.where(layout.bus > 5, 0.1j * rng.uniform(0.95, 1.05, layout.size), 1)
    topology = Topology.of(layout, level, 0, [*edges, Edge.shunt(layout, 3)]).switched(
        0, edges[0].phases[:1], False
    )
    terms = rng.uniform(0.1, 1, 2 * topology.has_term.sum()).view(complex)
    equations = Equations(topology, np.append(np.ones(2 * layout.size), terms))

    nodal = NodalEquations.of(fitted_network(equations, np.ones(len(topology.elements))).network)
    nodes = np.array(
        [nodal.nodes[t.bus, phase + 1] for t, phase in zip(terminals, layout.phase, strict=True)]
    )
    assert_allclose(nodal.admittance_among(nodes), equations.admittance, rtol=1e-6, atol=1e-6)
