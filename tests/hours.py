"""A toy problem with array outputs, whose tests share one set of shapes."""

import jax
import numpy as np

import jaxquant as jq

LOADS = np.array([1.0, 4.0, 2.0])
WAIT, CALM = jq.Quantile("wait", 0.9), jq.Mean("calm")
GOALS = {"objective": jq.Mean("cost"), "subject_to": [WAIT <= 30, CALM >= 0.2]}
SIZES = {"budget": 503, "validation_runs": 60}
HOURS = GOALS | SIZES | {"key": 0, "method": "toy"}


def outputs(x, draws):
    wait = draws * (LOADS if draws.ndim == 1 else LOADS[None]) / (1 + x[0])
    return {"cost": x[0], "wait": wait, "calm": wait < 3, "early": wait[..., :2]}


def day(rng, x):
    return outputs(x, rng.exponential(size=3))


def days(rng, x, n):
    return outputs(x, rng.exponential(size=(n, 3)))


def jax_day(key, x):
    return outputs(x, jax.random.exponential(key, (3,)))
