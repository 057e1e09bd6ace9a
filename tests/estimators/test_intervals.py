import numpy as np
import pytest
from scipy import stats

from jaxquant.estimators import cvar_interval, fewest_runs, quantile_interval

LEVELS = [0.05, 0.4, 0.5, 0.9, 0.95, 0.99]


def test_exact_coverage_at_every_count(precision):
    counts = np.arange(321)[:, None]
    values = np.arange(1, 321)
    ends = np.asarray(quantile_interval(values, LEVELS, values <= counts))
    lower, upper = ends[..., 0], ends[..., 1]
    below = stats.binom(counts, LEVELS)
    assert np.all(below.cdf(upper - 1) - below.cdf(lower - 1) >= 0.95 - 1e-6)
    bounded = counts >= [fewest_runs(level) for level in LEVELS]
    np.testing.assert_array_equal(np.isfinite(ends).all(axis=-1), bounded)


@pytest.mark.parametrize("count", [1000, 200_000])
def test_equal_tails_agree_with_scipy_in_float32(count):
    values = np.arange(200_000.0)
    found = quantile_interval(values, [0.5, 0.99], values < count)
    for level, ends in zip([0.5, 0.99], found, strict=True):
        expected = stats.quantile_test(values[:count], p=level).confidence_interval()
        assert ends.tolist() == list(expected)


def test_fewest_runs():
    assert [fewest_runs(level) for level in (0.05, 0.5, 0.95, 0.99)] == [59, 6, 59, 299]
    with pytest.raises(ValueError, match="level must be a number strictly between"):
        fewest_runs(1)


def test_cvar_interval_covers_an_exponential_tail():
    samples = np.random.default_rng(0).exponential(size=(2000, 500))
    lower, upper = np.asarray(cvar_interval(samples, 0.9)).T
    truth = 1 - np.log(0.1)
    assert 0.93 < np.mean((lower <= truth) & (truth <= upper)) < 0.97


def test_cvar_interval_on_awkward_samples():
    values = np.random.default_rng(0).normal(size=100)
    samples = np.array([values, 1e-15 * values, 1e15 * values, 0 * values, values, values])
    samples[4, 0] = np.inf
    counts = np.array([100] * 5 + [10])
    ends = np.asarray(cvar_interval(samples, 0.9, np.arange(100) < counts[:, None]))
    np.testing.assert_allclose(ends[1:4], np.outer([1e-15, 1e15, 0], ends[0]), rtol=1e-4)
    assert np.isfinite(ends[4:, 0]).all()
    assert np.isposinf(ends[4:, 1]).all()
