"""Each kind of element against its textbook admittance."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamid._network.elements import DELTA, WYE, Line, Port, Transformer, Winding
from streamid._network.phase_wires import closed_phases, phase_impedance
from streamid._network.ratio_lines import RatioLine, in_positive_sequence
from streamid._network.sequences import BALANCED, from_sequences, self_less_mutual
from tests.network.equipment import (
    HIGH_V,
    LOW_V,
    amperes,
    capacitor,
    line,
    load,
    regulator,
    solved,
    source,
    transformer,
    volts,
)

LAGGING_DELTA = ((1, 3), (2, 1), (3, 2))


def test_a_line_is_a_pi_section():
    one = line("a", "b", charging_s=1e-3j)
    y, half = np.linalg.inv(one.z_ohm), one.charging_s / 2
    assert_allclose(one.primitive.admittance_s, np.block([[y + half, -y], [-y, y + half]]))


def test_a_transposed_line_has_its_sequence_impedances():
    z = from_sequences(1 + 2j, 3 + 7j)
    assert_allclose(z @ BALANCED, (1 + 2j) * BALANCED)
    assert_allclose(z @ np.ones(3), 3 + 7j)
    assert self_less_mutual(z) == pytest.approx(1 + 2j)


def test_a_ratio_line_is_matpowers_branch():
    z, b, ratio = 0.2 + 0.9j, 0.01j, 0.95 * np.exp(0.4j)
    ends = Port("a", (1,)), Port("b", (1,))
    one = RatioLine("", *ends, np.array([[z]]), np.array([[b]]), ratio=np.array([ratio]))
    y, tap = 1 / z, 1 / ratio
    expected = [[(y + b / 2) / abs(tap) ** 2, -y / tap.conjugate()], [-y / tap, y + b / 2]]
    assert_allclose(one.primitive.admittance_s, expected)


def test_a_regulator_is_an_off_nominal_transformer():
    y, tap = 2e6 / HIGH_V**2 / 0.01j, 1.05
    found = regulator("a", "b", 2, tap, 0.01j).primitive.admittance_s
    assert_allclose(found, [[y, -y / tap], [-y / tap, y / tap**2]])


def test_a_delta_wye_bank_has_the_textbook_blocks_in_per_unit():
    y = 1 / (0.01 + 0.05j)
    base = np.repeat([HIGH_V, LOW_V], 3)
    found = transformer("a", "b").primitive.admittance_s * np.outer(base, base) / 2e5
    across = np.array([[-1, 1, 0], [0, -1, 1], [1, 0, -1]]) * y / 3**0.5
    assert_allclose(
        found, np.block([[y * (np.eye(3) - 1 / 3), across.T], [across, y * np.eye(3)]]), atol=1e-9
    )


@pytest.mark.parametrize(
    ("first", "second", "more", "shift_deg"),
    [
        (WYE, WYE, {}, 0),
        (DELTA, WYE, {}, 30),
        (LAGGING_DELTA, WYE, {}, -30),
        (WYE, DELTA, {"grounding_s": 1e-6}, -30),
        (DELTA, DELTA, {"grounding_s": 1e-6}, 0),
        (WYE, WYE, {"shift_deg": -150, "tap": 1.025}, -150),
    ],
)
def test_windings_turn_the_phases_and_have_their_positive_sequence(first, second, more, shift_deg):
    bank = transformer("a", "b", first, second, **more)
    ratio = LOW_V / HIGH_V * more.get("tap", 1) * np.exp(1j * np.radians(shift_deg))
    assert_allclose(volts(solved(source("a"), bank), "b"), ratio * HIGH_V * BALANCED, rtol=1e-6)

    equivalent, demand = in_positive_sequence(bank), load("b", 1e5 + 4e4j, DELTA, LOW_V)
    assert_allclose(equivalent.ratio, ratio)
    whole, reduced = (volts(solved(source("a"), one, demand), "b") for one in (bank, equivalent))
    assert_allclose(reduced, whole, rtol=1e-6)


def test_a_delta_keeps_the_zero_sequence_from_its_supply():
    flow = solved(source("a"), transformer("a", "b"), load("b", 5e4, ((1, 0),), LOW_V))
    drawn = amperes(flow, 1, "a")
    assert abs(drawn.sum()) < 1e-9 * abs(drawn[0])
    assert_allclose(np.abs(drawn), np.abs(drawn[0]) * np.array([1, 1, 0]), atol=1e-6)


def test_the_magnetising_branch_draws_its_share_of_the_rating():
    flow = solved(source("a"), transformer("a", "b", leakage_pu=0j, magnetising_pu=0.002 - 0.01j))
    drawn_va = volts(flow, "a") * amperes(flow, 1, "a").conj()
    assert_allclose(drawn_va, (0.002 + 0.01j) * 2e5, rtol=1e-5)


@pytest.mark.parametrize(("fed", "shorted"), [(0, 1), (0, 2), (1, 2)])
def test_three_windings_have_their_short_circuit_impedances(fed, shorted):
    star = np.array([0.006 + 0.01j, 0.012 + 0.008j, 0.011 + 0.007j])
    coil_v = [7200.0, 120.0, 480.0]
    windings = tuple(Winding(bus, ((1, 0),), v, (1.0,)) for bus, v in zip("abc", coil_v, strict=True))
    y = Transformer("", windings, 5e4, star[0] + np.diag(star[1:])).primitive.admittance_s
    kept = [k for k in range(3) if k != shorted]
    z_ohm = np.linalg.inv(y[np.ix_(kept, kept)])[kept.index(fed), kept.index(fed)]
    assert z_ohm * 5e4 / coil_v[fed] ** 2 == pytest.approx(star[fed] + star[shorted])


@pytest.mark.parametrize("delta", [False, True])
def test_a_capacitor_draws_its_current_only_while_closed(delta):
    for closed in (True, False):
        flow = solved(source("a"), capacitor("a", 2e-3, delta).switched(closed))
        assert_allclose(amperes(flow, 1, "a"), closed * 2e-3j * HIGH_V * BALANCED, atol=1e-5)


def test_a_source_sags_behind_its_impedance():
    flow = solved(source("a", 2j), load("a", 1e6, p_terms=((1.0, 2.0),)))
    z_ohm = HIGH_V**2 / 1e6
    assert_allclose(volts(flow, "a"), HIGH_V * BALANCED * z_ohm / (z_ohm + 2j), rtol=1e-8)


def test_a_grounded_neutral_is_reduced_away_and_the_phases_are_put_in_order():
    z = np.array([[3, 1, 1.5], [1, 4, 2], [1.5, 2, 5]]) * (1 + 2j)
    one = Line("", Port("a", (3, 4, 1)), Port("b", (3, 4, 1)), z)
    assert closed_phases(one) == [2, 0]
    assert_allclose(phase_impedance(one), np.linalg.inv(np.linalg.inv(z)[np.ix_([2, 0], [2, 0])]))
    blown = replace(one, opened=frozenset({(1, 3)}))
    assert_allclose(phase_impedance(blown), [[z[2, 2] - z[2, 1] ** 2 / z[1, 1]]])
