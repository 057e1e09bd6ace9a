"""The parts of the local search, against exact answers."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxquant as jq
from jaxquant.algorithms.auto.local.distribution import fit_distribution
from jaxquant.algorithms.auto.local.link import exceedance_variance
from jaxquant.algorithms.auto.local.objective import fit_objective
from jaxquant.algorithms.auto.local.regression import Design
from jaxquant.algorithms.auto.local.subproblem import solve
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.auto.region import Region
from jaxquant.algorithms.core.requests import ADDED, SHARED
from jaxquant.task.elements import RISKS, Elements
from jaxquant.task.goal import Goal
from jaxquant.task.space import as_space

TERMS, BOX = Terms((0, 0)), Region.around(jnp.full(2, 0.5), jnp.ones(2))
POINTS, EACH, KEY = 200, 100, jax.random.key(0)
UNIT = np.random.default_rng(0).random((POINTS, 2), np.float32)
AT = np.array([[0.3, 0.5], [0.5, 0.5], [0.6, 0.3]], np.float32)


def design():
    terms, runs = TERMS.at(BOX, jnp.asarray(UNIT)), jnp.full(POINTS, EACH)
    owner = jnp.arange(POINTS * EACH) // EACH
    return Design.of(terms, TERMS.groups, jnp.ones(POINTS), runs, owner, jnp.arange(1))


@jax.jit
def as_limit(losses, risk, threshold):
    element = Elements(jnp.int32(0), jnp.float32(1), jnp.float32(0.9), threshold, risk, RISKS)
    fit = fit_distribution(TERMS, design(), element, losses[:, None])
    return jax.vmap(fit.link.measure)(fit.index(TERMS.at(BOX, jnp.asarray(AT))))


@functools.partial(jax.jit, static_argnums=1)
def as_objective(losses, risk, paired=None):
    goal, at = Goal(np.float32(0.9), None, risk, 1, 0), TERMS.at(BOX, jnp.asarray(AT))
    return fit_objective(design()._replace(paired=paired), goal, losses, at[:1]).measure(at)


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize(
    "law",
    [lambda a, b: stats.norm(2 * a, 0.7 + b), lambda a, b: stats.lognorm(0.5, 0, np.exp(a - b))],
    ids=["spreading", "skewed"],
)
def test_the_regression_recovers_each_measure(law, risk):
    losses = law(*np.repeat(UNIT, EACH, axis=0).T).rvs(random_state=1)
    levels = {"var": [0.9], "cvar": np.arange(0.90005, 1, 1e-4), "mean": np.arange(5e-5, 1, 1e-4)}
    truth = np.array([law(*x).ppf(levels[risk]).mean() for x in AT])
    fitted = as_limit(jnp.asarray(losses), RISKS.index(risk), jnp.float32(truth[1]))
    np.testing.assert_allclose(fitted, truth, rtol=0.05, atol=0.03)
    np.testing.assert_allclose(as_objective(jnp.asarray(losses), risk), truth, rtol=0.05, atol=0.03)
    means = as_objective(jnp.asarray(losses), "mean")
    np.testing.assert_allclose(means, law(*AT.T).mean(), atol=0.05)


def test_the_objective_sees_a_cliff_that_leaves_location_and_scale_alone():
    rng, x = np.random.default_rng(2), np.repeat(UNIT[:, 0], EACH)
    chance = 0.1 * np.exp(2 * (x - 0.52))  # it passes the level's 10% between the last two of AT
    losses = rng.normal(size=len(x)) + 100 * (rng.random(len(x)) < chance)
    foot, _, beyond = as_objective(jnp.asarray(losses), "var")
    assert foot == pytest.approx(stats.norm.ppf(0.9 / (1 - 0.1 * np.exp(-0.44))), abs=0.5)
    assert beyond > 10 * foot


def test_noise_that_pairs_share_cancels_in_the_slopes():
    noise = np.repeat(np.random.default_rng(3).normal(0, 10, (POINTS // 2, EACH)), 2, axis=0)
    losses = jnp.asarray((UNIT[:, :1] + noise).ravel())
    found = as_objective(losses, "mean", jnp.arange(POINTS - 1) % 2 == 0)
    np.testing.assert_allclose(np.diff(found), np.diff(AT[:, 0]), atol=2e-3)
    assert abs(np.diff(as_objective(losses, "mean")) - np.diff(AT[:, 0])).max() > 0.01


def test_a_known_cost_is_known_at_a_point_by_its_own_runs():
    goal, costs = Goal(np.float32(np.nan), None, "mean", 1, 0), 80 + UNIT**3 @ np.array([7, 3])
    fit = jax.jit(lambda losses: fit_objective(design(), goal, losses, design().terms[:1]))
    assert fit(jnp.repeat(costs, EACH)).own == pytest.approx(costs[0], abs=0.01)


def test_one_point_with_most_of_the_runs_does_not_decide_the_misfit():
    runs = np.array([POINTS * EACH - 4 * (POINTS - 1)] + [4] * (POINTS - 1))
    owner, terms = np.repeat(np.arange(POINTS), runs), TERMS.at(BOX, jnp.asarray(UNIT))
    uneven = Design.of(terms, TERMS.groups, jnp.ones(POINTS), *map(jnp.array, (runs, owner, [0])))
    element = Elements(*map(jnp.array, (0, 1.0, 0.9, 2.0, RISKS.index("var"))), RISKS)
    misfit = jax.jit(lambda losses: fit_distribution(TERMS, uneven, element, losses).misfit)
    noises = np.random.default_rng(4).logistic(size=(10, len(owner), 1))
    assert abs(np.mean([misfit(UNIT[owner, :1] + noise) for noise in noises])) < 2


def test_the_variance_of_a_weighted_count_of_cuts():
    chances, weights = np.array([0.9, 0.5, 0.5, 0.1]), np.array([1.0, -2, 0.5, 3])
    counts = (np.arange(0.05, 1, 0.1)[:, None] < chances[None]) @ weights
    found = exceedance_variance(jnp.asarray(chances), jnp.asarray(weights))
    assert found == pytest.approx(counts.var(), rel=1e-5)


def cheapest(space, prices, matrix, needs):
    def judge(unit):
        x = space.from_unit(unit)
        return x @ prices, needs[None] - x @ matrix.T

    region = Region.around(jnp.full(len(prices), 0.5), jnp.ones(len(prices)))
    tolerance = jnp.full(len(needs), 1e-4)
    return np.asarray(jax.jit(lambda key: solve(judge, tolerance, space, region, key)[0])(KEY))


def test_the_descent_ends_in_the_corner_of_two_limits():
    limits = np.array([[2.0, 1], [1, 3]]), np.array([1, 0.9])
    (found,) = cheapest(as_space([(0, 1)] * 2), np.ones(2), *limits)
    np.testing.assert_allclose(found, [0.42, 0.16], atol=2e-3)


def test_whole_steps_find_the_cheapest_cover():
    rng = np.random.default_rng(0)
    prices, matrix, needs = rng.uniform(1, 2, 4), rng.uniform(0, 1, (3, 4)), np.full(3, 7.0)
    plans = np.array(list(itertools.product(range(9), repeat=4)))
    least = (plans @ prices)[(plans @ matrix.T >= needs[None]).all(axis=1)].min()
    found = cheapest(as_space(dict.fromkeys("abcd", jq.Integer(0, 8))), prices, matrix, needs)
    assert (found @ matrix.T >= needs[None] - 1e-3).all()
    assert (found @ prices).min() == pytest.approx(least)


def test_under_crn_added_runs_share_their_numbers_with_no_other_point():
    goals = {"objective": jq.Mean("y"), "subject_to": [jq.Mean("y") <= 1]}
    algorithm = jq.auto([(0, 1)], budget=1_000, crn=True, **goals)

    @jax.jit  # returns so little that the fits are not compiled
    def starts(stream):
        requests = jq.Requests(jnp.array([[0.1], [0.5], [0.9]]), [2] * 3, [0] * 3, [stream] * 3)
        state = algorithm.tell(algorithm.init(0), requests, {"y": jnp.zeros(6)})
        return state.memory.local.starts[:3]

    assert starts(SHARED).tolist() == [0, 0, 0] and len(set(starts(ADDED).tolist())) == 3
