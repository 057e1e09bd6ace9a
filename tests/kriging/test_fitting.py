from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxquant.kriging.fitting import descend

START = {"a": np.float32(-1.2), "b": np.ones(1, np.float32)}


@partial(jax.jit, static_argnames="steps")
def fit(wall, steps=200):
    """Rosenbrock's valley, undefined beyond a wall."""

    def loss(p):
        value = (1 - p["a"]) ** 2 + 100 * (p["b"][0] - p["a"] ** 2) ** 2
        return jnp.where(p["a"] < wall, value, jnp.nan)

    return descend(loss, START, steps=steps, tolerance=1e-7)


@pytest.mark.parametrize("wall", [np.inf, 1.001])
def test_finds_the_minimum_of_a_pytree_and_backs_away_from_nan(wall):
    best, loss = fit(wall)
    np.testing.assert_allclose([best["a"], best["b"][0], loss], [1, 1, 0], atol=5e-3)


def test_a_start_that_is_not_finite_is_returned():
    best, loss = fit(-5.0)
    assert best["a"] == START["a"] and loss == np.inf


def test_steps_cap_the_work_and_never_lose_ground():
    assert 1 < fit(np.inf, steps=4)[1] < 24.2  # the loss at the start
