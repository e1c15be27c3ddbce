"""OpenDSS's CIM export, against the circuit that it came from."""

import math
import re
import subprocess
import sys

import numpy as np
import pytest

from streamid._core.errors import InputError
from streamid._io.importers.cim import rdf_document
from streamid._io.importers.reference_file import read_reference
from tests.importers.flows import (
    EVERY_KIND,
    PUBLIC,
    SETTLE,
    SMALL,
    TOLERANCE_PU,
    by_name,
    solved,
    voltages,
    worst_pu,
    written,
)

EXPORT = """
import sys
sys.modules["pandas"] = None
import opendssdirect as dss
*commands, export = sys.stdin.read().splitlines()
dss.Text.Commands(commands)
for load in dss.Loads:
    load.Yearly("")
dss.Text.Command(export)
"""


def exported(master, path, edits=()):
    """In a process of its own and without load shapes, since dss_capi 0.14.5's exporter can crash."""
    commands = "\n".join([f'redirect "{master}"', *SETTLE, *edits, "solve", f'export cim100 file="{path}"'])
    subprocess.run([sys.executable, "-c", EXPORT], input=commands, text=True, check=True)
    return path


def content(path):
    """Without the identifiers, which each export draws anew."""
    return re.sub("[0-9A-F-]{36}", "", path.read_text())


def forget_what_is_not_exported(dss):
    """Sets these to what streamid assumes in their place."""
    edits = ["set loadmult=1", "batchedit load..* vminpu=0.6 vmaxpu=9 cvrwatts=1 cvrvars=2"]
    for load in dss.Loads:
        bus, end = dss.CktElement.BusNames()[0].split(".")[0], dss.CktElement.NodeOrder()[1]
        if load.IsDelta() and not end:
            # A "delta" load from one phase to ground is exported as one on all three.
            edits.append(f"edit load.{load.Name()} phases=3 conn=delta bus1={bus}")
        dss.Circuit.SetActiveBus(bus)
        factor = math.sqrt(3) if load.IsDelta() or load.Phases() > 1 else 2 if 0 < end < 4 else 1
        edits.append(f"edit load.{load.Name()} kv={factor * dss.Bus.kVBase()}")
    # OpenDSS solves a single-phase code of sequence values with Z1, and exports (2 Z1 + Z0) / 3.
    restated = {code.Name() for code in dss.LineCodes if code.Phases() == 1 and code.IsZ1Z0()}
    for name in restated:
        dss.LineCodes.Name(name)
        code = dss.LineCodes
        edits.append(
            f"edit linecode.{name} rmatrix={code.Rmatrix()} xmatrix={code.Xmatrix()} cmatrix={code.Cmatrix()}"
        )
    for line in dss.Lines:
        if line.LineCode() in restated and not line.IsSwitch():
            length = f"length={line.Length()} units={line.Units().name.replace('meter', 'm')}"
            edits.append(f"edit line.{line.Name()} linecode={line.LineCode()} {length}")
        if line.IsSwitch():
            edits.append(f"edit line.{line.Name()} r1=1e-5 r0=1e-5 x1=0 x0=0 c1=0 c0=0")
    dss.Text.Commands(edits)
    return edits


@pytest.mark.parametrize("master", PUBLIC)
def test_the_power_flow_is_that_of_opendss_but_for_what_the_export_loses(master, tmp_path):
    dss = solved(master)
    as_written, path = voltages(dss), exported(master, tmp_path / "first.xml")
    network = read_reference(path)
    forgotten = forget_what_is_not_exported(dss)
    as_exported = voltages(dss)
    assert content(exported(master, tmp_path / "second.xml", forgotten)) == content(path)
    print(f"as written {worst_pu(network, as_written):.2g}, as exported {worst_pu(network, as_exported):.2g}")
    assert worst_pu(network, as_exported) < TOLERANCE_PU
    assert len(network.notes) == 1


def test_every_kind_of_element(tmp_path):
    # The export has no place for fixed taps, a leading delta, load models 6 to 8 or a neutral.
    edits = (
        "edit transformer.sub taps=[1 1 1]\nedit load.m6 model=1 bus1=g.1\n"
        "edit load.m7 model=3\nedit load.m8 model=1\nedit pvsystem.pv bus1=g\nedit line.l2 linecode=seq\n"
        "new transformer.up buses=[ter hv] conns=[delta wye] kvs=[4.16 69] kvas=[900 900]\n"
        "new xfmrcode.pad conns=[delta wye] kvs=[12.47 .48] kvas=[300 300] xhl=4 %imag=1 %noloadloss=.3\n"
        "new transformer.pad xfmrcode=pad buses=[b pad]\nnew load.pad bus1=pad kv=.48 kw=200\ncalcv"
    )
    master = written(tmp_path, EVERY_KIND.read_text().replace("leadlag=lead", "") + edits)
    dss = solved(master)
    forgotten = forget_what_is_not_exported(dss)
    true_v = voltages(dss)
    network = read_reference(exported(master, tmp_path / "all.xml", forgotten))
    assert worst_pu(network, true_v) < TOLERANCE_PU
    found, original = by_name(network), by_name(read_reference(master))
    assert set(original) - set(found) == {"line.tie", "load.gone"}
    assert [(one.kind, one.in_service) for one in found.values()] == [
        (original[name].kind, original[name].in_service) for name in found
    ]
    assert found["transformer.reg"].tap_changer.step == 0.00625
    assert f"mRID>{found['line.l1'].identity}<" in (tmp_path / "all.xml").read_text()
    assert network.catalogue["seq"] * found["line.l1"].length_m == pytest.approx(original["line.l1"].z_ohm)
    assert network.buses[network.bus_index["a"]].position == (3, 4)


CABLE = (
    "runits=mi gmrunits=ft radunits=in gmrac=.0171 diam=.567 rac=.41 inslayer=.22 diains=1.06 diacable=1.29"
)


@pytest.mark.parametrize(
    "geometry",
    [
        "new wiredata.w gmrac=.0244 diam=.721 rac=.306 runits=mi radunits=in gmrunits=ft\n"
        "new linegeometry.g nconds=4 nphases=3 reduce=y units=ft\n"
        + "".join(
            f"~ cond={k + 1} wire=w x={x} h={h} units=ft\n"
            for k, (x, h) in enumerate([(-4, 28), (-1, 28), (3, 28), (0, 24)])
        ),
        f"new cndata.w {CABLE} k=13 gmrstrand=.00208 diastrand=.0641 rstrand=14.87\n"
        "new linegeometry.g nconds=3 nphases=3 units=ft\n"
        + "".join(f"~ cond={k + 1} cncable=w x={k / 2} h=-4 units=ft\n" for k in range(3)),
        f"new tsdata.w {CABLE} diashield=1.2 tapelayer=.005 tapelap=20\n"
        "new linegeometry.g nconds=3 nphases=3 units=ft\n"
        + "".join(f"~ cond={k + 1} tscable=w x={k / 2} h=-4 units=ft\n" for k in range(3)),
    ],
    ids=["overhead", "concentric neutral", "tape shield"],
)
def test_lines_that_are_given_by_their_wires(tmp_path, geometry):
    master = written(
        tmp_path,
        f"{SMALL}{geometry}edit line.l1 geometry=g length=1 units=km\nset voltagebases=[12.47]\ncalcv",
    )
    network = read_reference(exported(master, tmp_path / "wires.xml"))
    line, true = by_name(network)["line.l1"], by_name(read_reference(master))["line.l1"]
    # OpenDSS derives a wire's resistance from its DC value and the skin effect, and CIM gives the AC value.
    assert np.abs(line.z_ohm - true.z_ohm).max() < 0.01 * np.abs(true.z_ohm).max()
    assert line.charging_s == pytest.approx(true.charging_s, rel=1e-3, abs=1e-12)
    assert "from their wires, at 60 Hz" in network.notes[1]


@pytest.fixture(scope="module")
def small_xml(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cim")
    master = written(folder, SMALL + "set voltagebases=[12.47]\ncalcv")
    return exported(master, folder / "small.xml").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings_and_other_prefixes(tmp_path, small_xml, encoding):
    text = small_xml.replace(">mill<", ">mühle<").replace("cim:", "c:").replace("xmlns:cim", "xmlns:c")
    text = text.replace("utf-8", encoding.removesuffix("-sig")).replace("\n", "\r\n")
    network = read_reference(written(tmp_path, text.encode(encoding), "feeder.rdf"))
    assert [bus.name for bus in network.buses] == ["head", "mühle", "farm"]


def test_equipment_of_another_kind_is_named(tmp_path, small_xml):
    text = small_xml.replace("cim:EnergyConsumer ", "cim:AsynchronousMachine ")
    network = read_reference(
        written(tmp_path, text.replace("cim:EnergyConsumer>", "cim:AsynchronousMachine>"), "x.xml")
    )
    assert network.notes[-1] == "left out, since streamid has no model of AsynchronousMachine: farm"


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda xml: xml[:-500], r"line \d+, column \d+: not valid XML, or cut short"),
        (lambda xml: xml.replace("<rdf:RDF", '<!DOCTYPE r [<!ENTITY a "b">]><rdf:RDF'), "line 4: .* DOCTYPE"),
        (lambda xml: xml.replace("</rdf:RDF>", "<a>" * 100_000), r"line \d+: the XML is nested more than 8"),
        (lambda xml: xml.replace(">mill<", f">{'m' * 70_000}<"), r"line \d+: a value is longer"),
        (lambda xml: xml + " " * (1 << 20), "the file is larger than the limit of 1 MB"),
        (lambda xml: "<html></html>", "line 1: this XML is not CIM"),
        (
            lambda xml: xml.replace("ACLineSegment.x>", "ACLineSegment.y>"),
            r"line \d+: ACLineSegment 'l1': it has no x",
        ),
        (
            lambda xml: xml.replace("Consumer.p>1", "Consumer.p>x").replace("Phase.p>1", "Phase.p>x"),
            r".* its p 'x00000'",
        ),
        (
            lambda xml: xml.replace("ConductingEquipment rdf", "Other rdf"),
            ".* 'source': it needs 1 terminals",
        ),
    ],
)
def test_faults_name_the_place_and_the_cause(tmp_path, small_xml, monkeypatch, spoil, cause):
    monkeypatch.setattr(rdf_document, "MAX_BYTES", 1 << 20)
    with pytest.raises(InputError, match=rf"bad\.xml: {cause}"):
        read_reference(written(tmp_path, spoil(small_xml), "bad.xml"))
