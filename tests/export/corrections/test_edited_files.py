"""The utility's pandapower and CIM files, with the corrections in them."""

import copy
import difflib
import re

import pandapower as pp
import pytest

from streamid._core.messages import PhaseLabels
from streamid._io.importers.reference_file import read_reference
from streamid._network.elements import Line
from tests.export.corrections.built import after, exact_model, run
from tests.importers.flows import EVERY_KIND, by_name, written
from tests.importers.test_cim import exported


def street():
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, 0.4, name=f"b{k}", index=10 * k) for k in range(5)]
    pp.create_ext_grid(net, 0, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0}
    for a, b, parallel in ((0, 1, 2), (1, 2, 1), (1, 3, 1), (2, 3, 1)):
        pp.create_line_from_parameters(
            net, buses[a], buses[b], 0.2, 0.2, 0.08, 0, 0.3, name=f"Süd {a}{b}", parallel=parallel, **zero
        )
    pp.create_switch(net, 20, 3, "l", closed=False, name="tie")
    pp.create_switch(net, 30, 40, "b", name="coupler")
    pp.create_asymmetric_load(net, 20, p_a_mw=0.01, q_a_mvar=0.002, name="home")
    pp.create_asymmetric_load(net, 30, p_b_mw=0.02, name="shop")
    net.line["owner"] = "district 7"
    return net


def saved(net, path):
    pp.to_json(net, str(path))
    return path


def test_pandapower_solves_the_changed_file_as_the_grid_as_built(tmp_path):
    records, built = street(), street()
    built.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km"]] = 0.32, 0.09, 1.1
    built.line.loc[2, "in_service"], built.switch.loc[0, "closed"] = False, True
    built.asymmetric_load.loc[0, ["p_a_mw", "q_a_mvar", "p_c_mw", "q_c_mvar"]] = 0, 0, 0.01, 0.002
    reference, out = saved(records, tmp_path / "records.json"), tmp_path / "out.json"
    moved = [PhaseLabels(bus="b2", load="home.a", mapping={"a": "c"})]
    model = exact_model(reference, saved(built, tmp_path / "built.json"), phase_labels=moved)
    assert "Wrote 4 corrections" in run("export", model, reference, out)

    ours = pp.from_json(str(out))
    assert "R 0.02 -> 0.032 +/- 0.012 ohm" in ours.line.streamid_correction[0]
    plain = copy.deepcopy(ours)
    for table in ("line", "asymmetric_load"):
        del plain[table]["streamid_correction"]
    assert pp.toolbox.nets_equal(plain, pp.from_json(str(tmp_path / "built.json")))
    for net in (ours, built, records):
        pp.runpp_3ph(net, numba=False)
    volts = [net.res_bus_3ph.filter(like="vm_").to_numpy() for net in (ours, built, records)]
    assert abs(volts[0] - volts[1]).max() < 1e-7 < 1e-2 < abs(volts[2] - volts[1]).max()


def test_pandapower_says_what_it_cannot_hold(tmp_path):
    reference = saved(street(), tmp_path / "records.json")
    built = street()
    built.switch.loc[1, "closed"] = False
    model = exact_model(reference, saved(built, tmp_path / "built.json"))
    run("export", model, reference, tmp_path / "out.json")
    assert not pp.from_json(str(tmp_path / "out.json")).switch.closed[1]
    blown = [one.model_copy(update={"closed": True, "open_phases": ["b"]}) for one in model.switches]
    said = run("export", model.model_copy(update={"switches": blown}), reference, tmp_path / "out.json")
    assert "cannot open single phases" in said
    assert pp.toolbox.nets_equal(pp.from_json(str(tmp_path / "out.json")), pp.from_json(str(reference)))


@pytest.fixture(scope="module")
def cim(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cim")
    shared = "new line.l5 bus1=a bus2=k linecode=seq length=1 units=km", "calcv"
    master = after(EVERY_KIND, folder / "master.dss", *shared)
    edits = ["edit line.l1 length=2500", "edit line.l1b r1=.8 x0=3", "edit line.l2 length=2"]
    edits += ["edit line.l3 length=1.4", "edit reactor.series r=.3 x=2", "close line.op 2", "open line.sw 2"]
    edits += ["edit load.h bus1=h.3", "edit line.l4 bus1=a.3 bus2=h.3"]
    reference, truth = exported(master, folder / "records.xml"), exported(master, folder / "built.xml", edits)
    return reference, truth, exact_model(reference, truth)


def in_the_older_style(text):
    text = text.replace('rdf:about="urn:uuid:', 'rdf:ID="_').replace('"urn:uuid:', '"#_')
    return text.replace("cim:", "c:").replace("xmlns:cim", "xmlns:c").encode()


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        in_the_older_style,
        lambda text: re.sub("(?i)utf-8", "UTF-16", text, count=1).replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["plain", "rdf:ID", "UTF-16"],
)
def test_the_cim_file_reads_as_the_grid_as_built(tmp_path, cim, save):
    reference, truth, model = cim
    reference, out = written(tmp_path, save(reference.read_text()), "records.xml"), tmp_path / "out.xml"
    assert "Wrote 8 corrections" in run("export", model, reference, out)
    records, ours, true = (by_name(read_reference(path)) for path in (reference, out, truth))
    for name, element in ours.items():
        assert (element.ports, element.opened) == (true[name].ports, true[name].opened)
        assert element.identity == records[name].identity
        if isinstance(element, Line):
            assert element.z_ohm == pytest.approx(true[name].z_ohm, rel=1e-6)
            assert element.charging_s == pytest.approx(records[name].charging_s)
    assert "+/- 0.012 ohm" in out.read_text()


def test_the_rest_of_the_cim_file_is_untouched(tmp_path, cim):
    reference, _, model = cim
    own = [one for one in model.differences if one.lines == ["line.l1b"]]
    run(
        "export",
        model.model_copy(update={"differences": own, "phase_labels": []}),
        reference,
        tmp_path / "o.xml",
    )
    changes = difflib.unified_diff(
        *(path.read_text().splitlines() for path in (reference, tmp_path / "o.xml"))
    )
    tags = {re.search(r"<cim:([\w.]+)", line)[1] for line in list(changes)[2:] if line[0] in "+-"}
    sequences = {f"ACLineSegment.{name}" for name in ("r", "x", "r0", "x0")}
    assert (
        {"ACLineSegment.r", "IdentifiedObject.description"}
        <= tags
        <= {*sequences, "IdentifiedObject.description"}
    )
