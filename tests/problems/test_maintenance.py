import jax
import numpy as np
import pytest
from scipy import stats

from jaxquant.problems import maintenance
from jaxquant.problems.upkeep import AGEING, DISCOUNT, OUTAGE, PRICE, SCALE, SHAPE, UPKEEP


def expected_cost(component, year):
    def cost(age):
        return PRICE[component] * np.exp(-DISCOUNT * age) + UPKEEP[component] * np.exp(
            AGEING * (age - 45)
        )

    life = stats.weibull_min(SHAPE[component], scale=SCALE[component])
    failing = life.expect(lambda age: cost(age) + OUTAGE * np.exp(-DISCOUNT * age), ub=year)
    return failing + life.sf(year) * cost(year)


def test_the_mean_matches_quadrature():
    years, ages = np.array([43, 48, 41, 50]), np.linspace(11, 50, 4000)
    intact = stats.weibull_min(SHAPE, scale=SCALE).sf(np.minimum(ages[:, None], years)).prod(axis=1)
    spare = OUTAGE / 2 * np.exp(-DISCOUNT * ages[1:]) @ -np.diff(intact / intact[0]) - 13.5
    saving = sum(expected_cost(i, 50) - expected_cost(i, year) for i, year in enumerate(years))
    keys = jax.random.split(jax.random.key(0), 100_000)
    values = np.asarray(
        jax.jit(jax.vmap(maintenance().simulator, (0, None)))(keys, np.r_[years, 11.0])
    )
    assert values.mean() == pytest.approx(saving + spare, abs=4 * float(stats.sem(values)))


def test_candidates_are_different_plans_that_fill_the_box():
    problem = maintenance()
    plans = problem.candidates(5000, seed=0)
    assert len(np.unique(plans, axis=0)) == 5000
    np.testing.assert_array_equal(np.c_[plans.min(0), plans.max(0)], problem.bounds)
    with pytest.raises(ValueError, match="count must be .* got 0"):
        problem.candidates(0, seed=0)
