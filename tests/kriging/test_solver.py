import chex
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import stats

from jaxquant.kriging.solver import solve

SIZE = 7
ALL = np.ones(SIZE, bool)
compiled = jax.jit(solve)


def system(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(SIZE, SIZE))
    return root @ root.T + np.eye(SIZE), rng.normal(size=(SIZE, 2)), rng.normal(size=SIZE)


@given(st.integers(0, 999), st.sets(st.integers(0, SIZE - 1), max_size=4))
def test_masked_rows_are_as_if_deleted(seed, missing):
    covariance, basis, values = system(seed)
    kept = ~np.isin(np.arange(SIZE), list(missing))
    covariance[~kept], covariance[:, ~kept] = np.nan, np.inf
    basis[~kept], values[~kept] = np.nan, np.nan
    with jax.enable_x64(True):
        solution = compiled(covariance, basis, values, kept)

    r, h, y = covariance[kept][:, kept], basis[kept], values[kept]
    beta = np.linalg.solve(h.T @ np.linalg.solve(r, h), h.T @ np.linalg.solve(r, y))
    weights = np.zeros(SIZE)
    weights[kept] = np.linalg.solve(r, y - h @ beta)
    np.testing.assert_allclose(solution.coefficients, beta, atol=1e-7)
    np.testing.assert_allclose(solution.weights, weights, atol=1e-7)
    np.testing.assert_allclose(
        solution.log_likelihood, stats.multivariate_normal.logpdf(y, h @ beta, r)
    )


def test_closed_form_derivatives_match_finite_differences(float64):
    observed = jnp.arange(SIZE) != 2

    @jax.jit
    def outputs(covariance, basis, values):
        solution = solve((covariance + covariance.T) / 2, basis, values, observed)
        target = covariance[0] / 9, basis[0]
        return (
            solution.log_likelihood,
            solution.mean(*target),
            solution.variance(*target, jnp.array(9.0)),
        )

    check_grads(outputs, system(0), order=1, modes=("fwd", "rev"), eps=1e-6)


def test_second_derivative_of_the_likelihood(float64):
    covariance, basis, values = system(1)

    def likelihood(nugget):
        return compiled(covariance + nugget * np.eye(SIZE), basis, values, ALL).log_likelihood

    curve = jax.jit(jax.value_and_grad(jax.grad(likelihood)))
    difference = (curve(1.0001)[0] - curve(0.9999)[0]) / 2e-4
    np.testing.assert_allclose(curve(1.0)[1], difference, rtol=1e-5)


def test_a_failed_factoring_recovers(precision):
    _, basis, values = system(2)
    indefinite = np.ones((SIZE, SIZE)) - 1e-3 * np.eye(SIZE)
    chex.assert_tree_all_finite(compiled(indefinite, basis, values, ALL))


def test_a_hopeless_matrix_ends_in_nan(precision):
    _, basis, values = system(2)
    assert np.isnan(compiled(-np.eye(SIZE), basis, values, ALL).log_likelihood)


def test_a_repeated_trend_column_changes_no_weight(float64):
    covariance, basis, values = system(3)
    twice = compiled(covariance, basis[:, [0, 0]], values, ALL)
    once = compiled(covariance, basis * [1, 0], values, ALL)
    np.testing.assert_allclose(twice.weights, once.weights, atol=1e-4)


def test_a_large_matrix_is_inverted_in_halves(float64):
    root = np.random.default_rng(0).normal(size=(259, 259))
    covariance, ones = root @ root.T + np.eye(259), np.ones(259)
    whitener = compiled(covariance, ones[:, None], ones, ones > 0).whitener
    np.testing.assert_allclose(whitener, np.linalg.inv(np.linalg.cholesky(covariance)), atol=1e-8)
