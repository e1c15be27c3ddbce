"""Whole networks, against pandapower's own power flow."""

import json

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from streamid._io.importers.reference_file import read_reference
from streamid._network.elements import Capacitor, Load, Switch
from streamid._network.sequences import BALANCED
from tests.importers.flows import TOLERANCE_PU, by_name, worst_pu, written

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def read_net(folder, net):
    return read_reference(written(folder, pp.to_json(net), "net.json"))


def balanced_voltages(net, network):
    pp.runpp(net, calculate_voltage_angles=True, init="dc", numba=False)
    phasors = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    return {
        (bus.name, k + 1): v_pu * bus.nominal_v * BALANCED[k]
        for bus, v_pu in zip(network.buses, phasors.loc[net.bus.index], strict=True)
        for k in range(3)
        if not np.isnan(v_pu)
    }


def every_kind():
    net = pp.create_empty_network(f_hz=60, sn_mva=5)
    hv, mv, third, a, b, c, lv, other, off = (
        pp.create_bus(net, kv, name=name, geodata=(k, 2))
        for k, (name, kv) in enumerate(
            zip(
                ["hv", "mv", "third", "a", "b", "c", "lv", "other", "off"],
                [110, 20, 10, 20, 20, 20, 0.4, 21, 20],
                strict=True,
            )
        )
    )
    net.bus.loc[off, "in_service"] = False
    pp.create_ext_grid(net, hv, 1.02, 12)
    pp.create_transformer3w_from_parameters(
        net, hv, mv, third, 110, 21, 10.5, 40, 30, 15, 12, 8, 10, 0.3, 0.3, 0.4, 30, 0.4, 0, 150,
        tap_side="mv", tap_step_percent=1.5, tap_step_degree=0, tap_pos=-2, tap_neutral=0,
        tap_min=-9, tap_max=9, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_line(net, mv, a, 3, "NA2XS2Y 1x185 RM/25 12/20 kV", name="cable", parallel=2)
    pp.create_line_from_parameters(
        net, a, b, 2, 0.4, 0.3, 200, 1, g_us_per_km=3, r0_ohm_per_km=1, x0_ohm_per_km=1.2, c0_nf_per_km=90
    )
    pp.create_switch(
        net, b, pp.create_line(net, mv, b, 9, "NA2XS2Y 1x95 RM/25 12/20 kV"), "l", closed=False, name="tie"
    )
    pp.create_line(net, a, off, 9, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, b, c, "b", name="coupler", z_ohm=0.2)
    pp.create_switch(net, a, c, "b", closed=False)
    pp.create_transformer(net, c, lv, "0.63 MVA 20/0.4 kV", tap_pos=1, name="service", parallel=2)
    pp.create_switch(net, lv, pp.create_transformer(net, c, lv, "0.25 MVA 20/0.4 kV"), "t", closed=False)
    pp.create_impedance(net, a, other, 0.02, 0.05, 10, gf_pu=0.001, bf_pu=0.01, gt_pu=0.002, bt_pu=0.02)
    pp.create_impedance(net, a, b, 0.2, 0.5, 10)
    pp.create_load(
        net, lv, 0.5, 0.2, const_z_p_percent=30, const_i_p_percent=20, const_i_q_percent=60, scaling=0.9
    )
    pp.create_load(net, third, 5, 2, type="delta")
    pp.create_load(net, a, 9, 9, in_service=False)
    pp.create_sgen(net, b, 1, 0.1, name="roof")
    pp.create_storage(net, a, 0.3, 1)
    pp.create_motor(net, c, 0.4, 0.85, efficiency_percent=92, loading_percent=80)
    pp.create_asymmetric_load(net, a, 0.1, 0.1, 0.1, 0.02, 0.02, 0.02)
    pp.create_asymmetric_sgen(net, b, 0.2, 0.2, 0.2)
    pp.create_shunt(net, a, -0.3, 0.001, vn_kv=21, step=2, max_step=2, name="bank")
    pp.create_ward(net, c, 0.1, 0.05, 0.2, 0.1)
    pp.create_xward(net, b, 0.1, 0.05, 0.2, 0.1, 3, 30, 1.0)
    pp.create_gen(net, other, 2, 1.03, name="hydro")
    return net


def changed(table, **values):
    net = every_kind()
    for column, value in values.items():
        net[table][column] = value
    return net


NETS = {
    "every kind": every_kind,
    "tap at the star": lambda: changed("trafo3w", tap_at_star_point=True, loss_side="mv"),
    "phase shifter": lambda: changed("trafo", tap_changer_type="Ideal", tap_side="lv"),
    "skewed tap": lambda: changed("trafo", tap_step_degree=60.0, leakage_reactance_ratio_hv=0.8),
    **{group: lambda group=group: changed("trafo", vector_group=group) for group in ("Yzn", "YNd", "Yyn")},
    "oberrhein": pp.networks.mv_oberrhein,
    "oberrhein with substations": lambda: pp.networks.mv_oberrhein("generation", include_substations=True),
    "cigre hv": pp.networks.create_cigre_network_hv,
    "cigre mv": lambda: pp.networks.create_cigre_network_mv("all"),
    "cigre lv": pp.networks.create_cigre_network_lv,
}


@pytest.mark.parametrize("name", NETS)
def test_the_power_flow_is_that_of_pandapower(tmp_path, name):
    net = NETS[name]()
    network = read_net(tmp_path, net)
    worst = worst_pu(network, balanced_voltages(net, network))
    print(f"{worst:.2g}", network.notes)
    assert worst < TOLERANCE_PU
    assert all(note.startswith("these generators keep") for note in network.notes)


def test_unbalanced_load_behind_a_delta(tmp_path):
    net = pp.create_empty_network()
    mv, lv, end = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, mv, s_sc_max_mva=1e9, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"vk0_percent": 4, "vkr0_percent": 1, "mag0_percent": 1e7, "mag0_rx": 0, "si0_hv_partial": 0.5}
    pp.create_transformer_from_parameters(
        net, mv, lv, 0.4, 20, 0.4, 1, 4, 0, 0, 150, vector_group="Dyn", **zero
    )
    pp.create_line_from_parameters(
        net, lv, end, 0.2, 0.2, 0.08, 0, 1, r0_ohm_per_km=0.8, x0_ohm_per_km=0.3, c0_nf_per_km=0
    )
    pp.create_asymmetric_load(net, end, 0.03, 0.01, 0, 0.01)
    network = read_net(tmp_path, net)
    pp.runpp_3ph(net, numba=False)
    result = net.res_bus_3ph
    true_v = {
        (bus.name, k + 1): bus.nominal_v
        * result[f"vm_{p}_pu"][b]
        * np.exp(1j * np.radians(result[f"va_{p}_degree"][b]))
        for b, bus in enumerate(network.buses)
        for k, p in enumerate("abc")
    }
    assert worst_pu(network, true_v) < TOLERANCE_PU


def test_names_identities_and_states(tmp_path):
    network = read_net(tmp_path, every_kind())
    found = by_name(network)
    assert [type(found[name]) for name in ("coupler", "bank", "hydro")] == [Switch, Capacitor, Load]
    assert (found["cable"].identity, found["service"].identity) == ("line 0", "trafo 0")
    assert (found["cable"].has_zero_sequence, found["line.1"].has_zero_sequence) == (False, True)
    assert (found["line.2"].switch, found["line.2"].opened) == ("tie", {(1, 1), (1, 2), (1, 3)})
    assert network.catalogue[found["cable"].code] * found["cable"].length_m == pytest.approx(
        2 * found["cable"].z_ohm
    )
    assert [winding.shift_deg for winding in found["service"].windings] == [0, 0]
    assert (found["trafo3w.0"].tap_changer.winding, found["service"].tap_changer) == (1, None)
    assert network.buses[3].position == (3, 2)


def test_what_is_not_understood_is_named_and_the_rest_is_read(tmp_path):
    net = changed("trafo", vk_percent=[6, None])
    net.line.loc[3, "r_ohm_per_km"] = None
    pp.create_dcline(net, 1, 3, 1, 1, 0, 1, 1)
    network = read_net(tmp_path, net)
    assert network.notes[:3] == (
        "these lines have no impedance: line.3",
        "left out of table 'trafo': index 1, column 'vk_percent': 'None' is not a number",
        "these tables are not read: dcline",
    )
    assert "service" in by_name(network)


def test_modules_that_a_file_names_are_never_imported(tmp_path, monkeypatch):
    (tmp_path / "plugin.py").write_text("raise AssertionError('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(every_kind()))
    document["_object"]["controller"] = {"_module": "plugin", "_class": "Thing", "_object": "{}"}
    assert "cable" in by_name(read_reference(written(tmp_path, json.dumps(document), "net.json")))
