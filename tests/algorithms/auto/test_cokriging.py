import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxquant.algorithms.auto.basin.estimates import Estimates
from jaxquant.algorithms.auto.basin.model import CoKriging
from jaxquant.algorithms.auto.basin.process import Hyperparameters, Window

pytestmark = pytest.mark.usefixtures("float64")

ROWS, USED, RUNS = 48, 40, 400
QUERIES = np.random.default_rng(1).uniform(0.1, 0.9, (30, 2))


def parts(x):
    return np.stack([-20 + 30 * np.sum((x - 0.4) ** 2, axis=1), np.exp(3 * x[:, 0])])


@jax.jit
def fit(x, runs, estimates):
    data = Window.of(x, runs, jnp.ones(2, bool)), estimates, jnp.exp(3 * x[:, 0])
    start = Hyperparameters(*(jnp.zeros((2, *shape)) for shape in [(2,), (2, 2), (6,), (), ()]))
    for_both = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), data)
    return CoKriging.fit(*for_both, jnp.ones(()), start, jnp.array(30), False)


def model(padding=0.0, first=None):
    rng = np.random.default_rng(0)
    x, used = rng.random((ROWS, 2)), np.arange(ROWS) < USED
    slopes = np.outer([0.25, 0.5], parts(x)[1])
    values = rng.normal(parts(x), slopes * [[1], [1.4]] / RUNS**0.5)
    if first is not None:
        values[0, : len(first)] = first
    return fit(x, RUNS * 1.0 * used, Estimates(*np.where(used, [*values, *slopes], padding)))


def test_the_sum_of_the_parts_is_predicted_within_its_deviation():
    mean, variance = jax.jit(CoKriging.predict)(model(), QUERIES)
    error = mean - parts(QUERIES).sum(axis=0)
    assert abs(error).max() < 0.5
    assert 0.3 < np.sqrt(np.mean(error**2 / variance)) < 2


def test_a_window_narrows_on_a_signal_and_widens_on_noise():
    flat = np.random.default_rng(2).normal(0, 0.01, ROWS)
    assert model().centre.growth < 0.5 < 1 < model(first=flat).centre.growth


def test_padded_rows_change_nothing():
    np.testing.assert_allclose(model().parts.solution.weights, model(1e3).parts.solution.weights)


@pytest.mark.parametrize("count", [3, 24])
def test_a_huge_penalty_is_modelled_like_an_infinite_one(count):
    huge, infinite = (model(first=[penalty] * count).centre.values for penalty in (1e9, np.inf))
    np.testing.assert_allclose(huge, infinite)
    assert 0 < huge[0] - huge[count:USED].max() < 1


def test_a_wide_range_without_a_jump_is_no_penalty():
    assert (np.diff(model(first=2.0 ** np.arange(14)).centre.values[:14]) > 0).all()


def test_the_joint_posterior_is_the_textbook_one():
    spread = jax.tree.map(lambda leaf: leaf[0], model().parts)
    x = np.concatenate([spread.window.unit[:USED], QUERIES])

    @jax.jit
    def moments(x, queries):
        prior = spread.process.covariance(spread.window, x, x)
        return prior, spread.covariance(queries), spread.predict(queries)[1]

    prior, covariance, variance = jax.device_get(moments(x, QUERIES))
    whitener = spread.solution.whitener[:USED, :USED]
    # A constant with a very wide prior stands for the estimated trend.
    prior, observed = prior + 1e6, np.linalg.inv(whitener.T @ whitener) + 1e6
    cross = prior[USED:, :USED]
    expected = spread.scale**2 * (prior[USED:, USED:] - cross @ np.linalg.solve(observed, cross.T))
    np.testing.assert_allclose(covariance, expected, atol=1e-7)
    np.testing.assert_allclose(variance, np.diag(expected), atol=1e-7)
