"""Networks with windings, switches and capacitors: each tool's power flow must be the core's."""

from dataclasses import replace

import numpy as np
import pytest

from streamid._core.errors import InputError
from streamid._io.exporters.export_formats import Format
from streamid._io.exporters.exporter import export_network
from streamid._io.exporters.stand_ins import Heading
from streamid._network.elements import DELTA, WYE, Capacitor, Port, Transformer, Winding
from streamid._network.load_model import CONSTANT_CURRENT, CONSTANT_IMPEDANCE
from tests.export.test_power_flows import SOLVERS, by_opendss, worst_error
from tests.network.equipment import (
    HIGH_V,
    LOW_V,
    capacitor,
    line,
    load,
    rated,
    regulator,
    solved,
    source,
    switch,
    transformer,
)

ONE, TO_GROUND = (1,), ((1, 0),)
HEADING = Heading("A test", "grid", "feeder")
CENTRE_TAPPED = Transformer(
    "pole",
    (
        Winding("b", ((2, 0),), HIGH_V, (1.0,)),
        *(Winding("home", (coil,), LOW_V, (1.0,)) for coil in [(1, 0), (0, 2)]),
    ),
    5e4,
    0.006 + 0.014j + np.diag([0.012 + 0.007j, 0.013 + 0.006j]),
)
BALANCED_FEEDER = [
    source("s", 0.2 + 1j),
    line("s", "a", charging_s=1e-3j),
    line("s", "a", 1 + 1j, name="second"),
    *(regulator("a", "r", conductor, 1.05, 0.001 + 0.01j) for conductor in (1, 2, 3)),
    switch("r", "b"),
    switch("b", "s", closed=False),
    transformer("b", "low", magnetising_pu=0.002 - 0.01j),
    capacitor("b", delta=True),
    capacitor("a").switched(False),
    load("b", 3e5 + 1e5j, DELTA),
    load("low", 1e5 + 3e4j, phase_v=LOW_V),
]
EQUIVALENT_FEEDER = [
    source("s", conductors=ONE),
    line("s", "a", conductors=ONE, charging_s=1e-3j),
    switch("a", "b", conductors=ONE),
    line("b", "s", conductors=ONE).switched(False),
    transformer("b", "low", TO_GROUND, TO_GROUND, shift_deg=-150, tap=1.025, magnetising_pu=-0.01j),
    Capacitor("bank", Port("a", ONE), np.array([[2e-3j]])),
    load("low", 1e5 + 3e4j, TO_GROUND, LOW_V),
]


def written(folder, network, form):
    path = folder / {Format.MATPOWER: "feeder.m", Format.OPENDSS: "feeder.dss"}.get(form, "feeder")
    path.write_bytes(export_network(network, form, HEADING)[0])
    return path


@pytest.mark.parametrize("form", SOLVERS)
@pytest.mark.parametrize("elements", [BALANCED_FEEDER, EQUIVALENT_FEEDER])
def test_every_format_holds_a_balanced_feeder(tmp_path, form, elements):
    network, flow = rated(elements, ["low"], equivalent=elements is EQUIVALENT_FEEDER), solved(*elements)
    found = SOLVERS[form](written(tmp_path, network, form))
    assert worst_error(found, {bus: flow.voltage(bus, 1) for bus in network.bus_index}) < 1e-5


def test_opendss_holds_windings_open_conductors_and_the_loads_laws(tmp_path):
    elements = [
        *BALANCED_FEEDER[:3],
        *(regulator("a", "r", c, tap) for c, tap in enumerate([1.05, 1.0, 0.975], 1)),
        *BALANCED_FEEDER[6:],
        replace(line("a", "b", 8 + 9j), opened=frozenset({(1, 2)})),
        transformer("a", "delta", WYE, DELTA, grounding_s=-1e-6j),
        CENTRE_TAPPED,
        line("b", "c", conductors=(3, 1)),
        load("c", 1e5 + 5e4j, ((3, 1),), p_terms=CONSTANT_CURRENT, q_terms=CONSTANT_CURRENT),
        load("c", 2e5 + 5e4j, ((3, 0),), p_terms=((0.4, 2.0), (0.6, 0.0)), q_terms=CONSTANT_CURRENT),
        load("a", 2e5 + 5e4j, ((2, 0),), p_terms=((1.0, 0.8),), q_terms=((1.0, 3.0),)),
        load("home", 2e4 + 5e3j, TO_GROUND, LOW_V),
        load("home", 1e4, ((2, 0),), LOW_V),
        load("delta", 5e4, phase_v=LOW_V, p_terms=CONSTANT_IMPEDANCE, q_terms=CONSTANT_IMPEDANCE),
    ]
    flow = solved(*elements)
    found = by_opendss(written(tmp_path, rated(elements, ["low", "home", "delta"]), Format.OPENDSS))
    expected = {f"{bus}.{'abc'[c - 1]}": flow.voltage(bus, c) for bus, c in flow.equations.nodes}
    assert worst_error(found, expected) < 1e-5


@pytest.mark.parametrize(
    ("form", "element", "refusal"),
    [
        (Format.PANDAPOWER, CENTRE_TAPPED, "third winding: transformer 'pole'"),
        (Format.MATPOWER, replace(switch("a", "x"), opened=frozenset({(0, 1)})), "conductor: switch 'swax'"),
        (Format.OPENDSS, replace(line("a", "x"), has_impedance=False), "no impedance is known: line 'ax'"),
        (Format.OPENDSS, load("a", 1, p_terms=((0.5, 0.3), (0.5, 1.0))), "no load model.*: load 'loada'"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_by_name(form, element, refusal):
    with pytest.raises(InputError, match=refusal):
        export_network(rated([*BALANCED_FEEDER, element], ["low", "home"]), form, HEADING)


@pytest.mark.parametrize(
    ("form", "warning"),
    [(Format.PANDAPOWER, "load loada follows its voltage"), (Format.CSV, "leaves out switch swrb and swbs")],
)
def test_what_a_format_simplifies_is_named(form, warning):
    network = rated([*BALANCED_FEEDER, load("a", 1, p_terms=CONSTANT_CURRENT)], ["low"])
    assert warning in export_network(network, form, HEADING)[1][-1]
