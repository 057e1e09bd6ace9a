"""jaxquant's methods on a case, through its public interface."""

import dataclasses
from typing import Any

import jax
import numpy as np

import jaxquant as jq
from benchmarks.case import Case


def solve(case: Case, key: int, method: str = "auto", **options: Any) -> tuple[np.ndarray, dict]:
    """Optimization number `key` of `jq.replicate(..., key=0)`, alone, so that it can be stored."""
    stream, options = jax.random.fold_in(jax.random.key(0), key), case.options() | options
    if case.external:
        simulator = jq.external(case.simulator, batched=True)
        optimize = getattr(jq, options.pop("direction"))
        result = optimize(
            simulator, case.space, key=stream, method=method, progress=False, **options
        )
    else:
        algorithm = getattr(jq, method.replace("-", "_"))(case.space, **options)
        result = jq.run(algorithm, case.simulator, stream)
    figures = {} if result.success else {"status": jq.Status(int(result.status)).name}
    if case.limits:
        figures["feasible"] = bool(result.feasible)
    if case.further:
        figures |= case.further(result, key)
    return np.asarray(result.x, float), figures


def in_float64(case: Case, key: int) -> tuple[np.ndarray, dict]:
    with jax.enable_x64(True):
        return solve(case, key)


def tenfold(case: Case, key: int) -> tuple[np.ndarray, dict]:
    return solve(dataclasses.replace(case, budget=10 * case.budget), key)
