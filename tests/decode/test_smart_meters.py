"""Smart meters' |V|, P and Q, from each kind of input to aligned frames."""

import json

import numpy as np
import pyarrow as pa
import pytest

from streamid._core.errors import InputError
from streamid._core.frames import Terminal
from streamid._io.decoding.batches import encode_batch
from streamid._io.decoding.kafka_records import decode_record
from streamid._io.decoding.table import to_frames, to_table
from streamid._io.recordings.recording import read_recording
from streamid._measurement.alignment.aligner import Aligner

START_S = 1767225600
PMU = {"1_v_mag": [240.0], "1_v_ang": [0.0], "1_i_mag": [5.0], "1_i_ang": [90.0]}
METER = {"7_v_mag": [230.0], "7_p": [-460.0], "7_q": [-230.0]}


def table(columns):
    return pa.table({"time": [START_S], **columns})


def reading(**fields):
    return json.dumps(
        {"time": START_S, "bus": "7", "v_mag": [230], "p": [-460], "q": [-230]} | fields
    ).encode()


def test_a_mixed_table_survives_both_layouts():
    per_phase = {"9_vb_mag [kV]": [0.2], "9_pb [kW]": [1.0], "9_qb_kvar": [0.4]}
    frames = to_frames(table(PMU | METER | per_phase))
    for copy in (frames, to_frames(to_table(frames)), decode_record(encode_batch(frames))):
        assert copy.terminals == (Terminal("1"), Terminal("7", "", False), Terminal("9", "b", False))
        np.testing.assert_allclose(copy.v, [[240, 230, 200]])
        np.testing.assert_allclose(copy.i, [[5j, -2 + 1j, 5 - 2j]], atol=1e-12)
    assert to_table(frames).column_names[-3:] == ["9_vb_mag", "9_pb", "9_qb"]


def test_powers_beside_a_whole_pmu_are_ignored():
    frames = to_frames(table(PMU | {"1_p": [1.0], "1_q": [1.0], "total_p": [3.0]}))
    assert frames.terminals == (Terminal("1"),)


def test_a_meter_without_voltage_has_no_current():
    assert np.isnan(to_frames(table(METER | {"7_v_mag": [0.0]})).i).all()
    assert np.isnan(decode_record(reading(v_mag=[0])).i).all()


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (METER | {"7_v_ang": [0.0]}, "both as a PMU"),
        ({"7_v_mag": [230.0], "7_p": [1.0]}, "no column '7_q'"),
        (PMU | {"7_p": [1.0], "7_q": [1.0]}, "no column '7_v_mag'"),
        ({"7_v_mag": [230.0], "7_p [kWh]": [1.0], "7_q": [1.0]}, "one stamp does not tell their interval"),
        ({"7_v_mag": [230.0], "7_p [kJ]": [1.0], "7_q": [1.0]}, "'kJ' is not known"),
    ],
)
def test_tables_that_are_refused(columns, cause):
    with pytest.raises(InputError, match=cause):
        to_frames(table(columns))


def test_a_json_reading():
    decoded = decode_record(reading(v_mag=[230, None], p=[-460, 1], q=[-230, 1], phases="ac"))
    assert decoded.terminals == (Terminal("7", "a", False), Terminal("7", "c", False))
    assert (decoded.v[0], decoded.i[0]) == (230, -2 + 1j)
    assert np.isnan([decoded.v[1], decoded.i[1]]).all()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"p": 3}, "p should list"), ({"q": [1, 2, 3]}, "1, 1 and 3"), ({"v_mag": [-1]}, "negative")],
)
def test_readings_that_are_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        decode_record(reading(**fields))


def test_a_file_per_quantity(tmp_path):
    for name, (value,) in METER.items():
        (tmp_path / f"{name}.csv").write_text(f"time,{name}\n{START_S},{value}\n")
    (frames,) = read_recording(tmp_path.iterdir())
    assert (frames.terminals, frames.i.tolist()) == ((Terminal("7", "", False),), [[-2 + 1j]])


def test_quarter_hours_of_many_meters_arrive_one_by_one():
    random, aligner, out = np.random.default_rng(1), Aligner(), []
    for step in range(12):
        for bus in random.permutation(200).tolist():
            if (step, bus) != (5, 17):
                record = reading(time=START_S + 900 * step, bus=bus, v_mag=[200 + bus])
                out += aligner.push_reading(*decode_record(record))
    assert np.concatenate([frames.time_s for frames in out]).tolist() == [
        START_S + 900 * k for k in range(12)
    ]
    assert out[-1].v[-1].tolist() == list(range(200, 400))
    assert (aligner.counts.missing, aligner.counts.late, aligner.counts.bad_time) == (1, 0, 0)
    with pytest.raises(InputError, match="bus '7' is given both as a PMU"):
        aligner.push_reading(START_S + 900 * 12, (Terminal("7"),), [230], [1])
