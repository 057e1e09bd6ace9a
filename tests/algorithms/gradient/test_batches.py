"""Measures and weights, against NumPy and exact gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from jaxquant.algorithms.gradient import batches

N = np.array([40, 0, 700, 3], np.int32)
OUTPUTS = np.random.default_rng(0).lognormal(size=(1_024, 1)).astype(np.float32)
OWN = np.split(np.arange(N.sum()), np.cumsum(N)[:-1])


@jax.jit
def evaluate(task, outputs):
    weights = batches.weigh(task, jnp.asarray(N), outputs, jnp.ones((len(N), 1)))
    return batches.measure(task, jnp.asarray(N), outputs).value[:, 0], weights[:, 0]


def task_of(**options):
    return jq.gradient([(0, 1)] * 3, budget=2_000, **options).task


@pytest.mark.parametrize(
    ("options", "oracle"),
    [
        ({"level": 0.9}, lambda y: np.quantile(y, 0.9, method="hazen")),
        ({"level": 0.9, "risk": "cvar"}, lambda y: np.sort(np.repeat(y, 10))[-len(y) :].mean()),
        ({"risk": "mean", "direction": "maximize"}, lambda y: -y.mean()),
    ],
)
def test_each_batch_has_its_measure_which_its_few_weights_reproduce(options, oracle):
    task = task_of(**options)
    values, weights = map(np.asarray, evaluate(task, OUTPUTS))
    assert values[1] == np.inf and not weights[N.sum() :].any()
    for row in np.flatnonzero(N):
        y, own = OUTPUTS[OWN[row], 0], weights[OWN[row]]
        np.testing.assert_allclose([values[row], own @ y], oracle(y), rtol=1e-4)
        np.testing.assert_allclose(own.sum(), task.objective.sign, rtol=1e-4)
        assert np.count_nonzero(own) <= batches.weighted_runs(task, N[row])


def test_ties_and_infinite_losses_leave_few_and_finite_weights():
    task = task_of(level=0.9)
    outputs = np.where(np.arange(1_024)[:, None] % 50 == 0, np.inf, 2).astype(np.float32)
    values, weights = map(np.asarray, evaluate(task, outputs))
    assert values[2] == 2 and weights[OWN[2]].sum() == pytest.approx(1, abs=1e-5)
    assert np.count_nonzero(weights[OWN[2]]) < 120 and not weights[outputs[:, 0] > 2].any()
