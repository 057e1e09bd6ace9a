import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxquant as jq
from jaxquant.algorithms.core.requests import UNASKED
from tests.chance import assert_usually

CANDIDATES = np.linspace(0, 1, 41)
SETTINGS = {"level": 0.9, "budget": 1030, "reps": 100, "design": 4, "basis_size": 3}


def stratified(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


def build(**changes):
    return jq.qfei([(0, 1)], **SETTINGS | {"candidates": CANDIDATES} | changes)


def output(x, noise):
    """Its median is lowest at 0.3, and its 0.9 quantile near 0.6."""
    return 4 * (x - 0.3) ** 2 + 1.9 * (1.05 - x) * noise


def answer(requests, simulator):
    outputs = np.zeros(400)
    flat = np.concatenate(
        [
            simulator(x[0], stratified(n))
            for x, n in zip(*map(np.asarray, (requests.x, requests.n)), strict=True)
        ]
    )
    outputs[: len(flat)] = flat
    return outputs


def drive(simulator, key=0):
    """A whole run by ask and tell, so that every simulator shares one compiled program."""
    algorithm = build()
    state = algorithm.init(key)
    while not algorithm.done(state):
        state, requests = algorithm.ask(state)
        state = algorithm.tell(state, requests, answer(requests, simulator))
    return jax.device_get(algorithm.result(state))


@pytest.mark.parametrize("scale", [1, 1e-8, 1e8])
def test_finds_the_tails_optimum_among_the_candidates(scale):
    def finds_it(key):
        result = drive(lambda x, noise: scale * output(x, noise), key)
        assert result.success
        noise = np.sort(np.r_[stratified(100), stratified(30)])[116]
        assert result.fun / scale == pytest.approx(output(result.x[0], noise), rel=1e-5)
        assert result.interval[0] < result.fun < result.interval[1]
        assert len(set(result.design[:, 0]) & set(CANDIDATES.astype("float32"))) == 10
        assert (result.nfev, result.nit) == (1030, 7)
        assert sorted(result.replications) == [100] * 9 + [130]
        return abs(result.x[0] - 0.6) < 0.03

    assert_usually(finds_it)


def test_the_next_point_maximizes_the_papers_expected_improvement():
    algorithm = build()
    state, requests = algorithm.ask(algorithm.init(1))
    state = algorithm.tell(state, requests, answer(requests, output))
    mean, variance = algorithm.result(state).surface.predict(CANDIDATES[:, None])
    mean, std = np.array(mean)[:, 0], np.sqrt(variance)[:, 0]
    tried = np.isin(CANDIDATES.astype("float32"), requests.x)
    u = (mean[tried].min() - mean) / std
    improvement = np.where(tried, 0, std * (u * stats.norm.cdf(u) + stats.norm.pdf(u)))
    assert float(algorithm.ask(state)[1].x[0, 0]) == pytest.approx(CANDIDATES[improvement.argmax()])


def test_a_point_that_was_not_asked_for_can_win():
    algorithm = build()
    state, requests = algorithm.ask(algorithm.init(0))
    state = algorithm.tell(state, requests, answer(requests, output))
    addresses = np.zeros(4), np.full(4, UNASKED)  # so that `tell` needs no other program
    extra = jq.Requests(np.full((4, 1), 0.61), np.array([100, 0, 0, 0]), *addresses)
    state = algorithm.tell(state, extra, answer(extra, lambda x, noise: output(x, noise) - 1))
    assert float(algorithm.result(state).x[0]) == pytest.approx(0.61)


@pytest.mark.parametrize("constant", [0.0, -3.0])
def test_a_constant_simulator_ends_with_an_answer(constant):
    result = drive(lambda x, noise: np.full_like(noise, constant))
    assert result.success
    assert result.fun == constant
    assert np.count_nonzero(result.replications) == 10


def test_an_infinite_region_is_avoided():
    def finds_it(key):
        result = drive(lambda x, noise: output(x, noise) + (np.inf if x < 0.25 else 0), key)
        assert result.success and result.x[0] >= 0.25
        return abs(result.x[0] - 0.6) < 0.11

    assert_usually(finds_it)


def test_external_simulators_and_studies_take_the_method():
    options = SETTINGS | {"candidates": CANDIDATES, "method": "qfei"}
    simulator = jq.external(lambda rng, x, n: output(x[0], stratified(n)), batched=True)
    solve = functools.partial(jq.minimize, simulator, [(0, 1)], **options)
    assert_usually(lambda key: abs(solve(key=key).x[0] - 0.6) < 0.03)
    study = jq.Study([(0, 1)], **options, key=0)
    while not study.done:
        for request in study.ask():
            study.tell(request, output(request.x[0], stratified(request.n)))
    np.testing.assert_array_equal(study.result().design, solve(key=0).design)


def profit(key, x):
    return -output(x[0], jax.random.normal(key)) / 4 - 5 * (x[0] - 0.6) ** 2


def test_compiled_runs_maximize_a_named_output_on_a_log_scale(float64, shipped_compiler):
    def plant(key, p):
        return {"rate": p["rate"], "profit": profit(key, 1 + jnp.log10(p["rate"])[None] / 6)}

    algorithm = jq.qfei(
        {"rate": jq.Real(1e-6, 1, log=True)},
        **SETTINGS | {"level": None, "objective": jq.Quantile("profit", 0.1), "candidates": 50},
        direction="maximize",
        transform="principal",
    )
    results = jax.device_get(jq.replicate(algorithm, plant, 0, runs=8))
    assert results.success.all()
    np.testing.assert_allclose(1 + np.log10(np.median(results.params["rate"])) / 6, 0.6, atol=0.05)
    np.testing.assert_allclose(np.median(results.fun), -0.364, atol=0.05)
    assert len(np.unique(results.x)) == 8
    surface = jax.tree.map(lambda leaf: leaf[0], results.surface)
    assert surface.predict({"rate": 10**-2.4})[0].item() == pytest.approx(-0.364, abs=0.1)


def test_listed_candidates_may_be_dicts_with_integers():
    plans = [{"year": year, "share": share} for year in (1, 2, 3) for share in (0.25, 0.5)]
    space = {"year": jq.Integer(1, 3), "share": (0, 1)}
    algorithm = jq.qfei(space, level=0.9, budget=600, candidates=plans, design=plans[:4])
    requests = algorithm.first_requests(0)
    assert np.asarray(requests.x).tolist() == [[1, 0.25], [1, 0.5], [2, 0.25], [2, 0.5]]


def test_a_record_with_a_lost_request_goes_on_under_a_larger_budget():
    short, algorithm = build(), build(budget=2_000, capacity=10)
    state, replayed = short.init(0), algorithm.init(0)
    for number in range(4):
        state, requests = short.ask(state)
        requests = requests.replace(n=np.asarray(requests.n) * (np.arange(4) != 3 + number))
        outputs = answer(requests, output)
        state = short.tell(state, requests, outputs)
        replayed = algorithm.tell(replayed, requests, outputs)
    assert algorithm.result(replayed).nfev == 600
    np.testing.assert_array_equal(algorithm.ask(replayed)[1].x, short.ask(state)[1].x)


def test_a_whole_run_exports_for_accelerators():
    algorithm = build(transform="principal")
    run = jax.jit(lambda seed: jq.run(algorithm, profit, seed).x)
    program = jax.export.export(run, platforms=["cuda", "tpu"])(jnp.int32(0)).mlir_module()
    assert "xf64" not in program
    assert "callback" not in program


def test_defaults_fit_the_budget_and_the_candidates():
    algorithm = jq.qfei([(0, 1)], level=0.9, budget=6000, candidates=[0, 0.2, 0.2, 0.5, 1])
    assert (algorithm.reps, algorithm.design_size, algorithm.candidate_count) == (1500, 3, 4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 399}, "the smallest budget that works is 400"),
        ({"design": 2}, "design must be between 3 and"),
        ({"design": [0.5, 0.5, 1]}, "different points in design"),
        ({"candidates": [0, 1]}, "candidates must hold the design's 4 different points"),
        ({"candidates": [0, 0.5, 2]}, "candidates must lie inside the bounds"),
        ({"reps": 1}, "reps must be between 2"),
        ({"budget": 1e6}, "raise reps to 500"),
        ({"tolerance": 2}, "tolerance must be"),
        ({"transform": "sqrt"}, "transform must be one of"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        build(**changes)
