"""The method `records` with a meter at every load."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import streamid_sim as sim
from streamid_sim import circuits

from streamid import Engine, Settings
from streamid._engine.batch import identify_frames
from streamid._engine.sequencer import Sequencer
from streamid._measurement.records import Records
from streamid._network.equivalents import equivalent_line
from streamid._network.network import Network
from streamid._service.checkpoints.codec import dump, load
from tests.engine.support import frames_of, misses_in_deviations
from tests.records.grids import SETTINGS, Run, at_every_load, misses, path_error, records_of

HAMLET = circuits.HAMLET
METERS = at_every_load(HAMLET, circuits.Plant(HAMLET.master))
# The source moves by more than the regulators' band, so they follow it.
RAISED = [circuits.TapChange(100, step_pu=0.025)]


@cache
def run(seed):
    return Run.of(HAMLET, 300, RAISED, seed=seed, meters=METERS)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_lines_are_corrected_within_their_error_bars(seed):
    found = run(seed)
    assert found.ready_after(120)
    assert found.events() == []
    assert found.models[0].status == "learning"
    model = found.models[-1]
    assert path_error(model, found.plant, METERS[0].bus, "6") < 0.02
    assert np.abs(misses(model, found.plant)).max() < 4
    assert model.differences is not None


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_taps_are_followed(seed):
    found = run(seed)
    true = found.simulation.state_at(290).taps
    assert len(found.events("regulator_step")) >= len(found.simulation.history) // 2 > 0
    for tap in found.model_at(295).taps:
        assert abs(tap.position - true[tap.name]) < 0.5 + 3 * tap.position_std
        assert tap.position_std < 0.5


def test_the_gains_are_found():
    found = run(1)
    recording = found.simulation.record()
    true = dict(zip(recording.terminals, recording.v_gain, strict=True))
    stated = [one for one in found.models[-1].calibration if one.quantity == "v"]
    assert len(stated) == len(true)
    for one in stated:
        assert one.ratio_error_percent == pytest.approx(
            100 * (abs(true[one.terminal]) - 1), abs=4 * one.ratio_std_percent
        )
        assert one.ratio_std_percent < 0.25


def frames_for(seconds, seed=1):
    plant = circuits.as_built(HAMLET.master, seed)
    return frames_of(
        circuits.Simulation(
            plant, METERS, seconds, [circuits.TapChange(30, step_pu=0.025)], seed=seed
        ).record()
    )


@pytest.mark.parametrize("seed", [1, 2])
def test_neither_batches_nor_restarts_change_the_messages(seed):
    frames, records, rng = (
        frames_for(110, seed),
        records_of(HAMLET.master, METERS),
        np.random.default_rng(seed),
    )
    frames.v[2000:2400, 4] = frames.i[3000:3002, 1] = np.nan
    whole = Engine("grid", SETTINGS, records)
    expected = whole.push(frames) + whole.flush()
    assert {"sensor_fault", "sensor_recovered", "regulator_step"} <= {
        getattr(one, "kind", "") for one in expected
    }
    engine, messages, start = Sequencer("grid", SETTINGS, records), [], 0
    while start < len(frames):
        engine.offer(frames[start : (start := start + int(rng.choice([1, 7, 90, 300])))])
        messages += engine.run()
        if rng.random() < 0.3:
            engine = Sequencer.restore(
                load(dump(engine.snapshot())), "grid", SETTINGS, records, same_records=True
            )
    engine.close()
    assert [one.model_dump_json() for one in messages + engine.run()] == [
        one.model_dump_json() for one in expected
    ]


def test_a_device_that_the_records_lack_is_left_out_and_named():
    frames = frames_for(60)
    terminals = (*frames.terminals[:-1], frames.terminals[-1]._replace(bus="stranger"))
    model = identify_frames(
        [replace(frames, terminals=terminals)], "grid", SETTINGS, records_of(HAMLET.master, METERS)
    )
    assert any("stranger" in note for note in model.notes)
    assert not any(name.startswith("stranger") for name in model.terminals)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda frames: replace(frames, v=frames.v * 3**0.5), "times the records' nominal"),
        (lambda frames: replace(frames, v=frames.v / 1e3), "times the records' nominal"),
        (lambda frames: frames.on(frames.terminals[:3]), "from one bus"),
        (lambda frames: frames[:1000], "too little data"),
    ],
)
def test_what_cannot_test_the_records_stays_learning(edit, cause):
    model = identify_frames([edit(frames_for(60))], "grid", SETTINGS, records_of(HAMLET.master, METERS))
    assert (model.status, model.configuration, model.differences) == ("learning", None, None)
    assert cause in model.reason.lower()


@cache
def plain_feeder(seed):
    feeder = sim.random_feeder(10, seed)
    scenario = sim.Scenario(feeder, 400, noise=3e-5, transformer_error=0.005, frames_per_row=25)
    return feeder, frames_of(sim.simulate(scenario, seed))


def line_list(feeder, seed, **changed):
    rng = np.random.default_rng(seed)
    ends = [changed.get(f"line{k}", line.ends) for k, line in enumerate(feeder.lines)]
    lines = (
        equivalent_line(own, line.z_ohm[0, 0] * rng.lognormal(0, 0.15))
        for own, line in zip(ends, feeder.lines, strict=True)
    )
    return Records(Network.of(lines, equivalent=True))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_list_of_lines_serves_for_a_single_phase_equivalent(seed):
    feeder, frames = plain_feeder(seed)
    settings = Settings(
        method="records", source=feeder.source, reduce_to={"ends": (feeder.source, feeder.buses[-1])}
    )
    model = identify_frames([frames], "grid", settings, line_list(feeder, seed))
    assert model.status == "ready", model.reason
    assert np.abs(misses_in_deviations(model, feeder)).max() < 4
    y, place = model.admittance.dense(len(model.terminals)), model.terminals.index
    assert np.count_nonzero(y) == len(y) + 2 * len(model.lines)
    for line in model.lines:
        assert -1 / y[place(line.from_), place(line.to)] == pytest.approx(complex(line.r_ohm, line.x_ohm))
    assert len(model.reduced["ends"].terminals) == 6


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_records_with_a_line_in_the_wrong_place_are_never_ready(seed):
    feeder, frames = plain_feeder(seed)
    leaf = feeder.lines[-1].ends
    elsewhere = next(bus for bus in feeder.buses[1:] if bus not in leaf)
    records = line_list(feeder, seed, **{f"line{len(feeder.lines) - 1}": (elsewhere, leaf[1])})
    engine = Engine("grid", Settings(method="records", source=feeder.source), records)
    assert {message.status for message in engine.push(frames) if message.type == "model"} == {"learning"}


def test_lines_without_impedance_are_named():
    feeder, frames = plain_feeder(1)
    records = Records(Network.of([equivalent_line(line.ends) for line in feeder.lines], equivalent=True))
    assert "no impedance for line" in identify_frames([frames], "grid", SETTINGS, records).reason


def test_records_past_the_limit_of_buses_are_refused_by_name():
    feeder, frames = plain_feeder(1)
    spurs = [equivalent_line((feeder.source, f"spur {k}"), 1 + 1j) for k in range(10_000)]
    network = Network.of([*line_list(feeder, 1).network.elements, *spurs], equivalent=True)
    model = identify_frames([frames[:50]], "grid", SETTINGS, Records(network))
    assert "10,010 buses, and this method takes 10,000" in model.reason
