import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxquant.surfaces import fit_emulator
from jaxquant.surfaces.emulator import GRID, cell_widths
from jaxquant.surfaces.emulator.basis import magic_points, sampling_variance

X = np.linspace(0, 1, 15)[:, None]
QUERY = np.array([[0.1], [0.45], [0.82]])
WIDTHS = np.asarray(cell_widths(jnp.asarray(GRID)), float)
project = jax.jit(magic_points, static_argnums=2)


def law(x):
    """Outputs of both signs, whose location, spread and skewness all change with x."""
    return stats.gamma(2 + 4 * x, loc=2 * np.sin(4 * x) - 4, scale=0.5 + x / 2)


SAMPLES = law(X).rvs((len(X), 4000), random_state=0)


@pytest.fixture(scope="module")
def emulator():
    return fit_emulator(X, SAMPLES)


def test_basis_is_the_greedy_one_with_scipys_coefficients(precision):
    curves = np.quantile(SAMPLES, GRID, axis=1).T
    vectors, chosen = curves * np.sqrt(WIDTHS), []
    gaps = np.linalg.norm(vectors, axis=1)
    for _ in range(5):
        chosen.append(gaps.argmax())
        fits = [optimize.nnls(vectors[chosen].T, vector) for vector in vectors]
        expected, gaps = map(np.array, zip(*fits, strict=True))
    basis, coefficients, errors = project(curves, WIDTHS, 5, 0.0)
    np.testing.assert_allclose(basis, curves[chosen], rtol=1e-6)
    np.testing.assert_allclose(coefficients, expected, atol=2e-5)
    np.testing.assert_allclose(errors, gaps / np.linalg.norm(vectors, axis=1), atol=1e-5)
    assert coefficients.min() == 0


def test_the_tolerance_sets_the_size():
    curves = law(X).ppf(GRID)
    sizes = []
    for tolerance in (0.5, 0.03):
        basis, _, errors = project(curves, WIDTHS, 5, tolerance)
        assert errors.max() <= tolerance
        sizes.append(np.any(basis, axis=1).sum())
    assert sizes[0] < sizes[1]


def test_noise_along_a_constant_mode_is_the_variance_of_the_output():
    curves = jnp.asarray(law(X).ppf(GRID))
    noise = jax.jit(sampling_variance)(curves, WIDTHS, np.ones((1, len(GRID))))
    np.testing.assert_allclose(noise, law(X).var(), rtol=0.01)


def test_quantiles_are_near_the_truth_and_within_their_error_bars(emulator):
    levels = np.array([0.05, 0.5, 0.95])
    mean, variance = emulator.predict(QUERY, levels)
    error = abs(np.asarray(mean) - law(QUERY).ppf(levels))
    assert np.all(error < 3 * np.sqrt(variance))
    assert np.sqrt(variance).max() < 0.15


def test_mean_exceedance_and_samples_match_the_law(emulator):
    np.testing.assert_allclose(emulator.mean(QUERY), law(QUERY).mean()[:, 0], atol=0.06)
    thresholds = np.array([-np.inf, -50, -1.5, 0, 2, 50])
    exceedance = emulator.exceedance(QUERY, thresholds)
    np.testing.assert_allclose(exceedance, law(QUERY).sf(thresholds), atol=0.03)
    draws = np.asarray(emulator.sample(jax.random.key(0), QUERY, 5000))
    np.testing.assert_allclose((draws[..., None] > thresholds).mean(1), exceedance, atol=0.025)


def test_quantiles_never_decrease_even_far_outside_the_design(emulator):
    x = np.linspace(-20, 20, 41)[:, None]
    assert np.diff(emulator.predict_quantiles(x, np.linspace(0, 1, 2001))).min() >= 0


def test_the_log_form_interpolates_the_projections():
    emulator = fit_emulator(X, SAMPLES, transform="log")
    mean, variance = emulator.predict(X)
    np.testing.assert_allclose(mean, emulator.coefficients @ emulator.basis, atol=0.02)
    assert variance.max() < 1e-3


@pytest.mark.parametrize("scale", [1e-8, 1e8, 0])
def test_units_do_not_matter(emulator, scale):
    mean, variance = fit_emulator(X, scale * SAMPLES).predict(QUERY, [0.05, 0.5, 0.95])
    expected, _ = emulator.predict(QUERY, [0.05, 0.5, 0.95])
    np.testing.assert_allclose(mean, scale * expected, atol=0.01 * scale)
    assert np.isfinite(variance).all()


def test_a_deterministic_simulator():
    emulator = fit_emulator(X, np.repeat(X - 0.5, 4000, axis=1))
    np.testing.assert_allclose(emulator.mean(QUERY), QUERY[:, 0] - 0.5, atol=1e-3)


def test_gradient_through_the_samples():
    def median(scale, samples):
        return fit_emulator(X, scale * samples).predict_quantiles(QUERY[:1], 0.5)[0, 0]

    value, slope = jax.jit(jax.value_and_grad(median))(1.0, SAMPLES)
    np.testing.assert_allclose(slope, value, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X[:2], "samples": SAMPLES[:2]}, "at least 3 points"),
        ({"x": X[:, 0]}, "x must have shape"),
        ({"samples": SAMPLES[:, :1]}, "at least 2 replications"),
        ({"samples": SAMPLES.T}, r"samples must have shape \(15, replications\)"),
        ({"samples": np.where(X == 1, np.inf, SAMPLES)}, r"samples must be finite.*\(14, 0\)"),
        ({"basis_size": 0}, "basis_size must be"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"transform": "sqrt"}, "transform must be one of"),
        ({"levels": [0.9, 0.1]}, "levels must increase"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        fit_emulator(**{"x": X, "samples": SAMPLES} | changes)
