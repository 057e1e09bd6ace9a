import jax
import numpy as np
import pytest
from scipy import stats

from jaxquant.estimators import bounds

SIZE = 4_000
quantile_bounds, probability_bounds = map(
    jax.jit, (bounds.quantile_bounds, bounds.probability_bounds)
)


def first(count):
    return np.arange(SIZE) < count


@pytest.mark.parametrize("error", [0.05, 0.01])
@pytest.mark.parametrize(("count", "level"), [(58, 0.95), (59, 0.95), (700, 0.5), (SIZE, 0.99865)])
def test_quantile_bounds_are_the_tightest_that_the_binomial_law_allows(count, level, error):
    ranks = np.arange(1, count + 1)
    lower = ranks[stats.binom.cdf(ranks - 1, count, level) <= error]
    upper = ranks[stats.binom.sf(ranks - 1, count, level) <= error]
    value, ends = quantile_bounds(np.arange(1.0, SIZE + 1), first(count), level, error, 7)
    assert value == 7
    assert ends.tolist() == [max(lower, default=-np.inf), min(upper, default=np.inf)]


@pytest.mark.parametrize(
    ("seen", "count"), [(0, 59), (3, 100), (100, 100), (1, SIZE), (3_000, SIZE)]
)
def test_probability_bounds_are_clopper_and_pearsons(seen, count):
    expected = stats.binomtest(seen, count).proportion_ci(0.9, "exact")
    ends = probability_bounds(first(seen), first(count), np.float32(0.05))
    np.testing.assert_allclose(ends, expected, rtol=1e-4, atol=2e-7)


def test_the_bounds_on_a_symmetric_mean_are_students():
    values, valid = np.arange(20.0), np.arange(20) < 12
    mean, ends = jax.jit(bounds.mean_bounds)(values, valid, 0.05)
    expected = stats.t.interval(0.9, 11, 5.5, stats.sem(values[:12]))
    assert mean == 5.5 and ends.tolist() == pytest.approx(expected, rel=1e-3)


def test_a_constant_is_its_own_mean_and_bounds():
    mean, ends = jax.jit(bounds.mean_bounds)(np.full(SIZE, 0.1, np.float32), first(777), 0.05)
    assert mean == ends[0] == ends[1] == np.float32(0.1)


def misses_of_upper_bounds():
    """On the mean and the CVaR of 400 exponential runs."""
    samples, valid = (
        np.random.default_rng(0).exponential(size=(3_000, 400)),
        jax.numpy.ones(400, bool),
    )
    level, error = jax.numpy.array([0.9, 0.05])

    def upper(values):
        mean = bounds.mean_bounds(values, valid, error)[1]
        return mean[1], bounds.cvar_bounds(values, valid, level, error)[1][1]

    pairs = zip(jax.jit(jax.vmap(upper))(samples), (1, 1 + np.log(10)), strict=True)
    return [np.mean(np.asarray(ends) < truth) for ends, truth in pairs]


def test_the_upper_bounds_on_a_skewed_mean_and_cvar_miss_no_more_often_than_they_may():
    of_mean, of_cvar = misses_of_upper_bounds()
    assert 0.03 < of_mean < 0.06 and 0.015 < of_cvar < 0.06


def test_the_upper_bound_on_a_skewed_cvar_misses_about_as_often_as_it_may():
    assert 0.03 < misses_of_upper_bounds()[1] < 0.07


@pytest.mark.parametrize("runs", [440, 1_600])
def test_the_upper_bound_on_a_long_tailed_mean_misses_no_more_often_than_it_may(runs):
    samples = np.random.default_rng(0).lognormal(0, 2, (4_000, runs))
    valid, error = jax.numpy.ones(runs, bool), jax.numpy.array(0.05)
    upper = jax.vmap(lambda values: bounds.mean_bounds(values, valid, error)[1][1])
    misses = np.count_nonzero(np.asarray(jax.jit(upper)(samples)) < np.exp(2))
    assert 40 < misses <= stats.binom.isf(1e-3, 4_000, 0.05)
