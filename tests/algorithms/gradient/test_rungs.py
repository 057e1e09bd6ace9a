"""The decisions that the gradient method offers to the ladder, against exact limits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import optimize, stats

import jaxquant as jq
from jaxquant.algorithms.gradient.slopes import Slopes
from tests.simulators import jit_for_many_runs

KEYS = range(40)
# With this ideal, both limits and the constraint bind at the optimum, which is (0.5, 0.5, 0.5).
IDEAL = np.array([0.0, -0.2, 0.2])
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


@jit_for_many_runs
def final_state(ideal, key, first_rung):
    def advance(state):
        x = state.incumbent.x
        x = jnp.where(ALGORITHM.searched(state) & ~jnp.isnan(first_rung), first_rung, x)
        state = state.replace(incumbent=state.incumbent.replace(x=x))
        return jq.step(ALGORITHM, Partial(plant, ideal), state)[0]

    return jax.lax.while_loop(lambda state: ~ALGORITHM.done(state), advance, ALGORITHM.init(key))


def optimized(ideal, key, first_rung=(np.nan,) * 3):
    """The result and the ladder. `first_rung` takes the place of the descent's answer."""
    state = final_state(jnp.array(ideal), jax.random.key(key), jnp.array(first_rung))
    ladder = jax.device_get(state.ladder)
    assert np.all(ladder.x[:, 2] <= ladder.x[:, 1] + 1e-6)
    return jax.device_get(ALGORITHM.result(state)), ladder


def test_after_a_pass_the_answer_gets_cheaper_and_still_meets_the_limits():
    found = [optimized(IDEAL, key) for key in range(120)]  # about half of them save something
    assert sum(result.feasible for result, _ in found) >= 0.85 * len(found)
    assert sum(result.feasible and not meets_limits(result.x) for result, _ in found) <= 12
    savings = [
        np.sum((ladder.x[0] - IDEAL) ** 2 - (result.x - IDEAL) ** 2)
        for result, ladder in found
        if ladder.passed[0]
    ]
    assert min(savings) >= 0 and np.count_nonzero(savings) >= len(savings) / 3


def test_a_safer_try_follows_a_first_rung_that_breaks_a_limit():
    results, ladders = zip(
        *(optimized(IDEAL, key, [0.54, 0.48, 0.48]) for key in KEYS), strict=True
    )
    assert not any(ladder.passed[0] for ladder in ladders)
    assert sum(each.feasible and meets_limits(each.x) for each in results) >= 0.7 * len(KEYS)
    np.testing.assert_allclose(np.median([each.x for each in results], axis=0), 0.53, atol=0.03)


def test_limits_that_do_not_bind_leave_the_answer_at_the_minimum():
    for key in KEYS[:10]:
        result, ladder = optimized([0.8, 0.8, 0.7], key)
        assert result.feasible and np.count_nonzero(ladder.runs) == 1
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
