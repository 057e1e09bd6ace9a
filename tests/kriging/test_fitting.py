from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxquant.kriging.fitting import descend
from jaxquant.kriging.optimizers import as_optimizer

START = {"a": np.float32(-1.2), "b": np.ones(1, np.float32)}
ORIGIN, BOTTOM = np.zeros(2, np.float32), np.float32([1, -2])


def bowl(point):
    return jnp.sum(np.float32([1, 3]) * (point - BOTTOM) ** 2)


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


def test_the_default_takes_its_directions_from_optax(monkeypatch):
    monkeypatch.setattr(optax, "scale_by_lbfgs", lambda *_: optax.set_to_zero())
    np.testing.assert_array_equal(descend(bowl, ORIGIN)[0], ORIGIN)


PLAIN = {
    "adam": optax.adam(0.05),
    "sgd with momentum": optax.sgd(0.01, momentum=0.5),
    "a chain that needs the point": optax.chain(optax.clip(0.5), optax.adamw(0.05)),
    "a schedule that waits": optax.sgd(optax.linear_schedule(0, 0.05, 3, transition_begin=6)),
    "injected settings": optax.inject_hyperparams(optax.sgd)(0.05),
    "no subclass": optax.MultiSteps(optax.sgd(0.05), 2),
    "no extra arguments": optax.scale(-0.05),
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_optimizer_takes_the_steps_of_the_usual_optax_loop(name):
    optimizer = PLAIN[name]

    @jax.jit
    def step(point, state):
        updates, state = optimizer.update(jax.grad(bowl)(point), state, point)
        return optax.apply_updates(point, updates), state

    point, state = ORIGIN, optimizer.init(ORIGIN)
    for _ in range(11):
        point, state = step(point, state)
    best, loss = descend(bowl, ORIGIN, steps=12, optimizer=as_optimizer(optimizer).unchanged())
    np.testing.assert_allclose(best, point, rtol=1e-5)
    assert loss < bowl(ORIGIN)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20)),
        optax.polyak_sgd(),
    ],
    ids=["zoom", "backtracking", "polyak"],
)
def test_an_optimizer_may_ask_for_the_loss(optimizer, precision):
    start, checked = ORIGIN.astype(precision), as_optimizer(optimizer).unchanged()
    np.testing.assert_allclose(descend(bowl, start, optimizer=checked)[0], BOTTOM, atol=1e-3)


def test_an_optimizer_that_diverges_loses_no_ground():
    best, loss = descend(bowl, ORIGIN, optimizer=optax.sgd(100.0))
    assert best.tolist() == ORIGIN.tolist() and loss == bowl(ORIGIN)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.2)], ids=["default", "sgd"])
def test_the_loop_stops_at_the_minimum(optimizer):
    evaluations = []

    def counted(point):
        jax.debug.callback(lambda: evaluations.append(1))
        return bowl(point)

    best, _ = descend(counted, ORIGIN, steps=1_000, optimizer=optimizer)
    np.testing.assert_allclose(best, BOTTOM, atol=0.01)
    jax.effects_barrier()
    assert 2 < len(evaluations) < 30
