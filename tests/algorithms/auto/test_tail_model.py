import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxquant.algorithms.auto.smoother import Smoother
from jaxquant.algorithms.auto.tail_model import Estimates, fit_tail
from jaxquant.algorithms.auto.window_model import Hyperparameters

pytestmark = pytest.mark.usefixtures("float64")

ROWS, USED = 48, 40
QUERIES = np.random.default_rng(1).uniform(0.1, 0.9, (30, 2))


def parts(x):
    return np.stack([-20 + 30 * np.sum((x - 0.4) ** 2, axis=1), np.exp(3 * x[:, 0])])


@jax.jit
def fit(estimates):
    start = Hyperparameters.typical(2, 2)
    smoother = Smoother(jnp.array(0.9), jnp.array(1.2816), "var", 1)
    gaps = jnp.exp(3 * estimates.x[..., 0])
    return fit_tail(
        estimates, smoother, expected_gaps=gaps, start=start, steps=jnp.array(30), crn=False
    )


def model(padding=0.0):
    rng = np.random.default_rng(0)
    x, used = rng.random((ROWS, 2)), np.tile(np.arange(ROWS) < USED, (2, 1))
    errors = np.stack([np.full(ROWS, 0.1), 0.05 * parts(x)[1]])
    values = np.where(used, rng.normal(parts(x), errors), padding)
    columns = np.stack([x, x]), values, errors, 100.0 * used + 1, used, values[1]
    return fit(Estimates(*map(jnp.asarray, columns)))


def test_the_sum_of_the_parts_is_predicted_within_its_deviation():
    mean, variance = jax.jit(lambda model: model.predict(jnp.asarray(QUERIES)))(model())
    error = mean - parts(QUERIES).sum(axis=0)
    assert abs(error).max() < 0.5
    assert 0.3 < np.sqrt(np.mean(error**2 / variance)) < 2


def test_padded_rows_change_nothing():
    np.testing.assert_allclose(model().parts.solution.weights, model(1e3).parts.solution.weights)


def test_the_joint_posterior_is_the_textbook_one():
    gap = jax.tree.map(lambda leaf: leaf[1], model().parts)
    window, process = gap.window, gap.process
    x = np.concatenate([window.x[:USED], (QUERIES - window.origin[None]) / window.width[None]])

    @jax.jit
    def moments(x, queries):
        prior, observed = process.covariance(x, x), process.observed_covariance(window, False)
        return prior, observed, gap.covariance(queries), gap.predict(queries)[1]

    prior, observed, covariance, variance = jax.device_get(moments(x, QUERIES))
    # A constant with a very wide prior stands for the estimated trend.
    prior, observed = prior + 1e6, observed[:USED, :USED] + 1e6
    cross = prior[USED:, :USED]
    expected = window.scale**2 * (prior[USED:, USED:] - cross @ np.linalg.solve(observed, cross.T))
    np.testing.assert_allclose(covariance, expected, atol=1e-7)
    np.testing.assert_allclose(variance, np.diag(expected), atol=1e-7)
