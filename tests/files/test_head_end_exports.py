"""Head-end systems' exports, against powers and times that are worked out here."""

from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest

from streamid._core.errors import InputError
from streamid._io.meters.vocabulary import meaning_of
from streamid._io.recordings.channel_map import channels_csv
from streamid._io.recordings.recording import read_recording
from streamid._io.tables.file_formats import open_source
from streamid._io.text.read_options import ReadOptions
from tests.files.test_meter_files import START_S, csv

BERLIN = ZoneInfo("Europe/Berlin")
CASES = Path(__file__).parents[3] / "shared" / "cases"
needs_cases = pytest.mark.skipif(not CASES.exists(), reason="the cases are absent")


class Read:
    def __init__(self, *paths, channels=None, zone=None, **options):
        self.recording = read_recording(
            paths, channels, ReadOptions(time_zone=zone), needs_currents=False, **options
        )
        chunks = list(self.recording)
        self.time_s, self.v, i = (
            np.concatenate([getattr(c, n) for c in chunks]) for n in ("time_s", "v", "i")
        )
        self.p, self.q = self.v.real * i.real, -self.v.real * i.imag
        self.names = [str(terminal) for terminal in self.recording.terminals]
        self.warnings = "\n".join(self.recording.warnings)


def export(folder, header, *cells):
    rows = [(meter, START_S + 900 * k, *cells) for meter in ("m1", "m2") for k in range(4)]
    return csv(folder / "in.csv", header, rows)


def a_map(folder, *lines):
    return csv(folder / "map.csv", "bus,quantity,magnitude,angle,scale", zip(lines))


@pytest.mark.parametrize(
    ("header", "cells", "q"),
    [
        ("meter_id,timestamp,voltage,active_power_kw,reactive_power_kvar", (250, 2, 1.5), -1500),
        ("Meter Serial Number,Interval End,Avg Voltage (V),kWh,kVARh", (250, 0.5, 0.375), -1500),
        ("MeterNo,ReadTime,Volts,kWhDelivered,kWhReceived,kVArhDel,kVArhRec", (250, 0.75, 0.25, 0, 0.1), 400),
        ("MPAN,time,Voltage,Current (A),Power Factor", (250, 10, 0.8), -1500),
        ("meter,time,voltage_v,current_a,pf (%)", (250, 10, -80), 1500),
        ("meter,time,voltage_kv,kW,kWh,cos phi,Status", (0.25, 2, 0.5, 0.8, "ok"), -1500),
        ("meter,end_time,voltage,kw,", (250, 2, ""), np.nan),
        ("meter,time,v_mag,Import Wh", (250, 500), np.nan),
    ],
)
def test_names_and_the_map_drafted_from_them(tmp_path, header, cells, q):
    found = Read(path := export(tmp_path, header, *cells))
    (tmp_path / "map.csv").write_bytes(channels_csv(found.recording.draft.channels))
    assert "consumption as positive" in found.warnings
    assert ("'Status'" in found.warnings) == ("Status" in header)
    for each in (found, Read(path, channels=tmp_path / "map.csv")):
        assert each.names == ["m1", "m2"]
        np.testing.assert_allclose(
            [each.v.real, each.p, each.q], np.ones((4, 2)) * [[[250]], [[-2000]], [[q]]]
        )


@pytest.mark.parametrize("name", ["Max Voltage", "kVA", "kVAh", "apparent_power", "Peak kW", "Voltage AB"])
def test_other_readings_are_not_taken_for_these(name):
    assert meaning_of(name) is None


def test_a_draft_keeps_a_unit_that_ends_a_name(tmp_path):
    path = csv(tmp_path / "in.csv", "time,7_v_mag,7_p_kwh", [(START_S + 900 * k, 230, -1) for k in range(3)])
    (tmp_path / "map.csv").write_bytes(channels_csv(Read(path).recording.draft.channels))
    np.testing.assert_allclose(Read(path, channels=tmp_path / "map.csv").p, -4000)


def test_a_long_table_opened_for_its_names_alone_has_them(tmp_path):
    source = open_source(export(tmp_path, "tag,time,value", 1), ReadOptions(), lambda name: False)
    assert source.names == ["time", "m1", "m2"]


def test_a_power_without_a_unit_is_asked_about(tmp_path):
    with pytest.raises(InputError, match="active_power' states no unit"):
        Read(export(tmp_path, "meter,time,voltage,active_power", 230, 2))


@pytest.mark.parametrize(
    ("lines", "p", "q"),
    [
        (["*,kwh delivered,Bezug,,", "*,kwh received,Abgabe,,", "*,pf,LF,,"], -2000, -1500),
        (["*,i,Strom,,-1", "*,pf,LF,,"], -2000, -1500),
        (["*,kw received,kW,,"], 3000, np.nan),
        (["*,p,kW,,-1000"], -3000, np.nan),
    ],
)
def test_a_map_names_a_long_tables_columns(tmp_path, lines, p, q):
    path = export(tmp_path, "meter,time,Spannung,Bezug,Abgabe,Strom,LF,kW", 250, 0.75, 0.25, 10, 0.8, 3)
    found = Read(path, channels=a_map(tmp_path, "*,v,Spannung,,", *lines))
    np.testing.assert_allclose([found.p, found.q], np.ones((4, 2)) * [[[p]], [[q]]])


def test_a_row_per_quantity_with_the_date_apart(tmp_path):
    rows = [("m1", "2026-01-01", f"0{k}:00", *own) for k in range(3) for own in (("V", 230), ("kWh", 2))]
    found = Read(csv(tmp_path / "in.csv", "Meter ID,Read Date,Read Time,UOM,Value", rows))
    np.testing.assert_allclose([found.time_s - START_S, found.p[:, 0]], [[0, 3600, 7200], [-2000] * 3])


def test_a_quantity_that_is_spelt_otherwise_in_some_rows_loses_no_reading(tmp_path):
    rows = [
        ("m1", START_S + 3600 * k, *cells)
        for k, unit in enumerate(["kWh Delivered", "KWH DELIVERED", "kwh_delivered", "kWh Delivered."])
        for cells in (("V", 230), (unit, 1 + k))
    ]
    found = Read(csv(tmp_path / "in.csv", "Meter ID,time,UOM,Value", rows))
    np.testing.assert_allclose(found.p[:, 0], [-1000, -2000, -3000, -4000])


@pytest.mark.parametrize(("title", "chunk_rows"), [("kWh", None), ("Register kWh", 4)])
def test_a_register_with_a_roll_over_and_a_gap(tmp_path, title, chunk_rows):
    used = 0.25 + np.arange(40) % 3 / 4
    register = (99_990 + np.cumsum(used)) % 100_000
    rows = [(START_S + 900 * k, 230, register[k]) for k in range(40) if k != 7]
    found = Read(csv(tmp_path / "in.csv", f"time,Voltage,{title}", rows[::-1]), chunk_rows=chunk_rows)
    expected = -4000 * used
    expected[[0, 8]] = np.nan
    np.testing.assert_allclose(found.p[:, 0], np.delete(expected, 7))
    assert "across a gap: 1" in found.warnings
    assert ("as running registers" in found.warnings) == (title == "kWh")


def test_an_exchanged_meter_is_no_roll_over(tmp_path):
    rows = [(START_S + 900 * k, 230, kwh) for k, kwh in enumerate([95_000, 95_001, 0, 1, 2])]
    found = Read(csv(tmp_path / "in.csv", "time,Voltage,kWh", rows))
    np.testing.assert_allclose(found.p[:, 0], [np.nan, -4000, np.nan, -4000, -4000])
    assert "fell without rolling over: 1" in found.warnings


@pytest.mark.parametrize("order", ["meter", "time", "newest", "clock", "parquet"])
@pytest.mark.parametrize(("step_s", "at_end"), [(900, False), (900, True), (3600, False), (3600, True)])
def test_local_time_through_both_changes(tmp_path, order, step_s, at_end):
    changes_s = [datetime.fromisoformat(f"2026-{day}T01:00Z").timestamp() for day in ("03-29", "10-25")]
    time_s = np.concatenate([at_s + np.arange(-10_800, 10_800, step_s) for at_s in changes_s])

    def stamp(at_s):
        offset = datetime.fromtimestamp(at_s - at_end, BERLIN).utcoffset()
        return str(np.datetime64(int(at_s + offset.total_seconds()), "s"))

    rows = [(meter, stamp(at_s), 200 + k, 1) for meter in "xyz" for k, at_s in enumerate(time_s)]
    if order in ("time", "clock"):
        rows.sort(key=lambda row: row[2 if order == "time" else 1])
    path = csv(tmp_path / "in.csv", "meter,end_time,voltage,kw", rows[:: -1 if order == "newest" else 1])
    if order == "parquet":
        pyarrow.parquet.write_table(pyarrow.csv.read_csv(path), path := tmp_path / "in.parquet")
    found = Read(path, zone=BERLIN)
    np.testing.assert_array_equal(found.time_s, time_s)
    np.testing.assert_array_equal(found.v.real.T, [200 + np.arange(len(time_s))] * 3)


def test_an_autumn_hour_that_comes_once_is_left_out(tmp_path):
    rows = [("m", f"2026-10-25 0{hour}:00", 230, 1) for hour in range(5)]
    found = Read(csv(tmp_path / "in.csv", "meter,time,voltage,kw", rows), zone=BERLIN)
    assert (np.diff(found.time_s) / 3600).tolist() == [1, 3, 1]
    assert "two hours they are in: 1" in found.warnings


def test_a_file_per_meter_with_clocks_apart(tmp_path):
    paths = [
        csv(
            tmp_path / f"m{off}.csv",
            "time,Voltage,kW",
            [(START_S + 900 * k + off, 230, off) for k in range(4)],
        )
        for off in (2, 5)
    ]
    found = Read(*paths)
    np.testing.assert_allclose(found.p, [[-2000, -5000]] * 4)
    assert "moved stamps" in found.warnings


@pytest.mark.parametrize("by", [0, 1])
def test_openpdc_by_signal_id_or_key(tmp_path, by):
    ids = [(f"00000000-0000-0000-0000-00000000000{k}", f"PPA:{k}") for k in range(2)]
    rows = [(*ids[k], START_S + t, value) for t in range(3) for k, value in enumerate((6350, 90))]
    path = csv(tmp_path / "in.csv", "Signal ID,Measurement Key,Timestamp,Value", rows)
    found = Read(path, channels=a_map(tmp_path, f"Mill,v,{ids[0][by]},{ids[1][by]},"))
    np.testing.assert_allclose(found.v, [[6350j]] * 3)


@needs_cases
def test_the_meter_cases():
    for channels in (None, CASES / "ami_map.csv"):
        found = Read(CASES / "ami_long.csv", channels=channels)
        np.testing.assert_allclose([found.p[0], found.q[0]], [[-3000] * 2, [-700] * 2])
    found = Read(CASES / "ami_kwh.csv")
    np.testing.assert_allclose([found.p[0], found.q[0]], [[250], [20]])
    assert np.isfinite(Read(CASES / "meter_seconds_apart.csv").p).sum(axis=1).tolist() == [3] * 8


@needs_cases
def test_the_openpdc_case():
    found = Read(CASES / "openpdc_long.csv", channels=CASES / "openpdc_map.csv")
    assert found.names == ["Mill"]
    np.testing.assert_allclose(np.diff(found.time_s), [1 / 30] * 3, rtol=1e-3)
