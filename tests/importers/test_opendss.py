"""Scripts as people write them, against OpenDSS's own solution."""

import ctypes
import math
import subprocess
import sys

import numpy as np
import pytest

from streamid._core.errors import InputError
from streamid._io.importers import model_limits
from streamid._io.importers.opendss import master_file
from streamid._io.importers.reference_file import read_reference
from streamid._network.elements import Capacitor, Line, Load, Shunt, Switch, TapChanger
from tests.importers.flows import (
    EVERY_KIND,
    PUBLIC,
    SMALL,
    TOLERANCE_PU,
    by_name,
    solved,
    voltages,
    worst_pu,
    written,
)

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="these guards are Linux's")


@pytest.mark.parametrize("master", [EVERY_KIND, *PUBLIC])
def test_the_power_flow_is_that_of_opendss(master):
    network = read_reference(master)
    assert worst_pu(network, voltages(solved(master))) < TOLERANCE_PU
    assert network.notes == ()
    for line in network.all(Line).values():
        if line.code in network.catalogue and line.length_m:
            assert np.allclose(network.catalogue[line.code] * line.length_m, line.z_ohm, rtol=1e-4), line.name


@pytest.mark.parametrize(
    "more",
    [
        "set loadmodel=admittance",
        "set year=4 %growth=10",
        "open line.l1 1 2\nedit load.farm enabled=no",
        "edit vsource.source pu=0.9\nnew generator.g bus1=mill kw=900\nnew load.i bus1=mill kw=900 model=5",
        "new generator.g bus1=mill kw=500 model=3 vpu=1.001 maxkvar=400 minkvar=-400",
        "new capacitor.s bus1=mill bus2=far kvar=90000\nnew load.far bus1=far kw=500",
        "new capacitor.c bus1=mill kvar=900\n"
        "new capcontrol.c capacitor=c element=line.l1 type=voltage ptratio=60 on=100 off=110",
        "new capacitor.c bus1=mill numsteps=2 kvar=[300 600] states=[1 0]",
        "new transformer.up buses=[mill hv] conns=[delta wye] kvs=[12.47 69] kvas=[900 900]\n"
        "new load.hv bus1=hv.1 phases=1 kv=40 kw=90",
        "new autotrans.a buses=[mill low] conns=[series wye] kvs=[12.47 4.16] kvas=[900 900] xhx=5\n"
        "new load.low bus1=low kv=4.16 kw=400",
        "new vsource.second bus1=mill basekv=12.47 angle=-1 mvasc3=50 mvasc1=50",
    ],
)
def test_other_equipment_and_settings(tmp_path, more):
    master = written(tmp_path, f"{SMALL}{more}\n")
    assert worst_pu(read_reference(master), voltages(solved(master))) < TOLERANCE_PU


def test_kinds_states_and_descriptions():
    network = read_reference(EVERY_KIND)
    found, buses = by_name(network), {bus.name: bus for bus in network.buses}
    kinds = {"line.sw": Switch, "reactor.series": Line, "reactor.shunt": Shunt, "capacitor.off": Capacitor}
    assert {name: type(found[name]) for name in kinds} == kinds
    assert {name for name, one in found.items() if not one.in_service} == {
        *("line.tie", "line.op", "capacitor.off", "load.gone")
    }
    assert found["line.op"].opened == {(1, 1), (1, 2), (1, 3)}
    assert found["line.tie"].z_ohm == pytest.approx(1e-3 * (1 + 1j) * np.eye(3))
    assert found["capacitor.off"].y_s == pytest.approx(600e3j / 12470**2 * np.eye(3))
    assert (found["line.l3"].switch, found["line.sw"].switch) == ("fuse.f3", "recloser.rec")
    assert found["transformer.reg"].tap_changer == TapChanger(1, pytest.approx(0.00625), 0.9, 1.1)
    assert found["transformer.sub"].tap_changer is None
    assert found["load.home"].power_va.real == pytest.approx(0.9 * 50e3 * 0.4 * 0.95)
    assert (type(found["pvsystem.pv"]), round(3 * found["pvsystem.pv"].power_va.real)) == (Load, -70_000)
    for name, code, length_m in (
        ("l1", "seq", 1500),
        ("l2", "pole", 1609.344),
        ("l3", "two", 0.4 * 1609.344),
    ):
        line = found[f"line.{name}"]
        assert (line.code, line.length_m) == (code, pytest.approx(length_m))
        assert network.catalogue[code] * length_m == pytest.approx(line.z_ohm)
    assert (buses["a"].position, buses["b"].position) == ((3, 4), None)
    assert [buses[bus].nominal_v for bus in "asf"] == pytest.approx([7200, 120, 277], rel=1e-3)


def test_voltages_are_rated_without_bases_and_what_is_left_out_is_named(tmp_path):
    more = "new transformer.t buses=[mill lv] conns=[wye delta] kvs=[12.47 .4]\nnew isource.odd bus1=mill\n"
    network = read_reference(written(tmp_path, SMALL + more, "Master.txt"))
    assert [math.sqrt(3) * bus.nominal_v for bus in network.buses] == pytest.approx([12470] * 3 + [400])
    assert network.notes == ("left out, since streamid has no model of them: isource.odd",)


def test_equipment_that_nothing_feeds_is_named(tmp_path):
    network = read_reference(
        written(tmp_path, SMALL + "new load.c bus1=farm.3 phases=1\nnew load.x bus1=mil")
    )
    assert network.notes == (
        "no line or transformer joins these buses to a source: mil",
        "these loads are on a phase that no line or transformer brings to their bus: load.c",
    )


def test_controls_that_hunt_leave_the_scripts_state_with_a_note(tmp_path):
    more = (
        "new transformer.r buses=[mill out] kvs=[12.47 12.47] taps=[1 1.0125]\n"
        "new regcontrol.r transformer=r winding=2 vreg=123.4 band=0.01 ptratio=60\n"
        "new capacitor.c bus1=mill kvar=9000\n"
        "new capcontrol.c capacitor=c element=line.l1 terminal=2 type=voltage ptratio=60 on=120.1 off=120.2\n"
    )
    network = read_reference(written(tmp_path, SMALL + more))
    assert "its controls do not settle" in network.notes[0]
    assert by_name(network)["transformer.r"].windings[1].taps == (1.0125,) * 3
    assert by_name(network)["capacitor.c"].in_service
    assert read_reference(written(tmp_path, SMALL + more + "solve")).notes == network.notes


def test_a_project_from_windows(tmp_path):
    head, first, *rest = SMALL.splitlines()
    written(tmp_path, f"{first}\r\nRedirect ..\\REST\r\n".encode("utf-16"), "Sub Folder/Lines.DSS")
    written(tmp_path, "\n".join(rest) + "\nnew load.Süd bus1=mill", "rest.dss")
    written(tmp_path, "", "empty.dss")
    written(tmp_path, "\ufeffMILL, 5, 6\r\n", "Sub Folder/xy.csv")
    written(tmp_path, "1\n2\n", "Shape.csv")
    script = (
        f"{head} ! Größe\r\n/* redirect none\r\nnew line.no */\r\nvar @lines=(sub folder\\lines.dss)\r\n"
        'REDIR @lines\r\nredirect "C:\\Users\\me\\feeder\\Empty.dss" // blank\r\n'
        "new loadshape.s npts=2 mult=(file=shape.CSV)\r\ncalcv\r\n"
        'set datapath="SUB FOLDER"\r\nBusCoords XY.csv\r\n'
    )
    network = read_reference(written(tmp_path, script.encode("cp1252")))
    assert list(by_name(network)) == ["vsource.source", "line.l1", "line.l2", "load.farm", "load.süd"]
    assert network.buses[1].position == (5, 6)
    assert len(network.notes) == 1
    assert "empty.dss is read in place of C:" in network.notes[0]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("new line.x bus1=mill bus2=x lenght=3", r'line 5: OpenDSS: .*"lenght"'),
        ("redirect inner.dss", r".*inner\.dss, line 2: OpenDSS: .*nocode"),
        ("redirect gone.dss", "line 5: there is no file 'gone.dss'"),
        ("redirect master.dss", "line 5: master.dss redirects to itself"),
        ("clear", "the script defines no circuit"),
    ],
)
def test_errors_name_the_file_and_line(tmp_path, line, cause):
    written(tmp_path, "\nnew line.x bus1=mill bus2=x linecode=nocode", "inner.dss")
    with pytest.raises(InputError, match=rf"master\.dss: {cause}"):
        read_reference(written(tmp_path, SMALL + line))


def test_nothing_is_written_run_or_loaded(tmp_path):
    commands = (
        f"set datapath={tmp_path}\nsolve\nshow voltages\nexport voltages {tmp_path}/v.csv\n"
        f"save circuit dir={tmp_path}/c\n"
        f"doscmd touch {tmp_path}/ran\nnew generator.g bus1=mill usermodel=mine.dll\n"
        "new loadshape.s npts=1 mult=[1] action=dblsave\nsolve mode=yearly"
    )
    network = read_reference(written(tmp_path, SMALL + commands))
    assert [path.name for path in tmp_path.iterdir()] == ["master.dss"]
    assert network.notes == (
        "line 10: doscmd is not run",
        "line 11: a user-written model is not loaded",
        "line 13: only snapshots are solved, so this study is not run",
    )


@on_linux
def test_the_kernel_holds_where_a_command_gets_through(tmp_path):
    if ctypes.CDLL(None).syscall(444, None, 0, 1) < 1:
        pytest.skip("this kernel has no Landlock")
    assert master_file.run_script(written(tmp_path, SMALL))["guards"] == ["landlock", "seccomp"]
    (tmp_path / "scratch").mkdir()
    attempts = """
import ctypes, os, pathlib, socket
from streamid._io.importers.opendss.confinement import confine
confine(pathlib.Path("scratch"), 60, 4 << 30)
open("scratch/allowed", "w")
for attempt in (
    lambda: open("beside", "w"), lambda: open("master.dss", "a"), lambda: os.remove("master.dss"),
    socket.socket, lambda: ctypes.CDLL("libresolv.so.2"), lambda: os.execv("/bin/true", ["true"]),
):
    try:
        attempt()
    except OSError:
        print("refused")
"""
    printed = subprocess.check_output([sys.executable, "-c", attempts], cwd=tmp_path, text=True)
    assert printed.split() == ["refused"] * 6


def test_the_environment_is_not_passed_on(tmp_path, monkeypatch):
    monkeypatch.setenv("DSS_BASE_FREQUENCY", "50")
    assert master_file.run_script(written(tmp_path, SMALL))["frequency_hz"] == 60


@on_linux
def test_limits_on_time_and_memory(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"(?i)memory"):
        read_reference(written(tmp_path, SMALL + "new loadshape.huge npts=2000000000 mult=[1]"))
    monkeypatch.setattr(master_file, "MAX_CPU_S", 1)
    with pytest.raises(InputError, match=r"line 5: .* longer than the limit of 1 s"):
        read_reference(
            written(tmp_path, SMALL + "solve tolerance=0 miniterations=2000000000 maxiter=2000000000")
        )


@on_linux
def test_a_read_only_container(tmp_path, monkeypatch):
    def none_is_writable():
        raise FileNotFoundError

    monkeypatch.setattr(master_file.tempfile, "gettempdir", none_is_writable)
    assert len(read_reference(written(tmp_path, SMALL)).buses) == 3


def test_a_model_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(model_limits, "MAX_BUSES", 2)
    with pytest.raises(InputError, match="past the limit of 2 buses"):
        read_reference(written(tmp_path, SMALL))
