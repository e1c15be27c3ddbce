"""Each format is loaded by its own tool, whose power flow must give the measured voltages."""

import csv
import json
import re
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import streamid_sim as sim

import streamid
from streamid._core.frames import Terminal
from streamid._core.messages import Model
from streamid._io.exporters.export_formats import Format
from streamid._io.exporters.exporter import export_model
from streamid._io.importers.reference_file import read_reference
from streamid._network.elements import Line

NAMES = ["007", "7", "Süd", "süd", "=1+1", "it's", "a.b c", "x\nredirect y !", "1-2", 'a;"b"%']
RADIAL = sim.random_feeder(8, 1, three_phase=True, lateral_share=0)


def exact(feeder, **changes):
    """The model that perfect meters would give of one instant."""
    scenario = sim.Scenario(feeder, 0.1, noise=0)
    truth, recording = sim.true_model(scenario), sim.simulate(scenario, seed=1)
    v, i = recording.v[0], recording.i[0]
    lines = {"lines": [], "transformers": []}
    for line in truth["lines"]:
        ratio = line.get("ratio", 1) * line.get("tap", 1)
        entry = line | {"r_std_ohm": None, "x_std_ohm": None, "ratio": None if ratio == 1 else ratio}
        if "phase_matrix" in line:
            entry["phase_matrix"] |= {"r_std_ohm": [], "x_std_ohm": []}
        lines["transformers" if "ratio" in line else "lines"].append(entry)
    points = zip(recording.terminals, v / v[0] * abs(v[0]), v * i.conj(), strict=True)
    return Model.model_validate(
        {"grid": "g", "id": "1", "method": "exact", "time": 0, "status": "ready", "source": truth["source"]}
        | {"terminals": truth["terminals"], **lines}
        | {"shunts": [shunt | {"g_std_s": 0, "b_std_s": 0} for shunt in truth["shunts"]]}
        | {
            "operating_point": [
                {
                    "terminal": t,
                    "v_mag": abs(z),
                    "v_ang": np.angle(z, deg=True),
                    "p_w": s.real,
                    "q_var": s.imag,
                }
                for t, z, s in points
            ]
        }
        | changes
    )


def measured(model):
    return {p.terminal: p.v_mag * np.exp(1j * np.radians(p.v_ang)) for p in model.operating_point}


def solved_by_pandapower(net, names):
    pytest.importorskip("pandapower").runpp(net, calculate_voltage_angles=True, numba=False)
    result = net.res_bus.loc[net.bus.index]
    volts = result.vm_pu * net.bus.vn_kv * 1e3 / np.sqrt(3) * np.exp(1j * np.radians(result.va_degree))
    return dict(zip(names, volts, strict=True))


def by_pandapower(path):
    net = pytest.importorskip("pandapower").from_json(str(path))
    return solved_by_pandapower(net, net.bus.name)


def by_matpower(path):
    case = pytest.importorskip("matpowercaseframes").CaseFrames(str(path), update_index=False)
    tables = {name: getattr(case, name).to_numpy(float) for name in ("bus", "gen", "branch")}
    net = pytest.importorskip("pandapower.converter.pypower").from_ppc(tables | {"baseMVA": case.baseMVA})
    return solved_by_pandapower(net, case.bus_name)


def by_opendss(path):
    dss = pytest.importorskip("opendssdirect").dss
    dss.Text.Command(f'Redirect "{path}"')
    assert dss.Solution.Converged()
    renamed = {
        new.lower(): json.loads(old) for new, old in re.findall(r"! Bus (\S+) is (.*)", path.read_text())
    }
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    nodes = (node.split(".") for node in dss.Circuit.AllNodeNames())
    phased = {(renamed.get(bus, bus), "abc"[int(k) - 1]): z for (bus, k), z in zip(nodes, volts, strict=True)}
    found = {}
    for (bus, phase), z in phased.items():
        found[f"{bus}.{phase}"] = z
        # The bus alone stands for its positive sequence.
        found[bus] = found.get(bus, 0) + z * np.exp(2j * np.pi * "abc".index(phase) / 3) / 3
    return found


SOLVERS = {Format.PANDAPOWER: by_pandapower, Format.MATPOWER: by_matpower, Format.OPENDSS: by_opendss}


@pytest.fixture
def exported(tmp_path):
    def exported(model, form, **options):
        path = tmp_path / {Format.MATPOWER: "feeder.m", Format.OPENDSS: "feeder.dss"}.get(form, "feeder")
        content, warnings = export_model(model, form, path.stem, **options)
        path.write_bytes(content)
        return path, warnings

    return exported


def worst_error(found, expected):
    return max(abs(found[terminal] / volts - 1) for terminal, volts in expected.items())


def equipped():
    feeder = sim.load_feeder("ieee33").toggled(("18", "33")).with_line(("2", "19"), tap=1.02)
    return feeder.with_shunts(sim.Shunt.capacitor("30", 2e5, 7309)).with_transformer("5", "lv", volts=230)


@cache
def identified(name):
    recording = sim.simulate(sim.Scenario(sim.load_feeder(name), 300, rate_hz=10, noise=2e-6), seed=1)
    frames = streamid.Frames.of(recording.time_s, recording.terminals, recording.v, recording.i)
    engine = streamid.Engine(settings=streamid.Settings(refresh_s=600))
    model = [m for m in engine.push(frames) + engine.flush() if isinstance(m, Model)][-1]
    means = (recording.v / recording.v[:, :1] * np.abs(recording.v[:, :1])).mean(axis=0)
    return model, dict(zip(recording.terminals, means, strict=True))


@pytest.mark.parametrize("form", SOLVERS)
def test_a_meshed_feeder_with_a_regulator_a_capacitor_and_a_transformer(exported, form):
    model = exact(equipped())
    path, warnings = exported(model, form)
    assert (worst_error(SOLVERS[form](path), measured(model)) < 1e-6, warnings) == (True, [])


@pytest.mark.parametrize(
    ("name", "form"), [*(("ieee33", form) for form in SOLVERS), ("ieee13", Format.OPENDSS)]
)
def test_an_identified_model_gives_the_mean_of_the_measured_voltages(exported, name, form):
    model, means = identified(name)
    # The voltages drop by 9 % and more, so this is a hundredth of what the lines do.
    assert worst_error(SOLVERS[form](exported(model, form)[0]), means) < 1e-3


@pytest.mark.parametrize(
    "feeder",
    [
        sim.load_feeder("ieee13").with_line(("632", "633"), tap=1.03),
        RADIAL.with_transformer(RADIAL.lines[2].end, "lv", volts=230),
    ],
)
def test_opendss_keeps_the_phases(exported, feeder):
    model = exact(feeder)
    assert worst_error(by_opendss(exported(model, Format.OPENDSS)[0]), measured(model)) < 1e-6


@pytest.mark.parametrize("shift_deg", [0, 30, -30, 150, -150, 120])
@pytest.mark.parametrize("volts", [230, 20_000])
def test_opendss_has_the_transformer_s_shift(exported, shift_deg, volts):
    feeder = sim.load_feeder("cigre10")
    bus = feeder.lines[3].end
    model = exact(feeder.with_transformer(bus, "lv", volts=volts).with_line((bus, "lv"), shift_deg=shift_deg))
    assert worst_error(by_opendss(exported(model, Format.OPENDSS)[0]), measured(model)) < 1e-6


@pytest.mark.parametrize("form", [Format.PANDAPOWER, Format.MATPOWER])
def test_balanced_formats_give_the_mean_of_the_phases(exported, form):
    model = exact(RADIAL)
    path, warnings = exported(model, form)
    found, phases = SOLVERS[form](path), {}
    for point in model.operating_point:
        phases.setdefault(Terminal.parse(point.terminal).bus, []).append(point.v_mag)
    assert {bus: abs(volts) for bus, volts in found.items()} == pytest.approx(
        {bus: np.mean(own) for bus, own in phases.items()}, rel=1e-3
    )
    assert "phases are merged" in warnings[0]


def test_a_device_with_wrong_phase_labels_is_put_on_its_real_phases(exported):
    model, real = exact(sim.load_feeder("ieee13")), {"a": "b", "b": "c", "c": "a"}
    labels = {f"675.{phase}": f"675.{label}" for label, phase in real.items()}
    points = [
        p.model_dump() | {"terminal": labels.get(p.terminal, p.terminal)} for p in model.operating_point
    ]
    wrong = exact(
        sim.load_feeder("ieee13"), operating_point=points, phase_labels=[{"bus": "675", "mapping": real}]
    )
    assert worst_error(by_opendss(exported(wrong, Format.OPENDSS)[0]), measured(model)) < 1e-6


def chain(names, **changes):
    """One ohm from each bus to the next, and 10 A to the last."""
    lines = [
        {"from": a, "to": b, "r_ohm": 0.8, "x_ohm": 0.6, "r_std_ohm": None, "x_std_ohm": None, "name": b}
        for a, b in pairwise(names)
    ]
    volts = {name: 7000 - 10 * k * (0.8 + 0.6j) for k, name in enumerate(names)}
    power = {names[0]: 70_000, names[-1]: -10 * volts[names[-1]]}
    points = [
        {"terminal": name, "v_mag": abs(volts[name]), "v_ang": 0, "p_w": s.real, "q_var": s.imag}
        for name, s in power.items()
    ]
    fields = {
        "grid": names[-3],
        "id": "1",
        "method": "exact",
        "time": 0,
        "status": "ready",
        "source": names[0],
    }
    fields |= {"terminals": list(power), "hidden": names[1:-1], "lines": lines, "operating_point": points}
    return Model.model_validate(fields | changes), volts


@pytest.mark.parametrize("form", [Format.PANDAPOWER, Format.OPENDSS])
@pytest.mark.parametrize("names", [NAMES, ["007", "7", "1e3"]])
def test_names_stay_text_and_junctions_need_no_meter(exported, form, names):
    model, volts = chain(names)
    assert worst_error(SOLVERS[form](exported(model, form)[0]), volts) < 1e-6


def test_in_matpower_names_stand_only_in_quotes(exported):
    path, _ = exported(chain(NAMES)[0], Format.MATPOWER)
    before, _, cell = path.read_text("utf-8").partition("mpc.bus_name = {\n")
    quoted = [re.fullmatch(r"\t'((?:[^']|'')*)';", line)[1] for line in cell.splitlines()[:-1]]
    assert {name.replace("''", "'") for name in quoted} == {name.replace("\n", " ") for name in NAMES}
    assert all(re.match(r"%|\t[-0-9]|mpc\.|function |];|$", line) for line in before.splitlines())


def test_the_line_list_is_text_to_a_spreadsheet_and_comes_back_as_records(exported):
    names = [name for name in NAMES if "\n" not in name]
    path, _ = exported(chain(names)[0], Format.CSV)
    with path.open(encoding="utf-8-sig", newline="") as file:
        cells = [row["from"] for row in csv.DictReader(file)]
    assert cells == ["'007", "7", "Süd", "süd", "'=1+1", "it's", "a.b c", "'1-2"]
    records = [(*line.buses, line.name, line.z_ohm[0, 0]) for line in read_reference(path).all(Line).values()]
    assert records == [(a, b, b, 0.8 + 0.6j) for a, b in pairwise(names)]


def test_the_pandapower_file_comes_back_as_records(exported):
    path, _ = exported(chain(["007", "7", "Süd"])[0], Format.PANDAPOWER)
    assert [(line.buses, line.z_ohm[0, 0]) for line in read_reference(path).all(Line).values()] == [
        (("007", "7"), 0.8 + 0.6j),
        (("7", "Süd"), 0.8 + 0.6j),
    ]


def test_the_rated_voltage_changes_no_volt(exported):
    model, volts = chain(["1", "2", "3"])
    path, _ = exported(model, Format.MATPOWER, nominal_kv=12.47)
    assert ("\t12.47\t" in path.read_text(), worst_error(by_matpower(path), volts) < 1e-6) == (True, True)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"status": "learning", "reason": "Too little data."}, "still learning.*Too little data"),
        ({"operating_point": []}, "has no loads"),
        ({"terminals": ["1", "3", "dead"]}, "no line joins to the source: 'dead'"),
        ({"unloaded": ["3"]}, "supplies 210.0 kW and the metered loads take 0.0 kW"),
    ],
)
def test_what_a_user_must_know_is_said(exported, changes, warning):
    _, (said,) = exported(chain(["1", "2", "3"], **changes)[0], Format.OPENDSS, nominal_kv=12)
    assert re.search(warning, said)
