"""The codec on objects of the test's own."""

import math
import struct
import sys
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytest
from pydantic import BaseModel

from streamid._service.checkpoints import versions
from streamid._service.checkpoints.catalogue import Catalogue
from streamid._service.checkpoints.codec import dump, load, seal, unseal
from streamid._service.checkpoints.graph import Graph, flatten, rebuild
from streamid._service.checkpoints.state_errors import DamagedStateError, NewerStateError, UnstorableError


class Colour(Enum):
    RED = 1


class Pair(NamedTuple):
    left: object
    right: object = None


@dataclass(frozen=True, slots=True)
class Frozen:
    value: object


class Note(BaseModel):
    text: str
    size: int = 3


class Plain:
    constructed = 0

    def __init__(self, value):
        Plain.constructed += 1
        self.value = value

    @cached_property
    def twice(self):
        return 2 * self.value


CATALOGUE = Catalogue([Colour, Pair, Frozen, Note, Plain])


def again(value):
    return load(dump(value, CATALOGUE), CATALOGUE)


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 1, 1 << 1100, 1.0, -0.0, 5e-324, 0.1 + 0.2, -math.inf, 1 - 0j, "Süd\n\ud800", b"\xff"],
        [[], [0.5, math.inf], [1j, complex(-0.0, 2)], [1, 2.0], [[0]], (), range(1, 9, 2), slice(None, 3)],
        [np.float64(0.1), np.float32(0.1), np.int64(-3), np.bool_(True), np.complex128(1j), np.str_("a")],
        [deque([1, 2], maxlen=2), {3}, frozenset({Pair(1, 2)}), Counter("aab"), defaultdict(list, a=[1])],
        {Frozen(1): Colour.RED, Pair("a"): {2.5: Note(text="a")}, (1, 2): None},
    ],
)
def test_values_keep_their_types_and_digits(value):
    assert repr(again(value)) == repr(value)


def test_nan_keeps_its_bits():
    assert struct.pack("d", again(-math.nan)) == struct.pack("d", -math.nan) != struct.pack("d", math.nan)


def test_a_pydantic_model_knows_what_was_set():
    note = again(Note(text="a"))
    assert (note, note.model_dump(exclude_unset=True)) == (Note(text="a"), {"text": "a"})


def test_one_object_stays_one_even_in_a_cycle():
    key, shared = Plain(None), [1.0]
    key.value = cycle = (key, {key: shared}, shared, [1.0])
    back = again(cycle)
    assert back[0].value is back
    assert back[1][back[0]] is back[2] is not back[3]


def test_no_constructor_runs_and_cached_values_are_worked_out_again():
    plain = Plain(2)
    assert plain.twice == 4
    constructed = Plain.constructed
    back = again(plain)
    assert (dict(vars(back)), back.twice, Plain.constructed) == ({"value": 2}, 4, constructed)


MATRIX = np.arange(30).reshape(5, 6) * (1 + 0.1j)


@pytest.mark.parametrize(
    "array",
    [
        *[MATRIX, MATRIX.T, MATRIX[1:, 2], MATRIX[::-2, ::-1], MATRIX.imag, MATRIX[:0], MATRIX.diagonal()],
        *[np.broadcast_to(MATRIX[0], (3, 6)), np.array(2.5), np.array(["a", "bc"]), MATRIX.real > 7],
        np.arange(3, dtype=">i2"),
    ],
)
def test_an_array_keeps_its_type_and_layout(array):
    back = again(array)
    np.testing.assert_array_equal(back, array, strict=True)
    assert back.flags.writeable == array.flags.writeable
    assert back.strides == array.strides or not array.size


def test_views_still_share_their_memory_but_do_not_drag_the_rest_along():
    whole, column = again([MATRIX, MATRIX[:, 1]])
    column[2] = 99
    assert whole[2, 1] == 99
    noise = np.random.default_rng(1).normal(size=(1000, 100))
    assert len(dump([noise[0], noise[-1]], CATALOGUE)) < 2500


@pytest.mark.parametrize("value", [len, lambda: 0, Plain, object(), np.array([None]), defaultdict(Plain)])
def test_what_is_not_on_the_list_is_not_written(value):
    with pytest.raises(UnstorableError, match="cannot be stored"):
        dump([value], CATALOGUE)


def test_a_tag_does_not_depend_on_the_module_unless_two_classes_share_a_name():
    moved = type("Plain", (), {"__module__": "elsewhere"})
    assert type(load(dump(Plain(1), CATALOGUE), Catalogue([moved]))) is moved
    both = Catalogue([Plain, moved])
    assert [type(one) for one in load(dump([Plain(1), moved()], both), both)] == [Plain, moved]


@pytest.mark.parametrize("tag", ["this", "this.s", "builtins.dict", "Catalogue"])
def test_a_name_in_the_data_imports_and_calls_nothing(tag):
    with pytest.raises(DamagedStateError, match="unknown kind"):
        rebuild(Graph([0], [[tag, {}]], []), CATALOGUE)
    assert "this" not in sys.modules


@pytest.mark.parametrize("change", [{"dtype": "O"}, {"shape": [99]}, {"strides": [800]}, {"offset": -8}])
def test_an_array_cannot_reach_outside_its_memory(change):
    graph = flatten(np.zeros(3), CATALOGUE)
    graph.nodes[0][1] |= change
    with pytest.raises((UnstorableError, TypeError, ValueError)):
        rebuild(graph, CATALOGUE)


def test_any_changed_or_missing_byte_is_damage_and_never_a_newer_format():
    data = dump(Pair(MATRIX[0], "text"), CATALOGUE)
    for k in range(len(data)):
        for bad in (data[:k], data[:k] + bytes([data[k] ^ 4]) + data[k + 1 :]):
            with pytest.raises(DamagedStateError):
                load(bad, CATALOGUE)
    with pytest.raises(DamagedStateError, match="does not hold"):
        load(seal(bytes(7) + b"intact, but no state", versions.VERSION), CATALOGUE)
    with pytest.raises(NewerStateError, match=f"format {versions.VERSION + 1}"):
        load(seal(unseal(data)[1], versions.VERSION + 1), CATALOGUE)


def test_migrations_are_applied_in_turn_from_the_stored_version(monkeypatch):
    def append(text):
        return lambda graph: graph.nodes[0][1].update(left=graph.nodes[0][1]["left"] + text)

    now, oldest = versions.VERSION, dump(Pair("a"), CATALOGUE)
    monkeypatch.setattr(versions, "VERSION", now + 1)
    older = dump(Pair("a"), CATALOGUE)
    monkeypatch.setattr(versions, "VERSION", now + 2)
    monkeypatch.setattr(versions, "MIGRATIONS", {now: append("b"), now + 1: append("c")})
    assert [load(data, CATALOGUE).left for data in (oldest, older)] == ["abc", "ac"]
