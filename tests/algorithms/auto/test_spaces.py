"""Whole optimizations over weights, log scales, narrow ranges and choices, with exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxquant as jq
from jaxquant.algorithms.auto.basin.candidates import _mutated
from jaxquant.algorithms.auto.region import Region
from tests.chance import assert_usually

WEIGHTS, START = [(0, 1)] * 5, [0.25, 0.25, 0.25, 0.25, 0]
MEAN = {"risk": "mean", "budget": 1_000}


def test_an_equality_written_as_a_function_costs_no_run():
    algorithm = jq.auto(WEIGHTS, constraint=lambda x: abs(x.sum() - 1), x0=START, **MEAN)
    result = jq.run(algorithm, lambda key, x: x[0], key=0)
    assert result.status == jq.Status.INFEASIBLE and result.nfev == 0
    assert "LinearConstraint" in result.message


def test_weights_that_sum_to_one_reach_an_optimum_on_a_face():
    target, seen = np.array([0.6, 0.4, 0.3, -0.2, 0]), []

    def distance(rng, x, n):
        seen.append(x)
        return np.sum((x - target) ** 2) + 0.01 * rng.normal(size=n)

    def finds_it(key):
        options = MEAN | {"constraint": LinearConstraint(np.ones(5), 1, 1), "x0": START}
        result = jq.minimize(jq.external(distance, batched=True), WEIGHTS, key=key, **options)
        return abs(result.x - [0.5, 0.3, 0.2, 0, 0]).max() < 0.02

    assert_usually(finds_it)
    assert abs(np.sum(seen, axis=1) - 1).max() < 1e-12 and np.min(seen) >= 0


def test_a_rate_on_a_log_scale_and_a_time_far_from_zero_are_found():
    def loss(rng, p, n):
        late = (p["time"] - 1_700_000_200) / 200
        return late**2 + (np.log10(p["rate"]) + 4) ** 2 / 4 + 0.05 * rng.normal(size=n)

    def finds_them(key):
        space = {"time": (1_700_000_000, 1_700_000_600), "rate": jq.Real(1e-6, 1, log=True)}
        result = jq.minimize(jq.external(loss, batched=True), space, key=key, **MEAN)
        assert "time=17000002" in str(result) or "time=17000001" in str(result)
        time, rate = result.params.values()
        return abs(time - 1_700_000_200) < 15 and rate == pytest.approx(1e-4, rel=0.3)

    assert_usually(finds_them)


def test_all_alternatives_are_tried_and_the_close_rivals_get_the_runs():
    means = {"best": 0, "close": 0.15, "closer": 0.1} | {f"poor {n}": 2 + n / 30 for n in range(27)}

    def selects_it(key):
        runs = dict.fromkeys(means, 0)

        def loss(rng, p, n):
            runs[p["system"]] += n
            return means[p["system"]] + 0.4 * rng.normal(size=n)

        space = {"system": jq.Choice(np.random.default_rng(key).permutation(list(means)))}
        simulator = jq.external(loss, batched=True)
        result = jq.minimize(simulator, space, key=key, validation_runs=0, **MEAN)
        assert min(runs.values()) > 0
        rivals = runs["best"] + runs["close"] + runs["closer"]
        return result.params == {"system": "best"} and rivals > 600

    assert_usually(selects_it)


def test_a_narrow_region_tries_every_other_choice_equally():
    region = Region.around(jnp.array([0.05, 0.5]), jnp.array([1, 0.01]))
    parents, ordered = jnp.tile(region.centre, (280, 1)), jnp.array([False, True])
    scatter = jax.jit(lambda key: _mutated(parents, region, ordered, jnp.ones(()), key))
    choice, real = np.asarray(scatter(jax.random.key(0))).T
    counts = np.bincount((10 * choice).astype(int))
    assert abs(real - 0.5).max() <= 0.0101 and counts[0] > 2_000
    np.testing.assert_allclose(counts[1:], counts[1:].mean(), rtol=0.15)
