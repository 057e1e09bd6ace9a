"""The decisions that the gradient method offers to the ladder, against exact limits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import optimize, stats

import jaxquant as jq
from jaxquant.algorithms.gradient.slopes import Slopes

KEYS = range(20)
# The least cost is where both limits and the constraint bind, at about (0.5, 0.5, 0.5).
ALGORITHM = jq.gradient(
    [(0, 1)] * 3,
    objective=jq.Mean("cost"),
    subject_to=[
        jq.Quantile("delay", 0.9) <= 0.2 * stats.norm.ppf(0.9),
        jq.Mean("output") >= 1_000,
    ],
    constraint=optimize.LinearConstraint([0, -1, 1], -np.inf, 0),
    budget=10_000,
)


def plant(ideal, key, x):
    noise = 0.2 * jax.random.normal(key, (2,))
    return {
        "cost": jnp.sum((x - ideal) ** 2),
        "delay": 0.5 - x[0] + noise[0],
        "output": 1_000 * (x[1] + x[2] + noise[1]),
    }


def meets_limits(x):
    return x[0] >= 0.5 and x[1] + x[2] >= 1


def optimized(ideal, key, first_rung=None):
    """The result, and the rungs. `first_rung` takes the place of the descent's answer."""
    simulator, state = Partial(plant, jnp.array(ideal)), ALGORITHM.init(key)
    while not ALGORITHM.searched(state):
        state, _ = jq.step(ALGORITHM, simulator, state)
    assert not state.ladder.begun
    if first_rung is not None:
        state = state.replace(incumbent=state.incumbent.replace(x=jnp.array(first_rung)))
    while not ALGORITHM.done(state):
        state, _ = jq.step(ALGORITHM, simulator, state)
    rungs = np.asarray(state.ladder.x)[np.asarray(state.ladder.runs) > 0]
    assert np.all(rungs[:, 2] <= rungs[:, 1] + 1e-6)
    return ALGORITHM.result(state), rungs


def test_later_rungs_are_cheaper_and_still_meet_the_limits():
    ideal = [0.0, -0.2, 0.2]
    found = [optimized(ideal, key) for key in KEYS]
    shown = [(np.asarray(result.x), rungs[0]) for result, rungs in found if result.feasible]
    assert len(shown) >= 17 and sum(not meets_limits(x) for x, _ in shown) <= 2
    savings = np.array([np.sum((first - ideal) ** 2 - (x - ideal) ** 2) for x, first in shown])
    assert savings.min() >= 0 and np.count_nonzero(savings) >= 6


def test_a_safer_try_follows_a_first_rung_that_breaks_a_limit():
    found = [optimized([0.0, -0.2, 0.2], key, [0.54, 0.48, 0.48])[0] for key in KEYS]
    assert sum(result.feasible and meets_limits(result.x) for result in found) >= 17
    np.testing.assert_allclose(np.median([each.x for each in found], axis=0), 0.53, atol=0.03)


def test_limits_that_do_not_bind_leave_the_answer_at_the_minimum():
    for key in KEYS[:5]:
        result, rungs = optimized([0.8, 0.8, 0.7], key)
        assert result.feasible and len(rungs) == 1
        np.testing.assert_allclose(result.x, [0.8, 0.8, 0.7], atol=0.02)


def test_the_slopes_are_those_of_weighted_least_squares():
    rng = np.random.default_rng(0)
    pulls, weights = rng.exponential(size=(30, 2)), rng.uniform(1, 2, 30)
    gradients = 1 + pulls @ rng.normal(size=(2, 3)) + rng.normal(size=(30, 3))
    slopes = Slopes.blank(ALGORITHM.task)
    for step in zip(pulls, gradients, weights / weights.cumsum(), strict=True):
        slopes = slopes.add(*map(jnp.asarray, step))
    root = np.sqrt(weights)[:, None]
    expected = np.linalg.lstsq(root * np.c_[np.ones(30), pulls], root * gradients)[0][1:]
    np.testing.assert_allclose(slopes.per_pull(), expected, atol=2e-3)
