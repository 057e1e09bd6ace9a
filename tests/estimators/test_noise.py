import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxquant.estimators import cvar_sectioning, sectioning
from jaxquant.estimators.noise import section_statistic

LEVELS = np.array([0.5, 0.75])


def plain_sectioning(values):
    whole = np.quantile(values, LEVELS, method="inverted_cdf")
    count = min(len(values), 10)
    parts = [np.quantile(values[j::10], LEVELS, method="inverted_cdf") for j in range(count)]
    return whole, (parts - whole).T @ (parts - whole) / max(count * (count - 1), 1)


def test_every_count_matches_plain_numpy(precision):
    values = np.random.default_rng(0).normal(size=43).astype(precision)
    mask = np.tri(43, dtype=bool)
    value, covariance = sectioning(np.where(mask, values, np.nan), LEVELS, where=mask)
    assert covariance.dtype == precision
    for row in range(43):
        expected = plain_sectioning(values[: row + 1])
        np.testing.assert_array_equal(value[row], expected[0])
        np.testing.assert_allclose(covariance[row], expected[1], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(sectioning(values[:7], LEVELS)[1], covariance[6], rtol=1e-5)


def test_covariances_approach_the_asymptotic_ones():
    samples = np.random.default_rng(0).normal(size=(500, 2000))
    z = stats.norm.ppf(LEVELS)
    density = stats.norm.pdf(z)
    limit = (np.minimum.outer(LEVELS, LEVELS) - np.outer(LEVELS, LEVELS)) / np.outer(
        density, density
    )
    np.testing.assert_allclose(2000 * np.mean(sectioning(samples, LEVELS)[1], 0), limit, rtol=0.1)
    first = density - z * (1 - LEVELS)
    second = (1 + z**2) * (1 - LEVELS) - z * density
    variance = np.diag(np.mean(cvar_sectioning(samples, LEVELS)[1], 0))
    np.testing.assert_allclose(2000 * variance, (second - first**2) / (1 - LEVELS) ** 2, rtol=0.1)


def test_infinite_and_constant_samples():
    samples = np.array([[1, 2, 3, 4, 5, np.inf, 7, np.inf], [np.inf] * 8, [3] * 8])
    _, covariance = sectioning(samples, LEVELS, sections=2)
    np.testing.assert_array_equal(covariance[0], [[0.5, 0], [0, np.inf]])
    np.testing.assert_array_equal(covariance[1:], 0)


def mean(values, valid, levels):
    return jnp.mean(values, where=valid, keepdims=True)


def test_the_mean_of_one_replication_a_section_has_the_usual_variance():
    values = np.array([1.0, 4, 2, 8])
    _, covariance = section_statistic(mean, values, LEVELS)
    np.testing.assert_allclose(covariance, [[stats.sem(values) ** 2]], rtol=1e-6)


@pytest.mark.parametrize("estimator", [sectioning, cvar_sectioning])
def test_gradient_with_empty_sections_and_nan_padding(estimator):
    values = np.array([0.3, -1, 2, 0.7, 1.1, np.nan])

    def variance(scale, values):
        valid = ~jnp.isnan(values)
        samples = jnp.where(valid, scale * jnp.nan_to_num(values), jnp.nan)
        return estimator(samples, 0.5, where=valid)[1][0, 0]

    value, slope = jax.jit(jax.value_and_grad(variance))(1.0, values)
    np.testing.assert_allclose(slope, 2 * value, rtol=1e-5)
    assert value > 0


@pytest.mark.parametrize("sections", [1, 2.5])
def test_bad_sections(sections):
    with pytest.raises(ValueError, match="sections must be (an integer of at least 2|a whole)"):
        sectioning([1, 2, 3], 0.5, sections)


@pytest.mark.parametrize("shape", [(1_000, 1_000), (400, 10_000), (4_000_000,)])
def test_a_large_sample_leaves_the_compiler_no_mask_to_fold(shape, capfd):
    samples = jax.ShapeDtypeStruct(shape, "float32")
    program = jax.jit(lambda samples: sectioning(samples, LEVELS)).lower(samples).compile()
    assert not re.search(r"pred\[[\d,]*\d{3}[\d,]*\]\S* constant", program.as_text())
    assert capfd.readouterr().err == ""
