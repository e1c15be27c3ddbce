"""Simulated circuits against OpenDSS, driven directly."""

from dataclasses import replace

import numpy as np
import opendssdirect
import pytest
from streamid_sim import circuits as sim

IDEAL = sim.Conditions().with_ideal_meters()
STEADY = IDEAL.steady()
TOWN_SCHEDULE = [
    sim.Close(2, "line.tie_east"),
    sim.Open(4, "line.sw_hill"),
    sim.Open(6, "line.l61", "b", until_s=7),
    sim.Open(9, "capacitor.cap_north"),
    sim.VoltageSag(10, 0.6, "a", until_s=10.3),
    sim.LoadStep(11, "dmill", 100 + 280j, until_s=12),
    sim.LoadDropout(13, "d42"),
]


@pytest.fixture(scope="module")
def solver():
    context = opendssdirect.NewContext()
    context.Basic.AllowChangeDir(False)

    def loaded(plant, *commands):
        for command in [f'redirect "{plant.master}"', *plant.edits, "set tolerance=1e-9", *commands]:
            context.Text.Command(command)
        return context

    return loaded


def terminal(node):
    bus, number = node.lower().split(".")
    return f"{bus}.{'abc'[int(number) - 1]}"


def columns(recording, device):
    return [k for k, name in enumerate(recording.terminals) if name.startswith(f"{device}.")]


def test_a_steady_grid_reads_as_opendss_solves_it(solver):
    plant = sim.as_built(sim.TOWN.master, seed=3)
    recording = sim.Simulation(plant, sim.TOWN.meters, 0.1, conditions=STEADY).record()
    dss = solver(plant, "solve")
    for meter in sim.TOWN.meters:
        dss.Circuit.SetActiveElement(meter.element)
        v, i = (np.array(x).view(complex)[:3] for x in (dss.CktElement.Voltages(), dss.CktElement.Currents()))
        assert recording.v[-1, columns(recording, meter.device)] == pytest.approx(v, rel=1e-6)
        assert recording.i[-1, columns(recording, meter.device)] == pytest.approx(i, abs=1e-3)


def test_a_one_phase_sag_is_a_source_of_three_separate_phases(solver):
    plant = sim.Plant(sim.HAMLET.master, "edit vsource.source r1=1 x1=6 r0=1 x0=6")
    sag = sim.VoltageSag(0.1, 0.6, "b", jump_deg=-8)
    recording = sim.Simulation(plant, [sim.Meter("m", "8")], 0.2, [sag], STEADY).record()
    sources = [
        f"new vsource.p{k} phases=1 bus1=grid.{k} basekv={69 / 3**0.5} pu={1.02 * pu} angle={angle}"
        " r1=1 x1=6 r0=1 x0=6"
        for k, pu, angle in [(1, 1, 30), (2, 0.6, -98), (3, 1, 150)]
    ]
    dss = solver(plant, "solve", "set controlmode=off", "disable vsource.source", *sources, "solve")
    dss.Circuit.SetActiveBus("8")
    assert recording.v[-1] == pytest.approx(np.array(dss.Bus.Voltages()).view(complex), rel=1e-5)


def test_fast_frames_obey_the_network_equations_with_a_meter_at_every_load(solver):
    plant = sim.as_built(sim.TOWN.master, seed=1)
    meters = [sim.Meter(bus, bus) for bus in ("1", "12", "34")] + plant.load_meters()
    meters[0] = sim.Meter("1", "1", "line.l2")
    simulation = sim.Simulation(plant, meters, 60, TOWN_SCHEDULE, IDEAL, seed=1)
    recording = simulation.record()
    seconds = recording.time_s - IDEAL.start_s + 1e-4
    ends = [state.at_s for state in simulation.history[1:]] + [60]
    checked = 0
    for state, end in zip(simulation.history, ends, strict=True):
        if state.unsupplied:
            continue
        commands = [f"batchedit {kind}..* enabled=no" for kind in ("load", "pvsystem", "capacitor")]
        commands += [f"close {name} 1" for name in plant.switches]
        commands += [f"open {name} 1" for name in state.open if name.startswith("line.")]
        commands += [f"edit {name} wdg=2 tap={1 + 0.00625 * tap}" for name, tap in state.taps.items()]
        dss = solver(plant, *commands, "set controlmode=off", "solve")
        nodes = [terminal(node) for node in dss.Circuit.YNodeOrder()]
        y = np.array(dss.Circuit.SystemY()).view(complex).reshape(len(nodes), -1)
        at = np.array([nodes.index(name) for name in recording.terminals])
        beyond = [k for k, name in enumerate(nodes) if not name.startswith(("grid.", "1."))]
        part = recording[(state.at_s <= seconds) & (seconds < end)]
        v, injected = np.zeros((2, len(part), len(nodes)), complex)
        v[:, at[:3]], injected[:, at] = part.v[:, :3], part.i
        v[:, beyond] = np.linalg.solve(y[np.ix_(beyond, beyond)], (injected - v @ y.T)[:, beyond].T).T
        # The default noise is 5e-5.
        assert np.abs(v[:, at] / part.v - 1).max() < 1e-7
        checked += len(part)
    assert checked == 2950


@pytest.mark.parametrize("seed", [1, 2])
def test_fast_frames_stay_near_those_solved_one_by_one(seed):
    plant = sim.as_built(sim.TOWN.master, seed)
    fast, exact = (
        sim.Simulation(plant, sim.TOWN.meters, 20, TOWN_SCHEDULE, conditions, seed).record()
        for conditions in (IDEAL, replace(IDEAL, linear_within_pu=0))
    )
    v_error, i_error = (
        np.abs(fast.v - exact.v) / 7200,
        np.abs(fast.i - exact.i) / np.abs(exact.i[0, :3]).mean(),
    )
    assert 0 < np.sqrt(np.mean(v_error**2)) < 2.5e-5
    assert i_error.max() < 2e-3


@pytest.mark.parametrize("step_pu", [-0.04, 0.03])
def test_taps_move_as_under_the_timers_of_opendss(solver, step_pu):
    plant, conditions = sim.as_built(sim.HAMLET.master, seed=2), replace(STEADY, rate_hz=10)
    # The first excursion is too short to move a tap.
    schedule = [sim.TapChange(1, step_pu, until_s=20), sim.TapChange(25, step_pu)]
    simulation = sim.Simulation(plant, sim.HAMLET.meters, 90, schedule, conditions)
    simulation.record()
    dss = solver(plant, "solve", "set mode=duty stepsize=0.1 number=1", "set controlmode=time")
    moves, taps = [], [control.TapNumber() for control in dss.RegControls]
    for frame in range(900):
        dss.Vsources.PU(1.02 * (1 + step_pu * (10 <= frame < 200 or frame >= 250)))
        dss.Solution.Solve()
        before, taps = taps, [control.TapNumber() for control in dss.RegControls]
        moves += [(k, tap, frame / 10) for k, tap in enumerate(taps) if tap != before[k]]
    ours = [
        (k, tap, state.at_s)
        for before, state in zip(simulation.history, simulation.history[1:], strict=False)
        for k, (name, tap) in enumerate(state.taps.items())
        if tap != before.taps[name]
    ]
    assert len(moves) >= 9
    assert np.array(sorted(ours)) == pytest.approx(np.array(sorted(moves)), abs=0.9)


def test_an_outage_and_the_inrush_and_cold_load_after_it():
    plant, conditions = sim.Plant(sim.HAMLET.master), replace(STEADY, rate_hz=10)
    schedule = [sim.Open(10, "line.l12", until_s=610)]
    simulation = sim.Simulation(plant, [sim.Meter("m", "12")], 2500, schedule, conditions)
    recording = simulation.record()
    kva = -(recording.v * recording.i.conj())[:, 0] / 1000
    assert kva[99].real == pytest.approx(130, rel=1e-4)
    assert np.abs(recording.v[100:6100]).max() < 1
    assert (simulation.state_at(10).unsupplied, simulation.state_at(10).unsupplied_kw) == ({"12": "b"}, 130)
    assert simulation.state_at(9.9).unsupplied == simulation.state_at(610).unsupplied == {}
    assert kva[6100].imag > 3 * kva[99].imag
    extra = kva[[6150, 12150, 24150]] / kva[99] - 1
    assert 0.15 < extra[0].real < 0.6
    assert extra[1:] / extra[0] == pytest.approx(np.exp([-1, -3]), rel=0.01)


def test_a_solar_farm_trips_with_its_supply_and_waits_five_minutes():
    schedule, conditions = [sim.Open(5, "line.sw_hill", until_s=8)], replace(STEADY, rate_hz=1)
    meter = sim.Meter("farm", "16")
    recording = sim.Simulation(sim.Plant(sim.TOWN.master), [meter], 320, schedule, conditions).record()
    kw = (recording.v * recording.i.conj()).real.sum(axis=1) / 1000
    assert kw[[4, 6, 307, 308]] == pytest.approx([400, 0, 0, 400], abs=0.5)


def test_a_transfer_within_one_frame_cuts_nobody_off():
    schedule = [sim.Open(1, "line.sw_end"), sim.Close(1, "line.tie")]
    simulation = sim.Simulation(sim.Plant(sim.HAMLET.master), [sim.Meter("m", "8")], 3, schedule, STEADY)
    amperes = np.abs(simulation.record().i)
    assert [state.open for state in simulation.history] == [{"line.tie": "abc"}, {"line.sw_end": "abc"}]
    assert amperes[50] == pytest.approx(amperes[49], rel=1e-3)


def test_the_power_flow_under_given_loads_and_taps(solver):
    plant = sim.as_built(sim.HAMLET.master, seed=1)
    taps = {f"transformer.reg_{phase}": 9 for phase in "abc"}
    volts = plant.power_flow({"d12": 300 + 50j}, taps)
    held = [f"edit {name} wdg=2 tap=1.05625" for name in taps]
    dss = solver(plant, "edit load.d12 kw=300 kvar=50", *held, "set controlmode=off", "solve")
    expected = zip(dss.Circuit.YNodeOrder(), np.array(dss.Circuit.YNodeVArray()).view(complex), strict=True)
    assert volts == pytest.approx({terminal(node): v for node, v in expected}, rel=1e-6)
