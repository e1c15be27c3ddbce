"""Names, times and numbers that could be read in two ways."""

import csv
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
from typer.testing import CliRunner

from streamid._cli.app import app
from streamid._core.errors import InputError
from streamid._detection.sensors import screening
from streamid._io.decoding import column_layout
from streamid._io.importers.line_list import read_line_list
from streamid._io.recordings.channel_map import read_channels
from streamid._io.recordings.recording import read_recording
from streamid._io.text.read_options import ReadOptions
from streamid._io.text.text_file import TextFile
from streamid._io.text.zones import WallClock
from tests.c37118.test_captures import whole
from tests.files.test_recording import save

CASES = Path(__file__).parents[3] / "shared" / "cases"
BERLIN = ZoneInfo("Europe/Berlin")
START = datetime(2026, 1, 31, 22, tzinfo=UTC)


def saved(folder, text, name="export.csv"):
    (folder / name).write_text(text, "utf-8")
    return folder / name


def table(folder, columns, times=("2026-01-31 10:00", "2026-01-31 10:15")):
    rows = [["time", *columns], *([time, *columns.values()] for time in times)]
    return saved(folder, "\n".join(",".join(map(str, row)) for row in rows))


def phasors(spelling, angles):
    columns = {}
    for k, (mark, angle) in enumerate(angles.items()):
        for q, word, size, lag in (("V", "Voltage", 6000 + k, 0), ("I", "Current", 10 + k, 20)):
            for part, value in (("Magnitude", size), ("Angle", angle - lag)):
                columns[spelling.format(mark=mark, q=q, word=word, part=part, short=part[:3])] = value
    return columns


def read(path, **options):
    return whole(read_recording([path], options=ReadOptions(**options)))


def volts(frames):
    return {str(t): round(abs(v)) for t, v in zip(frames.terminals, frames.v[0], strict=True)}


def inspect(*arguments):
    return CliRunner().invoke(app, ["inspect", *map(str, arguments)])


@pytest.mark.parametrize("marks", [("A", "B", "C"), ("L1", "L2", "L3"), ("R", "Y", "B")])
def test_the_angles_tell_buses_from_phases(tmp_path, marks):
    def found(*angles):
        columns = phasors("Bay {mark} {word} {part}", dict(zip(marks, angles, strict=True)))
        return volts(read(table(tmp_path, columns)))

    assert found(179, -179, 150) == {f"Bay {mark}": 6000 + k for k, mark in enumerate(marks)}
    assert found(10, -110, 130) == {"Bay.a": 6000, "Bay.b": 6001, "Bay.c": 6002}
    with pytest.raises(InputError, match="may be a phase or part of a bus's name"):
        found(10, 9, 130)


def test_a_lone_letter_is_asked_about_unless_a_sibling_settles_it(tmp_path):
    spelling = "Bus {mark} {word} {part}"
    with pytest.raises(InputError, match="may be a phase"):
        read(table(tmp_path, phasors(spelling, {"A": 10})))
    assert list(volts(read(table(tmp_path, phasors(spelling, {"A": 10, "D": 9}))))) == ["Bus A", "Bus D"]


@pytest.mark.parametrize("marks", ["RYB", "RWB", "RST", "UVW"])
@pytest.mark.parametrize(
    "spelling",
    [
        "Mill_{q}{mark}_{short}",
        "Mill {q}{mark} {part}",
        "Mill Phase {mark} {word} {part}",
        "Mill {word} {mark} {part}",
    ],
)
def test_other_letters_for_the_phases(tmp_path, marks, spelling):
    frames = read(table(tmp_path, phasors(spelling, dict(zip(marks, (10, -110, 130), strict=True)))))
    assert volts(frames) == {"Mill.a": 6000, "Mill.b": 6001, "Mill.c": 6002}
    assert np.abs(frames.i[0]) == pytest.approx([10, 11, 12])


@pytest.mark.parametrize("spelling", ["Mill:{q}{mark}YPM:{part}", "Mill {q}{mark}PM {part}"])
def test_sel_names(tmp_path, spelling):
    columns = phasors(spelling, {"A": 10, "B": -110, "C": 130, "1": 10})
    assert volts(read(table(tmp_path, columns))) == {"Mill.a": 6000, "Mill.b": 6001, "Mill.c": 6002}


METER = {"m_v_mag": 230, "m_p": -1000, "m_q": -100}


def ticks_since(year):
    return lambda moment: (moment - datetime(year, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1) * 10


@pytest.mark.parametrize(
    "write",
    [
        *(f"{{:%Y%m%d{rest}}}".format for rest in ("%H", "%H%M", "%H%M%S", "%H%M%S000", "T%H%M%S", " %H:%M")),
        lambda moment: f"{moment:%Y-%m-%d %H:%M}".replace("02-01 00", "01-31 24"),
        lambda moment: int(moment.timestamp()),
        ticks_since(1),
        ticks_since(1601),
    ],
)
def test_spellings_of_a_time(tmp_path, write):
    moments = [START + timedelta(hours=k) for k in range(4)]
    frames = read(table(tmp_path, METER, map(write, moments)))
    assert frames.time_s.tolist() == [moment.timestamp() for moment in moments]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "arrow"])
@pytest.mark.parametrize(("kind", "name"), [(int, "time"), (float, "Interval End"), (str, "time")])
@pytest.mark.parametrize("long", [False, True])
def test_hours_as_numbers_are_local_dates_in_every_format(tmp_path, suffix, kind, name, long):
    hours = list(map(kind, (2026013123, 2026013124, 2026020101)))
    readings = {"bus": "m", "v_mag": 230, "p": -500, "q": -50} if long else METER
    path = save(pa.Table.from_pylist([{name: hour} | readings for hour in hours]), tmp_path / f"m.{suffix}")
    assert read(path, time_zone=BERLIN).time_s.tolist() == [START.timestamp() + 3600 * k for k in range(3)]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("name", "times", "first_s"),
    [
        ("time", [20260131, 20260201], START.timestamp() - 22 * 3600),
        ("time [s]", [2026013110, 2026013111], 2026013110),
        ("time", [2026013110, 2026013170], 2026013110),
    ],
)
def test_numbers_are_dates_only_if_all_are_and_have_no_unit(tmp_path, suffix, name, times, first_s):
    path = save(pa.Table.from_pylist([{name: time} | METER for time in times]), tmp_path / f"m.{suffix}")
    assert read(path).time_s[0] == first_s


@pytest.mark.parametrize("marks", ["RYB", "RWB", "RST", "UVW", ("Red", "Yellow", "Blue")])
def test_a_phase_column_has_the_conventions_of_column_names(tmp_path, marks):
    # The spur comes first and has only the third phase, so its letter alone does not say which that is.
    rows = [("Spur", marks[2], 240), *(("Mill", mark, 230 + k) for k, mark in enumerate(marks))]
    expected = {"Mill.a": 230, "Mill.b": 231, "Mill.c": 232, "Spur.c": 240}
    lines = [f"{time},{bus},{mark},{v},10,5,-20" for time in (0, 1) for bus, mark, v in rows]
    long = saved(tmp_path, "\n".join(["time,bus,phase,v_mag,v_ang,i_mag,i_ang", *lines]), "long.csv")
    assert volts(read(long)) == expected
    wide = table(
        tmp_path, {f"{q}{v}": x for *_, v in rows for q, x in zip("UXIZ", (v, 10, 5, -20), strict=True)}
    )
    lines = [f"{bus},{mark},v,U{v},X{v}\n{bus},{mark},i,I{v},Z{v}" for bus, mark, v in rows]
    channels = saved(tmp_path, "\n".join(["bus,phase,quantity,magnitude,angle", *lines]), "map.csv")
    assert volts(whole(read_recording([wide], channels=channels))) == expected


def test_a_calendar_number_takes_the_time_zone(tmp_path):
    frames = read(table(tmp_path, METER, [202601312300, 202601312400]), time_zone=BERLIN)
    assert frames.time_s.tolist() == [START.timestamp(), START.timestamp() + 3600]


@pytest.mark.parametrize("day", [(3, 29), (10, 25)])
@pytest.mark.parametrize("step_s", [900, 3600])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("at_end", [0, 1])
@pytest.mark.parametrize("meters", [1, 3])
def test_local_time_through_a_change_of_the_clocks(day, step_s, order, at_end, meters):
    true_s = datetime(2026, *day, tzinfo=UTC).timestamp() + np.arange(-3 * 3600, 5 * 3600, step_s)
    true_s = np.repeat(true_s[::order], meters)
    wall_s = true_s + [datetime.fromtimestamp(t - at_end, BERLIN).utcoffset().total_seconds() for t in true_s]
    series = list(range(meters)) * (len(true_s) // meters) if meters > 1 else None
    found_s = WallClock(BERLIN, "time").to_utc(wall_s, np.ones(len(true_s), bool), series)
    assert found_s.tolist() == true_s.tolist()


def test_a_clock_that_ignores_summer_time_is_refused(tmp_path):
    with pytest.raises(InputError, match="was skipped"):
        read(table(tmp_path, METER, [f"2026-03-29 0{hour}:00" for hour in range(5)]), time_zone=BERLIN)


def test_a_negative_magnitude_is_missing_and_a_negative_power_is_not(tmp_path):
    frames = read(table(tmp_path, METER | {"b_v_mag": -1, "b_v_ang": 10, "b_i_mag": 5, "b_i_ang": -10}))
    assert np.isnan(frames.v[0]).tolist() == [terminal.bus == "b" for terminal in frames.terminals]
    assert np.isfinite(frames.i).all()


def test_readers_and_engine_cut_at_one_size():
    assert column_layout.LARGEST_READING == screening.LARGEST_READING


def test_a_map_to_fill_in_is_written_for_unknown_names_and_not_for_other_faults(tmp_path):
    path, draft = table(tmp_path, {"K1 [kV]": 6.3, "W1": 10, "K2": 50, "W2": -10}), tmp_path / "map.csv"
    assert inspect(path, "--draft", draft).exit_code == 1
    rows = list(csv.reader(draft.read_text().splitlines()))[1:]
    assert [row[2:4] for row in rows] == [["v", "K1 [kV]"], ["", "W1"], ["", "K2"], ["", "W2"]]
    draft.unlink()
    assert inspect(table(tmp_path, METER, ["noon"]), "--draft", draft).exit_code == 1
    assert not draft.exists()


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ('[{"time": 1}]', "JSON"),
        ('<?xml version="1.0"?>\n<feed xmlns:e="http://naesb.org/espi">', "Green Button"),
        ("100,NEM12,202601311000,A,B\n", "NEM12"),
        ("SQLite format 3\0", "SQLite"),
    ],
)
def test_a_refusal_names_the_format(tmp_path, text, kind):
    with pytest.raises(InputError, match=f"this is .*{kind}"):
        read(saved(tmp_path, text))


@pytest.mark.parametrize("powers", [{"m_p [kW]": -1, "m_q [kvar]": -0.1}, {"m_p_kwh": -1, "m_q_kvarh": -0.1}])
def test_the_draft_for_a_smart_meter_reads_as_its_names_do(tmp_path, powers):
    path, draft = table(tmp_path, {"m_v_mag_kv": 0.25} | powers), tmp_path / "map.csv"
    by_name = inspect(path, "--json", "--draft", draft).stdout
    assert json.loads(inspect(path, "--json", "--channels", draft).stdout) == json.loads(by_name)


def test_the_busiest_of_consuming_meters_is_no_flipped_source(tmp_path):
    path = table(tmp_path, METER | {"n_v_mag": 229, "n_p": -400, "n_q": -50})
    report = json.loads(inspect(path, "--json").stdout)
    assert [report["source"], *(each["current"] for each in report["terminals"])] == [None] * 3


def test_the_map_to_fill_in_lists_the_tags_of_a_long_table(tmp_path):
    inspect(saved(tmp_path, "time,tag,value\n0,K1,5\n0,K2,6\n"), "--draft", tmp_path / "map.csv")
    rows = csv.DictReader((tmp_path / "map.csv").read_text().splitlines())
    assert [row["magnitude"] for row in rows] == ["K1", "K2"]


def test_a_row_of_units_in_a_line_list_and_a_map(tmp_path):
    def lines(text):
        return read_line_list(TextFile(saved(tmp_path, f"from,to,r,x\n{text}")), ReadOptions())

    assert repr(lines("-,-,mΩ,[ohm]\nA,V,500,2")) == repr(lines("A,V,0.5,2"))
    with pytest.raises(InputError, match="ohms for the whole line"):
        lines(",,ohm/km,ohm/km\nA,V,1,2")
    text = "bus,quantity,magnitude,angle,scale\n-,-,-,-,pu\nA,v,U,Ua,\nA,i,I,Ia,-1"
    assert [channel.scale for channel in read_channels(saved(tmp_path, text))] == [1, -1]


@pytest.mark.skipif(not CASES.exists(), reason="the sample exports are absent")
@pytest.mark.parametrize(
    ("name", "terminals", "rows", "first", "step_s"),
    [
        ("bus_a_bus_b", "Bus A,Bus B", 6, "01-31 14:02:07", 0.1),
        ("ryb_phases", "Mill.a,Mill.b,Mill.c", 6, "01-31 14:02:07", 0.1),
        ("sel_names", "Farm,Mill", 6, "01-31 14:02:07", 0.1),
        ("minus_9999", "Mill", 6, "01-31 14:02:07", 0.1),
        ("compact_time", "Mill", 12, "01-31 10:00:00", 900),
        ("ticks", "Mill", 30, "01-31 14:02:07", 1 / 30),
        ("ticks_1hz", "Mill", 5, "01-31 14:02:07", 1),
        ("hour_24", "Mill", 6, "01-31 23:15:00", 900),
        ("dst_hourly", "m1", 6, "10-24 22:00:00", 3600),
        ("dst_newest_first", "m1", 12, "10-24 23:30:00", 900),
    ],
)
def test_sample_exports(name, terminals, rows, first, step_s):
    zone = ["--time-zone", "Europe/Berlin"] * name.startswith("dst")
    report = json.loads(inspect(CASES / f"{name}.csv", "--json", *zone).stdout)
    assert ",".join(sorted(each["terminal"] for each in report["terminals"])) == terminals
    assert (report["rows"], report["gaps"]) == (rows, 0)
    assert report["first_time"] == datetime.fromisoformat(f"2026-{first}Z").timestamp()
    assert report["step_s"] == pytest.approx(step_s, rel=1e-4)
    assert report["terminals"][0]["missing_share"] == pytest.approx((name == "minus_9999") / 6)


@pytest.mark.parametrize("cells", ["-9999,10", "99999,10", "6.3,-999", "6.3,9999", "-0.5,10", "1e6,10"])
def test_a_sentinel_is_missing_with_a_warning(tmp_path, cells):
    text = f"time,b_v_mag [kV],b_v_ang,b_i_mag,b_i_ang\n0,6.3,10,5,-10\n1,{cells},5,-10\n"
    recording = read_recording([saved(tmp_path, text)])
    assert np.isnan(whole(recording).v[:, 0]).tolist() == [False, True]
    [warning] = recording.warnings
    assert "taken as missing" in warning


def test_columns_that_look_like_readings_are_named_when_left_out(tmp_path):
    others = {"Farm Volts": 1, "m_ir_mag": 1, "Aux [kW]": 1, "Temperature": 1, "Status": 1}
    [warning] = read_recording([table(tmp_path, METER | others)]).warnings
    assert "left out: 'Farm Volts', 'm_ir_mag', 'Aux [kW]';" in warning
