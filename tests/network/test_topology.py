"""Graph questions against removing one line at a time."""

import numpy as np
import pytest

from streamid._network.topology import (
    Islands,
    breadth_first,
    chords,
    cut_off_by,
    hop_counts,
    joined_to,
    on_paths_between,
)

BUSES = 12


def random_lines(seed):
    """Some loops, some islands, and no two lines alike."""
    rng = np.random.default_rng(seed)
    pairs = np.column_stack(np.triu_indices(BUSES, 1))
    return pairs[rng.choice(len(pairs), BUSES, replace=False)]


def reached(ends, start):
    found = {start}
    for _ in range(BUSES):
        found |= {bus for pair in ends.tolist() if found & set(pair) for bus in pair}
    return found


@pytest.mark.parametrize("seed", range(10))
def test_what_a_line_cuts_off_is_what_the_source_loses_without_it(seed):
    ends = random_lines(seed)
    ends = np.vstack([ends, ends[:1]])
    supplied, cut = reached(ends, 0), cut_off_by(ends, hop_counts(BUSES, ends), 0)
    assert set(np.flatnonzero(joined_to(BUSES, ends, np.array([0])))) == supplied
    for k in np.flatnonzero(np.isin(ends[:, 0], list(supplied))):
        assert set(np.flatnonzero(cut[k])) == supplied - reached(np.delete(ends, k, axis=0), 0)


@pytest.mark.parametrize("seed", range(10))
def test_the_walk_by_name_takes_the_fewest_hops(seed):
    ends, hops = random_lines(seed), {0: 0}
    for near, far, k in breadth_first(ends.tolist(), 0):
        assert {near, far} == set(ends[k])
        hops[far] = hops[near] + 1
    assert [hops.get(bus, np.inf) for bus in range(BUSES)] == hop_counts(BUSES, ends)[0].tolist()


@pytest.mark.parametrize("seed", range(10))
def test_a_chord_is_a_line_whose_ends_shorter_lines_join(seed):
    ends, lengths = random_lines(seed), np.random.default_rng(seed).uniform(1, 2, BUSES)
    expected = [b in reached(ends[lengths < own], a) for (a, b), own in zip(ends, lengths, strict=True)]
    assert chords(BUSES, ends, lengths).tolist() == expected
    islands = Islands()
    assert [not islands.join(ends[k]) for k in np.argsort(lengths)] == [
        expected[k] for k in np.argsort(lengths)
    ]


@pytest.mark.parametrize("seed", range(20))
def test_the_lines_between_some_buses_are_those_of_all_their_paths(seed):
    ends, kept, on_a_path = random_lines(seed), range(2 + seed % 3), set()

    def walk(buses, lines):
        if lines and buses[-1] in kept:
            on_a_path.update(lines)
        for k, pair in enumerate(ends.tolist()):
            if buses[-1] in pair and (other := sum(pair) - buses[-1]) not in buses:
                walk([*buses, other], [*lines, k])

    for bus in kept:
        walk([bus], [])
    assert set(np.flatnonzero(on_paths_between(BUSES, ends, np.array(kept)))) == on_a_path
