"""What trips parsers of C37.118. `parsed` reads every input both whole and byte by byte."""

import cmath
import math
import random
import struct

import numpy as np
import pytest

from streamid._core.errors import InputError
from streamid._io.c37118 import stream
from streamid._io.c37118.framing import MAX_FRAME_BYTES, Splitter
from streamid._io.c37118.parser import MAX_STREAMS, Parser
from streamid._io.c37118.wiring import Wiring
from streamid._measurement.alignment.aligner import Aligner
from tests.c37118.wire import (
    FLOAT,
    FLOAT_ANALOGUES,
    FLOAT_FREQUENCY,
    POLAR,
    SECOND,
    Parsed,
    block,
    configuration,
    data,
    frame,
    parsed,
    rows,
    settings,
    simulated,
    station,
    station_3,
)


def seconds(result):
    return pytest.approx([time_s - SECOND for time_s in result.time_s], abs=1e-6)


@pytest.mark.parametrize("version", [1, 2])
def test_several_frames_in_one_read_and_one_frame_over_several(version):
    result = parsed(configuration(version=version), rows(range(3), version=version))
    assert result.phasors == [[230, 1], [231, 1], [232, 1]]
    assert seconds(result) == [0, 0.02, 0.04]
    assert result.counts == {"data_frames": 3}


def test_header_command_and_capability_frames_are_passed_over():
    others = frame(1, b"a PMU") + frame(4, b"\0\2") + frame(2, settings(station(channels=("VA",))))
    result = parsed(configuration(), others, rows(range(2)))
    assert (result.volts, result.counts) == ([230, 231], {"data_frames": 2})


def test_frequency_is_a_deviation_as_an_integer_and_hertz_as_a_float():
    stations = station("a", ()), station("b", (), FLOAT_FREQUENCY, id_code=2)
    result = parsed(configuration(*stations), data(0, block(-25, 0, kinds="hh"), block(49.5, 0, kinds="ff")))
    assert result.frequency_hz == [[49.975, 49.5]]


def test_each_pmu_of_a_frame_has_its_own_format():
    stations = [
        station("a", ["V1"], 0, step=915_527, analogues=3),
        station("b", ["V1"], POLAR, step=50_000, digitals=2),
        station("c", ["V1"], FLOAT | FLOAT_ANALOGUES, step=7, analogues=1),
        station("d", ["V1"], FLOAT | POLAR | FLOAT_FREQUENCY, step=7),
    ]
    blocks = [
        block(-300, 400, kinds="hh4x6x"),
        block(0x8000, -15_708, kinds="Hh4x4x"),
        block(3, -4, kinds="ff4x4x"),
        block(230, 0.5, kinds="ff8x"),
    ]
    expected = [9.15527 * (-300 + 400j), cmath.rect(16_384, -1.5708), 3 - 4j, cmath.rect(230, 0.5)]
    assert parsed(configuration(*stations), data(0, *blocks)).phasors == [pytest.approx(expected)]


@pytest.mark.parametrize(
    ("form", "numbers", "kinds"), [(POLAR, (1000, 5000), "Hh8x"), (FLOAT | POLAR, (1000, 0.5), "ff8x")]
)
def test_cfg_3_scales_by_a_float_and_turns_by_an_offset(form, numbers, kinds):
    body = settings(station_3("Umspannwerk Süd, Feld 12", [("U", 4, 2.5, 0.125)], form))
    result = parsed(frame(5, b"\0\0" + body), data(0, block(*numbers, kinds=kinds)))
    assert result.phasors == [[pytest.approx(cmath.rect(2500, 0.375))]]
    assert result.frequency_hz == [[60]]
    assert result.configurations[0].stations[0].name == "Umspannwerk Süd, Feld 12"


def test_cfg_3_in_fragments_with_data_between_them():
    recording, encoder = simulated("ieee13", 0.1, fragment_bytes=301)
    fragments, frames = encoder.configuration_3(SECOND), list(encoder.data(recording))
    assert len(fragments) > 4
    result = parsed(*fragments[:2], frames[0], *fragments[2:], *frames[1:])
    assert result.time_s == pytest.approx(recording.time_s, abs=1e-6)
    assert result.phasors == parsed(*encoder.configuration_2(SECOND), *frames).phasors

    lost = parsed(fragments[0], *fragments[2:], *frames)
    assert lost.problems[0] == "a fragment of the configuration is missing"
    assert (lost.time_s, lost.counts["unconfigured_frames"]) == ([], 5)


def test_fragments_without_end_are_refused():
    result = Parsed(frame(5, index.to_bytes(2) + bytes(60_000)) for index in range(1, 72))
    assert result.problems[0] == "the configuration is over the limit of 4,194,304 bytes"


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (settings()[:-9], "ends before the channels"),
        (settings() + b"abc", "3 bytes more"),
        (settings(time_base=0), "TIME_BASE is zero"),
        (struct.pack(">IHh", 1000, 0, 50), "lists no PMU"),
    ],
    ids=["short", "long", "time base", "empty"],
)
def test_nothing_is_read_by_the_old_configuration_after_a_bad_one(body, cause):
    result = parsed(configuration(), rows(range(2)), frame(3, body), data(2))
    assert cause in result.problems[0]
    assert result.volts == [230, 231]


@pytest.mark.parametrize("time_base", [1000, 1_000_000, 2**20, 2**24 - 1])
def test_the_fraction_may_be_zero_has_flags_on_top_and_counts_in_the_time_base(time_base):
    frames = [data(0, fraction=round(part * time_base), quality=0x74) for part in (0, 0.02, 0.98)]
    result = parsed(configuration(time_base=0xFF000000 | time_base), *frames)
    assert (seconds(result), result.volts) == ([0, 0.02, 0.98], [230] * 3)


def test_streams_with_different_time_bases_meet_at_the_same_instants():
    parts = [configuration(id_code=1), configuration(id_code=2, time_base=2**24 - 1)]
    parts += [data(49, id_code=1), data(49, id_code=2, fraction=16_441_671)]
    assert seconds(parsed(*parts)) == [0.98, 0.98]


def test_a_fraction_past_the_time_base_is_dropped():
    result = parsed(configuration(), rows(range(2)), data(2, fraction=4_000_000))
    assert result.counts == {"data_frames": 2, "bad_time_frames": 1}


@pytest.mark.parametrize("first", [0, 31, 49])
def test_a_second_stamped_within_its_first_quarter_is_spread_out(first):
    # Microseconds, under a time base of 2²².
    result = parsed(configuration(time_base=2**22), rows(row for row in range(first, 130) if row != 110))
    assert seconds(result) == [row / 50 for row in range(first, 130) if row != 110]
    assert result.counts["restamped_frames"] == 129 - first


def test_crowded_stamps_that_fit_no_rate_are_dropped():
    result = parsed(configuration(time_base=2**22, rate=30), rows(range(200)))
    assert result.counts == {"bad_time_frames": 200}


@pytest.mark.parametrize(("rate", "sent"), [(10, range(100)), (50, range(0, 250, 50)), (-5, [0, 250])])
def test_another_rate_than_announced_keeps_its_times(rate, sent):
    assert seconds(parsed(configuration(rate=rate), rows(sent))) == [row / 50 for row in sent]


def test_a_repeated_configuration_changes_nothing():
    result = parsed(configuration(), data(0), configuration(second=SECOND + 1), data(1))
    assert (len(result.configurations), result.volts) == (1, [230, 231])


def test_frames_of_a_new_size_wait_for_their_configuration():
    wider = [data(row, block(5, 0, 6, 0, 7, 0)) for row in (2, 3)]
    parser = Parser()
    parser.feed(configuration() + rows(range(2)))
    assert not parser.wants_configuration(7)
    assert parser.feed(wider[0]) == []
    assert parser.wants_configuration(7)

    changed = configuration(station(channels=("VA", "VB", "VC")))
    result = parsed(configuration(), rows(range(2)), wider[0], changed, wider[1])
    assert result.phasors == [[230, 1], [231, 1], [5, 6, 7], [5, 6, 7]]


@pytest.mark.parametrize(("version", "flags"), [(1, [0, 0, 0, 1, 1, 0]), (2, [0, 1, 1, 0, 0, 0])])
def test_a_new_scale_holds_from_the_frame_that_stat_marks(version, flags):
    old, new = (configuration(station(channels=["V1"], form=0, step=step)) for step in (100_000, 200_000))
    frames = [
        data(row, block(100, 0, status=flag << 10, kinds="hh4x"), version=version)
        for row, flag in enumerate(flags)
    ]
    assert parsed(old, *frames[:5], new, frames[5]).volts == pytest.approx([100] * 3 + [200] * 3)
    assert parsed(old, *frames).counts == {"data_frames": 3, "unconfigured_frames": 3}


@pytest.mark.parametrize(
    ("status", "header", "count"),
    [
        (0x8000, {}, "invalid_readings"),
        (0x4000, {}, "invalid_readings"),
        (0xE000, {}, "invalid_readings"),
        (0x2000, {}, "unsynchronised_readings"),
        (0x1000, {}, "unsynchronised_readings"),
        (0x0140, {}, "unsynchronised_readings"),
        (0x0140, {"version": 1}, None),
        (0x0B0F, {}, None),
    ],
)
def test_stat_takes_out_only_the_pmu_that_it_flags(status, header, count):
    parts = configuration(station("a", ["V1"]), station("b", ["V1"]))
    parts += data(0, block(1, 0, status=status), block(2, 0), **header)
    result = parsed(parts)
    np.testing.assert_equal(np.real(result.phasors), [[math.nan if count else 1, 2]])
    assert result.counts == {"data_frames": 1} | ({count: 1} if count else {})
    assert math.isnan(parsed(parts, keep_unsynchronised=True).volts[0]) == (count == "invalid_readings")


def test_poor_time_quality_takes_out_the_frame():
    result = parsed(configuration(), data(0, quality=6), data(1, quality=7), data(2, quality=15))
    np.testing.assert_equal(result.volts, [230, math.nan, math.nan])


@pytest.mark.parametrize(
    ("form", "kinds", "absent"),
    [
        (FLOAT, "4f", (math.nan, math.nan)),
        (FLOAT | POLAR, "4f", (math.inf, 0)),
        (0, "4h", (-0x8000, -0x8000)),
        (POLAR, "HhHh", (0, -0x8000)),
    ],
)
def test_a_concentrator_s_filling_is_missing_even_with_a_clean_stat(form, kinds, absent):
    result = parsed(
        configuration(station(form=form)), data(0, block(*absent, 9, 0, -0x8000, kinds=f"{kinds}h2x"))
    )
    np.testing.assert_allclose(np.real(result.phasors), [[math.nan, 9]])
    assert math.isnan(result.frequency_hz[0][0])


@pytest.mark.parametrize("wrong_second", [5, 2_085_978_496])
def test_a_clock_in_1970_or_2036_does_not_move_the_grid(wrong_second):
    parsers = {name: Parser() for name in "abc"}
    wirings = {name: Wiring(p.feed(configuration(station(name)))[0]) for name, p in parsers.items()}
    aligner, aligned = Aligner(), []
    for row in range(200):
        for name, parser in parsers.items():
            second = (wrong_second if name == "a" else SECOND) + row // 50
            for readings in parser.feed(data(row, second=second)):
                aligned += aligner.push(wirings[name].frames(readings))
    aligned += aligner.flush()
    time_s = np.concatenate([frames.time_s for frames in aligned])
    np.testing.assert_allclose(time_s - SECOND, np.arange(200) / 50, atol=1e-6)
    np.testing.assert_equal(aligned[-1].v[-1].real, [math.nan, 429, 429])


@pytest.mark.parametrize(
    "garbage",
    [
        b"login:",
        b"\xaa" * 7,
        b"\xaa\x01\x00\x02\x00\x07",
        b"\xaa\x01\xff\xff\x00\x07",
        data(9)[:21],
        data(9)[:-1] + b"?",
    ],
    ids=["text", "sync bytes", "too small a size", "a huge size", "cut short", "wrong checksum"],
)
def test_garbage_costs_no_frame_and_holds_none_up(garbage):
    stream = garbage + configuration() + data(0) + garbage + data(1) + garbage + data(2)
    result = parsed(stream)
    assert result.volts == [230, 231, 232]
    assert result.counts["skipped_bytes"] == 3 * len(garbage)
    assert len(Parser().feed(stream)[-1].time_s) == 3


def test_frames_without_a_configuration_are_held_to_a_limit(monkeypatch):
    monkeypatch.setattr(stream, "MAX_HELD_BYTES", 3000)
    result = parsed(rows(range(40)), configuration())
    assert result.volts == list(range(260, 270))
    assert result.counts["unconfigured_frames"] == 30


def test_id_codes_without_end_push_out_only_the_silent_streams():
    others = [data(0, id_code=100 + k) + data(k) for k in range(2 * MAX_STREAMS)]
    assert Parsed([configuration(), *others]).volts == [230 + k for k in range(2 * MAX_STREAMS)]


@pytest.mark.parametrize("seed", range(10))
def test_damaged_streams_give_every_whole_frame_and_no_other(seed):
    chance = random.Random(seed)
    parts, whole = [configuration(), rows(range(2))], [230, 231]
    for row in range(2, 150):
        part = bytearray(data(row))
        match chance.randrange(6):
            case 0:
                part[chance.randrange(len(part))] ^= 1 << chance.randrange(8)
            case 1:
                del part[chance.randrange(len(part) - 2) :]
            case _:
                whole.append(230 + row)
        parts += [
            bytes(part),
            chance.choice([b"", b"\xaa\x02", b"\xaa\x32"]) + chance.randbytes(chance.randrange(9)),
        ]
    assert parsed(*parts).volts == whole


def test_any_body_under_a_right_checksum_is_read_or_refused():
    chance = random.Random(1)
    bodies = {3: settings(), 5: b"\0\0" + settings(station_3("x", [("V", 4, 1, 0), ("I", 12, 1, 0)], FLOAT))}
    outcomes = {"read": 0, "refused": 0}
    for _ in range(1500):
        kind = chance.choice([3, 5])
        body = bytearray(bodies[kind])
        for _ in range(chance.randint(1, 4)):
            body[chance.randrange(len(body))] = chance.choice([0, 0x7F, 0xFF, chance.randrange(256)])
        frames = [data(row, b"\0\0" + chance.randbytes(20 if kind == 3 else 24)) for row in range(3)]
        result = Parsed([frame(kind, bytes(body)), *frames])
        outcomes["refused"] += len(result.problems)
        for readings in result.readings:
            try:
                read = Wiring(readings.configuration).frames(readings)
            except InputError:
                continue
            outcomes["read"] += 1
            assert not (np.abs(read.v) > 1e12).any()
    assert min(outcomes.values()) > 200


def test_noise_is_not_kept():
    chance, splitter = random.Random(2), Splitter()
    for _ in range(200):
        assert splitter.feed(chance.randbytes(5000)) == []
        assert splitter.held_bytes < MAX_FRAME_BYTES
    assert splitter.skipped_bytes + splitter.held_bytes == 1_000_000
