"""The parts of the search under limits, against exact answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxquant as jq
from jaxquant.algorithms.auto.local.distribution import fit_distribution
from jaxquant.algorithms.auto.local.least_squares import fit_mean
from jaxquant.algorithms.auto.local.link import exceedance_variance
from jaxquant.algorithms.auto.local.regression import Design
from jaxquant.algorithms.auto.local.subproblem import solve
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.auto.region import Region
from jaxquant.task.elements import RISKS, Elements
from jaxquant.task.space import as_space

TERMS, BOX = Terms((0, 0)), Region.around(jnp.full(2, 0.5), jnp.ones(2))
POINTS, EACH, KEY = 200, 100, jax.random.key(0)
UNIT = np.random.default_rng(0).random((POINTS, 2), np.float32)
AT = np.array([[0.3, 0.5], [0.5, 0.5], [0.6, 0.3]], np.float32)


@jax.jit
def predicted(losses, risk, threshold):
    rows = TERMS.at(BOX, jnp.asarray(UNIT)), jnp.ones(POINTS), jnp.full(POINTS, EACH)
    design = Design.of(*rows, jnp.arange(POINTS * EACH) // EACH, jnp.arange(1))
    element = Elements(jnp.int32(0), jnp.float32(1), jnp.float32(0.9), threshold, risk, RISKS)
    fits = (
        fit_distribution(TERMS, design, element, losses[:, None]),
        fit_mean(TERMS, design, losses),
    )
    return [jax.vmap(fit.measure)(fit.index(TERMS.at(BOX, jnp.asarray(AT)))) for fit in fits]


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize(
    "law",
    [lambda a, b: stats.norm(2 * a, 0.7 + b), lambda a, b: stats.lognorm(0.5, 0, np.exp(a - b))],
    ids=["spreading", "skewed"],
)
def test_the_regression_recovers_each_measure(law, risk):
    losses = law(*np.repeat(UNIT, EACH, axis=0).T).rvs(random_state=1)
    levels = {"var": [0.9], "cvar": np.arange(0.90005, 1, 1e-4), "mean": np.arange(5e-5, 1, 1e-4)}
    truth = np.array([law(*x).ppf(levels[risk]).mean() for x in AT])
    fitted, squares = predicted(jnp.asarray(losses), RISKS.index(risk), jnp.float32(truth[1]))
    np.testing.assert_allclose(fitted, truth, rtol=0.05, atol=0.03)
    np.testing.assert_allclose(squares, law(*AT.T).mean(), atol=0.05)


def test_the_variance_of_a_weighted_count_of_cuts():
    chances, weights = np.array([0.9, 0.5, 0.5, 0.1]), np.array([1.0, -2, 0.5, 3])
    counts = (np.arange(0.05, 1, 0.1)[:, None] < chances[None]) @ weights
    found = exceedance_variance(jnp.asarray(chances), jnp.asarray(weights))
    assert found == pytest.approx(counts.var(), rel=1e-5)


def cheapest(space, prices, matrix, needs):
    def judge(unit):
        x = space.from_unit(unit)
        return x @ prices, needs[None] - x @ matrix.T

    region = Region.around(jnp.full(len(prices), 0.5), jnp.ones(len(prices)))
    tolerance = jnp.full(len(needs), 1e-4)
    return np.asarray(jax.jit(lambda key: solve(judge, tolerance, space, region, key)[0])(KEY))


def test_the_descent_ends_in_the_corner_of_two_limits():
    limits = np.array([[2.0, 1], [1, 3]]), np.array([1, 0.9])
    (found,) = cheapest(as_space([(0, 1)] * 2), np.ones(2), *limits)
    np.testing.assert_allclose(found, [0.42, 0.16], atol=2e-3)


def test_whole_steps_find_the_cheapest_cover():
    rng = np.random.default_rng(0)
    prices, matrix, needs = rng.uniform(1, 2, 4), rng.uniform(0, 1, (3, 4)), np.full(3, 7.0)
    plans = np.array(list(itertools.product(range(9), repeat=4)))
    least = (plans @ prices)[(plans @ matrix.T >= needs[None]).all(axis=1)].min()
    found = cheapest(as_space(dict.fromkeys("abcd", jq.Integer(0, 8))), prices, matrix, needs)
    assert (found @ matrix.T >= needs[None] - 1e-3).all()
    assert (found @ prices).min() == pytest.approx(least)
