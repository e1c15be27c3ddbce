"""The two methods that infer junctions, and the scores that do not mind what those are called."""

from dataclasses import replace

import numpy as np
import pytest
import streamid_sim as sim

from benchmarks.paper_experiments.harness import Case
from benchmarks.paper_experiments.inverse_power_flow import example
from benchmarks.paper_experiments.recursive_grouping import impedance_error, sparse_case
from streamid._core.errors import UnsupportedError
from streamid._core.frames import Terminal
from streamid._core.settings import Method
from streamid._estimation.papers.accuracy import Truth, jaccard_index, unexplained_share
from streamid._estimation.papers.method_inputs import Result
from streamid._estimation.papers.referred_readings import Readings
from streamid._network.equivalents import equivalent_line
from streamid._network.estimated import EstimatedNetwork
from streamid._network.network import Network

INFERRING = [Method.CLIQUES, Method.RECURSIVE_GROUPING]


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-8), (1e-4, 0.01)])
@pytest.mark.parametrize(("name", "junctions"), [("8 buses", 3), ("12 buses", 1)])
@pytest.mark.parametrize("method", INFERRING)
def test_the_papers_networks_are_recovered(method, name, junctions, noise, tolerance):
    case = example(name, 300, 1, noise)
    result = case.run(method).result
    assert (len(result.hidden), case.truth.jaccard(result), result.notes) == (junctions, 1, [])
    assert case.truth.error(result) < tolerance


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", INFERRING)
def test_any_tree_is_recovered_exactly_with_its_impedances(method, seed):
    feeder = sim.random_feeder(16, seed)
    ends = [bus for line in feeder.lines for bus in line.ends]
    metered = [bus for bus in feeder.buses if bus == feeder.source or ends.count(bus) < 3]
    feeder = replace(feeder, loads_va={bus: va for bus, va in feeder.loads_va.items() if bus in metered})
    case = Case.minute_means(feeder, 100, seed, metered, noise=0)
    result = case.run(method).result
    assert len(result.hidden) == len(feeder.buses) - len(metered) > 0
    assert case.truth.jaccard(result) == 1
    assert np.sort([line.z_ohm.item() for line in result.lines]) == pytest.approx(
        np.sort([line.positive_sequence_ohm for line in feeder.lines]), rel=1e-6
    )


@pytest.mark.parametrize("method", INFERRING)
def test_a_mesh_is_owned_up_to(method):
    case = Case.minute_means(sim.load_feeder("cigre10"), 300)
    assert "the grid is meshed" in case.run(method).result.notes[0]


@pytest.fixture(scope="module")
def unmetered():
    return sparse_case("ieee33", 12, 10000, 900, seed=1)


def test_unmetered_load_biases_the_impedances_within_the_bound_and_spares_the_tree(unmetered):
    result = unmetered.run(Method.RECURSIVE_GROUPING).result
    assert 0.02 < impedance_error(unmetered, result) < result.figures["error_bound"]
    assert result.figures["metered_correlation"] == pytest.approx(0.15, abs=0.03)
    assert unmetered.truth.jaccard(result) == 1


def test_the_bound_follows_the_stated_correlations(unmetered):
    def figures(**settings):
        return unmetered.set(**settings).run(Method.RECURSIVE_GROUPING).result.figures

    assert figures(metered_correlation=0.5)["error_bound"] == pytest.approx(20 * 0.022 / (1 + 0.5 * 11))
    assert "error_bound" not in figures(hidden_loads=None)
    with pytest.raises(UnsupportedError, match="cannot all have a correlation"):
        figures(metered_correlation=-0.5)


def test_cliques_refuse_unmetered_load(unmetered):
    with pytest.raises(UnsupportedError, match="the currents do not add up"):
        unmetered.run(Method.CLIQUES)


def test_shunts_and_taps_are_exact_where_the_rows_may_have_any_sum():
    feeder = sim.random_feeder(6, 1)
    bank = sim.Shunt.capacitor("6", 3e5, feeder.nominal_v)
    case = Case.minute_means(feeder.with_shunts(bank).with_line(feeder.lines[1].ends, tap=1.03), 100, noise=0)
    assert np.abs(np.angle(case.inputs.regression.level)).max() > 1e-3
    assert case.truth.error(case.set(shunts=True).run(Method.CONSTRAINED).result) < 1e-6
    assert case.truth.error(case.run(Method.CONSTRAINED).result) > 1e-3


@pytest.mark.parametrize(
    ("found", "index"),
    [("ax bx xy yc yd", 1), ("ax cx xy yb yd", 0), ("ax bx cx dx", 0), ("ax bx xc cd", 2 / 7), ("", 0)],
)
def test_a_junction_counts_by_the_way_it_divides_the_meters(found, index):
    true = map(tuple, ["a1", "b1", "12", "23", "3c", "3d", "34"])
    assert jaccard_index(map(tuple, found.split()), true, set("abcd")) == pytest.approx(index)


@pytest.mark.parametrize(("loaded", "error", "jaccard"), [(True, 0.9**0.5, 0), (False, 0, 1)])
def test_leaving_out_a_bus_counts_against_a_method_if_it_has_load(loaded, error, jaccard):
    y = np.array([[2, -2, 0], [-2, 4, -2], [0, -2, 2]], complex)
    true, short = (Network.of(map(equivalent_line, lines)) for lines in (["ab", "bc"], ["ac"]))
    truth = Truth(tuple(map(Terminal, "abc")), y, true, np.array([False, not loaded, False]))
    found = Result(np.array([[1, 0, -1], [0, 0, 0], [-1, 0, 1]], complex), EstimatedNetwork(short))
    assert (truth.error(found), truth.jaccard(found)) == (pytest.approx(error), jaccard)


@pytest.mark.parametrize("smart_meters", [False, True])
def test_the_fit_is_the_share_of_the_drops_that_is_missed(smart_meters):
    case = Case.minute_means(sim.random_feeder(6, 1), 100, noise=0)
    readings = Readings.of((case.without_angles() if smart_meters else case).inputs)
    shares = [unexplained_share(readings, case.admittance * factor) for factor in (1, 2)]
    assert shares == pytest.approx([0, 0.5], abs=0.04 if smart_meters else 1e-9)
