import json

import pandapower as pp
import pandapower.networks
import pytest

from streamid._core.errors import InputError
from streamid._io.importers.reference_file import read_reference
from streamid._network.equivalents import equivalent_line

LIST = "from,to,r_ohm,x_ohm,name,switch,state\n1,2,0.5,0.25,Mill lane,,closed\n2,Süd,,,,S 1,open\n"
LINES = (
    equivalent_line(("1", "2"), 0.5 + 0.25j, name="Mill lane"),
    equivalent_line(("2", "Süd"), None, False, None, "S 1"),
)


def read(tmp_path, content, name="lines.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_reference(tmp_path / name)


def read_net(tmp_path, net):
    pp.to_json(net, str(tmp_path / "net.json"))
    return read_reference(tmp_path / "net.json")


@pytest.mark.parametrize(
    "content",
    [
        LIST,
        LIST.replace(",", ";").replace(".", ",").encode("utf-16"),
        "Lines of feeder 7\n\n" + LIST.replace("from,to", " From Bus ,TO").replace("open", "OPEN"),
        LIST.replace("closed", "TRUE").replace("open", "0").replace("state", "closed"),
        LIST.replace("r_ohm,x_ohm", "R [mΩ],X (Ohm)").replace("0.5", "500"),
        LIST.replace("1,2,", "1.0,2.0,"),
        LIST.replace(",,closed", ""),
    ],
)
def test_a_line_list(tmp_path, content):
    assert read(tmp_path, content) == LINES


def test_only_the_ends_are_needed_and_they_stay_as_typed(tmp_path):
    assert read(tmp_path, "from,to\n007,1.0\n1.1,NA\n") == (
        equivalent_line(("007", "1.0")),
        equivalent_line(("1.1", "NA")),
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LIST.replace("to,", "end,"), "line 1: there is no column 'to'"),
        (LIST.replace("_ohm", "_ohm_per_km"), "line 1: column 'r_ohm_per_km' cannot be used"),
        (LIST.replace("r_ohm", "r (pu)"), "line 1: column 'r .pu.' must be in ohms"),
        (LIST.replace("0.25", ""), "line 2, column 'x_ohm': give both"),
        (LIST.replace("0.5", "-0.5"), "line 2, column 'r_ohm': a resistance cannot be negative"),
        (LIST.replace("open", "ajar"), "line 3, column 'state': 'ajar' is not closed"),
        (LIST.replace("1,2,", "2,2,"), "line 2, column 'to': the line joins bus '2' to itself"),
        (LIST.encode("cp1252"), "line 3, column 'to': the encoding .* --encoding"),
        ('from,to,r,x\n1,2,"1,250",1\n', "line 2, column 'r': .* --decimal"),
        pytest.param(
            "from,to\n" + "1,2\n" * 100_001, "the file is past the limit of 100,000 rows", id="long"
        ),
        ('{"bus": 1,\n}', r"line \d, column \d+: not valid JSON"),
        ('{"type": "model"}', "this JSON is not a pandapower network"),
        ('{"bus": [], "line": []}', "table 'bus' is not laid out"),
        pytest.param('{"a":' * 100_000, "the JSON is nested too deeply", id="deep"),
    ],
)
def test_faults_name_the_file_the_place_and_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"lines\.csv: {cause}"):
        read(tmp_path, content)


def test_pandapower_names_lengths_parallel_lines_and_switches(tmp_path):
    net = pp.create_empty_network()
    for index, name in ((4, "Süd"), (9, None), (2, "C"), (7, "D")):
        pp.create_bus(net, 20, name=name, index=index, in_service=name != "D")
    pp.create_line_from_parameters(net, 4, 9, 3, 0.5, 0.25, 0, 1, name="L1", parallel=2, index=5)
    pp.create_line_from_parameters(net, 9, 2, 2, 0.5, 0.25, 0, 1, index=2)
    pp.create_line_from_parameters(net, 2, 4, 1, 0.5, 0.25, 0, 1, in_service=False, index=9)
    pp.create_line_from_parameters(net, 2, 7, 1, 0.5, 0.25, 0, 1, index=1)
    pp.create_switch(net, 4, 5, "l", name="S1")
    pp.create_switch(net, 9, 2, "l", name="S2")
    pp.create_switch(net, 2, 2, "l", closed=False, name="S3")
    pp.create_switch(net, 4, 9, "b", closed=False, name="coupler")
    assert set(read_net(tmp_path, net)) == {
        equivalent_line(("Süd", "9"), 0.75 + 0.375j, True, "L1", "S1"),
        equivalent_line(("9", "C"), 1 + 0.5j, False, None, "S3"),
        equivalent_line(("C", "Süd"), 0.5 + 0.25j, False),
        equivalent_line(("C", "D"), 0.5 + 0.25j, False),
    }


def test_pandapower_ieee_33(tmp_path):
    lines = read_net(tmp_path, pp.networks.case33bw())
    assert (len(lines), sum(line.closed for line in lines)) == (37, 32)
    assert lines[0].ends == ("0", "1")
    assert lines[0].z_ohm == pytest.approx(0.0922 + 0.047j)


def test_modules_that_a_pandapower_file_names_are_never_imported(tmp_path, monkeypatch):
    (tmp_path / "plugin.py").write_text("raise AssertionError('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    net = pp.create_empty_network()
    pp.create_line_from_parameters(net, *pp.create_buses(net, 2, 20), 1, 0.5, 0.25, 0, 1)
    document = json.loads(pp.to_json(net))
    document["_object"]["controller"] = {"_module": "plugin", "_class": "Thing", "_object": "{}"}
    assert read(tmp_path, json.dumps(document), "net.json") == (equivalent_line(("0", "1"), 0.5 + 0.25j),)
