import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from sklearn.gaussian_process.kernels import Matern

from jaxquant import problems
from jaxquant.kriging import (
    Hyperparameters,
    fit_cokriging,
    fit_gradient_kriging,
    gradient_estimates,
    gradient_kriging,
)


def test_matches_dense_kriging_on_central_differences(float64):
    rng = np.random.default_rng(0)
    x, queries = rng.random((2, 4, 2)) * [2, 5]
    y, roots = rng.normal(size=(4, 3)) + [5, 0, 0], 0.2 * rng.normal(size=(4, 3, 3))
    noise, lengthscales = roots @ roots.transpose(0, 2, 1), np.array([1.0, 3.0])
    observed = np.arange(12).reshape(4, 3) != 5

    @jax.jit
    def ours(y):
        given = Hyperparameters(lengthscales[None], [2.0])
        model = gradient_kriging(x, y, noise, given, observed=observed, trend="linear")
        return model.predict(queries)

    # Each observation is a linear function of the process on a small stencil.
    step, kernel, rows = 1e-3, 2.0 * Matern(lengthscales, nu=2.5), observed.ravel()
    stencil = (x[:, None] + step * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])).reshape(
        -1, 2
    )
    rule = np.array([[2 * step, 0, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) / (2 * step)
    take = np.kron(np.eye(4), rule)[rows]
    r = take @ kernel(stencil) @ take.T + linalg.block_diag(*noise)[rows][:, rows]
    h = take @ np.c_[np.ones(20), stencil]
    targets = np.vstack([take @ kernel(stencil, queries), np.c_[np.ones(4), queries].T])
    weights = np.linalg.solve(np.block([[r, h], [h.T, np.zeros((3, 3))]]), targets)

    mean, variance = ours(np.where(observed, y, np.nan))
    np.testing.assert_allclose(mean[:, 0], y[observed] @ weights[:-3], rtol=1e-4)
    np.testing.assert_allclose(variance[:, 0], 2 - np.sum(weights * targets, axis=0), rtol=1e-4)


def vector_noise(key, x):
    return jnp.sum(x * (1 + jax.random.normal(key, (2,))))


@pytest.mark.parametrize("level", [None, 0.9])
def test_estimates_are_right_and_know_their_noise(level):
    point, z = np.array([3.0, 4.0]), 0 if level is None else stats.norm.ppf(level)
    truth = np.array([point.sum() + 5 * z, *(1 + z * point / 5)])
    estimates = gradient_estimates(vector_noise, [point] * 1_000, reps=1003, key=0, level=level)
    y, noise = map(np.asarray, estimates)
    np.testing.assert_allclose(y.mean(axis=0), truth, rtol=0.02)
    np.testing.assert_allclose(np.diag(noise.mean(axis=0)), y.var(axis=0), rtol=0.35)
    assert noise.mean(axis=0)[0, 2] == pytest.approx(np.cov(y.T)[0, 2], rel=0.5)


def test_gradients_lower_the_error_on_the_queue():
    queue = problems.mm1()
    x, grid = np.linspace(*queue.bounds.T, 6), np.linspace(*queue.bounds.T, 50)

    @jax.jit
    def predictions(y, noise):
        start = Hyperparameters([[1.0]], [1.0])
        plain = fit_cokriging(x, y[:, :1], noise[:, :1, :1], start=start)
        return plain.predict_mean(grid, 0), fit_gradient_kriging(x, y, noise).predict_mean(grid, 0)

    y, noise = gradient_estimates(queue.simulator, np.tile(x, (10, 1)), reps=500, key=0)
    data = zip(np.split(np.asarray(y), 10), np.split(np.asarray(noise), 10), strict=True)
    errors = np.array([predictions(*pair) for pair in data]) - np.asarray(queue.mean(grid))
    plain, enhanced = np.sqrt(np.mean(errors**2, axis=(0, 2)))
    assert enhanced < 0.7 * plain


def test_a_warm_fit_of_exact_slopes_at_nearly_equal_points():
    x = np.array([[0.0], [1e-12], [0.3], [0.6], [1.0]])
    y, grid = np.hstack([np.sin(4 * x), 4 * np.cos(4 * x)]), np.linspace(0, 1, 20)[:, None]

    @jax.jit
    def predict(y):
        start = Hyperparameters([[0.02]], [1.0])
        model = fit_gradient_kriging(x, y, np.zeros((5, 2, 2)), kernel="matern32", start=start)
        return model.predict_mean(grid)

    np.testing.assert_allclose(predict(y), np.sin(4 * grid), atol=0.1)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"y must have shape \(3, 3\), a value and its gradient"):
        fit_gradient_kriging(np.zeros((3, 2)), np.zeros((3, 2)), np.zeros((3, 2, 2)))
    with pytest.raises(ValueError, match="reps must give at least 100 replications"):
        gradient_estimates(vector_noise, [[1, 2]], reps=50, key=0, level=0.99)
    with pytest.raises(ValueError, match=r"simulator.* must return one number, got shape \(2,\)"):
        gradient_estimates(lambda key, x: x, [[1, 2]], reps=50, key=0)
