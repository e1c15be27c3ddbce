import json

import pytest
from streamid_sim import circuits
from typer.testing import CliRunner

from streamid._cli.app import app
from streamid._core.errors import StreamidError

HAMLET = circuits.HAMLET.master
IN_SERIES = """new circuit.c basekv=12.47 bus1=0
new line.a bus1=0 bus2=1 length=2 units=km r1=0.3 x1=0.4 r0=0.9 x0=1.2
new line.b bus1=1 bus2=2 length=2 units=km r1=0.3 x1=0.4 r0=0.9 x0=1.2
new line.first bus1=2 bus2=3 switch=yes
new line.second bus1=3 bus2=4 switch=yes
new line.idle bus1=1 bus2=5 switch=yes
{loads}
set voltagebases=[12.47]
calcvoltagebases
"""
LOADS = "\n".join(f"new load.h{k} bus1={bus} kv=12.47 kw=50" for k, bus in enumerate("12" + "4" * 20))


def plan(*words):
    return CliRunner().invoke(app, ["plan", "--draws", "1", *map(str, words)], catch_exceptions=False)


def test_the_written_meters_give_the_same_forecast(tmp_path):
    out = tmp_path / "meters.csv"
    placed = json.loads(plan("--reference", HAMLET, "--add", 3, "--out", out, "--json").stdout)
    again = json.loads(plan("--reference", HAMLET, "--meters", out, "--json").stdout)
    assert [site["device"] for site in placed["added"]] == ["new1", "new2", "new3"]
    assert again == placed | {"added": []}
    text = plan("--reference", HAMLET, "--meters", out, "--add", 1).stdout
    assert all(words in text for words in ("With 4 PMUs", "new4", "line.tie closes", "fuse.f11 opens on"))


def test_switches_in_series_are_confused_and_one_without_load_is_unseen(tmp_path):
    (master := tmp_path / "master.dss").write_text(IN_SERIES.format(loads=LOADS))
    (meters := tmp_path / "meters.csv").write_text("device,bus,element\nhead,0,line.a\nend,2,load.h1\n")
    report = json.loads(plan("--reference", master, "--meters", meters, "--json").stdout)
    first, second, idle = report["switches"]
    assert [one["verdict"] for one in (first, second, idle)] == ["detected", "detected", "unseen"]
    assert [[one["name"] for one in rival] for rival in first["confused_with"]] == [["line.second"]]
    (path,) = report["paths"]
    assert (path["r_ohm"], path["x_ohm"]) == pytest.approx((1.2, 1.6))
    # Two lines of 18 % and 8 % each, and 15 % and 6 % that they share.
    assert path["r_prior_std_ohm"] / 1.2 == pytest.approx(
        ((0.18**2 + 0.08**2) / 2 + 0.15**2 + 0.06**2) ** 0.5, rel=0.03
    )


def test_what_cannot_be_planned_says_why(tmp_path):
    (unloaded := tmp_path / "master.dss").write_text(IN_SERIES.format(loads=""))
    (lines := tmp_path / "lines.csv").write_text("from,to,r_ohm,x_ohm\n1,2,0.1,0.2\n2,3,0.1,0.2\n")
    one = circuits.write_meters(circuits.HAMLET.meters[:1], tmp_path / "one.csv")
    for words, cause in [
        (["--add", 2], "give --reference"),
        (["--reference", HAMLET], "--meters"),
        (["--reference", HAMLET, "--meters", one], "two buses or more"),
        (["--reference", HAMLET, "--meters", one, "--add", 1, "--out", one], "write to another file"),
        (["--reference", unloaded, "--add", 2], "master.dss: a plan needs the loads"),
        (["--reference", lines, "--add", 2], "lines.csv: a plan needs the source"),
    ]:
        with pytest.raises(StreamidError, match=cause):
            plan(*words)
    assert plan("--reference", HAMLET, "--add", 2, "--hours", "nan").exit_code == 2
