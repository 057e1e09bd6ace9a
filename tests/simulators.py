"""One toy problem, and helpers, for the runners' tests."""

from functools import partial

import jax
import numpy as np

import jaxquant as jq
from tests.external_simulators import many_runs
from tests.toy import random_search

# One set of sizes, so that the tests share their compiled programs.
TOY = {"level": 0.9, "budget": 503, "key": 0, "method": "toy", "validation_runs": 60}
BOX = [(0, 1)]
# Twice the wait for compiling, which a hundred optimizations repay.
jit_for_many_runs = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})


def bowl(centre, key, x):
    return (x[0] - centre) ** 2 + jax.random.normal(key)


LOSS = jax.tree_util.Partial(bowl, 0.3)


def search(bounds=(0, 1), **options):
    return random_search(bounds, **{"level": 0.9, "budget": 503, "validation_runs": 60} | options)


def one_by_one(seed, runs):
    """What `replicate` should give."""
    keys = [jax.random.fold_in(jax.random.key(seed), number) for number in range(runs)]
    return jax.tree.map(lambda *rows: np.stack(rows), *(jq.run(search(), LOSS, k) for k in keys))


def answer(study, rounds=10**6, simulator=many_runs):
    """Play some rounds of a study, or all."""
    for _ in range(rounds):
        if study.done:
            break
        for request in study.ask():
            rng = np.random.default_rng(request.seed)
            study.tell(request, simulator(rng, request.params, request.n))
    return study


def assert_same(result, expected):
    jax.tree.map(np.testing.assert_array_equal, result, expected)


def assert_close(result, expected):
    """Two compiled programs may round differently."""
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6), result, expected)


def assert_best_tried(result, target):
    """For a loss of 100 (x - target)² plus a standard normal, whichever points the toy drew."""
    x, design, runs = (np.squeeze(each) for each in (result.x, result.design, result.replications))
    least = np.where(runs >= 20, 100 * (design - target) ** 2, np.inf).min(axis=-1)
    assert np.all(100 * (x - target) ** 2 < least + 3)  # over five deviations of the estimates' gap


class Counted:
    """Counts a simulator's runs, and raises `error` in place of run number `fail_at`."""

    def __init__(self, simulator, fail_at=None, error=None):
        self.simulator, self.fail_at, self.error, self.runs = simulator, fail_at, error, 0

    def __call__(self, rng, x, *n):
        if self.fail_at is not None and self.runs >= self.fail_at:
            raise self.error
        self.runs += n[0] if n else 1
        return self.simulator(rng, x, *n)
