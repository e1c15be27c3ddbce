from itertools import pairwise, product

import numpy as np
import pytest

from streamid._core.errors import InputError
from streamid._core.frames import MAX_TERMINALS, Frames, Terminal
from streamid._measurement.alignment import pending
from streamid._measurement.alignment.aligner import Aligner, Counts

START_S = 1_767_225_600.0
YEAR_2036_S = 2_085_978_496.0
WAIT_S = 0.21
WILD_OFFSETS_S = [-START_S, YEAR_2036_S - START_S, 3600.0, -7200.0, 18.0]


def grid(buses, time_s):
    """Each voltage tells its row and bus, so that a reading in the wrong place shows."""
    v = np.arange(len(time_s))[:, None] + 1j * np.arange(buses)
    return Frames.of(time_s, [str(bus) for bus in range(buses)], v, -v)


def steady(rows, rate=50.0, start_s=START_S):
    return start_s + np.arange(rows) / rate


def say(aligner, frames, row, bus, offset_s=0.0):
    v, i = complex(frames.v[row, bus]), complex(frames.i[row, bus])
    return aligner.push_reading(float(frames.time_s[row] + offset_s), (frames.terminals[bus],), (v,), (i,))


def joined(chunks, terminals):
    chunks = [chunk.on(terminals) for chunk in chunks]
    time_s, v, i = (np.concatenate([getattr(c, name) for c in chunks]) for name in ("time_s", "v", "i"))
    assert (np.diff(time_s) > 0).all()
    return Frames(time_s, terminals, v, i)


def assert_same(chunks, expected, buses=slice(None)):
    got = joined(chunks, expected.terminals)
    np.testing.assert_allclose(got.time_s, expected.time_s, rtol=0, atol=1e-3)
    np.testing.assert_array_equal(got.v[:, buses], expected.v[:, buses])
    np.testing.assert_array_equal(got.i[:, buses], expected.i[:, buses])


def play(aligner, frames, speaks=lambda row, bus: True, offset_s=lambda row, bus: 0.0):
    """The output, and for each row how many rows it is then behind."""
    chunks, behind, count = [], [], 0
    for row in range(len(frames)):
        for bus in range(len(frames.terminals)):
            if speaks(row, bus):
                new = say(aligner, frames, row, bus, offset_s(row, bus))
                chunks += new
                count += sum(map(len, new))
        behind.append(row + 1 - count)
    return chunks, behind


@pytest.mark.parametrize("rate", [10, 25, 50, 60, 120, 1 / 60, 1 / 900])
@pytest.mark.parametrize("start_s", [START_S, 0.0])
def test_first_frames_wait_for_the_roster_and_later_ones_go_at_once(rate, start_s):
    frames, rng = grid(3, steady(60, rate, start_s)), np.random.default_rng(0)
    aligner = Aligner(WAIT_S)
    chunks, behind = play(aligner, frames, offset_s=lambda row, bus: rng.uniform(-5e-4, 5e-4))
    assert all(chunk.terminals == frames.terminals for chunk in chunks)
    assert behind[0] == 1
    assert behind[30:] == [0] * 30
    assert_same(chunks, frames)
    assert aligner.counts == Counts(frames=60)


@pytest.mark.parametrize("seed", range(20))
def test_disorder_loss_and_repeats_within_the_wait_lose_nothing(seed):
    rng = np.random.default_rng(seed)
    buses, rows = int(rng.integers(2, 40)), 120
    frames = grid(buses, steady(rows, rng.choice([30, 50, 60, 120])))
    sent = rng.random((rows, buses)) > 0.03
    sent[:, 0] |= ~sent.any(axis=1)
    # A device that drops the start cannot be told from one that joins later.
    sent[:2] = True
    readings = np.argwhere(sent)
    repeats = readings[rng.random(len(readings)) < 0.05]
    readings = np.concatenate([readings, repeats])
    arrival_s = frames.time_s[readings[:, 0]] + rng.uniform(0, 0.1, len(readings))
    aligner, chunks = Aligner(0.3), []
    for row, bus in readings[np.argsort(arrival_s)]:
        chunks += say(aligner, frames, row, bus)
    v = np.where(sent, frames.v, np.nan)
    assert_same(chunks + aligner.flush(), Frames(frames.time_s, frames.terminals, v, -v))
    counts = aligner.counts
    assert (counts.late, counts.bad_time, counts.duplicate, counts.missing) == (
        0,
        0,
        len(repeats),
        (~sent).sum(),
    )
    assert counts.out_of_order > 0


def test_late_and_duplicate_readings_are_told_apart():
    frames, aligner = grid(3, steady(60)), Aligner(WAIT_S)
    _, behind = play(aligner, frames, lambda row, bus: (row, bus) != (30, 1))
    assert max(behind[30:]) == 11
    assert say(aligner, frames, 30, 1) == say(aligner, frames, 30, 2) == []
    aligner.push_reading(np.nan, frames.terminals[:1], (1j,), (1j,))
    assert aligner.counts == Counts(frames=60, late=1, duplicate=1, missing=1, bad_time=1)


@pytest.mark.parametrize(("buses", "silent"), [(2, 1), (5, 1), (5, 4)])
@pytest.mark.parametrize("rate", [50, 1 / 60])
def test_silent_devices_cost_one_wait_and_are_taken_back(buses, silent, rate):
    frames, aligner = grid(buses, steady(200, rate)), Aligner(WAIT_S)
    chunks, behind = play(aligner, frames, lambda row, bus: bus < buses - silent or not 50 <= row < 150)
    assert max(behind) <= 25
    assert behind[80:] == [0] * 120
    assert_same(chunks, frames, buses=slice(buses - silent))
    np.testing.assert_array_equal(joined(chunks, frames.terminals).v[151:], frames.v[151:])


@pytest.mark.parametrize(
    ("buses", "wild_s", "from_row"),
    # Of two believable clocks that disagree from the start, the earlier one is followed.
    [case for case in product([2, 3, 8], WILD_OFFSETS_S, [0, 100]) if case != (2, -7200.0, 0)],
)
def test_one_wild_clock_neither_stalls_the_grid_nor_moves_it(buses, wild_s, from_row):
    frames, aligner = grid(buses, steady(900)), Aligner(WAIT_S)
    chunks, behind = play(
        aligner, frames, offset_s=lambda row, bus: wild_s * (bus == 0 and from_row <= row < 800)
    )
    assert max(behind) <= 25
    assert behind[150:800] == [0] * 650
    assert_same(chunks + aligner.flush(), frames, buses=slice(1, None))
    got = joined(chunks, frames.terminals)
    assert np.isnan(got.v[from_row:800, 0]).all()
    np.testing.assert_array_equal(got.v[801:], frames.v[801:])
    assert aligner.counts.bad_time + aligner.counts.late + aligner.held == 800 - from_row


@pytest.mark.parametrize("wild_s", WILD_OFFSETS_S[:2])
def test_a_wild_clock_that_speaks_first_and_alone_does_not_set_the_time(wild_s):
    frames, aligner = grid(2, steady(300)), Aligner(WAIT_S)
    assert play(aligner, frames[:200], lambda row, bus: bus == 0, lambda row, bus: wild_s)[0] == []
    assert aligner.flush() == []
    chunks, _ = play(aligner, frames[200:], offset_s=lambda row, bus: wild_s * (bus == 0))
    assert_same(chunks, frames[200:], buses=[1])


@pytest.mark.parametrize("wild_s", WILD_OFFSETS_S[:3])
def test_a_wild_clock_does_not_take_over_while_the_other_device_is_away(wild_s):
    frames, aligner = grid(2, steady(1000)), Aligner(WAIT_S)
    present = (np.arange(1000) < 700) | (np.arange(1000) >= 900)
    chunks, _ = play(
        aligner, frames, lambda row, bus: not bus or present[row], lambda row, bus: wild_s * (not bus)
    )
    assert_same(chunks + aligner.flush(), frames[present], buses=[1])


@pytest.mark.parametrize("gap_s", [3.0, 7200.0, 1.5e7])
@pytest.mark.parametrize("returning", [1, 3])
def test_a_gap_in_all_devices_is_followed(gap_s, returning):
    frames = grid(3, np.concatenate([steady(50), steady(50, start_s=START_S + gap_s)]))
    chunks, behind = play(Aligner(WAIT_S), frames, lambda row, bus: row < 50 or bus < returning)
    assert behind[-1] == 0
    assert_same(chunks, frames, buses=slice(returning))


@pytest.mark.parametrize("wild_s", [*WILD_OFFSETS_S[:3], 1e8, -1e8])
@pytest.mark.parametrize("row", [0, 40, 99])
@pytest.mark.parametrize("size", [1, 7, 100])
def test_a_stray_row_of_the_whole_grid_is_left_out(wild_s, row, size):
    frames, aligner = grid(3, steady(100) + wild_s * (np.arange(100) == row)), Aligner(WAIT_S)
    chunks = [chunk for start in range(0, 100, size) for chunk in aligner.push(frames[start : start + size])]
    assert_same(chunks + aligner.flush(), frames[np.arange(100) != row])
    assert aligner.counts.bad_time + aligner.held == 3


@pytest.mark.parametrize("seed", range(30))
def test_batching_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    steps = rng.choice([1, 0, 2, 9, 1e3, 1e8], 400, p=[0.9, 0.02, 0.03, 0.02, 0.02, 0.01])
    frames = grid(3, START_S + np.cumsum(np.minimum(steps * rng.choice([1 / 120, 0.02, 60]), 3e6)))
    frames.v[rng.random(frames.v.shape) < 0.02] = np.nan
    cuts = [0, *np.sort(rng.choice(np.arange(1, 400), rng.integers(1, 80), replace=False)), 400]
    singly, batched, ours, theirs = Aligner(WAIT_S), Aligner(WAIT_S), [], []
    for start, stop in pairwise(cuts):
        ours += batched.push(frames[start:stop])
        for row in range(start, stop):
            theirs += singly.push_reading(
                frames.time_s[row], frames.terminals, frames.v[row].tolist(), frames.i[row].tolist()
            )
        assert batched.counts == singly.counts
    expected = joined(theirs + singly.flush(), frames.terminals)
    assert_same(ours + batched.flush(), expected)
    assert len(expected) >= len(np.unique(frames.time_s)) - 2


def state_of(aligner):
    return repr({name: getattr(part, "__dict__", part) for name, part in vars(aligner).items()})


class Plain(Aligner):
    """Takes no short cut."""

    def _joins_in_order(self, *_):
        return False

    def _passes_in_step(self, *_):
        return False


@pytest.mark.parametrize("seed", range(12))
def test_short_cuts_and_collecting_late_change_nothing(seed):
    rng = np.random.default_rng(seed)
    steps = rng.choice([1, 2, 30, 1000, 1e7], 400, p=[0.96, 0.02, 0.01, 0.005, 0.005])
    frames = grid(5, START_S + np.cumsum(steps) / rng.choice([50, 2]))
    quick, plain, ours, theirs = Aligner(WAIT_S), Plain(WAIT_S), [], []
    for start in range(0, 400, 20):
        buses, wild, whole = 4 + (start > 50), rng.integers(12), start > 50 and rng.random() < 0.3
        silent, delay = rng.integers(12), rng.choice([0, 2, 15])
        readings = sorted(
            product(range(start, start + 20), range(buses)), key=lambda r: r[0] + delay * rng.random()
        )
        for row, bus in readings:
            if whole and bus == 0 and row % 5 == 0:
                ours += quick.push(frames[row : row + 5])
                theirs += plain.push(frames[row : row + 5])
            for _ in range(0 if whole or bus == silent else 1 + (rng.random() < 0.03)):
                time_s = float(frames.time_s[row]) + 18.0 * (bus == wild)
                reading = time_s, frames.terminals[bus : bus + 1], [complex(row, bus)], [1j]
                quick.add_reading(*reading)
                theirs += plain.push_reading(*reading)
        if start > 60:
            ours += quick.collect()
            assert state_of(quick) == state_of(plain)
    assert_same(ours, joined(theirs, frames.terminals))
    assert [len(c.terminals) for c in ours for _ in c.time_s] == [
        len(c.terminals) for c in theirs for _ in c.time_s
    ]


def test_a_shuffled_batch_is_sorted():
    frames, aligner = grid(3, steady(200)), Aligner(WAIT_S)
    assert_same(aligner.push(frames[np.random.default_rng(0).permutation(200)]), frames)
    assert aligner.counts.out_of_order > 0


@pytest.mark.parametrize("buses", [2, 5])
def test_devices_may_send_batches_longer_than_the_wait(buses):
    frames, aligner, chunks = grid(buses, steady(300)), Aligner(WAIT_S), []
    for start in range(0, 300, 50):
        for terminal in reversed(frames.terminals):
            chunks += aligner.push(frames[start : start + 50].on((terminal,)))
    assert_same(chunks, frames)


def test_a_device_that_joins_later_widens_the_frames():
    frames, aligner = grid(3, steady(100)), Aligner(WAIT_S)
    chunks, _ = play(aligner, frames, lambda row, bus: bus > 0 or row >= 50)
    assert (chunks[0].terminals, chunks[-1].terminals) == (frames.terminals[1:], frames.terminals)
    np.testing.assert_array_equal(joined(chunks, frames.terminals).v[50:], frames.v[50:])


def test_slow_rows_that_are_each_flushed_go_on_after_an_outage():
    frames = grid(2, np.concatenate([steady(5, 1 / 60), steady(5, 1 / 60, START_S + 7200)]))
    aligner, chunks = Aligner(WAIT_S), []
    for row in range(10):
        chunks += aligner.push(frames[row : row + 1]) + aligner.flush()
    assert_same(chunks, frames)


def test_what_is_held_is_bounded_and_junk_does_not_crowd_out_the_stream(monkeypatch):
    monkeypatch.setattr(pending, "MAX_INSTANTS", 50)
    frames, aligner = grid(3, steady(200)), Aligner(WAIT_S)
    play(aligner, grid(1, steady(500, start_s=0.0)))
    assert (aligner.held, aligner.counts.bad_time) == (50, 450)
    assert_same(play(aligner, frames)[0], frames)


def test_terminals_past_the_limit_are_refused_and_change_nothing():
    frames, aligner = grid(MAX_TERMINALS, steady(20)), Aligner(WAIT_S)
    chunks = aligner.push(frames[:10])
    with pytest.raises(InputError, match="'extra' would take the grid past its limit of 1024"):
        aligner.push_reading(START_S, (Terminal("extra"),), (1j,), (1j,))
    assert_same(chunks + aligner.push(frames[10:]), frames)


def in_batches(aligner, frames, size):
    if size == 0:
        return play(aligner, frames)[0]
    return [chunk for k in range(0, len(frames), size) for chunk in aligner.push(frames[k : k + size])]


@pytest.mark.parametrize(
    ("buses", "size", "wrong_s"), [(1, 0, 3600.0), (2, 0, 30.0), (33, 0, 1e8), (3, 1, 3e6), (3, 10, 30.0)]
)
@pytest.mark.parametrize("wrong_rows", [range(40, 50), range(40, 120), range(40)])
def test_clocks_that_all_jump_ahead_are_followed_back(wrong_s, wrong_rows, buses, size):
    true = grid(buses, steady(160, rate=2))
    sent = grid(buses, true.time_s + wrong_s * np.isin(np.arange(160), wrong_rows))
    aligner = Aligner(WAIT_S)
    chunks = in_batches(aligner, sent, size)
    back = max(k for k in range(1, len(chunks)) if chunks[k].time_s[0] < chunks[k - 1].time_s[-1])
    resumed = joined(chunks[back:], true.terminals)
    # Ten seconds bear the return out.
    lost = 160 - wrong_rows.stop - len(resumed)
    assert (aligner.returns, 20 <= lost <= 21) == (1, True)
    assert_same([resumed[1:]], true[1 - len(resumed) :])


@pytest.mark.parametrize("size", [0, 100])
def test_a_recording_with_an_outage_that_is_sent_again_is_no_return(size):
    frames, aligner = grid(3, steady(900, 10) + 3600 * (np.arange(900) >= 300)), Aligner(WAIT_S)
    assert_same(in_batches(aligner, frames, size), frames)
    assert (in_batches(aligner, frames, size), aligner.returns) == ([], 0)


def test_a_backlog_of_an_outage_beside_the_live_stream_is_no_return():
    live, aligner = grid(3, steady(900, 10) + 3600 * (np.arange(900) >= 300)), Aligner(WAIT_S)
    backlog = grid(3, steady(500, 10, START_S + 30))
    chunks = aligner.push(live[:400])
    for row in range(0, 500, 10):
        chunks += aligner.push(backlog[row : row + 10]) + aligner.push(live[400 + row : 410 + row])
    assert_same(chunks, live)
