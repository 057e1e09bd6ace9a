"""The derivative of the optimal value, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxquant as jq
from tests.chance import assert_usually
from tests.toy import random_search


def loss(data, key, x):
    """Its quantile (x - centre)² + spread z x is lowest at centre - spread z / 2."""
    return (x[0] - data["centre"]) ** 2 + data["spread"] * x[0] * jax.random.normal(key)


def slopes(algorithm, simulator=loss, key=0):
    def optimum(data):
        result = jq.run(algorithm, Partial(simulator, data), key)
        return result.fun, result.x[0]

    return jax.grad(optimum, has_aux=True)({"centre": jnp.float32(2), "spread": jnp.float32(1)})


def test_the_optimal_quantile_has_the_exact_derivative():
    algorithm = jq.gradient([(0, 3)], level=0.9, budget=20_000, validation_runs=5_000)
    z = stats.norm.ppf(0.9)
    # The optimal value is centre spread z - (spread z)² / 4.
    exact = pytest.approx({"centre": z, "spread": 2 * z - z**2 / 2}, rel=0.05)
    assert_usually(lambda key: jax.tree.map(float, slopes(algorithm, key=key)[0]) == exact, 0.8)


def test_any_algorithm_gives_the_slope_at_its_answer_also_when_it_maximizes():
    options = {"risk": "cvar", "level": 0.2, "direction": "maximize", "validation_runs": 8_000}
    algorithm = random_search([(1, 3)], budget=8_300, **options)
    found, x = slopes(algorithm, lambda *arguments: -loss(*arguments))
    tail = stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2
    np.testing.assert_allclose(found["centre"], 2 * (x - 2), rtol=1e-4)
    np.testing.assert_allclose(found["spread"], -x * tail, rtol=0.06)


def test_a_derivative_that_would_be_wrong_is_refused():
    with pytest.raises(ValueError, match="validation_runs"):
        slopes(random_search([(0, 3)], level=0.9, budget=300))
    limited = {"objective": jq.Mean("y"), "subject_to": [jq.Mean("y") <= 9], "validation_runs": 50}
    with pytest.raises(TypeError, match="subject_to"):
        slopes(random_search([(0, 3)], budget=300, **limited), lambda *each: {"y": loss(*each)})

    def over_bounds(bounds):
        algorithm = random_search(bounds, level=0.9, budget=300, validation_runs=50)
        return jq.run(algorithm, Partial(loss, {"centre": 2.0, "spread": 1.0}), 0).fun

    with pytest.raises(TypeError, match="simulator's data only"):
        jax.grad(over_bounds)(jnp.array([[0.0, 3.0]]))
