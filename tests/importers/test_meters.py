"""The meters file, and what `inspect` says of it and of the model."""

import json
import re
from unittest import mock

import pytest
import structlog.testing
from typer.testing import CliRunner

from streamid._cli.app import app
from streamid._cli.playback import load_setup
from streamid._core.errors import InputError
from streamid._io.importers.meters_file import read_meters
from streamid._io.importers.reference_file import read_reference
from streamid._io.text.read_options import ReadOptions
from streamid._measurement.records import Meter
from streamid._network.equivalents import as_three_phase
from streamid._service.configuration import grid_records
from streamid._service.configuration.config import load_config
from tests.importers.flows import SMALL, written

METERS = "device,bus,element\nPMU 1,head,line.l1\n007,farm,\n"


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    return written(tmp_path_factory.mktemp("model"), SMALL)


@pytest.fixture(scope="module")
def network(master):
    return read_reference(master)


def read(folder, network, content):
    return read_meters(written(folder, content, "meters.csv"), network, ReadOptions())


def inspect(*words):
    return CliRunner().invoke(app, ["inspect", *map(str, words)])


@pytest.mark.parametrize(
    "content",
    [
        METERS,
        METERS.replace("head,line.l1", " HEAD , L1").replace("farm,", "Farm"),
        ("Meters of feeder 7\r\n\r\n" + METERS.replace(",", ";").replace("device", "Device")).encode(
            "utf-16"
        ),
        "element\tnote\tbus\tmeter\nLine.L1\tnew\thead\tPMU 1\n\t\tfarm\t007\n",
    ],
)
def test_spellings(tmp_path, network, content):
    assert read(tmp_path, network, content) == (Meter("PMU 1", "head", 1), Meter("007", "farm"))


def test_every_problem_is_reported_at_once(tmp_path, network):
    rows = "a,mil,\nb,mill,line.l22\nc,head,l2\nA,head,\n,head,\nd,head,pump\n"
    with pytest.raises(InputError) as raised:
        read(tmp_path, network, "device,bus,element\n" + rows)
    assert [line.partition("meters.csv: ")[2] for line in str(raised.value).splitlines()] == [
        "line 2, column 'bus': the model has no bus 'mil'; did you mean mill?",
        "line 3, column 'element': the model has no element 'line.l22'; did you mean line.l2 or line.l1?",
        "line 4, column 'element': 'l2' is at mill and farm and does not touch bus head; "
        "at bus head are vsource.source, line.l1",
        "line 5, column 'device': 'A' is on line 2 too",
        "line 6, column 'device': the cell is empty",
        "line 7, column 'element': the model has no element 'pump'; at bus head are vsource.source, line.l1",
    ]


def test_a_mistyped_heading_does_not_turn_line_currents_into_injections(tmp_path, network):
    with pytest.raises(InputError, match="column 'elemnt' is not known; did you mean element"):
        read(tmp_path, network, METERS.replace("element", "elemnt"))


def test_inspect_summarises_a_model(tmp_path, master):
    meters = written(tmp_path, METERS, "meters.csv")
    model = json.loads(inspect("--reference", master, "--meters", meters, "--json").stdout)["model"]
    assert (model["buses"], model["elements"]) == (3, {"source": 1, "line": 2, "load": 1})
    assert (model["length_m"], model["load_w"], model["power_flow"]["lowest"]["bus"]) == (3000, 1e5, "farm")
    assert model["meters"][0] == {"device": "PMU 1", "bus": "head", "element": "line.l1"}
    assert "12.47 kV (3)" in inspect(master).stdout
    assert "give --reference" in str(inspect("--meters", meters).exception)


def test_inspect_checks_a_recordings_devices(tmp_path, master):
    terminals = ("PMU1_va", "MILL_va", "007_va", "007_vb")
    header = ",".join(f"{terminal}_{part}" for terminal in terminals for part in ("mag", "ang"))
    rows = "".join(f"{1767225600 + k},7200,0,7200,0,7200,0,7200,-120\n" for k in range(3))
    recording = written(tmp_path, f"time,{header}\n{rows}", "recording.csv")
    result = inspect(
        recording, "--reference", master, "--meters", written(tmp_path, METERS + "x,nowhere", "m.csv")
    )
    assert "Not in the recording  PMU 1, x" in result.stdout
    assert {line.rpartition(": ")[2] for line in str(result.exception).splitlines()} == {
        "the model has no bus 'nowhere'",
        "device PMU1 is neither in the list of meters nor a bus of the records; did you mean PMU 1?",
        "device 007 reads phase a, which bus farm lacks",
    }


def test_the_commands_and_the_service_warn_of_what_is_left_out(tmp_path, capsys):
    master, meters = (
        written(tmp_path, SMALL + "new isource.odd bus1=mill"),
        written(tmp_path, METERS, "m.csv"),
    )
    setup = load_setup("default", None, None, master, ReadOptions(), meters)
    assert (setup.settings.method, len(setup.reference.meters)) == ("records", 2)
    assert re.fullmatch(r"warning: .*master\.dss: left out, .*: isource\.odd\n", capsys.readouterr().err)
    config = written(tmp_path, '[grids.north]\nreference = "master.dss"\nmeters = "m.csv"', "streamid.toml")
    with structlog.testing.capture_logs() as logged, mock.patch.object(grid_records, "configure_logs"):
        records_of = grid_records.read_all_records(load_config(config))
    assert (records_of("north").meters, bool(records_of("south"))) == (setup.reference.meters, False)
    warned = [entry["note"] for entry in logged if entry["log_level"] == "warning"]
    assert warned == list(setup.reference.network.notes)


def test_a_line_list_on_three_phases(tmp_path):
    lines = read_reference(written(tmp_path, "from,to,r,x,state\n1,2,1,2,\n2,3,1,2,open\n", "lines.csv"))
    network = as_three_phase(lines)
    assert (network.equivalent, network.conductors["3"]) == (False, (1, 2, 3))
    assert network.elements[0].z_ohm.tolist() == [[1 + 2j, 0, 0], [0, 1 + 2j, 0], [0, 0, 1 + 2j]]
    assert [line.in_service for line in network.elements] == [True, False]
