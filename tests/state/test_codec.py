"""Plain data as bytes, and bytes that are not to be trusted."""

import math
from collections import deque
from enum import StrEnum

import numpy as np
import pytest

from streamid._service.checkpoints import versions
from streamid._service.checkpoints.codec import dump, load, pack, seal, unseal
from streamid._service.checkpoints.plain_data import flatten
from streamid._service.checkpoints.state_errors import DamagedStateError, NewerStateError, UnstorableError


def again(value):
    return load(dump(value))


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 1, 1 << 1100, 1.0, -0.0, 5e-324, 0.1 + 0.2, -math.inf, math.nan, 1 - 0j, "Süd\n\ud800"],
        [[], [0.5, math.inf], [1j, complex(-0.0, math.nan)], [1, 2.0], [[0]], {}],
        {"$array": 0, "bus": {"$float": "a grid's name"}, "$dict": {"$dict": []}, "": 1},
    ],
)
def test_values_keep_their_types_and_digits(value):
    assert repr(again(value)) == repr(value)


def test_tuples_and_numpys_numbers_come_back_as_pythons():
    given = (np.float64(0.1), np.int64(-3), np.bool_(True), np.complex128(1j), np.str_("a"))
    assert repr(again(given)) == repr([0.1, -3, True, 1j, "a"])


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
    assert len(dump([noise[0], noise[-1]])) < 2500


@pytest.mark.parametrize(
    "value", [len, object(), np.array([None]), {1: 2}, {3}, deque(), b"", StrEnum("Colour", "RED").RED]
)
def test_what_is_not_plain_is_not_written(value):
    with pytest.raises(UnstorableError, match="cannot be stored"):
        dump([value])


@pytest.mark.parametrize("change", [{"dtype": "O"}, {"shape": [99]}, {"strides": [800]}, {"offset": -8}])
def test_an_array_cannot_reach_outside_its_memory(change):
    flat = flatten(np.zeros(3))
    flat.table["arrays"][0] |= change
    with pytest.raises(DamagedStateError):
        load(pack(flat))


def test_a_body_that_claims_too_much_or_holds_itself_is_damage():
    with pytest.raises(DamagedStateError, match="claims to hold"):
        load(seal(versions.VERSION, (1 << 60).to_bytes(8)))
    flat = flatten(None)
    flat.table.update(root=[0], nodes=[["list", [[0]]]])
    with pytest.raises(DamagedStateError, match="format 1"):
        load(seal(1, unseal(pack(flat))[1]))


def test_any_changed_or_missing_byte_is_damage_and_never_a_newer_format():
    data = dump({"row": MATRIX[0], "name": "text"})
    for k in range(len(data)):
        for bad in (data[:k], data[:k] + bytes([data[k] ^ 4]) + data[k + 1 :]):
            with pytest.raises(DamagedStateError):
                load(bad)
    with pytest.raises(DamagedStateError, match="does not hold"):
        load(seal(versions.VERSION, bytes(7) + b"intact, but no state"))
    with pytest.raises(NewerStateError, match=f"format {versions.VERSION + 1}"):
        load(seal(versions.VERSION + 1, unseal(data)[1]))


def test_migrations_are_applied_in_turn_from_the_stored_version(monkeypatch):
    now, oldest = versions.VERSION, dump("a")
    monkeypatch.setattr(versions, "VERSION", now + 1)
    older = dump("a")
    monkeypatch.setattr(versions, "VERSION", now + 2)
    monkeypatch.setattr(
        versions, "MIGRATIONS", {now: lambda text: text + "b", now + 1: lambda text: text + "c"}
    )
    assert [load(data) for data in (oldest, older)] == ["abc", "ac"]
