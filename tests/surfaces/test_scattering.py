import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds
from scipy.stats import norm

from jaxquant import surfaces


def bowl(key, x):
    return jnp.sum(x**2) + jax.random.normal(key)


def test_the_error_falls_at_the_surveys_rate():
    def error(budget):
        def search(key):
            return surfaces.random_search(bowl, [(-1, 1)] * 2, budget=budget, key=key).fun

        return np.mean(np.abs(jax.jit(jax.vmap(search))(jax.random.split(jax.random.key(0), 100))))

    assert np.log(error(13_824) / error(216)) / np.log(64) == pytest.approx(-1 / 3, abs=0.07)


def test_the_split_of_the_budget():
    found = surfaces.random_search(bowl, Bounds([1] * 4, [2] * 4), budget=10_003, key=0, ratio=0.5)
    assert (found.design.shape, found.reps, found.nfev) == ((50, 4), 200, 10_000)
    assert np.all((found.design >= 1) & (found.design <= 2))
    assert found.fun == found.estimates.min()
    np.testing.assert_array_equal(found.x, found.design[found.estimates.argmin()])


def test_quantiles_under_common_random_numbers(float64):
    found = surfaces.random_search(bowl, (-1, 1), budget=1e5, key=1, level=0.9, crn=True)
    noise = np.asarray(found.estimates - found.design[:, 0] ** 2)
    assert np.ptp(noise) < 1e-5
    assert noise[0] == pytest.approx(norm.ppf(0.9), abs=0.06)


@pytest.mark.parametrize("changes", [{"budget": 0}, {"budget": 2.5}, {"ratio": 0}, {"level": 1}])
def test_bad_input(changes):
    with pytest.raises(ValueError, match=f"{min(changes)} must "):
        surfaces.random_search(bowl, (0, 1), **{"budget": 100, "key": 0} | changes)
