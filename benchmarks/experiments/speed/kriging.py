"""Fit and predict with 2 levels, 100 points and 5 dimensions, against SMT's co-kriging."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from smt.applications import MFK

from jaxquant import estimators, kriging

POINTS, DIMENSIONS, REPS, QUERIES = 100, 5, 200, 1000
LEVELS = np.array([0.6, 0.95])
BOUNDS = np.array([[0.0, 1.0]] * DIMENSIONS)


def output(x: np.ndarray, normal: Any) -> np.ndarray:
    """Friedman's function, plus normal noise whose spread varies over the box."""
    a, b, c, d, e = x.T[..., None]
    mean = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return mean + (3 + np.sin(3 * a + 2 * d) + e) * normal


def data_set(seed: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The design, estimates, noise and query points; and the true upper quantile at the queries."""
    rng = np.random.default_rng(seed)
    x = stats.qmc.LatinHypercube(DIMENSIONS, seed=rng).random(POINTS)
    y, noise = estimators.sectioning(output(x, rng.normal(size=(POINTS, REPS))), LEVELS)
    queries = rng.random((QUERIES, DIMENSIONS))
    truth = output(queries, stats.norm.ppf(LEVELS[-1]))[:, 0]
    return (x, np.asarray(y), np.asarray(noise), queries), truth


def like_smt(x: Any, y: Any, noise: Any, queries: Any) -> Any:
    """SMT's choices: a Gaussian kernel, plain maximum likelihood, the same noise at all points."""
    pooled = jnp.broadcast_to(noise.mean(axis=0), noise.shape)
    model = kriging.fit_cokriging(x, y, pooled, bounds=BOUNDS, kernel="gaussian", prior=False)
    return model.predict(queries, output=1)


def with_defaults(x: Any, y: Any, noise: Any, queries: Any) -> Any:
    return kriging.fit_cokriging(x, y, noise, bounds=BOUNDS).predict(queries, output=1)


def smt(x: Any, y: Any, noise: Any, queries: Any, starts: int) -> Any:
    """SMT estimates one noise variance a level. The upper level is its high fidelity."""
    model = MFK(theta0=[0.1] * DIMENSIONS, eval_noise=True, n_start=starts, print_global=False)
    model.set_training_values(x, y[:, :1], name=0)
    model.set_training_values(x, y[:, 1:])
    with warnings.catch_warnings(action="ignore"):
        model.train()
    return model.predict_values(queries)[:, 0], model.predict_variances(queries)[:, 0]


def judge(fit_and_predict: Callable[..., Any], data_sets: list[Any]) -> dict[str, float]:
    seconds, errors = [], []
    for arguments, truth in data_sets:
        start = time.perf_counter()
        mean, _ = jax.block_until_ready(fit_and_predict(*arguments))
        seconds.append(time.perf_counter() - start)
        errors.append(np.sqrt(np.mean((np.asarray(mean) - truth) ** 2)))
    return {"run_seconds": float(np.median(seconds)), "rmse": float(np.mean(errors))}


def compile_and_judge(ours: Callable[..., Any], data_sets: list[Any]) -> dict[str, float]:
    start = time.perf_counter()
    compiled = jax.jit(ours).lower(*data_sets[0][0]).compile()
    return {"compile_seconds": time.perf_counter() - start, **judge(compiled, data_sets)}


def measure(repeats: int = 5) -> dict[str, Any]:
    """Median seconds and mean error in float64, with SMT's default of ten starts and with one."""
    with jax.enable_x64(True):
        data_sets = [data_set(seed) for seed in range(repeats)]
        figures: dict[str, Any] = compile_and_judge(like_smt, data_sets)
        figures["defaults"] = compile_and_judge(with_defaults, data_sets)
    for name, starts in (("smt", 10), ("smt_one_start", 1)):
        theirs = judge(partial(smt, starts=starts), data_sets)
        figures[name] = theirs | {"speedup": theirs["run_seconds"] / figures["run_seconds"]}
    return {"data_sets": repeats, **figures}
