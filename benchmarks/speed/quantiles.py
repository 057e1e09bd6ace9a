"""Nine quantiles of 10^6 float64 values, against numpy.quantile.

python -m benchmarks.speed.quantiles
"""

import json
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


def measure(size: int = 10**6, repeats: int = 15) -> dict[str, Any]:
    """Return median times in seconds; the two take turns, so that they meet the same load."""
    samples = np.random.default_rng(0).normal(size=size)

    def reference() -> Any:
        return np.quantile(samples, LEVELS, method="inverted_cdf")

    with jax.enable_x64(True):
        arguments = jax.device_put((samples, LEVELS))
        start = time.perf_counter()
        compiled = jax.jit(quantile).lower(*arguments).compile()
        compiling = time.perf_counter() - start
        np.testing.assert_array_equal(compiled(*arguments), reference())
        turns = [
            (seconds(lambda: compiled(*arguments)), seconds(reference)) for _ in range(repeats)
        ]
    ours, theirs = np.median(turns, axis=0).tolist()
    return {
        "device": jax.devices()[0].device_kind,
        "size": size,
        "repeats": repeats,
        "compile_seconds": compiling,
        "run_seconds": ours,
        "numpy_seconds": theirs,
        "ratio_to_numpy": ours / theirs,
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
