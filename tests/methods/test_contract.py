"""What holds for every method, whether it is called directly or by name through the engine."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import streamid_sim as sim

import streamid
from benchmarks.paper_experiments.harness import Case, complex_normal
from benchmarks.paper_experiments.wiener_filter import stationary_case, with_one_ratio
from streamid import Engine, Model, Settings
from streamid._core.errors import UnsupportedError
from streamid._core.settings import Method
from streamid._engine.batch import identify_frames, inputs_of
from streamid._estimation.papers.accuracy import result_of_model
from streamid._estimation.papers.registry import ALL_BUT_DEFAULT, METHODS, run_method
from streamid._network.phase_wires import positive_sequence_ohm

FEEDER = sim.random_feeder(6, 1)
# The spectral MAP is biased on any real feeder, and is held to its own assumptions instead.
GENERAL = [method for method in ALL_BUT_DEFAULT if method is not Method.SPECTRAL_MAP]
SINGLE_PHASE = {Method.NONNEGATIVE, Method.CLIQUES, Method.PATOPA, Method.PATOPA_IDENTITY}
RADIAL = {Method.IMPEDANCE, Method.RECURSIVE_GROUPING}
WITHOUT_ANGLES = {Method.PATOPA, Method.PATOPA_IDENTITY, Method.RECURSIVE_GROUPING}


@cache
def case_on(feeder=FEEDER, **conditions):
    return Case.minute_means(feeder, 300, **conditions)


def assert_right(case, result, tolerance):
    assert case.truth.jaccard(result) == 1
    assert case.truth.error(result) < tolerance


def test_every_name_has_a_method():
    assert {Method.LIKELIHOOD, Method.RECORDS, *ALL_BUT_DEFAULT} == set(Method)


@pytest.mark.parametrize("method", GENERAL)
def test_it_is_exact_without_noise(method):
    case = case_on(noise=0).set(lasso_strength=0)
    result = case.run(method).result
    assert case.truth.error(result) < 1e-6
    found = {frozenset(line.buses): positive_sequence_ohm(line) for line in result.lines}
    true = {frozenset(line.ends): line.positive_sequence_ohm for line in FEEDER.lines}
    assert found == pytest.approx(true, rel=1e-6)


MESH, THREE_PHASES = sim.random_feeder(6, 2, loops=1), sim.random_feeder(4, 1, three_phase=True)


@pytest.mark.parametrize("method", [method for method in GENERAL if method not in RADIAL])
def test_it_is_exact_on_a_mesh(method):
    case = case_on(MESH, noise=0)
    assert_right(case, case.run(method).result, 1e-5)


@pytest.mark.parametrize("method", [method for method in GENERAL if method in METHODS])
def test_it_is_exact_on_three_phases_or_refuses_them(method):
    case = case_on(THREE_PHASES, noise=0)
    if method in SINGLE_PHASE:
        with pytest.raises(UnsupportedError, match="single-phase equivalent"):
            case.run(method)
    else:
        assert_right(case, case.run(method).result, 1e-5)


def test_the_spectral_map_is_exact_under_its_assumptions_and_owns_up_otherwise():
    case = stationary_case(with_one_ratio(FEEDER), 100, departure=0, seed=1)
    result = case.run(Method.SPECTRAL_MAP).result
    assert_right(case, result, 1e-6)
    assert result.figures["stationarity_distance"] < 1e-9
    assert not result.notes
    assert "far from stationary" in case_on().run(Method.SPECTRAL_MAP).result.notes[0]


TRANSFORMER = FEEDER.with_transformer("4", "lv", volts=230)
UNLOADED = replace(FEEDER, loads_va={bus: va for bus, va in FEEDER.loads_va.items() if bus != "5"})
CONDITIONS = {
    "noise": case_on,
    "instrument transformers": lambda: case_on(transformer_error=0.002),
    "currents counted as consumed": lambda: replace(case_on(), i=-case_on().i),
    "a power transformer": lambda: case_on(TRANSFORMER),
    "a bus without load": lambda: case_on(UNLOADED),
}


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("method", GENERAL)
def test_it_is_near_under_what_the_papers_leave_out(method, condition):
    case = CONDITIONS[condition]()
    assert case.truth.error(case.run(method).result) < 0.03


@pytest.mark.parametrize("meters", [["6"], ["2", "3", "5"], None], ids=["one", "three", "all"])
@pytest.mark.parametrize("method", [method for method in ALL_BUT_DEFAULT if method is not Method.IMPEDANCE])
def test_it_takes_smart_meters_or_refuses_them(method, meters):
    case = case_on().without_angles(meters)
    if method in WITHOUT_ANGLES:
        assert_right(case, case.run(method).result, 0.05)
    else:
        with pytest.raises(UnsupportedError, match="no angles at bus"):
            case.run(method)


def with_column(z, column, values):
    z = z.copy()
    z[:, column] = values
    return z


NOISE = complex_normal(np.random.default_rng(0), (2, 300, 6))
HOPELESS = {
    "one row": lambda c: replace(c, v=c.v[:1], i=c.i[:1]),
    "three rows": lambda c: replace(c, v=c.v[:3], i=c.i[:3]),
    "one bus": lambda c: replace(c, terminals=c.terminals[:1], v=c.v[:, :1], i=c.i[:, :1]),
    "constant": lambda c: replace(c, v=c.v[[0] * 300], i=c.i[[0] * 300]),
    "zeros": lambda c: replace(c, v=0 * c.v, i=0 * c.i),
    "no current": lambda c: replace(c, i=0 * c.i),
    "an unknown source": lambda c: c.set(source="nowhere"),
}
DAMAGED = {
    "a dead voltage": lambda c: replace(c, v=with_column(c.v, 2, 0)),
    "a frozen current": lambda c: replace(c, i=with_column(c.i, 2, c.i[0, 2])),
    "a copied device": lambda c: replace(
        c, v=with_column(c.v, 2, c.v[:, 3]), i=with_column(c.i, 2, c.i[:, 3])
    ),
    "only noise": lambda c: replace(c, v=NOISE[0], i=NOISE[1]),
    "unrelated voltages": lambda c: replace(c, v=7000 + NOISE[0]),
    "tiny": lambda c: replace(c, v=1e-160 * c.v, i=1e-160 * c.i),
}


@pytest.mark.parametrize("fault", HOPELESS)
def test_it_says_why_there_is_no_estimate(fault):
    case = HOPELESS[fault](case_on())
    for method in ALL_BUT_DEFAULT:
        with pytest.raises(UnsupportedError, match=f"^method {method} does not apply: [a-z]") as refusal:
            case.run(method)
        assert "arithmetic" not in str(refusal.value)


@pytest.mark.parametrize("fault", DAMAGED)
def test_damaged_readings_give_a_reason_or_finite_numbers_and_are_never_ready(fault):
    frames, settings = DAMAGED[fault](case_on()).frames[:60], Settings(method=Method.CONSTRAINED)
    model, inputs = inputs_of([frames], settings, case_on().inputs.reference)
    assert model.status == "learning"
    for method in ALL_BUT_DEFAULT:
        with suppress(UnsupportedError):
            result = run_method(method, inputs)
            assert result.admittance.shape == (len(inputs.terminals),) * 2
            assert np.isfinite(
                [*result.admittance.ravel(), *(line.z_ohm.sum() for line in result.lines)]
            ).all()


@pytest.fixture(scope="module")
def gathered():
    return inputs_of([case_on().frames])[1]


@pytest.mark.parametrize("method", [m for m in METHODS if m is not Method.STRUCTURED_TLS])
def test_identify_publishes_the_method_that_is_named(method, gathered):
    case = case_on()
    names, settings = list(map(str, case.terminals)), Settings(method=method)
    model = streamid.identify(case.frames.time_s, names, case.v, case.i, settings=settings)
    direct, published = run_method(method, gathered), result_of_model(model, case.terminals)
    assert published.admittance == pytest.approx(direct.admittance, abs=1e-9)
    assert [line.buses for line in published.lines] == [line.buses for line in direct.lines]
    assert (model.method, set(model.figures)) == (method, set(direct.figures))
    assert model.status == ("learning" if method is Method.SPECTRAL_MAP else "ready")


def test_a_model_says_why_its_method_does_not_apply():
    model = identify_frames([case_on().frames], settings=Settings(method=Method.STRUCTURED_TLS))
    assert model.reason.startswith("Method structured-tls does not apply: it needs the topology")
    assert (model.status, model.lines, model.admittance.row) == ("learning", [], [])


@pytest.mark.parametrize("method", METHODS)
def test_the_engine_gives_the_same_models_however_the_frames_are_batched(method):
    case = case_on(sim.random_feeder(3, 1))
    frames = replace(case, row_s=5.0).frames[:100]

    def models(rows):
        engine = Engine(settings=Settings(method=method, refresh_s=250), reference=case.inputs.reference)
        messages = [one for at in range(0, len(frames), rows) for one in engine.push(frames[at : at + rows])]
        return [message for message in messages + engine.flush() if isinstance(message, Model)]

    whole = models(len(frames))
    assert whole == models(7)
    assert whole[-1].method == method
    assert whole[-1].lines
