"""Simulators and one toy problem for the runners' tests. Worker processes import them from here."""

import os

import jax
import numpy as np

# One set of sizes, so that the tests share their compiled programs.
TOY = {"level": 0.9, "budget": 503, "key": 0, "method": "toy", "validation_runs": 60}
BOX = [(0, 1)]


def bowl(centre, key, x):
    return (x[0] - centre) ** 2 + jax.random.normal(key)


def one_run(rng, x):
    return 10 * (x[0] - 0.3) ** 2 + rng.normal()


def many_runs(rng, x, n):
    return 10 * (x[0] - 0.3) ** 2 + rng.normal(size=n)


class Unsendable(Exception):
    def __init__(self, what, where):
        super().__init__(f"{what} in {where}")


def sometimes_raises(rng, x):
    output = one_run(rng, x)
    if rng.random() < 0.01:
        raise Unsendable("overflow", "buffer 7")
    return output


def process_id(rng, x):
    return os.getpid()


def answer(study, rounds=10**6, simulator=many_runs):
    """Play some rounds of a study, or all."""
    for _ in range(rounds):
        if study.done:
            break
        for request in study.ask():
            rng = np.random.default_rng(request.seed)
            study.tell(request, simulator(rng, request.x, request.n))
    return study


def assert_same(result, expected):
    jax.tree.map(np.testing.assert_array_equal, result, expected)


class Counted:
    """Counts a simulator's runs, and raises `error` in place of run number `fail_at`."""

    def __init__(self, simulator, fail_at=None, error=None):
        self.simulator, self.fail_at, self.error, self.runs = simulator, fail_at, error, 0

    def __call__(self, rng, x, *n):
        if self.fail_at is not None and self.runs >= self.fail_at:
            raise self.error
        self.runs += n[0] if n else 1
        return self.simulator(rng, x, *n)
