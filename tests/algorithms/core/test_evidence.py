"""Outputs that fool a plain interval: rare losses, long tails, failures and known numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxquant as jq
from tests.toy import Rungs

pytestmark = pytest.mark.usefixtures("shipped_compiler")  # these run longer than they compile
MEAN, CVAR = jq.Mean("loss") <= 1, jq.CVaR("loss", 0.9) <= 10


def mixture(numbers, key, x):
    """A rare loss, normal noise, a lognormal loss and failed runs, in the amounts given."""
    chance, size, noise, lognormal, failures = numbers
    (lot, luck), (first, second) = jax.random.uniform(key, (2,)), jax.random.normal(key, (4,))[2:]
    loss = size * (lot < chance) + noise * first + lognormal * jnp.exp(2 * second - 2)
    return {"cost": x[0], "loss": jnp.where(luck < failures, jnp.nan, loss)}


def outcomes(limit, keys, budget=2_000, chance=0, size=0, noise=0, lognormal=0, failures=0):
    goals = {"objective": jq.Mean("cost"), "subject_to": [limit], "on_failure": "worst"}
    rungs = {"x": np.array([0.9, 0.6, 0.3]), "n": np.array([64, 200, 800])}
    algorithm = Rungs.create([(0, 1)], budget=budget, **rungs, **goals)
    numbers = jnp.array([chance, size, noise, lognormal, failures], float)
    return jax.device_get(jq.replicate(algorithm, Partial(mixture, numbers), 0, keys))


@pytest.mark.parametrize("limit", [MEAN, CVAR], ids=["mean", "cvar"])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("chance", "budget"), [(1 / 200, 1_100), (1 / 500, 2_000)])
def test_a_rare_loss_is_seldom_certified(limit, noise, chance, budget):
    results = outcomes(limit, 1_000, budget, chance=chance, size=1.2 / chance, noise=noise)
    assert results.feasible.mean() <= 0.05
    assert (results.status[~results.feasible] == jq.Status.LIMIT_UNPROVEN).mean() > 0.9
    assert any("far larger losses" in message for message in results.message)
    assert any("a few runs carry" in message for message in results.message)


def test_a_long_tail_is_seldom_certified():
    assert outcomes(MEAN, 2_000, lognormal=1.001).feasible.mean() <= 0.05


@pytest.mark.parametrize("limit", [MEAN, CVAR], ids=["mean", "cvar"])
def test_losses_that_are_well_within_the_limit_are_certified(limit):
    assert outcomes(limit, 1_000, chance=0.02, size=8, noise=0.1).feasible.mean() > 0.97


def test_an_output_that_never_varied_counts_as_known_and_the_result_says_so():
    results = outcomes(jq.Mean("loss") <= 0.001, 1_000)
    assert results.feasible.all() and (results.limits[0].interval == 0).all()
    runs = results.replications[0][results.design[0, :, 0] == results.x[0, 0]].sum()
    first = jax.tree.map(lambda leaf: leaf[0], results)
    assert f"losses rarer than 1 in {runs // 3} runs cannot be excluded" in first.notes[-1]


def test_a_failure_is_infinite_beside_zeros_that_are_no_bools():
    results = outcomes(MEAN, 1_000, failures=0.3)
    assert not results.feasible.any() and np.isposinf(results.limits[0].value).all()


def test_zeros_and_ones_that_vary_get_the_exact_test_of_a_chance():
    results = outcomes(jq.Mean("loss") <= 0.5, 1_000, chance=0.1, size=1, failures=0.1)
    assert results.feasible.all()
    assert results.limits[0].value.mean() == pytest.approx(0.19, abs=0.01)
