"""The log warp, with a named output and a parameter on a log scale, in one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxquant as jq
from jaxquant.algorithms.etsso.estimates import estimate

SPACE = {"rate": jq.Real(1e-6, 1, log=True)}
DESIGN = [{"rate": rate} for rate in np.geomspace(1e-6, 1, 6)]


def median_yield(rate):
    """Highest at 1e-4, and seven orders of magnitude lower at 1."""
    return 50 * jnp.exp(-((jnp.log10(rate) + 4) ** 2))


def plant(rare_loss, cost, key, p):
    z = jax.random.normal(key)
    output = median_yield(p["rate"]) * jnp.exp(0.2 * z)
    return {"rate": p["rate"], "yield": jnp.where(z < -3, rare_loss, output) - cost}


def solve(rare_loss=1e-12, cost=0.0, key=0):
    algorithm = jq.etsso_qml(
        SPACE,
        objective=jq.Quantile("yield", 0.1),
        direction="maximize",
        warp="log",
        budget=1_000,
        design=DESIGN,
        reps=50,
        on_failure="worst",
    )
    return jq.run(algorithm, Partial(plant, np.float32(rare_loss), np.float32(cost)), key)


@pytest.mark.parametrize("rare_loss", [1e-12, -5.0, np.nan])
def test_results_are_in_the_users_units_and_rare_runs_need_no_logarithm(
    rare_loss, shipped_compiler
):
    rates, accurate = np.array([1e-5, 1e-4, 1e-2, 0.3]), []
    surface = np.outer(median_yield(rates), np.exp(0.2 * stats.norm.ppf([0.4, 0.1])))
    for key in range(12):
        result = jax.device_get(solve(rare_loss, key=key))
        assert result.success and result.fun == result.history.fun[-1]
        assert result.interval[0] <= result.fun <= result.interval[1]
        truth = median_yield(result.x[0]) * np.exp(0.2 * stats.norm.ppf(0.1))
        mean, variance = result.surface.predict({"rate": rates})
        accurate.append(
            np.log10(result.params["rate"]) == pytest.approx(-4, abs=0.25)
            and result.fun == pytest.approx(float(truth), rel=0.08)
            and result.interval[0] < result.fun < result.interval[1] < 1.2 * result.fun
            and np.allclose(mean, surface, rtol=0.25, atol=0)
            and (np.sqrt(variance) < 0.25 * surface).all()
        )
    assert sum(accurate) >= 9  # over 97% of keys


def test_a_quantile_that_is_not_positive_ends_the_optimization(shipped_compiler):
    result = solve(cost=0.5)
    assert result.status == jq.Status.NOT_POSITIVE and result.nfev == 6 * 50
    assert "warp='log' needs positive" in result.message


def test_the_noise_is_that_of_the_logarithms():
    outputs = np.random.default_rng(0).lognormal(3, 2, 200)
    goal, levels = jq.etsso_q((0, 1), level=0.9, budget=500).task.objective, np.float32([0.6, 0.9])
    found = estimate(jnp.asarray(outputs)[:, None], jnp.ones(200, bool), goal, levels, 10, "log")
    logs = np.sort(np.log(outputs))[[119, 179]]
    sections = np.sort(np.log(outputs).reshape(20, 10), axis=0)[[11, 17]] - logs[:, None]
    np.testing.assert_allclose(found.losses, logs, rtol=1e-6)
    np.testing.assert_allclose(found.noise, sections @ sections.T / 90, rtol=1e-4)
