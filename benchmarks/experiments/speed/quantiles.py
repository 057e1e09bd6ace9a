"""Quantiles of 10^6 float64 values, as one sample and as 1,000, against numpy.quantile."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxquant.estimators import quantile

LEVELS = np.array([0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 0.99])


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def measure(
    shape: tuple[int, ...] = (10**6,), levels: np.ndarray = LEVELS, repeats: int = 15
) -> dict[str, Any]:
    """Return median times in seconds; the two take turns, so that they meet the same load."""
    samples = np.random.default_rng(0).normal(size=shape)

    def reference() -> Any:
        return np.quantile(samples, levels, axis=-1, method="inverted_cdf").T

    with jax.enable_x64(True):
        arguments = jax.device_put((samples, levels))
        start = time.perf_counter()
        compiled = jax.jit(quantile).lower(*arguments).compile()
        compiling = time.perf_counter() - start
        np.testing.assert_array_equal(compiled(*arguments), reference())
        turns = [
            (seconds(lambda: compiled(*arguments)), seconds(reference)) for _ in range(repeats)
        ]
    ours, theirs = np.median(turns, axis=0).tolist()
    return {
        "shape": shape,
        "levels": len(levels),
        "repeats": repeats,
        "compile_seconds": compiling,
        "run_seconds": ours,
        "numpy_seconds": theirs,
        "ratio_to_numpy": ours / theirs,
    }


def measure_batch() -> dict[str, Any]:
    """A 1,000 x 1,000 batch at two levels and at nine, since the time grows with their number."""
    both = LEVELS[[0, 7]], LEVELS
    return {"levels": {str(len(each)): measure((1_000, 1_000), each) for each in both}}
