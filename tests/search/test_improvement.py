import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxquant.search import expected_improvement, log_expected_improvement

# Exact in float32, so that both precisions share the oracle.
GRID = np.concatenate([-np.logspace(15, 1.7, 100), np.arange(-45, 12, 1 / 32), [1e3, 1e9]])
GRID = GRID.astype(np.float32).astype(float)


@pytest.fixture(scope="module")
def exact():
    """log h(z) and its derivative on the grid."""
    with mpmath.workdps(100):
        cdf = [mpmath.ncdf(z) for z in GRID]
        h = [mpmath.npdf(z) + z * p for z, p in zip(GRID.tolist(), cdf, strict=True)]
        return np.array([(mpmath.log(v), p / v) for v, p in zip(h, cdf, strict=True)], float).T


def test_log_ei_and_its_slope_match_mpmath(precision, exact):
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda z: log_expected_improvement(0, 1, z))))
    value, slope = both(jnp.asarray(GRID))
    eps = np.finfo(precision).eps
    assert value.dtype == precision
    np.testing.assert_allclose(value, exact[0], rtol=40 * eps, atol=10 * eps)
    np.testing.assert_allclose(slope, exact[1], rtol=1000 * eps)


def test_ei_matches_mpmath_in_any_units(precision, exact):
    kept = GRID > -10
    for scale in (2.0**-27, 1.0, 2.0**27):
        value = jax.jit(expected_improvement)(-scale * GRID[kept], scale, 0.0)
        expected = scale * np.exp(exact[0, kept])
        np.testing.assert_allclose(value, expected, rtol=1000 * np.finfo(precision).eps)


def test_no_uncertainty_leaves_the_plain_improvement(precision):
    mean = jnp.array([-2.0, 0.0, 3.0, jnp.inf])
    assert jax.jit(expected_improvement)(mean, 0, 0).tolist() == [2, 0, 0, 0]
    logs = jax.jit(log_expected_improvement)(mean, 0, 0)
    np.testing.assert_allclose(logs, [np.log(2), -np.inf, -np.inf, -np.inf], rtol=1e-6)


@pytest.mark.parametrize("function", [expected_improvement, log_expected_improvement])
def test_gradients_are_finite_at_the_edges(precision, function):
    mean, std = np.meshgrid([-1e4, -1, 0, 1e-9, 3, 26.6 * 2**0.5, 1e4], [0, 1e-30, 1e-8, 1, 1e8])
    slopes = jax.jit(jax.vmap(jax.grad(function, (0, 1, 2)), (0, 0, None)))
    assert np.isfinite(slopes(mean.ravel(), std.ravel(), 0.0)).all()


def test_second_derivatives_match_differences(float64):
    arguments = (jnp.array([-1.0, 0.5, 4.0, 9.0]), jnp.full(4, 0.9), jnp.zeros(4))
    # The slopes as one program: check_grads would compile each operation of a second order alone.
    slopes = jax.jacfwd(log_expected_improvement, (0, 1, 2))
    for function in log_expected_improvement, slopes:
        check_grads(jax.jit(function), arguments, order=1)
