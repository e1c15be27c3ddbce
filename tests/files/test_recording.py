import gzip
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from streamid._core.errors import InputError
from streamid._core.frames import Frames
from streamid._io.decoding.table import to_table
from streamid._io.recordings.recording import read_recording
from streamid._io.text.read_options import AngleUnit, ReadOptions

START_S = 1_767_225_600
FIELD_DATA = Path(__file__).parents[3] / "shared/field-data/lbnl-upmu"
CHUNK_ROWS = 32


def simulated(names=("2", "10", "x_1"), rows=300):
    v, i = np.random.default_rng(0).normal(size=(2, rows, len(names), 2)) @ [1, 1j]
    return Frames.of(START_S + np.arange(rows) / 120, names, v, i)


def save(table, path):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".parquet":
        pq.write_table(table, path, row_group_size=100)
    elif path.suffix in (".arrow", ".arrows"):
        opener = pa.ipc.new_file if path.suffix == ".arrow" else pa.ipc.new_stream
        with opener(str(path), table.schema) as writer:
            writer.write_table(table, max_chunksize=None if path.suffix == ".arrow" else 5)
    else:
        pa.csv.write_csv(table, path)
    return path


def device_table(frames, bus):
    table = to_table(frames.on(tuple(terminal for terminal in frames.terminals if terminal.bus == bus)))
    return table.rename_columns([name.removeprefix(f"{bus}_") for name in table.column_names])


def read(*paths, channels=None, options=None):
    recording = read_recording(paths, channels, options, chunk_rows=CHUNK_ROWS)
    chunks = list(recording)
    assert all(chunk.terminals == recording.terminals for chunk in chunks)
    assert recording.bytes_read == recording.total_bytes
    time_s, v, i = (np.concatenate([getattr(c, name) for c in chunks]) for name in ("time_s", "v", "i"))
    return Frames(time_s, recording.terminals, v, i)


def assert_same(got, expected):
    assert got.terminals == expected.terminals
    np.testing.assert_allclose(got.time_s, expected.time_s, rtol=0, atol=1e-3)
    np.testing.assert_allclose([got.v, got.i], [expected.v, expected.i], rtol=1e-12)


@pytest.mark.parametrize("suffix", [".parquet", ".arrow", ".arrows", ".csv"])
def test_each_format_is_read_in_small_chunks_whatever_its_name(tmp_path, suffix):
    frames = simulated()
    frames.v[7, 1] = np.nan
    path = save(to_table(frames), tmp_path / f"grid{suffix}").rename(tmp_path / "grid.dat")
    assert_same(read(path), frames)
    assert max(map(len, read_recording([path], chunk_rows=CHUNK_ROWS))) < 2 * CHUNK_ROWS


@pytest.mark.parametrize("suffix", [".parquet", ".arrow", ".arrows", ".csv.gz"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, suffix):
    path = save(to_table(simulated()), tmp_path / f"grid{suffix}")
    data = gzip.compress(path.read_bytes()) if suffix == ".csv.gz" else path.read_bytes()
    path.write_bytes(data[:-101])
    with pytest.raises(InputError, match=rf"grid\{suffix}: the \w+ data is damaged or cut short"):
        read(path)


@pytest.mark.parametrize("seed", range(6))
def test_device_files_are_joined_and_concatenated_in_any_order(tmp_path, seed):
    rng, frames, paths = np.random.default_rng(seed), simulated(), []
    frames.v[0, 1] = frames.i[0, 1] = np.nan
    for k, terminal in enumerate(frames.terminals):
        own = Frames(frames.time_s + rng.uniform(-9e-4, 9e-4), frames.terminals, frames.v, frames.i)
        cut, overlap = rng.integers(20, 280), rng.integers(3)
        for folder, part in (("b", own[int(k == 1) : cut + overlap]), ("a", own[cut:])):
            name = terminal.bus + rng.choice([".csv", ".parquet"])
            paths.append(save(device_table(part, terminal.bus), tmp_path / folder / name))
    assert_same(read(*rng.permutation(paths)), frames)


def test_whole_grid_files_follow_each_other_whatever_their_names(tmp_path):
    frames = simulated()
    late, early = (
        save(to_table(frames[90:]), tmp_path / "a.csv"),
        save(to_table(frames[:90]), tmp_path / "b.arrow"),
    )
    assert_same(read(late, early), frames)


def test_the_micro_pmu_layout_needs_no_option(tmp_path):
    header = ",C1-Ang [Deg],C1-Mag [Arms],C3-Ang [Deg],C3-Mag [Arms],L1-Ang [Deg],L1-Mag [Vrms],"
    header += "L3-Ang [Deg],L3-Mag [Vrms],Active-Power-1 [W],Voltage-Sag [-]\n"
    (tmp_path / "north.csv").write_text(f"{header}1506219709883333300,270,2,0,3,90,120,180,121,5.5,False\n")
    south = f"{header}1506219709883333333,0,4,0,5,0,122,0,123,5.5,True\n"
    (tmp_path / "south.csv.gz").write_bytes(gzip.compress(south.encode()))
    names = ["north.a", "north.c", "south.a", "south.c"]
    expected = Frames.of([1506219709.8833], names, [[120j, -121, 122, 123]], [[-2j, 3, 4, 5]])
    assert_same(read(*tmp_path.iterdir()), expected)


@pytest.mark.skipif(not FIELD_DATA.is_dir(), reason="the field recordings are not here")
def test_real_micro_pmu_bursts():
    frames = read(*sorted(FIELD_DATA.glob("*/*.csv"), reverse=True))
    assert [str(t) for t in frames.terminals] == [f"{b}_raw_data.{p}" for b in ("FG", "FL") for p in "abc"]
    assert (len(frames), (np.diff(frames.time_s) > 1).sum()) == (1769, 12)
    assert np.isfinite([frames.v, frames.i]).all()
    assert frames.v[0, 0] == pytest.approx(122.901436 * np.exp(1j * np.radians(81.330391)))


def test_local_disorder_is_mended_and_strays_and_repeats_are_reported(tmp_path):
    frames = simulated()
    order = np.insert(np.arange(300).reshape(-1, 3)[:, ::-1].ravel(), [50, 100, 150, 200], [45, 96, 0, 0])
    messy = frames[order]
    messy.v[101] = 9
    messy.time_s[[152, 203]] = 5.0, 2.1e9
    path = save(to_table(messy), tmp_path / "grid.parquet")
    assert_same(read(path), frames)
    recording = read_recording([path])
    list(recording)
    assert recording.warnings == [
        f"{path}: left out 1 row with the time of an earlier row and other readings",
        f"{path}: left out 2 rows with a time far from that of the rows around",
    ]


def test_a_long_file_that_runs_backwards_is_refused(tmp_path):
    frames = simulated()
    assert_same(read(save(to_table(frames[20::-1]), tmp_path / "short.parquet")), frames[:21])
    with pytest.raises(InputError, match=r"long\.parquet: from row 33: the rows go back in time"):
        read(save(to_table(frames[::-1]), tmp_path / "long.parquet"))


def test_times_that_lost_their_decimals_are_refused(tmp_path):
    frames = simulated()
    frames.time_s[:] = np.floor(frames.time_s)
    with pytest.raises(InputError, match="repeat the time of another row"):
        read(save(to_table(frames), tmp_path / "grid.csv"))


def test_two_devices_under_one_name_are_refused(tmp_path):
    paths = [save(device_table(simulated(), bus), tmp_path / bus / "pmu.csv") for bus in ("2", "10")]
    with pytest.raises(
        InputError, match=r"10.pmu\.csv and .*2.pmu\.csv have different values of 'pmu_v_mag'"
    ):
        read(*paths)


def test_devices_that_share_no_time_are_refused(tmp_path):
    early = save(device_table(simulated()[:61], "2"), tmp_path / "2.csv")
    late = save(device_table(simulated()[180:], "10"), tmp_path / "10.csv")
    with pytest.raises(InputError, match=r"2\.csv ends 1 s before .*10\.csv starts"):
        read(early, late)


def test_angles_that_may_be_radians_need_the_option(tmp_path):
    frames = simulated()
    table = to_table(frames)
    columns = {n: np.radians(table[n]) if n.endswith("ang") else table[n] for n in table.column_names}
    path = save(pa.table(columns), tmp_path / "grid.parquet")
    with pytest.raises(InputError, match="may be radians; give --angle-unit"):
        read(path)
    assert_same(read(path, options=ReadOptions(angle_unit=AngleUnit.RAD)), frames)
    assert np.abs(np.angle(read(path, options=ReadOptions(angle_unit=AngleUnit.DEG)).v)).max() < 0.06


def test_a_bad_cell_is_placed_by_its_row_in_the_file(tmp_path):
    table = to_table(simulated()).set_column(1, "2_v_mag", pa.array(["1"] * 250 + ["?"] * 50))
    with pytest.raises(InputError, match=r"grid\.parquet: row 251, column '2_v_mag': '\?' is not a number"):
        read(save(table, tmp_path / "grid.parquet"))


def test_what_is_not_a_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be read: No such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="this is a folder"):
        read(tmp_path)


MAP = """bus,phase,quantity,magnitude,angle,scale
A,,v,UA,UA angle,
A,,i,link,link angle,1
B,,v,UB,UB angle,0.5
B,,i,link,link angle,-1
B,,i,spur,spur angle,2
"""
MAPPED = "Export\nTimestamp,UA [kV],UA angle,UB,ub ANGLE,link,link angle,spur,spur angle,Hz\n"
MAPPED += f"{START_S},0.23,0,440,90,10,180,1,90,50\n{START_S + 1},0.23,0,440,90,10,180,,,50\n"


def test_a_channel_map_scales_and_sums(tmp_path):
    (tmp_path / "map.csv").write_text(MAP)
    (tmp_path / "data.csv").write_text(MAPPED)
    expected = Frames.of([START_S, START_S + 1], "AB", [[230, 220j]] * 2, [[-10, 10 + 2j], [-10, np.nan]])
    assert_same(read(tmp_path / "data.csv", channels=tmp_path / "map.csv"), expected)


def test_a_channel_map_tells_files_with_one_header_apart_by_their_stems(tmp_path):
    rows = "A,v,U,PhU\nA,i,I,PhI\nB,v,far:U,far:PhU\nB,i,far:I,far:PhI\nB,i,A:I,A:PhI\n"
    (tmp_path / "map.csv").write_text(f"bus,quantity,magnitude,angle\n{rows}")
    (tmp_path / "A.csv").write_text(f"time,U,PhU,I,PhI\n{START_S},230,0,1,90\n")
    (tmp_path / "far.csv").write_text(f"time,U,PhU,I,PhI\n{START_S},220,0,2,180\n")
    got = read(tmp_path / "A.csv", tmp_path / "far.csv", channels=tmp_path / "map.csv")
    assert_same(got, Frames.of([START_S], "AB", [[230, 220]], [[1j, -2 + 1j]]))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("spur,spur", "sprr,spur", "line 6: there is no column 'sprr' in"),
        ("B,,v", "B,n,v", "line 4, column 'phase': 'n' is not a, b, c or empty"),
        ("B,,v", "B,,s", "line 4, column 'quantity': 's' is not v or i"),
        ("A,,i", "A,,v", "terminal 'A' has 2 voltages"),
        (",scale", ",scael", "line 1: column 'scael' is not one of"),
        ("0.5", "NaN", "line 4, column 'scale': 'NaN' is not a number"),
        ("UA angle,", "UA angle,1000", "line 2: column 'UA .kV.' is already converted from kV"),
        ("UA,UA angle", "UA angle,UA", "line 2: column 'UA .kV.' is in kV, which does not fit"),
        ("spur,spur angle,2", "link,link angle,-1", "line 6 repeats line 5"),
    ],
)
def test_faults_in_a_channel_map(tmp_path, old, new, cause):
    (tmp_path / "map.csv").write_text(MAP.replace(old, new))
    (tmp_path / "data.csv").write_text(MAPPED)
    with pytest.raises(InputError, match=rf"map\.csv: {cause}"):
        read(tmp_path / "data.csv", channels=tmp_path / "map.csv")
