import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.basin.estimates import estimate, tail_score
from jaxquant.task.goal import Goal


def estimates(samples, level, risk="var"):
    """Each row's estimates, and the measure that they give. The rows are padded with nonsense."""
    goal, samples = Goal(np.float32(level), None, risk, 1, 0), np.asarray(samples, np.float32)
    padded, count = np.pad(samples, ((0, 0), (0, 3)), constant_values=-1e9), samples.shape[1]
    rows = jax.jit(jax.vmap(lambda row: estimate(goal, row, jnp.arange(count + 3) < count)))(padded)
    return jax.device_get((rows, rows.centre + tail_score(goal) * rows.spread))


@pytest.mark.parametrize("runs", [2, 16])
@pytest.mark.parametrize(
    ("level", "risk", "truth"),
    [(0.99, "var", 2.326), (0.05, "var", -1.645), (0.99, "cvar", 2.665), (np.nan, "mean", 0)],
)
def test_normal_measures_are_right_with_too_few_runs_for_the_level(level, risk, truth, runs):
    rows, measure = estimates(np.random.default_rng(0).normal(5, 2, (4_000, runs)), level, risk)
    np.testing.assert_allclose([rows.centre.mean(), rows.spread.mean()], [5, 2], 0.06)
    assert measure.mean() == pytest.approx(5 + 2 * truth, abs=0.3)


def test_a_skewed_quantile_is_approached_and_its_error_is_known():
    samples = np.random.default_rng(1).exponential(size=(500, 2_000))
    rows, measure = estimates(samples, 0.95)
    # Drawing in the runs beyond the quantile costs a small bias, in the same direction everywhere.
    assert 0 < np.log(20) - measure.mean() < measure.std() / 2
    assert measure.std() < np.quantile(samples, 0.95, axis=1).std()
    errors = np.array([rows.centre_slope.mean(), tuning.TAIL_NOISE * rows.tail_slope.mean()])
    np.testing.assert_allclose(errors / 2_000**0.5, [rows.centre.std(), rows.spread.std()], 0.25)


def test_a_skewed_quantile_is_right_within_one_percent():
    _, measure = estimates(np.random.default_rng(1).exponential(size=(500, 2_000)), 0.95)
    np.testing.assert_allclose(measure.mean(), np.log(20), 0.01)


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="runs on the atom pull it down to 65")
def test_an_atom_counts_once_against_the_spread():
    rows, measure = estimates([[0.0] * 18 + [100.0] * 2, [0.0] * 20], 0.95)
    gaps = measure - rows.centre
    assert 70 < gaps[0] < 90 and gaps[1] == 0


def test_near_the_median_the_centre_is_the_quantile():
    rows, measure = estimates(np.random.default_rng(1).exponential(size=(200, 2_000)), 0.7)
    np.testing.assert_array_equal(measure, rows.centre)
    assert measure.mean() == pytest.approx(stats.expon.ppf(0.7), rel=0.02)


def test_cvar_is_the_mean_of_the_tail_and_the_mean_that_of_all():
    samples = np.random.default_rng(2).exponential(size=(50, 2_000))
    tail_means = np.sort(samples)[:, -200:].mean(axis=1)
    np.testing.assert_allclose(estimates(samples, 0.9, "cvar")[1], tail_means, 1e-3)
    np.testing.assert_allclose(estimates(samples, np.nan, "mean")[1], samples.mean(axis=1), 1e-4)


def test_infinite_runs_count_only_when_they_reach_the_level():
    samples = np.tile(np.arange(100.0), (2, 1))
    samples[0, -3:] = samples[1, -20:] = np.inf
    assert np.isfinite(estimates(samples, 0.9)[1]).tolist() == [True, False]


def test_a_few_huge_losses_just_beyond_the_level_change_nothing():
    samples = np.tile(stats.norm.ppf((np.arange(400) + 0.5) / 400), (2, 1))
    samples[1, -36:] = 1e6
    np.testing.assert_allclose(estimates(samples, 0.9)[1], stats.norm.ppf(0.9), 0.01)


@pytest.mark.parametrize("runs", [1, 20])
def test_equal_runs_have_no_spread(runs):
    rows, _ = estimates([[3.0] * runs], 0.95)
    assert np.ravel(rows).tolist() == [3, 0, 0, 0]
