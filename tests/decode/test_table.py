from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from streamid._core.errors import InputError
from streamid._core.frames import MAX_TERMINALS, Frames, Terminal
from streamid._io.decoding.table import to_frames, to_table

START_S = 1_767_225_600


def bus(name="7", phase="", **changes):
    values = {"v_mag": [230.0], "v_ang": [90.0], "i_mag": [2.0], "i_ang": [180.0]} | changes
    return {f"{name}_{key[0]}{phase}{key[1:]}": value for key, value in values.items()}


def decode(**columns):
    return to_frames(pa.table({"time": [START_S]} | columns))


def test_bus_names_are_any_text_and_terminals_come_in_order():
    frames = decode(
        **bus("10"), **bus("a_v_mag"), **bus("p.1", "c"), **bus("2", v_mag=[7]), **bus("p.1", "a")
    )
    assert frames.terminals == tuple(map(Terminal.parse, ["2", "10", "a_v_mag", "p.1.a", "p.1.c"]))
    np.testing.assert_allclose(frames.v, [[7j, 230j, 230j, 230j, 230j]])
    np.testing.assert_allclose(frames.i, [[-2] * 5])


@pytest.mark.parametrize(
    "time",
    [
        [START_S + 0.25],
        [START_S * 10**3 + 250],
        [START_S * 10**6 + 250_000],
        [START_S * 10**9 + 250_000_000],
        [float(START_S * 10**3 + 250)],
        [Decimal("1767225600.25")],
        ["1767225600.25"],
        ["2026-01-01T00:00:00.25Z"],
        ["2026-01-01 00:00:00.250"],
        ["2026-01-01T05:30:00.25+05:30"],
        [" 20260101T000000.25 "],
        pa.array(["2026-01-01T00:00:00.25Z"]).dictionary_encode(),
        pa.array([datetime(2026, 1, 1, 0, 0, 0, 250_000, UTC)], pa.timestamp("ms", "Europe/Zurich")),
        pa.array([START_S * 10**9 + 250_000_000], pa.timestamp("ns")),
    ],
)
def test_every_spelling_of_the_time(time):
    assert decode(**bus(), time=time).time_s.tolist() == [START_S + 0.25]


@pytest.mark.parametrize("value", [[None], [np.nan], [np.inf], [-np.inf], [3.4e38], [""], ["NaN"]])
@pytest.mark.parametrize("column", ["v_mag", "v_ang"])
def test_a_missing_value_takes_only_its_own_phasor(column, value):
    frames = decode(**bus(**{column: value}))
    assert np.isnan([frames.v.real, frames.v.imag]).all()
    np.testing.assert_allclose(frames.i, [[-2]])


def test_units_letter_case_and_other_columns():
    columns = {"N_V_Mag [kV]": [7], "N_V_ANG (rad)": [np.pi], "N_i_mag_kA": [0.5], "N i ang [°]": [90]}
    frames = decode(**columns, frequency=["fifty"])
    assert frames.terminals == (Terminal("N"),)
    np.testing.assert_allclose([frames.v[0, 0], frames.i[0, 0]], [-7000, 500j])


def test_frames_come_back_from_a_table_whole_sliced_or_empty():
    rng = np.random.default_rng(1)
    v, i = rng.normal(size=(2, 9, 3, 2)) @ [1, 1j]
    v[4, 1] = np.nan
    frames = Frames.of(START_S + np.arange(9) / 120, ["1.a", "1.b", "x_y"], v, i)
    table = to_table(frames)
    for part, rows in [
        (pa.concat_tables([table[:2], table[2:]]), slice(None)),
        (table.to_batches()[0][3:7], slice(3, 7)),
        (table[:0], slice(0)),
    ]:
        back = to_frames(part)
        assert back.terminals == frames.terminals
        np.testing.assert_array_equal(back.time_s, frames.time_s[rows])
        np.testing.assert_allclose([back.v, back.i], [v[rows], i[rows]], rtol=1e-14)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"7_v_mag": [1.0], "7_v_ang": [1.0]}, "terminal '7' has no current"),
        (bus() | {"8_v_mag": [1.0]}, "a column '8_v_mag' but no column '8_v_ang'"),
        (bus() | bus(phase="a"), "both phases and a single-phase equivalent"),
        (bus() | {"7_V_MAG": [1.0]}, "columns 2 and 6 are both '7_v_mag'"),
        (bus() | {"8_v_mag [pu]": [1.0]}, "the unit 'pu' is not known"),
        (bus(v_mag=["high"]), "row 1, column '7_v_mag': 'high' is not a number"),
        (bus(v_mag=[True]), "column '7_v_mag' holds bool"),
        (bus() | {"time": ["noon"]}, "row 1, column 'time': 'noon' is not an ISO 8601 time"),
        (bus() | {"time": [None]}, "row 1, column 'time': the time is missing"),
        (bus() | {"time": [np.inf]}, "row 1, column 'time': the time is missing"),
        (bus() | {"time": pa.array([1.7e9], pa.float32())}, "too coarse"),
        ({"v_mag": [1.0]}, "names no bus"),
        ({"volts": [1.0]}, "no phasor columns"),
    ],
)
def test_faults_name_their_place_and_cause(columns, cause):
    with pytest.raises(InputError, match=cause):
        decode(**columns)


def test_too_many_terminals_are_refused():
    with pytest.raises(InputError, match="1025 terminals"):
        decode(**{key: value for k in range(MAX_TERMINALS + 1) for key, value in bus(str(k)).items()})
