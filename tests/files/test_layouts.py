"""The exports of historians and PMU tools, each with its traps."""

import gzip
import re
import tracemalloc
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._io.decoding.table import to_table
from streamid._io.recordings.recording import read_recording
from streamid._io.tables import long_table
from streamid._io.text.read_options import DateOrder, ReadOptions, Voltage
from streamid._io.text.zones import parse_zone
from tests.c37118.test_captures import whole
from tests.files.test_recording import assert_same, read, save

# 3 February, which could be read as 2 March.
START_S = 1_770_127_200
TERMINALS = [f"{bus}.{phase}" for bus in ("Mill", "Quay") for phase in "abc"]


def measured(terminals=TERMINALS, rows=100):
    v, i = np.random.default_rng(0).normal(size=(2, rows, len(terminals), 2)) @ [1, 1j]
    return Frames.of(START_S + np.arange(rows) / 50, terminals, 7000 * v, 10 * i)


def channels(frames):
    """Bus, phase, quantity, magnitudes and degrees of each phasor."""
    return [
        (
            terminal.bus,
            terminal.phase,
            quantity,
            np.abs(z[:, k]).tolist(),
            np.angle(z[:, k], deg=True).tolist(),
        )
        for quantity, z in (("v", frames.v), ("i", frames.i))
        for k, terminal in enumerate(frames.terminals)
    ]


def stamps(frames, spelling, zone=UTC):
    return [datetime.fromtimestamp(time_s, zone).strftime(spelling)[:-3] for time_s in frames.time_s]


def nanoseconds(frames):
    return [START_S * 10**9 + 20_000_000 * row + 33 * (row % 3) for row in range(len(frames))]


def text_of(columns, separator=","):
    return "\n".join(separator.join(map(str, row)) for row in [columns, *zip(*columns.values(), strict=True)])


def written(folder, text, name="export.csv"):
    (folder / name).write_text(text, "utf-8")
    return folder / name


def micro_pmu(phase, quantity):
    return f"{'L' if quantity == 'v' else 'C'}{'abc'.index(phase) + 1}"


@pytest.mark.parametrize("name", ["{bus}/{channel}.gz", "{bus}/_{channel}.csv.gz", "all/{bus}_{channel}.csv"])
def test_a_micro_pmu_s_archive_has_a_file_per_channel_and_no_header(tmp_path, name):
    frames, paths = measured(), []
    for bus, phase, quantity, magnitude, degrees in channels(frames):
        phasor = micro_pmu(phase, quantity)
        for channel, values in {
            f"{phasor}MAG": magnitude,
            f"{phasor}ANG": np.mod(degrees, 360),
            "LSTATE": [0] * 100,
        }.items():
            paths.append(tmp_path / name.format(bus=bus, channel=channel))
            paths[-1].parent.mkdir(exist_ok=True)
            rows = "".join(f"{ns},{value}\n" for ns, value in zip(nanoseconds(frames), values, strict=True))
            paths[-1].write_bytes(gzip.compress(rows.encode()))
    assert_same(read(*paths), frames)
    with pytest.raises(InputError, match=r"'Quay/C3MAG' has no angle"):
        read(*(path for path in paths if not ("Quay" in str(path) and "C3ANG" in path.name)))


def historian(frames, tag, spelling="%m/%d/%Y %H:%M:%S.%f"):
    columns = {'"Timestamp"': ['""', *stamps(frames, spelling)]}
    for k, (bus, phase, quantity, *parts) in enumerate(channels(frames)):
        kind = "Voltage" if quantity == "v" else "Current"
        for part, values in zip(("Magnitude", "Phase Angle"), parts, strict=True):
            name = tag.format(bus=bus, k=k, part="M" if part == "Magnitude" else "A", number=len(columns))
            columns[f'"[{len(columns)}] {name}"'] = [f'"{bus} {phase.upper()} {kind} {part}"', *values]
    return columns


@pytest.mark.parametrize("tag", ["{bus}-P{part}{k}:ABB", "POINT_{number}"])
@pytest.mark.parametrize("spelling", ["%m/%d/%Y %H:%M:%S.%f", "%m.%d.%Y %H:%M:%S.%f"])
def test_open_historian_has_descriptions_the_month_first_nan_or_blanks_and_no_last_newline(
    tmp_path, tag, spelling
):
    frames = measured()
    columns = historian(frames, tag, spelling)
    first, second = list(columns.values())[1:3]
    first[3], second[8] = "NaN", ""
    frames.v[[2, 7], 0] = np.nan
    assert_same(read(written(tmp_path, text_of(columns))), frames)
    assert_same(read(written(tmp_path, text_of(dict(reversed(columns.items()))))), frames)


def test_a_map_names_a_historian_s_column_by_point_id_or_tag(tmp_path):
    frames = measured(["7"])
    path = written(tmp_path, text_of(historian(frames, "T{number}")))
    lines = "bus,phase,quantity,magnitude,angle,scale\n7,,v,1,T2,\n7,,i,[3] T3,4,\n"
    assert_same(read(path, channels=written(tmp_path, lines, "map.csv")), frames)


def test_decimal_commas_between_commas_are_refused(tmp_path):
    text = re.sub(r"(?<=\d)\.(?=\d{6})", ",", text_of(historian(measured(), "T{number}")))
    with pytest.raises(InputError, match=r"line 3 has 49 cells, but the header has 25; .* decimal comma"):
        read(written(tmp_path, text))


@pytest.mark.parametrize("word", ["n. def.", "NeuN", "Non un numero reale", "не число", "非数字"])
@pytest.mark.parametrize("summaries", [1, 10])
def test_a_trending_tool_has_a_title_summaries_decimal_commas_and_a_word_for_nan(tmp_path, word, summaries):
    frames = measured()
    columns = {"Time": stamps(frames, "%d.%m.%Y %H:%M:%S,%f")}
    for bus, phase, quantity, *parts in channels(frames):
        for part, values in zip(("Magnitude", "Angle"), parts, strict=True):
            columns[f"{bus} {(quantity + phase).upper()} {part}"] = [str(x).replace(".", ",") for x in values]
    columns["Quay IC Angle"][5], frames.i[5, 5] = word, np.nan
    names = list(columns)[1:]
    top = ["Historian Data Viewer Export", "", ";".join(["Point", *names]), "Average;" + "1,5;" * 24]
    top += [f"{name};1,5;2,5" for name in names] * summaries
    assert_same(read(written(tmp_path, "\n".join([*top, "", "", text_of(columns, ";")]))), frames)


def connection_tester(frames, label=lambda quantity, phase: (quantity + phase).upper()):
    columns = {"Timestamp": stamps(frames, "%Y-%m-%d %H:%M:%S.%f")}
    for k, (bus, phase, quantity, magnitude, degrees) in enumerate(channels(frames)):
        columns.setdefault(f"{bus} Status", ["0"] * len(frames))
        name = f"{bus} {'Voltage' if quantity == 'v' else 'Current'}{k}"
        columns[f"{name} Angle {label(quantity, phase)}"] = degrees
        columns[f"{name} Magnitude {label(quantity, phase)}"] = magnitude
    return columns | {"Mill Frequency": [50] * len(frames), "EOF": stamps(frames, "%m/%d/%Y %H:%M:%S.%f")}


def test_the_connection_tester_has_the_angle_first_and_its_status_in_bare_hexadecimal(tmp_path):
    frames = measured()
    columns = connection_tester(frames)
    # In decimal, 8000 would flag no error, and 4096 a time sorted by arrival.
    columns["Quay Status"][1:7] = ["8000", "2000", "c0a0", "1e00", "800", "a"]
    frames.v[1:5, 3:] = frames.i[1:5, 3:] = np.nan
    recording = read_recording([path := written(tmp_path, text_of(columns))])
    assert_same(whole(recording), frames)
    assert recording.warnings == [f"{path}: left out readings flagged as invalid or not synchronised: 4"]
    shouted = read(written(tmp_path, text_of(columns).upper()))
    np.testing.assert_allclose(shouted.v, frames.v)
    columns["Quay Status"][50] = "good"
    with pytest.raises(InputError, match="column 'Quay Status': 'good' is not a status word"):
        read(written(tmp_path, text_of(columns)))


def test_names_that_leave_the_phases_in_doubt_are_not_guessed(tmp_path):
    path = written(tmp_path, text_of(connection_tester(measured(), lambda quantity, phase: "Feeder")))
    with pytest.raises(InputError, match=r"'Mill' has 3 voltages.*inspect --draft FILE"):
        read(path)


@pytest.mark.parametrize("statistics", [False, True])
def test_btrdb_has_two_times_blanks_and_statistics(tmp_path, statistics):
    frames = measured()
    columns = {"Timestamp (ns)": nanoseconds(frames)}
    columns["Human-Readable Time (UTC)"] = stamps(frames, "%Y-%m-%d %H:%M:%S.%f")
    mean = " (Mean)" * statistics
    for bus, phase, quantity, *parts in channels(frames):
        for part, values in zip(("MAG", "ANG"), parts, strict=True):
            name = f"/uPMU/{bus}/{micro_pmu(phase, quantity)}{part}"
            if statistics:
                columns |= {f"{name} (Min)": np.add(values, -1), f"{name} (Max)": np.add(values, 1)}
                columns[f"{name} (Count)"] = [120] * 100
            columns[name + mean] = values
    columns[f"/uPMU/Mill/L2MAG{mean}"][4], frames.v[4, 1] = "", np.nan
    if statistics:
        # The mean of 179° and −179° is 0°.
        columns["/uPMU/Quay/C1ANG (Min)"][9], columns["/uPMU/Quay/C1ANG (Max)"][9] = -179, 179
        frames.i[9, 3] = np.nan
    assert_same(read(written(tmp_path, text_of(columns))), frames)


def long_rows(frames):
    """Bus by bus."""
    parts = []
    for terminal in frames.terminals:
        table = to_table(frames.on((terminal,))).rename_columns(["time", "v_mag", "v_ang", "i_mag", "i_ang"])
        for name, cell in {"Bus": terminal.bus, "phase": terminal.phase.upper()}.items():
            table = table.append_column(name, pa.array([cell] * len(table)))
        parts.append(table)
    return pa.concat_tables(parts)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("order", ["bus", "time", "none"])
def test_a_long_table_in_any_order(tmp_path, monkeypatch, suffix, order):
    monkeypatch.setattr(long_table, "_RUN_ROWS", 1000)
    frames = measured(["007", "7", "x_v.a", "x_v.c"], rows=700)
    table = long_rows(frames).slice(1)
    frames.v[0, 0] = frames.i[0, 0] = np.nan
    orders = {
        "time": table.sort_by("time"),
        "none": table.take(np.random.default_rng(0).permutation(len(table))),
    }
    assert_same(read(save(orders.get(order, table), tmp_path / f"long{suffix}")), frames)


def test_a_long_table_of_smart_meters_with_numbered_buses(tmp_path):
    rows = {"timestamp": [900, 900, 1800, 1800], "meter_id": [7, 12, 7, 12], "v_mag": [230, 200, 230, 200]}
    frames = read(
        save(pa.table(rows | {"p (kW)": [-2.3, -1] * 2, "q": [0, -200] * 2}), tmp_path / "m.parquet")
    )
    assert [terminal[::2] for terminal in frames.terminals] == [("7", False), ("12", False)]
    np.testing.assert_allclose(frames.i, [[-10, -5 + 1j]] * 2)


def test_a_row_per_tag(tmp_path):
    frames = measured()
    table = to_table(frames)
    rows = [
        {"time": time, "tag": name, "value": value}
        for name in table.column_names[1:]
        for time, value in zip(frames.time_s, table[name].to_pylist(), strict=True)
    ]
    assert_same(read(save(pa.Table.from_pylist(rows), tmp_path / "tags.csv")), frames)


def test_a_device_s_serial_number_on_every_row_is_not_its_bus(tmp_path):
    frames = measured(["7"])
    table = long_rows(frames).drop_columns(["Bus", "phase"]).append_column("device", pa.array(["P301"] * 100))
    assert_same(read(save(table, tmp_path / "7.csv")), frames)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["1,,a"], "from line 2, column 'bus': a cell is empty"),
        (["1,7,n"], "column 'phase': 'n' is not a, b, c or empty"),
        ([f"1,{bus},a" for bus in range(5000)], "limit of 16,384 columns"),
        ([], "no readings below the header"),
    ],
)
def test_faults_in_a_long_table(tmp_path, rows, cause):
    text = "\n".join(["time,bus,phase,v_mag,v_ang,i_mag,i_ang", *(f"{row},230.5,0,1,90" for row in rows)])
    with pytest.raises(InputError, match=rf"export\.csv: .*{cause}"):
        read(written(tmp_path, text))


def test_memory_does_not_grow_with_a_long_table_that_is_sorted_by_bus(tmp_path, monkeypatch):
    monkeypatch.setattr(long_table, "_RUN_ROWS", 2000)
    peaks = []
    for rows in (3000, 15_000):
        path = tmp_path / "long.parquet"
        pq.write_table(long_rows(measured(rows=rows)), path)
        tracemalloc.start()
        assert sum(map(len, read_recording([path], chunk_rows=500))) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


BERLIN = ZoneInfo("Europe/Berlin")
AUTUMN_S = 1_792_890_000  # when 03:00 becomes 02:00


def in_local_time(tmp_path, spelling, first_s=AUTUMN_S - 9000):
    base = measured(["7"], rows=80)
    frames = Frames(first_s + 300.0 * np.arange(80), base.terminals, base.v, base.i)
    moments = [datetime.fromtimestamp(time_s, BERLIN) for time_s in frames.time_s]
    cells = [moment.strftime(spelling) if spelling else moment.replace(tzinfo=None) for moment in moments]
    table = to_table(frames).set_column(0, "time", pa.array(cells))
    return frames, save(table, tmp_path / ("local.csv" if spelling else "local.parquet"))


@pytest.mark.parametrize("spelling", [None, "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p"])
def test_local_time_through_the_hour_that_comes_twice(tmp_path, spelling):
    frames, path = in_local_time(tmp_path, spelling)
    assert_same(read(path, options=ReadOptions(time_zone=parse_zone("Europe/Berlin"))), frames)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M:%S%z", "%d.%m.%Y %H:%M %z", None])
def test_a_time_that_states_its_zone_keeps_it(tmp_path, spelling):
    frames, path = in_local_time(tmp_path, spelling)
    if spelling is None:
        save(to_table(frames), path)
    assert_same(read(path, options=ReadOptions(time_zone=parse_zone("-05:00"))), frames)


def test_local_times_that_cannot_be_placed_are_refused(tmp_path):
    options = ReadOptions(time_zone=BERLIN, date_order=DateOrder.DMY)
    _, path = in_local_time(tmp_path, "%d.%m.%Y %H:%M", AUTUMN_S + 300)
    with pytest.raises(
        InputError, match="line 2, column 'time': 2026-10-25 02:05 in Europe/Berlin came twice"
    ):
        read(path, options=options)
    path.write_text(path.read_text().replace("25.10.", "29.03."))
    with pytest.raises(InputError, match=r"line 2, .* was skipped .* --time-zone as an offset"):
        read(path, options=options)


def test_a_header_in_local_time_needs_the_zone(tmp_path):
    frames, path = in_local_time(tmp_path, "%d.%m.%Y %H:%M")
    path.write_text(path.read_text().replace("time", "Time (local)"))
    with pytest.raises(InputError, match="give --time-zone"):
        read(path)
    assert_same(read(path, options=ReadOptions(time_zone=BERLIN)), frames)


def test_voltages_between_phases_need_the_option_and_then_give_those_to_the_star_point(tmp_path):
    frames = measured(TERMINALS[:3])
    frames.v[:] -= frames.v.mean(axis=1, keepdims=True)
    table = to_table(
        Frames(frames.time_s, frames.terminals, frames.v - np.roll(frames.v, -1, axis=1), frames.i)
    )
    pairs = {"_va_": "_vab_", "_vb_": "_vbc_", "_vc_": "_vca_"}
    names = [re.sub("_v[abc]_", lambda found: pairs[found[0]], name) for name in table.column_names]
    path = save(table.rename_columns(names), tmp_path / "delta.csv")
    with pytest.raises(InputError, match="'Mill_vab_mag' is a voltage between phases; give --voltage line"):
        read(path)
    assert_same(read(path, options=ReadOptions(voltage=Voltage.LINE)), frames)


def test_a_unit_of_line_voltage_needs_the_option(tmp_path):
    path = written(tmp_path, "time,7_v_mag [kV L-L],7_v_ang,7_i_mag,7_i_ang\n1770127200,20,0,1,170\n")
    with pytest.raises(InputError, match=r"--voltage line .* or --voltage phase"):
        read(path)
    volts = [read(path, options=ReadOptions(voltage=voltage)).v.item() for voltage in Voltage]
    assert volts == pytest.approx([20_000, 11_547.005])
