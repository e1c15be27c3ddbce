"""The shipped and generated circuits, how a plant differs from them, and bad input."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from streamid_sim import circuits as sim
from streamid_sim.circuits._solver.engine import Engine

RECORDS = sim.Plant(sim.HAMLET.master)


def assert_healthy(circuit, buses):
    dss = (engine := Engine(circuit.master)).dss
    assert dss.Circuit.NumBuses() == buses
    assert 0.94 < min(dss.Circuit.AllBusMagPu()) < max(dss.Circuit.AllBusMagPu()) < 1.06
    places = set()
    for bus in range(buses):
        dss.Circuit.SetActiveBusi(bus)
        assert dss.Bus.Coorddefined()
        places.add((dss.Bus.X(), dss.Bus.Y()))
    assert len(places) == buses
    simulation = sim.Simulation(sim.as_built(engine.master, seed=1), circuit.meters, 1)
    assert np.isfinite(simulation.record().i).all()
    assert not simulation.state_at(0).unsupplied


@pytest.mark.parametrize(("circuit", "buses"), [(sim.TOWN, 68), (sim.HAMLET, 13)])
def test_shipped_circuits_are_healthy(circuit, buses):
    assert_healthy(circuit, buses)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("buses", "secondaries"), [(15, False), (120, False), (45, True), (601, True)])
def test_generated_circuits_are_healthy(tmp_path, buses, secondaries, seed):
    assert_healthy(sim.random_circuit(tmp_path, buses, seed, secondaries=secondaries), buses)


@pytest.mark.parametrize("homes", [3, 55])
def test_low_voltage_circuits_are_healthy(tmp_path, homes):
    assert_healthy(sim.random_low_voltage(tmp_path, homes, solar_share=0.2), 3 + homes // 2 + homes)


def test_a_generated_circuit_has_the_equipment_asked_for_and_follows_its_seed(tmp_path):
    first, again, other = (
        sim.random_circuit(tmp_path / str(k), 200, seed, pmus=12, switches=8, ties=2)
        for k, seed in enumerate([1, 1, 2])
    )
    assert first.master.read_text() == again.master.read_text() != other.master.read_text()
    assert len(first.meters) == 12
    assert Counter(sim.Plant(first.master).switches.values()) == {True: 8, False: 2}


def test_every_device_of_the_town_can_be_operated():
    plant = sim.as_built(sim.TOWN.master, seed=1)
    states = plant.switches | plant.capacitors | dict.fromkeys(plant.fuses, True)
    schedule = [
        (sim.Open if closed else sim.Close)(k + 0.2, name, until_s=k + 0.6)
        for k, (name, closed) in enumerate(states.items())
    ]
    conditions = sim.Conditions(rate_hz=10).calm()
    simulation = sim.Simulation(plant, sim.TOWN.meters, len(states), schedule, conditions)
    simulation.record()
    assert len(states) == 21
    for k, (name, closed) in enumerate(states.items()):
        state = simulation.state_at(k + 0.4)
        assert state.open.keys() ^ simulation.state_at(k).open.keys() == {name}
        assert (state.unsupplied_kw > 0) == (closed and name.startswith("line."))


def test_lines_and_loads_are_off_by_what_was_asked():
    records = sim.Plant(sim.TOWN.master)
    plant = sim.as_built(sim.TOWN.master, seed=1, common_factor=1.2)
    ratios = [
        plant.impedance_ohm(x) / records.impedance_ohm(x) for x in records.lines if x.startswith("line.l")
    ]
    assert all(np.allclose(ratio, ratio[0, 0].real) for ratio in ratios)
    logs = np.log([ratio[0, 0].real for ratio in ratios])
    assert (logs.mean(), logs.std()) == pytest.approx((np.log(1.2), 0.15), abs=0.07)
    levels = [abs(plant.loads_kva[name] / kva) for name, kva in records.loads_kva.items()]
    assert np.log(levels).std() == pytest.approx(0.3, abs=0.1)
    assert plant.impedance_ohm("line.tie_lane") == pytest.approx(np.array([[3e-4 + 3e-4j]]))


def exactly(**errors):
    return sim.as_built(sim.HAMLET.master, length_spread=0, common_factor=1, load_spread=0, **errors)


def test_named_errors_of_the_records():
    plant = exactly(
        conductors={"line.l2": "oh3_70"}, load_phases={"d2a": "c"}, stale=["line.tie", "line.sw_end"]
    )
    assert plant.impedance_ohm("line.l2") / 1.2 == pytest.approx(RECORDS.impedance_ohm("line.l8") / 1.1)
    assert plant.place("load.d2a") == ("2", "c")
    assert plant.switches == {name: not closed for name, closed in RECORDS.switches.items()}
    assert exactly(stale=["capacitor.cap"]).capacitors == {"capacitor.cap": False}


def test_a_weaker_source_and_other_load_models():
    source_v = 1.02 * 69e3 / 3**0.5 * np.exp(1j * np.pi / 6)
    drops = [source_v - plant.power_flow()["grid.a"] for plant in (RECORDS, exactly(source_factor=3))]
    assert drops[1] / drops[0] == pytest.approx(3, rel=0.03)

    conditions = sim.Conditions().steady().with_ideal_meters()
    exponents = []
    for plant in (RECORDS, exactly(other_load_models=True)):
        read = sim.Simulation(
            plant, [sim.Meter("m", "12")], 1, [sim.TapChange(0.5, 0.02)], conditions
        ).record()
        watts, volts = (read.v * read.i.conj()).real[:, 0], np.abs(read.v[:, 0])
        exponents.append(np.log(watts[-1] / watts[0]) / np.log(volts[-1] / volts[0]))
    assert abs(exponents[0]) < 1e-3
    assert 0.3 < exponents[1] < 1.6


def test_a_disabled_line_or_idle_capacitor_is_open_and_can_close():
    plant = sim.Plant(sim.HAMLET.master, "close line.tie 1", "disable line.tie", "capacitor.cap.states=[0]")
    schedule = [sim.Close(1, "line.tie"), sim.Close(2, "capacitor.cap")]
    meters = [sim.Meter("tie", "10", "line.tie"), sim.Meter("cap", "6", "capacitor.cap")]
    simulation = sim.Simulation(plant, meters, 3, schedule, sim.Conditions().steady().with_ideal_meters())
    flowing = np.abs(simulation.record().i[[0, 50, 100]][:, [0, 3]]) > 0.1
    assert flowing.tolist() == [[False, False], [True, False], [True, True]]
    assert [len(state.open) for state in simulation.history] == [2, 1, 0]


def run(schedule=(), meters=sim.HAMLET.meters, plant=RECORDS, seconds=1):
    return sim.Simulation(plant, meters, seconds, schedule).record()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: run(plant=sim.Plant("absent.dss")), "absent.dss: no such file"),
        (lambda: run(plant=sim.Plant(sim.HAMLET.master, "new line.x lenth=1")), "hamlet.dss.*lenth"),
        (lambda: run([sim.Open(99, "line.nowhere")]), "no element 'line.nowhere'"),
        (lambda: run([sim.Open(0, "line.l12", "a")]), "has the phases b, not a"),
        (lambda: run([sim.Open(0, "load.d12")]), "only lines and capacitors"),
        (lambda: run([sim.LoadDropout(0, "nobody")]), "no load 'nobody'"),
        (lambda: run([sim.SilentDevice(99, "pmu9")]), "no PMU 'pmu9'"),
        (lambda: run(meters=[sim.Meter("m", "99")]), "no bus '99'"),
        (lambda: run(meters=[sim.Meter("m", "1", "line.l8")]), "line.l8 is not at bus 1"),
        (lambda: run(meters=[sim.Meter("m", "1")] * 2), "same name"),
        (lambda: run(meters=[]), "no PMU"),
        (lambda: run(seconds=float("nan")), "cannot last"),
        (lambda: sim.Conditions(noise=-1), "noise cannot be -1"),
        (lambda: exactly(load_phases={"d12": "a"}), "which its bus 12 lacks"),
        (lambda: sim.random_circuit("unused", 30_001), "15 to 30000 buses"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(sim.SimulationError, match=message):
        attempt()


def test_the_other_simulators_do_not_load_opendss():
    code = "import sys, streamid_sim; sys.exit('opendssdirect' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_example_in_the_manual_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/simulators.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", page.partition("## OpenDSS circuits")[2], re.DOTALL)), {}
    )
    assert {"town.parquet", "meters.csv", "homes.parquet"} <= {path.name for path in tmp_path.iterdir()}
