import cmath
import contextlib
import json

import numpy as np
import pyarrow as pa
import pytest

from streamid._core.errors import InputError
from streamid._core.frames import MISSING, Frames, Terminal
from streamid._io.decoding import batches
from streamid._io.decoding import json_readings as readings
from streamid._io.decoding.batches import TERMINALS_KEY, encode_batch, rows_that_fit
from streamid._io.decoding.kafka_records import decode_grid, decode_record
from streamid._io.decoding.stencils import Stencils
from streamid._io.decoding.table import to_table

READING = {"time": 1767225600.02, "bus": "7", "v": [[7012.4, -0.31]], "i": [[10.6, 152.9]]}


def reading(**changes):
    return json.dumps(
        {name: value for name, value in (READING | changes).items() if value is not ...}
    ).encode()


def stream(table, compression=None):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(
        sink, table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)
    ) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


@pytest.fixture
def frames():
    v, i = np.random.default_rng(1).normal(size=(2, 40, 6)).view(complex)
    v[3, 1] = MISSING
    terminals = [Terminal("632", "a"), Terminal("632", "c"), Terminal("pole.a")]
    return Frames.of(1767225600 + np.arange(40) / 120, terminals, v, i)


def test_a_reading_is_polar_in_degrees():
    decoded = decode_record(b"\xef\xbb\xbf " + reading(bus=7, v=[[100, 90]], i=[[2, 180]], quality="good"))
    assert (decoded.time_s, decoded.terminals) == (1767225600.02, (Terminal("7"),))
    assert decoded.v + decoded.i == pytest.approx([100j, -2])


@pytest.mark.parametrize(("phases", "expected"), [(..., "abc"), ("ac", "ac"), ("CA", "ca"), ("b", "b")])
def test_phases(phases, expected):
    phasors = [[k + 1, 0] for k in range(len(expected))]
    decoded = decode_record(reading(phases=phases, v=phasors, i=phasors))
    assert decoded.terminals == tuple(Terminal("7", phase) for phase in expected)
    assert decoded.v == [1, 2, 3][: len(expected)]


@pytest.mark.parametrize("phasor", [None, [None, None], [float("nan"), 0]])
def test_a_missing_phasor(phasor):
    assert cmath.isnan(decode_record(reading(i=[phasor])).i[0])


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (b"", "empty"),
        (b"[1]", "neither a JSON object"),
        (reading()[:-5], "not valid JSON"),
        (b'{"bus": "\xff"}', "not valid JSON"),
        (b'{"v": ' + b"[" * 5000 + b"]" * 5000 + b"}", "recursion limit"),
        (reading(note="x" * 20_000), "at most 16384 bytes"),
        (reading(time=..., i=...), "no time and no i"),
        (reading(time=1767225600020), "Unix seconds"),
        (reading(time=float("nan")), "Unix seconds"),
        (reading(time=True), "Unix seconds"),
        (reading(bus=""), "bus should be text"),
        (reading(v=[7012.4, -0.31]), r"should be \[magnitude, angle\]"),
        (reading(v=[["7012.4", 0]]), "no magnitude or angle"),
        (reading(v=[[1, float("inf")]]), "no magnitude or angle"),
        (reading(v=[[10**400, 0]]), "no magnitude or angle"),
        (reading(v=[[-0.31, 7012.4]]), "negative magnitude"),
        (reading(v=[[1, 0]] * 3), "v has 3 phasors but i has 1"),
        (reading(v=[[1, 0]] * 2, i=[[1, 0]] * 2), "must say which"),
        (reading(v=[[1, 0]] * 2, i=[[1, 0]] * 2, phases="aa"), "2 different letters"),
        (reading(v=..., i=..., v_mag=[230], p=[-1]), "has no q"),
        (b"ARROW1\0\0", "send an Arrow IPC stream"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_reading_is_refused_with_its_cause(record, cause):
    with pytest.raises(InputError, match=cause):
        decode_record(record)


@pytest.mark.parametrize("key", [b"\xff", b"north\x1f0.1", b"a\nb", b"x" * 201])
def test_a_key_that_is_no_name_is_refused(key):
    with pytest.raises(InputError):
        decode_grid(key)


def test_the_compact_layout_keeps_every_bit(frames):
    decoded = decode_record(encode_batch(frames[5::2]))
    assert decoded.terminals == frames.terminals
    for name in ("time_s", "v", "i"):
        np.testing.assert_array_equal(getattr(decoded, name), getattr(frames[5::2], name))


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
def test_the_table_layout(frames, compression):
    decoded = decode_record(stream(to_table(frames), compression))
    assert decoded.terminals == frames.terminals
    np.testing.assert_allclose(decoded.v, frames.v, rtol=1e-12)


def test_as_many_rows_as_fit(frames):
    rows = rows_that_fit(frames, 3000)
    assert len(encode_batch(frames[:rows])) <= 3000 < len(encode_batch(frames[: rows + 1]))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (lambda: pa.table({"time": np.zeros(9_000_000)}), "unpacks to 72000000 bytes"),
        (lambda: pa.table({"time": pa.nulls(9_000_000)}), "limit of 8388608 cells"),
        (lambda: pa.table({"time": [[[1.0]]]}), "column 'time' is of type list"),
        (lambda: pa.table({"time": pa.array(["a"]).dictionary_encode()}), "dictionary"),
        (lambda: pa.table({"time": [1.0]}, metadata={TERMINALS_KEY: '[["1", ""]]'}), "has the columns time"),
        (lambda: pa.table({"time": [1.0]}, metadata={TERMINALS_KEY: '["1"]'}), r"list of \[bus, phase\]"),
    ],
)
def test_a_small_batch_cannot_claim_much(table, cause):
    record = stream(table(), "zstd")
    assert len(record) < 100_000
    with pytest.raises(InputError, match=cause):
        decode_record(record)


def test_a_smart_meters_values_are_not_taken_for_phasors():
    meter = Frames.of([1767225600], [Terminal("7", angles=False)], [[230]], [[-2]])
    assert decode_record(encode_batch(meter)).terminals == meter.terminals


def test_too_many_terminals():
    ones = np.ones((1, 1025), complex)
    frames = Frames(np.array([1767225600.0]), tuple(Terminal(str(k)) for k in range(1025)), ones, ones)
    for record in (encode_batch(frames), stream(to_table(frames))):
        with pytest.raises(InputError, match="1024"):
            decode_record(record)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("layout", ["compact", None, "zstd"])
def test_a_corrupt_batch_is_read_or_refused_and_nothing_else(frames, layout):
    record = encode_batch(frames[:4]) if layout == "compact" else stream(to_table(frames[:4]), layout)
    for end in range(1, len(record) - 8, 7):
        with contextlib.suppress(InputError):
            assert len(decode_record(record[:end])) == 0  # the cut fell between two messages
    for place in range(4, len(record)):
        for byte in (0x7F, 0xFF):
            with contextlib.suppress(InputError):
                decode_record(record[:place] + bytes([byte]) + record[place + 1 :])


def outcome(record):
    """Every bit of what a record gives, or the cause of its refusal."""
    try:
        decoded = decode_record(record)
    except InputError as error:
        return str(error)
    arrays = (np.asarray(part) for part in (decoded.time_s, decoded.v, decoded.i))
    return decoded.terminals, [(array.dtype, array.shape, array.tobytes()) for array in arrays]


def single_precision(table):
    return table.cast(
        pa.schema([table.schema[0], *(f.with_type(pa.float32()) for f in list(table.schema)[1:])])
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("encode", "is_repeated"),
    [
        (encode_batch, True),
        (lambda frames: encode_batch(frames)[:-8], True),
        (lambda frames: stream(to_table(frames)), True),
        (lambda frames: stream(single_precision(to_table(frames))), True),
        (lambda frames: stream(to_table(frames).set_column(0, "time", [frames.time_s])), True),
        (lambda frames: stream(to_table(frames).append_column("note", [["a"] * len(frames)])), False),
        (lambda frames: stream(pa.concat_tables([to_table(frames[:1]), to_table(frames[1:])])), False),
        (lambda frames: stream(to_table(frames), "lz4"), False),
    ],
)
def test_a_batch_gives_the_same_after_one_like_it(frames, monkeypatch, encode, is_repeated):
    first, second, warm = encode(frames[:2]), encode(frames[2:4]), Stencils()
    monkeypatch.setattr(batches, "_STENCILS", warm)
    decode_record(first)
    assert (warm.find(second) is not None) == is_repeated
    records = [second, second + bytes(8), second[:-16]]
    for place in range(len(second) - 8, max(len(second) - 320, 0), -8):
        for value in (np.nan, -np.inf, -1.0, 1e13):
            records.append(second[:place] + np.float64(value).tobytes() + second[place + 8 :])
    after = list(map(outcome, records))
    monkeypatch.setattr(Stencils, "find", lambda *_: None)
    assert after == list(map(outcome, records))


def test_a_reading_gives_the_same_once_its_device_is_known(monkeypatch):
    odd = [True, None, "1", [], {}, -1, 0, 7, 7.0, 1e13, -1e13, 10**400, np.nan, np.inf]
    records = [reading(**{name: value}) for name in (*READING, "phases") for value in [*odd, ..., "a", "7"]]
    records += [
        reading(v=[pair]) for value in odd for pair in (value, [value, 1.5], [1.5, value], [1, 2, value])
    ]
    records += [reading(i=[[1, 2]] * 3, v=[[3, 4]] * count, phases="CAB") for count in (3, 2)]
    for record in (reading(bus=1), *records):
        outcome(record)
    assert readings._usual(READING)
    known = list(map(outcome, records))
    monkeypatch.setattr(readings, "_usual", lambda _: None)
    assert known == list(map(outcome, records))
