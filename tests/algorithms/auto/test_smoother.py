import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxquant.algorithms.auto.smoother import Smoother


def estimate(samples, level, risk="var", side=1):
    score = jnp.float32(stats.norm.ppf(level))
    smoother = Smoother(jnp.float32(level), score, risk, side)

    def one(losses):
        probes = smoother.probe(losses, jnp.ones(len(losses), bool))
        return smoother.estimate(probes, jnp.int32(len(losses)))

    return jax.device_get(jax.jit(jax.vmap(one))(jnp.asarray(samples, float)))


@pytest.mark.parametrize(("level", "side"), [(0.99, 1), (0.05, -1)])
def test_normal_gaps_are_right_with_too_few_runs_for_the_level(level, side):
    values, _ = estimate(np.random.default_rng(0).normal(5, 2, (2_000, 16)), level, side=side)
    np.testing.assert_allclose(values.mean(axis=0), [5, 2 * abs(stats.norm.ppf(level))], 0.06)


def test_a_skewed_quantile_is_approached_and_its_error_is_known():
    samples = np.random.default_rng(1).exponential(size=(500, 2_000))
    values, errors = estimate(samples, 0.95)
    tail = values.sum(axis=1)
    np.testing.assert_allclose(tail.mean(), np.log(20), 0.01)
    np.testing.assert_allclose(errors.mean(axis=0), values.std(axis=0), 0.1)
    assert tail.std() < np.quantile(samples, 0.95, axis=1).std()


def test_cvar_is_the_mean_of_the_tail():
    samples = np.random.default_rng(2).exponential(size=(500, 2_000))
    values, errors = estimate(samples, 0.9, "cvar")
    tail_means = np.sort(samples)[:, -200:].mean(axis=1)
    np.testing.assert_allclose(values.sum(axis=1), tail_means, 1e-3)
    np.testing.assert_allclose(errors[:, 1].mean(), tail_means.std(), 0.1)


@pytest.mark.parametrize(("risk", "truth"), [("var", 2.326), ("cvar", 2.665)])
def test_runs_that_cannot_reach_the_tail_still_give_an_error(risk, truth):
    values, errors = estimate(np.random.default_rng(3).normal(size=(2_000, 8)), 0.99, risk)
    np.testing.assert_allclose(values[:, 1].mean(), truth, 0.05)
    np.testing.assert_allclose(errors[:, 1].mean(), values[:, 1].std(), 0.35)


def test_infinite_runs_count_only_when_they_reach_the_level():
    samples = np.tile(np.arange(100.0), (2, 1))
    samples[0, -3:] = samples[1, -20:] = np.inf
    values, _ = estimate(samples, 0.9)
    assert np.isfinite(values).all(axis=1).tolist() == [True, False]


def test_an_atom_counts_once_against_the_gap():
    # The level lies just past the atom, so about four fifths of the probes see the two losses.
    values, _ = estimate([[0.0] * 18 + [100.0] * 2, [0.0] * 20], 0.95)
    assert 70 < values[0, 1] < 90 and values[1, 1] == 0


def test_runs_beyond_a_cliff_do_not_raise_the_objective_at_its_foot():
    samples = stats.norm.ppf((np.arange(100) + 0.5) / 100)[None]
    samples[0, -3:] = 1e3
    values, _ = estimate(samples, 0.95)
    np.testing.assert_allclose(values.sum(), stats.norm.ppf(0.95), 0.1)


def test_two_runs_give_an_unbiased_gap_and_its_error():
    values, errors = estimate(np.random.default_rng(4).normal(size=(4_000, 2)), 0.95)
    np.testing.assert_allclose(values.mean(axis=0), [0, stats.norm.ppf(0.95)], atol=0.1)
    np.testing.assert_allclose(errors.mean(axis=0), values.std(axis=0), 0.3)


def test_a_bool_that_was_never_true_has_an_error():
    _, errors = estimate([[0.0] * 20, [3.0] * 20], 0.5, "mean", side=0)
    np.testing.assert_allclose(errors[:, 0], [np.sqrt(21 / 22**2 / 20), 0], 1e-5)
