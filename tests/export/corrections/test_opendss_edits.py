"""The script of edits, run by OpenDSS after the master file."""

import numpy as np
import pytest
from streamid_sim import circuits

from streamid._core.messages import PhaseLabels, Stray
from streamid._io.importers.reference_file import read_reference
from streamid._network.elements import Load
from tests.cli.test_commands import invoke
from tests.cli.test_files import refusal
from tests.export.corrections.built import after, exact_model, run
from tests.importers.flows import EVERY_KIND, SMALL, by_name, solved, voltages, written
from tests.records.estates import Estate
from tests.records.grids import Run

HAMLET = circuits.HAMLET.master


def worst_share(master, truth):
    ours, true = voltages(solved(master)), voltages(solved(truth))
    return max(abs(ours[node] - v) / abs(v) for node, v in true.items() if node[1] <= 3 and abs(v) > 50)


def mended(folder, master, *edits):
    truth = after(master, folder / "truth.dss", *edits)
    said = run("export", exact_model(master, truth), master, folder / "edits.dss")
    assert "warning" not in said
    return after(master, folder / "mended.dss", "redirect edits.dss"), truth


@pytest.mark.parametrize(
    "edits",
    [
        ["edit line.l1 length=2500", "edit line.l1b r1=.8 x1=.9", "edit reactor.series r=.3 x=2"],
        ["edit line.l2 length=2", "edit line.l3 length=1.4", "edit line.l4 rmatrix=[2]"],
        ["enable line.tie", "close line.op 2", "open line.sw 1"],
        ["close line.op 2", "open line.op 1 2", "edit load.m4 bus1=c.1", "edit load.m6 bus1=g.2.4"],
        ["edit load.h bus1=h.3", "edit line.l4 bus1=a.3 bus2=h.3"],
    ],
    ids=["sequences", "matrices", "switches", "single phases", "service line"],
)
def test_the_edits_give_the_grid_as_built(tmp_path, edits):
    master, truth = mended(tmp_path, EVERY_KIND, *edits)
    # The charging stays as recorded, which is the little that is left.
    assert worst_share(master, truth) < 3e-5
    records, ours, true = (by_name(read_reference(path)) for path in (EVERY_KIND, master, truth))
    for name in ("line.l1", "line.l1b", "line.l2", "line.l3", "line.l4", "reactor.series"):
        assert ours[name].z_ohm == pytest.approx(true[name].z_ohm, rel=1e-8)
        assert ours[name].charging_s == pytest.approx(records[name].charging_s, rel=1e-5, abs=1e-12)
        assert ours[name].length_m == pytest.approx(records[name].length_m)
    assert {k: (x.ports, x.in_service) for k, x in ours.items()} == {
        k: (x.ports, x.in_service) for k, x in true.items()
    }


def test_a_neutral_and_the_charging_at_50_hz_are_kept_under_any_name(tmp_path):
    master = written(
        tmp_path,
        """set defaultbasefrequency=50
        new circuit.four basekv=0.4 bus1=head
        new "line.main st" phases=4 bus1=head.1.2.3.0 bus2=end.1.2.3.4 length=0.3 units=km
        ~ rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .4] xmatrix=[.7|.6 .7|.6 .6 .7|.6 .6 .6 .7]
        ~ cmatrix=[300|0 300|0 0 300|0 0 0 300]
        new load.home phases=1 bus1=end.1.4 kv=0.23 kw=9 vminpu=0.7""",
    )
    thinner = 'edit "line.main st" rmatrix=[.5|.05 .5|.05 .05 .5|.05 .05 .05 .4]'
    ours, truth = mended(tmp_path, master, thinner, "edit load.home bus1=end.2.4")
    assert worst_share(ours, truth) < 1e-7
    before, now = (by_name(read_reference(path))["line.main st"] for path in (master, ours))
    assert now.charging_s == pytest.approx(before.charging_s, rel=1e-5, abs=1e-12)


def test_a_home_moves_with_its_solar_roof(tmp_path):
    master = circuits.random_low_voltage(tmp_path / "estate", 6, solar_share=1).master
    other = "abc"["abc".index(circuits.Plant(master).place("load.home2")[1]) - 1]
    plant = circuits.as_built(master, load_spread=0, load_phases={"home2": other})
    ours, truth = mended(tmp_path, master, *plant.edits)
    assert worst_share(ours, truth) < 1e-7 < 1e-3 < worst_share(master, truth)


def test_only_significant_corrections_are_commands_and_text_stays_comment(tmp_path):
    master, text = written(tmp_path, SMALL), "x\nclear\r\nnew load.more bus1=mill\u2028"
    edits = "edit line.l1 length=2", "edit line.l2 length=3", "open line.l2 1"
    model = exact_model(master, after(master, tmp_path / "truth.dss", *edits[:2]), grid=text, notes=[text])
    opened = exact_model(master, after(master, tmp_path / "open.dss", edits[2])).differences[0]
    doubted = {"name": "line.l2", "from": "mill", "to": "farm", "closed": False, "recorded_closed": True}
    model = model.model_validate(
        model.model_dump()
        | {
            "differences": [model.differences[0].model_copy(update={"summary": text}), opened],
            "switches": [doubted | {"probability": 0.6}],
            "strays": [Stray(device=text, bus="farm", summary=text)],
            "phase_labels": [
                PhaseLabels(bus="pmu", mapping={"a": "b", "b": "a"}),
                PhaseLabels(bus="mill", device="m9", mapping={"a": "b"}),
            ],
        }
    )
    said = run("export", model, master, tmp_path / "edits.dss")
    script = (tmp_path / "edits.dss").read_text()
    (command,) = (line for line in script.splitlines() if line and not line.startswith("! "))
    assert command.startswith("Edit line.l1 ")
    assert "R 0.058 -> 0.116 +/- 0.012 ohm" in script
    for words in ("Wrote 1 correction from", "fed from outside these records", "probability 0.6", "meter m9"):
        assert words in said


def test_what_cannot_be_corrected_is_refused(tmp_path):
    master, out = written(tmp_path, SMALL), tmp_path / "edits.dss"

    def refused(reference=master, out=out, **changes):
        model = written(tmp_path, exact_model(master, master, **changes).model_dump_json(), "model.json")
        return refusal("export", model, out, "--reference", reference)

    assert "still learning, so it has no corrections to give: Too few" in refused(
        status="learning", reason="Too few"
    )
    assert "--method records" in refused(method="ml")
    assert "line 'line.l1' from bus 'head' to 'mill' is not in the records" in refused(HAMLET)
    assert "is read by this command" in refused(out=master)
    assert "to your own CIM file" in refused(out=tmp_path / "grid.xml")
    assert not out.exists()


@pytest.fixture(scope="module")
def fitted():
    return Run.of(circuits.HAMLET, 300)


def unseen_error(plant, edits, regulators="abc"):
    """The RMS error of the voltages, as a share, under loads and with taps that the fit never saw."""
    rng = np.random.default_rng(0)
    loads = {name: kva * rng.uniform(0.3, 2) for name, kva in plant.loads_kva.items()}
    taps = {f"transformer.reg_{phase}": 3 for phase in regulators}
    ours, true = (one.power_flow(loads, taps) for one in (circuits.Plant(plant.master, *edits), plant))
    return np.sqrt(np.mean([abs(ours[node] / v - 1) ** 2 for node, v in true.items()]))


def test_a_fitted_model_predicts_other_loads_better_than_the_records(tmp_path, fitted):
    run("export", fitted.models[-1], HAMLET, tmp_path / "edits.dss")
    edits = [f'redirect "{tmp_path / "edits.dss"}"']
    assert unseen_error(fitted.plant, edits) < 0.7 * unseen_error(fitted.plant, [])


def test_the_whole_model_gets_the_records_charging_and_unmetered_loads(tmp_path, fitted):
    model, out = fitted.models[-1], tmp_path / "whole.dss"
    assert "as the records have them" in run("export", model, HAMLET, out, "--whole")
    dss, at_bus = solved(out), {meter.device: meter.bus for meter in model.meters}
    assert sum(load.kW() for load in dss.Loads) == pytest.approx(
        sum(circuits.Plant(HAMLET).loads_kva.values()).real
    )
    cable = by_name(read_reference(out))["line.line_l9"]
    assert cable.charging_s == pytest.approx(by_name(read_reference(HAMLET))["line.l9"].charging_s, rel=1e-5)
    volts = voltages(dss)
    for point in model.operating_point:
        device, _, phase = point.terminal.rpartition(".")
        assert abs(volts[at_bus[device], "abc".index(phase) + 1]) == pytest.approx(point.v_mag, rel=0.02)
    run("export", model, HAMLET, tmp_path / "whole.m")
    assert "mpc.branch" in (tmp_path / "whole.m").read_text()


def test_smart_meters_mend_an_estate_and_each_home_is_one_load(tmp_path):
    estate = Estate.of(tmp_path / "estate", seed=1)
    model, plant = estate.identified(estate.readings(days=7)), estate.plant
    run("export", model, plant.master, tmp_path / "edits.dss")
    edits = [f'redirect "{tmp_path / "edits.dss"}"']
    assert unseen_error(plant, edits, "") < 0.5 * unseen_error(plant, [], "")

    run("export", model, plant.master, tmp_path / "whole.dss", "--whole")
    loads = read_reference(tmp_path / "whole.dss").all(Load).values()
    places = sorted((load.bus, "abc"[load.legs[0][0] - 1]) for load in loads)
    assert places == sorted(plant.place(f"load.{name}") for name in plant.loads_kva)
    invoke("export", tmp_path / "model.json", tmp_path / "bare.dss")
    bare = read_reference(tmp_path / "bare.dss").all(Load).values()
    assert sorted((load.bus, "abc"[load.legs[0][0] - 1]) for load in bare) == places
