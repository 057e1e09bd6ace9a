import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxquant import estimators
from jaxquant.estimators import cvar, quantile, smooth_quantile, smoothed_quantile

INF = np.inf


def test_inexact_products_do_not_move_the_rank(precision):
    assert quantile(np.arange(1, 101), [0.07, 0.55]).tolist() == [7, 55]


def test_a_million_values_in_float32():
    values = np.random.default_rng(0).permutation(10**6) + 1
    assert quantile(values, [0.07, 0.55, 0.999999]).tolist() == [70_000, 550_000, 999_999]


@given(st.lists(st.tuples(st.integers(-5, 5), st.booleans()), min_size=12, max_size=12))
def test_masked_quantiles_are_numpys_inverted_cdf(pairs):
    values, mask = map(np.array, zip(*pairs, strict=True))
    mask[0] = True
    levels = np.arange(9) / 8
    expected = np.quantile(values[mask], levels, method="inverted_cdf")
    np.testing.assert_array_equal(quantile(np.where(mask, values, np.nan), levels, mask), expected)


def test_a_large_ragged_batch_with_ties():
    rng = np.random.default_rng(0)
    samples = np.round(rng.standard_cauchy((150, 1_000)), 1).astype("float32")
    counts, levels = rng.integers(1, 1_001, 150), [0, 0.25, 0.875, 1]
    rows = zip(samples, counts, strict=True)
    expected = [np.quantile(row[:count], levels, method="inverted_cdf") for row, count in rows]
    found = quantile(samples, levels, np.arange(1_000) < counts[:, None])
    np.testing.assert_array_equal(found, expected)


def test_levels_become_the_last_axis():
    samples = np.random.default_rng(0).normal(size=(2, 3, 11)).astype("float32")
    expected = np.quantile(samples, [0.25, 0.5], axis=-1, method="inverted_cdf")
    np.testing.assert_array_equal(quantile(samples, [0.25, 0.5]), np.moveaxis(expected, 0, -1))
    np.testing.assert_array_equal(quantile(samples, 0.5), expected[1])


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [(quantile, [1, 2, INF]), (cvar, [INF] * 3), (smoothed_quantile, [1, INF, INF])],
)
def test_infinity_is_kept_and_nan_or_nothing_gives_nan(estimator, expected):
    samples = np.array([[1, 2, INF, INF], [1, 2, 3, np.nan], [1, 2, 3, 4], [-INF, -INF, INF, INF]])
    found = estimator(samples, [0.1, 0.5, 0.9], np.array([[True], [True], [False], [True]]))
    np.testing.assert_array_equal(found[0], expected)
    np.testing.assert_array_equal(np.isnan(found).T, [[False, True, True, False]] * 3)


def test_cvar_is_the_minimum_of_rockafellar_and_uryasevs_function(float64):
    values = np.round(np.random.default_rng(0).normal(size=37), 1)
    excess = np.maximum(values - values[:, None], 0).mean(axis=1)
    expected = [np.min(values + excess / (1 - level)) for level in (0, 0.5, 0.9)]
    np.testing.assert_allclose(
        cvar(values, [0, 0.5, 0.9, 1]), [*expected, values.max()], atol=1e-12
    )


def test_gradients_converge_under_vector_noise():
    noise = np.random.default_rng(0).normal(size=(40_000, 2)).astype("float32")
    x, z = np.array([0.6, 0.8]), stats.norm.ppf(0.9)

    def gradient(estimator):
        return jax.jit(jax.grad(lambda x, noise: estimator(noise @ x, 0.9)))(x, noise)

    np.testing.assert_allclose(gradient(smoothed_quantile), z * x, atol=0.09)
    np.testing.assert_allclose(gradient(cvar), stats.norm.pdf(z) / 0.1 * x, atol=0.05)
    assert abs(gradient(quantile) - z * x).max() > 0.09


def test_smoothing_ignores_padding_and_keeps_a_linear_quantile_function():
    values = np.r_[np.arange(100) + 0.5, [np.nan] * 5]
    found = smoothed_quantile(values, [0, 0.3, 0.97, 1], np.arange(105) < 100, bandwidth=0.1)
    np.testing.assert_allclose(found, [0.5, 30, 97, 99.5], rtol=1e-5)


def test_the_smooth_gradient_is_a_set_of_weights_near_the_quantile():
    normal = np.random.default_rng(0).normal(size=400)
    ties = np.round(normal), np.maximum(normal - 3, 0), np.where(normal > 2, INF, normal)
    samples = np.array([normal, *ties], "float32")
    differentiate = jax.jit(jax.vmap(jax.value_and_grad(smooth_quantile), (0, None)))
    for values, estimate, weights in zip(samples, *differentiate(samples, 0.9), strict=True):
        weights, ordered = np.asarray(weights), np.sort(values)
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
        used = values[weights > 0]
        assert ordered[340] <= used.min() and used.max() <= ordered[380]
        assert used @ weights[weights > 0] == pytest.approx(estimate)
    assert smoothed_quantile is smooth_quantile


def test_the_smooth_gradient_improves_with_the_sample():
    x, rng = np.array([0.6, 0.8]), np.random.default_rng(0)
    gradients = jax.jit(jax.vmap(jax.grad(lambda x, z: smooth_quantile(z @ x, 0.9)), (None, 0)))
    few, many = (
        np.std(np.asarray(gradients(x, rng.normal(size=(30, n, 2)))) - stats.norm.ppf(0.9) * x)
        for n in (100, 10_000)
    )
    assert many < few / 4  # in theory, 100^(-3/8) = 0.18 of it


def test_new_levels_and_masks_are_not_traced_again():
    chex.clear_trace_counter()
    estimate = jax.jit(chex.assert_max_traces(quantile, n=1))
    values = jnp.arange(10.0)
    assert [estimate(values, level, values < n) for level, n in [(0.5, 10), (0.9, 4)]] == [4, 3]


@pytest.mark.parametrize(
    "name", sorted(set(estimators.__all__) - {"fewest_runs", "smoothed_quantile"})
)
def test_exports_for_accelerators_without_float64(name):
    shapes = jax.ShapeDtypeStruct((10_000,), "float32"), jax.ShapeDtypeStruct((), "float32")
    exported = jax.export.export(jax.jit(getattr(estimators, name)), platforms=["cuda", "tpu"])
    program = exported(*shapes).mlir_module()
    assert "f64" not in program
    assert "callback" not in program


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, 2], 95), ValueError, "levels must lie between 0 and 1.*95"),
        (([1, 2], np.nan), ValueError, "levels must lie"),
        (([1, 2], [[0.5]]), ValueError, "levels must be a number or a vector"),
        (([], 0.5), ValueError, "samples must hold at least one"),
        ((1.0, 0.5), ValueError, "samples must hold at least one"),
        (([1, 2], 0.5, [1, 0]), TypeError, "where must be a boolean"),
        (([1, 2], 0.5, [True] * 3), ValueError, "where must broadcast"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        quantile(*arguments)
