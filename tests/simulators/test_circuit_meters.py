"""What PMUs and smart meters make of a simulated circuit."""

from dataclasses import replace

import numpy as np
import pyarrow.parquet
import pytest
from scipy import stats
from streamid_sim import circuits as sim
from streamid_sim._recording import joined
from streamid_sim.circuits._wander import QuickWander

FIELD = sim.Conditions()
IDEAL = FIELD.with_ideal_meters()
PLANT = sim.Plant(sim.HAMLET.master)


def recorded(conditions, schedule=(), seconds=4, meters=sim.HAMLET.meters, seed=1):
    return sim.Simulation(PLANT, meters, seconds, schedule, conditions, seed).record()


@pytest.mark.parametrize("rows", [7, 1500, 10_000])
def test_chunks_hold_the_same_data_whatever_their_size(rows):
    conditions = replace(FIELD, step_response="M")
    simulation = sim.Simulation(PLANT, sim.HAMLET.meters, 70, [sim.Close(30, "line.tie")], conditions, 1)
    chunks, whole = list(simulation.chunks(rows)), simulation.record()
    assert [len(chunk) for chunk in chunks] == [rows] * (3500 // rows) + [3500 % rows] * bool(3500 % rows)
    for name in ("time_s", "v", "i"):
        assert np.array_equal(getattr(joined(chunks), name), getattr(whole, name))


def test_the_seed_decides_the_data():
    assert np.array_equal(recorded(FIELD).v, recorded(FIELD).v)
    assert not (recorded(FIELD).v == recorded(FIELD, seed=2).v).any()


@pytest.mark.parametrize("rate_hz", [10, 30, 50, 60])
def test_the_files_have_the_layout_that_streamid_reads(tmp_path, rate_hz):
    meters = [sim.Meter("head", "1", "Line.L2"), sim.Meter("end", "12")]
    simulation = sim.Simulation(PLANT, meters, 2, conditions=replace(FIELD, rate_hz=rate_hz))
    table = pyarrow.parquet.read_table(simulation.write(tmp_path / "pmus.parquet"))
    assert table.column_names[:3] == ["time", "head_va_mag", "head_va_ang"]
    assert table.column_names[-4:] == ["end_vb_mag", "end_vb_ang", "end_ib_mag", "end_ib_ang"]
    assert (table["time"][rate_hz].as_py() - table["time"][0].as_py()).total_seconds() == 1
    assert len(table) == 2 * rate_hz
    written = sim.write_meters(meters, tmp_path / "meters.csv").read_text()
    assert written == "device,bus,element\nhead,1,Line.L2\nend,12,\n"


@pytest.mark.parametrize(("kind", "frames", "overshoot"), [("none", 0, 0), ("P", 2, 0), ("M", 8, 0.05)])
def test_a_step_response_is_centred_on_the_step(kind, frames, overshoot):
    conditions = replace(IDEAL.steady(), step_response=kind)
    v = np.abs(recorded(conditions, [sim.TapChange(1, 0.02)]).v[:, 0])
    response = (v - v[0]) / (v[-1] - v[0])
    assert np.sum(np.abs(response - (np.arange(200) >= 50)) > 1e-4) == frames
    assert response[49] + response[50] == pytest.approx(1, abs=1e-4)
    assert response.max() - 1 == pytest.approx(overshoot, abs=0.015)


def test_gains_noise_and_frequency_are_as_set():
    conditions = replace(FIELD, step_response="none", frequency_spread_hz=0)
    true, read = recorded(IDEAL, seconds=200), recorded(conditions, seconds=200)
    turn = np.exp(2j * np.pi * 0.01 * np.arange(1, 10_001) / 50)[:, None]
    noise = (read.v / turn - read.v_gain * true.v).real / 7200
    assert noise.std() == pytest.approx(5e-5, rel=0.05)
    assert np.mean(noise[1:] * noise[:-1]) / noise.var() == pytest.approx(0.6, abs=0.03)
    assert stats.kurtosis(noise.ravel()) > 0.8
    assert 0.002 < np.abs(np.abs([read.v_gain, read.i_gain]) - 1).max() <= 0.005


@pytest.mark.parametrize(("heavy_tails", "law"), [(False, stats.norm()), (True, stats.t(5, scale=0.6**0.5))])
def test_quick_draws_follow_their_law_into_the_far_tails(heavy_tails, law):
    draws = QuickWander(np.random.default_rng(1), 1000, 0, heavy_tails).take(4000)
    for chance in (0.1, 1e-3, 5e-6):
        for count in (np.sum(draws > law.isf(chance)), np.sum(draws < law.ppf(chance))):
            assert stats.binomtest(int(count), draws.size, chance).pvalue > 1e-6


def test_a_quick_autoregression_runs_on_from_one_take_to_the_next():
    wander = QuickWander(np.random.default_rng(1), 20_000, 0.9)
    values = np.concatenate([wander.take(rows) for rows in (5, 37, 16)])
    assert values.var(axis=1) == pytest.approx(1, abs=0.05)
    assert (values[1:] * values[:-1]).mean(axis=1) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (sim.ClockSlip(1, "pmu5", 1e-4), lambda x: x * np.exp(2j * np.pi * 60e-4)),
        (sim.GainJump(1, "pmu5", "v", 1.02, "b"), lambda x: x * [[[1, 1.02, 1]], [[1, 1, 1]]]),
        (sim.ReversedCurrent(1, "pmu5", "a"), lambda x: x * [[[1, 1, 1]], [[-1, 1, 1]]]),
        (sim.SwappedPhases(1, "pmu5", "ac"), lambda x: x[:, :, ::-1]),
        (sim.SilentDevice(1, "pmu5"), lambda x: x * np.nan),
        (sim.FrozenValue(1, "pmu5"), lambda x: x[:, :1]),
    ],
)
def test_a_sensor_fault_changes_one_device_while_it_lasts(fault, expected):
    # It ends in the frames that the filter holds back from the first block.
    healthy, faulty = (recorded(FIELD, x, seconds=32) for x in ([], [replace(fault, until_s=30)]))
    wanted = np.array([healthy.v, healthy.i])
    wanted[:, 50:1500, 3:] = expected(wanted[:, 50:1500, 3:])
    np.testing.assert_allclose([faulty.v, faulty.i], wanted, rtol=1e-12)


def test_a_misplaced_pmu_reads_where_it_really_is(tmp_path):
    misplaced = sim.Meter("m", "2", "line.l3", really_at=("3", "line.l4"))
    there = recorded(FIELD, meters=[sim.Meter("m", "3", "line.l4")])
    assert np.array_equal(recorded(FIELD, meters=[misplaced]).i, there.i)
    assert "m,2,line.l3" in sim.write_meters([misplaced], tmp_path / "meters.csv").read_text()


def test_a_pmu_may_go_silent_with_its_supply():
    conditions = replace(FIELD.calm(), silent_without_supply=True, step_response="none")
    schedule = [sim.Open(1, "line.l4", until_s=2), sim.Open(3, "line.l4", "a")]
    missing = np.isnan(recorded(conditions, schedule).v)
    assert missing[50:100, 3:].all()
    assert missing.sum() == 150


def test_smart_meters_report_rounded_means_of_the_phase_that_a_home_is_really_on(tmp_path):
    circuit = sim.random_low_voltage(tmp_path, homes=12, seed=1)
    phase = "b" if sim.Plant(circuit.master).place("load.home3")[1] == "a" else "a"
    plant = sim.as_built(circuit.master, 1, load_phases={"home3": phase})
    conditions = replace(IDEAL, rate_hz=1 / 60)
    simulation = sim.Simulation(plant, [*circuit.meters, sim.Meter("pmu", "home3")], 7500, (), conditions)
    true = simulation.record()
    v, i = (x[:120, true.terminals.index(f"pmu.{phase}")].reshape(8, 15) for x in (true.v, true.i))
    power = (v * i.conj()).mean(axis=1)

    exact = sim.SmartMeters(voltage_error=0, power_error=0, resolution_v=0, resolution_w=0)
    table = simulation.smart_meter_table(exact).to_pydict()
    assert table["home3_v_mag"] == pytest.approx(np.abs(v).mean(axis=1), rel=2e-4)
    assert np.array(table["home3_p"]) + 1j * np.array(table["home3_q"]) == pytest.approx(power, rel=0.01)
    assert max(table["home3_p"]) < 0

    real = simulation.smart_meter_table().to_pydict()
    assert all(volts == round(volts, 1) for volts in real["home3_v_mag"])
    errors = [np.mean(real[name]) / np.mean(table[name]) - 1 for name in table if name.endswith("v_mag")]
    assert 5e-4 < np.abs(errors).max() < 0.0023

    poor = simulation.smart_meter_table(replace(exact, gap_share=0.3, reactive=False))
    assert poor.num_columns == 1 + 2 * 12
    assert 10 < sum(poor[f"home{k}_p"].null_count for k in range(1, 13)) < 50


def test_a_smart_meter_with_a_wrong_clock_puts_part_of_a_step_in_the_wrong_interval():
    meters = [sim.Meter(f"m{k}", "12", smart=True) for k in range(20)]
    conditions = replace(IDEAL.steady(), rate_hz=1)
    simulation = sim.Simulation(PLANT, meters, 400, [sim.LoadDropout(200, "d12")], conditions)
    table = simulation.smart_meter_table(sim.SmartMeters(interval_s=100, clock_error_s=10, power_error=0))
    shares = np.array([table[f"m{k}_p"].to_pylist() for k in range(20)]) / -130e3
    assert shares[:, [0, 3]] == pytest.approx(np.tile([1, 0], (20, 1)), abs=1e-3)
    assert 0.05 < np.ptp(shares.sum(axis=1)) <= 0.201
