"""A device without currents, by each road to the engine."""

import json
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from streamid_sim import circuits
from typer.testing import CliRunner

from streamid import InputError, Model
from streamid._cli.app import app
from streamid._core.frames import MISSING, Frames, Terminal
from streamid._io.decoding.batches import encode_batch
from streamid._io.decoding.column_layout import Channel
from streamid._io.decoding.kafka_records import decode_record
from streamid._io.decoding.table import to_table
from streamid._io.recordings.channel_map import channels_csv
from streamid._io.recordings.recording import read_recording
from streamid._measurement.alignment.aligner import Aligner
from streamid._measurement.alignment.stored_aligner import ALIGNER
from streamid._service.bridge.openpdc_assembler import Assembler
from streamid._service.configuration.config import Config
from streamid._service.reports import Rejection
from streamid._service.scheduling.fleet import Fleet, Record
from streamid._service.status import ServiceStatus
from tests.engine.support import frames_of
from tests.records.grids import at_every_load, records_of

HAMLET = circuits.HAMLET
METERS = at_every_load(HAMLET, circuits.Plant(HAMLET.master))
BARE = METERS[-1].device
START_S = 1767225600.0


@cache
def simulated():
    conditions = circuits.Conditions(rate_hz=10)
    plant = circuits.as_built(HAMLET.master, 1)
    return frames_of(circuits.Simulation(plant, METERS, 30, (), conditions, 1).record())


def table():
    whole = to_table(simulated())
    return whole.drop_columns([name for name in whole.column_names if name.startswith(f"{BARE}_i")])


def stream(table):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def assert_voltage_was_used(model):
    """A channel has a gain in the model only if its readings reached the fit."""
    gains = {(one.terminal, one.quantity): one for one in model.calibration}
    for terminal in simulated().terminals:
        assert (str(terminal), "v") in gains
        assert ((str(terminal), "i") in gains) == (terminal.bus != BARE)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("voltage_only")
    pq.write_table(table(), folder / "day.parquet")
    rows = "".join(f"{meter.device},{meter.bus},{meter.element}\n" for meter in METERS)
    (folder / "meters.csv").write_text("device,bus,element\n" + rows)
    channels = [
        Channel(t, quantity, *(f"{t.bus}_{quantity}{t.phase}_{part}" for part in ("mag", "ang")))
        for t in simulated().terminals
        for quantity in ("v" if t.bus == BARE else "vi")
    ]
    (folder / "map.csv").write_bytes(channels_csv(channels))
    return folder


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.mark.parametrize(("name", "mapped"), [("identify", False), ("replay", True)])
def test_the_commands_use_the_voltage(folder, name, mapped):
    records = "--reference", HAMLET.master, "--meters", folder / "meters.csv"
    result = command(
        name, folder / "day.parquet", "--json", *records, *("--channels", folder / "map.csv") * mapped
    )
    assert (result.exception, result.stderr) == (None, "")
    assert_voltage_was_used(Model.model_validate_json(result.stdout.splitlines()[-1]))


@pytest.mark.parametrize("name", ["identify", "replay", "compare"])
def test_the_other_methods_refuse_it(folder, name):
    assert "has no current; where nothing" in str(command(name, folder / "day.parquet").exception)


def as_table(_):
    return [stream(table())]


def as_fed(folder):
    recording = read_recording([folder / "day.parquet"], needs_currents=False)
    return [encode_batch(frames[k : k + 100]) for frames in recording for k in range(0, len(frames), 100)]


def as_readings(_):
    frames, values = simulated(), []
    for row, time_s in enumerate(frames.time_s):
        for device in (meter.device for meter in METERS):
            own = [k for k, terminal in enumerate(frames.terminals) if terminal.bus == device]
            fields = {
                "time": time_s,
                "bus": device,
                "phases": "".join(frames.terminals[k].phase for k in own),
            }
            for name, z in (("v", frames.v[row, own]), ("i", frames.i[row, own])):
                fields[name] = np.column_stack([abs(z), np.angle(z, deg=True)]).tolist()
            if device == BARE:
                del fields["i"]
                fields |= {"i": None} if row % 2 else {}
            values.append(json.dumps(fields | {"phases": fields["phases"] or None}).encode())
    return values


def served(values, **settings):
    fleet = Fleet(Config(**settings), ServiceStatus(), lambda _: records_of(HAMLET.master, METERS))
    fleet.take([Record(0, offset, b"north", value) for offset, value in enumerate(values)], 0.0)
    fleet.flush()
    return fleet


@pytest.mark.parametrize(
    ("road", "reason"),
    [(as_table, "has no current"), (as_fed, "has no current"), (as_readings, "the reading has no i")],
)
def test_the_service_takes_it_only_with_records(folder, road, reason):
    values = road(folder)
    fleet = served(values, method="records")
    assert not [output for output in fleet.outbox if isinstance(output, Rejection)]
    counts = fleet.pipelines["north"].state.aligner.counts
    assert (counts.frames, counts.missing) == (len(simulated()), 0)
    assert_voltage_was_used([output for output in fleet.outbox if isinstance(output, Model)][-1])

    # The very bytes that were just accepted, so that no cache of the decoder lets them through.
    (rejection,) = served([values[len(METERS) - 1 if road is as_readings else 0]]).outbox
    assert reason in rejection.reason


def test_a_smart_meter_with_a_voltage_alone(tmp_path):
    columns = {"time": [START_S], "7_v_mag": [230.0]}
    (tmp_path / "in.csv").write_text(f"time,7_v_mag\n{START_S},230\n")
    assert command("convert", tmp_path / "in.csv", tmp_path / "out.parquet").exception is None
    (read,), (converted,) = (
        read_recording([tmp_path / name], needs_currents=False) for name in ("in.csv", "out.parquet")
    )
    reading = json.dumps({"time": START_S, "bus": "7", "v_mag": [230]}).encode()
    records = [reading, stream(pa.table(columns)), encode_batch(read)]
    for found in (read, converted, *(decode_record(record, needs_currents=False) for record in records)):
        assert (found.terminals, np.ravel(found.v).tolist()) == ((Terminal("7", "", False),), [230])
        assert np.isnan([np.real(found.i), np.imag(found.i)]).all()
    for record, reason in zip(records, ["no p and no q", "no column '7_v_ang'", "no current"], strict=True):
        with pytest.raises(InputError, match=reason):
            decode_record(record)


@pytest.mark.parametrize("others", ["7_va_angle", "7_vb_ang", "7_ia_mag"])
def test_a_pmu_with_a_faulty_header_is_not_taken_for_a_smart_meter(tmp_path, others):
    (tmp_path / "in.csv").write_text(f"time,7_va_mag,{others}\n{START_S},230,10\n")
    with pytest.raises(InputError, match="no column '7_va_ang'"):
        read_recording([tmp_path / "in.csv"], needs_currents=False)


def test_the_bridge_tells_the_service_that_its_map_has_no_current():
    assembler = Assembler([Channel(Terminal("7"), "v", "1", "2")], 1.0)
    terminals = assembler.release([]).terminals
    with pytest.raises(InputError, match="terminal '7' has no current"):
        decode_record(encode_batch(Frames.of([START_S], terminals, [[230]], [[MISSING]])))


@pytest.mark.parametrize("rows", [1, 7, 60])
def test_a_current_is_missing_only_where_there_has_been_one(rows):
    v, i = np.ones((2, 60, 3), complex)
    i[:, 0] = i[:20, 1] = MISSING
    v[30, 0] = i[40:43, 1] = i[50, 2] = MISSING
    frames, aligner = Frames.of(START_S + np.arange(60) / 10, "cab", v, i), Aligner()
    for start in range(0, 60, rows):
        aligner.push(frames[start : start + rows])
        aligner = ALIGNER.read(ALIGNER.write(aligner), {})
    aligner.flush()
    assert (aligner.counts.frames, aligner.counts.missing) == (60, 5)
