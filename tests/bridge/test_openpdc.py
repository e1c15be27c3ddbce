"""openPDC's records and their assembly, without a broker."""

import math
import random

import numpy as np
import pytest

from streamid._core.errors import InputError
from streamid._core.frames import Terminal
from streamid._io.decoding.column_layout import Channel
from streamid._service.bridge.openpdc_assembler import Assembler, Record
from streamid._service.bridge.openpdc_records import decode_point
from tests.bridge.points import SECOND, binary, text

STEP = 200_000
NOW_S = SECOND + 3600
CHANNELS = [
    Channel(Terminal("7"), "v", "1", "PPA:2", 100.0),
    Channel(Terminal("7"), "i", "3", "4", -1.0),
    Channel(Terminal("7"), "i", "5", "6", -1.0),
]


def records(partition, rows, without=()):
    """Of two partitions, so that each magnitude is apart from its angle."""
    pairs = [
        binary(row * STEP, point, {1: 70.0 + row, 3: 2.0, 5: 3.0, 6: 90.0}.get(point, 0.0))
        for row in rows
        for point in range(1, 7)
        if point % 2 == partition and (row, point) not in without
    ]
    return [Record(3 * rows[0] + k, *pair) for k, pair in enumerate(pairs)]


@pytest.mark.parametrize("write", [binary, text])
@pytest.mark.parametrize("quality", range(4))
def test_both_modes_give_the_same_point(write, quality):
    point = decode_point(*write(10**7 + 333_333, 4_000_000_000, -1.5e-5, quality))
    assert point == (SECOND + 1.0333333, 4_000_000_000, -1.5e-5, quality in (1, 3), quality in (2, 3))


@pytest.mark.parametrize(
    ("written", "value"),
    [("-119,25", -119.25), ("−1,5E-05", -1.5e-5), ("NaN", math.nan), ("n. def.", math.nan)],
)
def test_text_in_the_server_s_locale(written, value):
    np.testing.assert_equal(decode_point(text(0, 1, 0)[0], f"1,0,{written}".encode()).value, value)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        (None, None, "not openPDC's"),
        (b"default", b"{}", "not openPDC's"),
        (binary(0, 1, 0)[0], b"short", "not openPDC's"),
        (b"2026-13-01 00:00:00.0000000,1", b"1,0,1", "not a time"),
        (text(0, 1, 0)[0], b"1,0,1.234,5", "not a number"),
    ],
)
def test_other_records_are_refused(key, value, cause):
    with pytest.raises(InputError, match=cause):
        decode_point(key, value)


def test_a_partition_that_is_read_a_minute_ahead_loses_nothing():
    assembler = Assembler(CHANNELS, wait_s=1)
    assembler.add(1, records(1, range(3000)), NOW_S)
    assert (len(assembler.release([0, 1])), assembler.ahead([0, 1])) == (0, {1})
    assembler.add(0, records(0, range(1000)), NOW_S)
    frames = assembler.release([0, 1])
    np.testing.assert_allclose(frames.time_s - SECOND, np.arange(1000) / 50, atol=1e-6)
    np.testing.assert_allclose(frames.v[:, 0], 100 * (70 + np.arange(1000)))
    np.testing.assert_allclose(frames.i, -2 - 3j)
    assert assembler.safe_offsets() == {0: 3000, 1: 3000}


def test_a_missing_point_is_waited_for_and_then_late():
    assembler = Assembler(CHANNELS, wait_s=1)
    for rows, released in ((range(40), 5), (range(40, 100), 95)):
        for partition in (0, 1):
            assembler.add(partition, records(partition, rows, without=[(5, 4)]), NOW_S)
        frames = assembler.release([0, 1])
        assert len(frames) == released
    assert (frames.v[0, 0], np.isnan(frames.i[:, 0]).sum()) == (7500, 1)
    assert not assembler.add(0, [Record(300, *binary(5 * STEP, 4, 0))], NOW_S)
    assert assembler.counts.late_points == 1


def test_silence_releases_what_there_is_but_not_a_clock_that_is_ahead():
    assembler = Assembler(CHANNELS, wait_s=1)
    assembler.add(1, [*records(1, range(3)), Record(9, *binary(1800 * 10**7, 1, 5))], NOW_S)
    frames = assembler.release([])
    assert (len(frames), np.isnan(frames.v).all(), assembler.unheard_points) == (3, True, [2, 4, 6])


def test_a_poll_that_brings_only_a_wrong_clock_does_not_move_the_time():
    assembler = Assembler(CHANNELS, wait_s=1)
    assembler.add(1, records(1, range(5)), NOW_S)
    assembler.add(1, [Record(15, *binary(1800 * 10**7, 1, 5))], NOW_S)
    assert len(assembler.release([])) == 5
    assert assembler.add(1, records(1, range(6, 9)), NOW_S)


def test_what_is_not_used_is_counted():
    assembler = Assembler(CHANNELS, wait_s=1)
    pairs = [binary(0, 1, 70), binary(0, 1, 99), text(4, 2, 0.0), binary(0, 3, 1, 1), binary(0, 4, 1, 2)]
    pairs += [
        binary(0, 99, 1),
        binary(-SECOND * 10**7, 5, 1),
        binary(10**7 * 320_000_000, 5, 1),
        (b"x", b"y"),
    ]
    assembler.add(0, [Record(k, *pair) for k, pair in enumerate(pairs)], NOW_S)
    frames = assembler.release([])
    assert (frames.v.tolist(), np.isnan(frames.i).all()) == ([[7000]], True)
    counts = assembler.counts
    assert (counts.duplicate_points, counts.flagged_points, counts.unmapped_points) == (1, 2, 1)
    assert (counts.bad_time_points, counts.unreadable_records) == (2, 1)
    assert assembler.last_fault.startswith("partition 0, offset 8: ")


def test_waiting_frames_are_limited():
    assembler = Assembler(CHANNELS, wait_s=1)
    assembler.most_instants = 100
    assembler.add(1, records(1, range(130)), NOW_S)
    assert len(assembler.release([0, 1])) == 30


def test_damaged_records_never_raise():
    chance, assembler = random.Random(1), Assembler(CHANNELS, wait_s=1)
    for offset in range(3000):
        pair = [bytearray(part) for part in chance.choice([binary, text])(offset * STEP, offset % 7, 1.5)]
        part = chance.choice(pair)
        part[chance.randrange(len(part))] = chance.randrange(256)
        assembler.add(0, [Record(offset, *map(bytes, pair))], NOW_S)
    time_s = assembler.release([]).time_s
    assert assembler.counts.points + assembler.counts.unreadable_records == 3000
    assert len(time_s) > 500
    assert (np.diff(time_s) > 0).all()
