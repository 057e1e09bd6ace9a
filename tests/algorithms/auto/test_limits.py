import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from jaxquant.algorithms.auto.boundary import descend_to_boundary
from jaxquant.algorithms.auto.limits import _untied
from scipy import stats

import jaxquant as jq
from jaxquant.algorithms.auto.region import Region
from jaxquant.task.goal import Goal
from jaxquant.task.space import as_space

CENTRE, SCORE = np.array([0.75, 0.7], np.float32), stats.lognorm.ppf(0.9, 0.5)


def process(floor, key, x):
    """The 0.9 quantile of the load is at most 1 within a disc, whose radius `floor` sets."""
    distance = jnp.sum((x - CENTRE) ** 2)
    return {"cost": x.sum(), "load": (floor + 6 * distance) * jax.random.lognormal(key, 0.5)}


def solve(floor, runs):
    limits = [jq.Quantile("load", 0.9) <= 1]
    algorithm = jq.auto([(0, 1)] * 2, objective=jq.Mean("cost"), subject_to=limits, budget=4_000)
    results = [jq.run(algorithm, Partial(process, floor), key) for key in range(runs)]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


def in_a_disc(radius):
    results = solve(1 / SCORE - 6 * radius**2, 8)
    assert (np.linalg.norm(results.x - CENTRE, axis=1) <= radius)[results.feasible].all()
    assert (results.success == results.feasible).all() and (results.nfev == 4_000).all()
    return results


@pytest.mark.usefixtures("shipped_compiler")
def test_the_answer_is_truly_feasible_and_on_the_cheap_side():
    results = in_a_disc(0.22)
    assert results.feasible.sum() >= 7
    assert np.median(results.fun) < CENTRE.sum() - np.sqrt(2) * 0.11


@pytest.mark.usefixtures("shipped_compiler")
def test_a_region_that_the_design_often_misses_is_mostly_found():
    # Most of this disc is too near the limit to pass the test.
    assert in_a_disc(0.1).feasible.sum() >= 6


@pytest.mark.usefixtures("shipped_compiler")
def test_a_limit_that_no_point_meets_is_reported_with_the_most_promising_point():
    results = solve(1.5 / SCORE, 3)
    assert (results.status == jq.Status.LIMIT_UNMET).all() and not results.feasible.any()
    assert np.linalg.norm(results.x - CENTRE, axis=1).max() < 0.15
    assert "No point seems to meet Quantile('load', 0.9) <= 1" in results.message[0]
    assert str(jax.tree.map(lambda leaf: leaf[0], results).limits[0]).endswith(", seems broken")


def test_maximizing_over_integers_with_a_probability_and_common_random_numbers():
    def bookings(rng, plan, n):
        shows = (rng.random((n, 30)) < 0.7)[:, : plan["sold"]].sum(axis=1)
        return {"paid": shows, "seated": shows <= 12, "unused": np.zeros(n)}

    result = jq.maximize(
        jq.external(bookings, batched=True),
        {"sold": jq.Integer(8, 30)},
        objective=jq.Mean("paid"),
        subject_to=[jq.Mean("seated") >= 0.8],
        budget=3_000,
        key=0,
        crn=True,
    )
    assert stats.binom.cdf(12, 15, 0.7) > 0.8 > stats.binom.cdf(12, 16, 0.7)
    assert result.feasible and result.params == {"sold": 15}
    assert result.limits[0].interval[0] >= 0.8 and result.fun == pytest.approx(10.5, abs=0.2)


def test_the_local_search_ends_in_the_corner_of_two_limits():
    def values(unit):
        return jnp.stack([unit.sum(), 1 - 2 * unit[0] - unit[1], 0.9 - unit[0] - 3 * unit[1]])

    region, start = Region.around(jnp.full(2, 0.5), jnp.ones(2)), jnp.array([0.1, 0.1])
    space, key = as_space([(0, 1)] * 2), jax.random.key(0)
    (found,) = jax.jit(
        lambda: descend_to_boundary(values, region, space, jnp.ones(()), start, key)
    )()
    np.testing.assert_allclose(found, [0.42, 0.16], atol=2e-3)
    assert values(found)[1:].max() <= 0


@pytest.mark.parametrize("threshold", [2, 2.5])
def test_counts_are_spread_so_that_the_same_runs_meet_the_limit(threshold):
    counts = jnp.asarray(np.random.default_rng(0).poisson(1.5, 500), float)
    goal = Goal.of(jq.Quantile(None, 0.9), 1, 0, threshold)
    spread = _untied(jnp.ones(500, bool), goal, counts)
    assert ((spread <= threshold) == (counts <= threshold)).all() and len(np.unique(spread)) > 490
