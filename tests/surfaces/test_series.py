import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import eval_legendre

from jaxquant import surfaces
from jaxquant.surfaces.linear import ProductBasis, fourier, legendre


@pytest.mark.parametrize("family", [legendre, fourier])
def test_the_bases_are_orthonormal(float64, family):
    nodes, weights = np.polynomial.legendre.leggauss(30)
    x = np.stack(np.meshgrid(nodes + 1, 3 * nodes), axis=-1).reshape(-1, 2)
    basis = ProductBasis(jnp.array([[0.0, 2], [-3, 3]]), family, 21)
    features = np.asarray(jax.jit(jax.vmap(basis))(x))
    gram = features.T * np.outer(weights, weights).ravel() / 4 @ features
    np.testing.assert_allclose(gram, np.eye(21), atol=1e-10)


def test_high_legendre_polynomials_in_float32():
    u, k = np.linspace(-1, 1, 17), np.arange(128)[:, None]
    expected = eval_legendre(k, u) * np.sqrt(2 * k + 1)
    np.testing.assert_allclose(legendre(jnp.asarray(u), 128), expected, atol=1e-3)


def test_the_error_at_a_kink_falls_as_its_smoothness_predicts():
    def truth(x):
        return 100 + 4 * jnp.abs(x[0])

    def error(key, n):
        x, z = jax.random.uniform(key, (2, n), minval=-1)
        surface = surfaces.fit_series(x[:, None], truth(x[None]) + z, (-1, 1), max_terms=48)
        return surfaces.integrated_squared_error(surface, truth, (-1, 1)), surface.terms

    run = jax.jit(jax.vmap(error, (0, None)), static_argnums=1)
    keys = jax.random.split(jax.random.key(0), 30)
    (coarse, few), (fine, many) = (np.mean(run(keys, n), axis=(1, 2)) for n in (200, 6400))
    assert np.log(fine / coarse) / np.log(32) == pytest.approx(-3 / 4, abs=0.15)
    assert few < many < 40


def test_uneven_points_in_two_dimensions_and_the_variance():
    def predict(key):
        first, second, z = jax.random.uniform(key, (3, 3000))
        x = jnp.column_stack([jnp.sqrt(1 + 3 * first), second])  # density ∝ x[0] on [1, 2]
        y = x[:, 0] * x[:, 1] + z
        surface = surfaces.fit_series(x, y, [(1, 2), (0, 1)], density=x[:, 0], max_terms=6)
        return surface.predict([[1.2, 0.8]])

    mean, variance = jax.jit(jax.vmap(predict))(jax.random.split(jax.random.key(1), 150))
    assert np.mean(mean) == pytest.approx(1.2 * 0.8 + 0.5, abs=0.01)
    assert np.mean(variance) == pytest.approx(float(np.var(mean)), rel=0.35)


def test_a_fixed_coordinate_changes_nothing():
    x = np.random.default_rng(2).uniform(size=(500, 1))
    both = np.column_stack([x, np.full(500, 7)])
    plain = surfaces.fit_series(x, x**2, (0, 1), max_terms=3)
    fixed = surfaces.fit_series(both, x**2, [(0, 1), (7, 7)], max_terms=6)
    np.testing.assert_allclose(fixed.predict(both), plain.predict(x), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"basis": "haar"}, "legendre"),
        ({"bounds": (0, 0.5)}, "inside bounds, got 1"),
        ({"bounds": (1, 0)}, "lower <= upper"),
        ({"bounds": (0, np.inf)}, "bounds must be finite"),
        ({"bounds": [(0, 1)] * 2}, r"shape \(1, 2\)"),
        ({"density": [1, 0]}, "density must be positive"),
        ({"max_terms": 0}, "max_terms"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        surfaces.fit_series(**{"x": [[0], [1]], "y": [0, 1], "bounds": (0, 1)} | changes)
