"""What all surfaces share: `predict` under JAX's transformations, and the error measures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxquant import plot, surfaces

RNG = np.random.default_rng(0)
X = RNG.uniform(size=(24, 2))
Y = np.sum(X**2, axis=1) + 0.1 * RNG.normal(size=24)

BUILDERS = {
    "least squares": lambda: surfaces.fit_least_squares(X, Y),
    "series": lambda: surfaces.fit_series(X, Y, [(0, 1)] * 2),
    "convex": lambda: surfaces.fit_convex(X, Y),
    "lipschitz": lambda: surfaces.fit_lipschitz(X, Y, lipschitz=2),
    "sample": lambda: surfaces.sample_surface(
        lambda key, x: x @ jax.random.exponential(key, (2,)), reps=50, key=0, level=0.8
    ),
    "reweighted": lambda: surfaces.fit_reweighted(
        [0, 0], Y, inputs=X, log_density=lambda z, x: z @ x
    ),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_predictions_keep_float64(float64, name):
    mean, variance = jax.eval_shape(BUILDERS[name]().predict, X)
    assert mean.dtype == variance.dtype == "float64"


@pytest.mark.parametrize("name", BUILDERS)
def test_predict_under_jit_vmap_and_grad(name):
    @jax.jit
    def transformed(surface, x):
        def at(point):
            mean, variance = surface.predict(point[None])
            return mean[0, 0], variance[0, 0]

        return jax.vmap(jax.value_and_grad(at, has_aux=True))(x)

    surface = BUILDERS[name]()
    x = np.array([[0.31, 0.62], [0.3101, 0.62], X[0]])
    mean, variance = map(np.asarray, surface.predict(x))
    assert mean.shape == variance.shape == (3, 1)
    assert mean.dtype == variance.dtype == "float32"
    assert np.all(variance > 0)
    both, gradient = jax.device_get(transformed(surface, x))
    np.testing.assert_allclose(both, [mean[:, 0], variance[:, 0]], 1e-4)
    assert np.isfinite(gradient).all()
    assert gradient[0, 0] == pytest.approx((mean[1, 0] - mean[0, 0]) / 1e-4, abs=0.01)
    with pytest.raises(ValueError, match="x must have shape"):
        surface.predict(X[0])


@pytest.mark.parametrize("name", BUILDERS)
def test_one_function_plots_them_all(name):
    surface = BUILDERS[name]()
    (line,) = plot.curves(surface, [(0, 1), (0.5, 0.5)], ax=Figure().subplots()).lines
    x = np.column_stack([line.get_xdata(), np.full_like(line.get_xdata(), 0.5)])
    np.testing.assert_allclose(line.get_ydata(), surface.predict(x)[0][:, 0])


def test_error_measures_against_exact_answers():
    zero = surfaces.fit_least_squares(np.eye(3), np.zeros((3, 2)), basis=0)
    bounds = [(0, 1), (0, 3), (5, 5)]

    def truth(x):
        return [x[0] * x[1], jnp.sin(jnp.pi * x[0])]

    squared = surfaces.integrated_squared_error(zero, truth, bounds)
    np.testing.assert_allclose(squared, [3, 1.5], 1e-3)
    np.testing.assert_allclose(surfaces.worst_case_error(zero, truth, bounds), [3, 1], 1e-4)
    with pytest.raises(ValueError, match="truth must give 2 values"):
        surfaces.worst_case_error(zero, jnp.sum, bounds)
