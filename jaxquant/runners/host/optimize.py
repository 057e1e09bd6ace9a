"""The front doors: check the input, run, show the progress, and raise on failure."""

import os
from typing import Any

from jaxquant._checks import as_key
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.methods import DEFAULT_METHOD, build
from jaxquant.runners.compiled.simulation import as_simulator as as_pytree
from jaxquant.runners.external import External
from jaxquant.runners.host.loops import run_in_stretches, run_on_record
from jaxquant.runners.host.settings import Settings


def minimize(
    simulator: Any,
    bounds: Any,
    *,
    level: Any,
    budget: Any,
    key: Any,
    method: Any = DEFAULT_METHOD,
    progress: Any = None,
    callback: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> Result:
    """Find the `x` in a box at which the `level` quantile of a simulator's output is lowest.

    Args:
        simulator: a JAX function `simulator(key, x)` that returns the output of one run at `x`,
            of shape `(d,)`; or `external(fn)` for any other Python function.
        bounds: a (lower, upper) pair for each coordinate.
        level: the level of the quantile, such as 0.95.
        budget: the most simulator runs.
        key: an int or a JAX key. The same key gives the same result.
        method: "auto", "etsso-qml", "etsso-q", "tsso-qml" or "qfei".
        progress: whether to show a bar. By default, in a terminal or a notebook.
        callback: gets the `Result` so far after the design and after each iteration. It stops
            the run by returning True or by raising `StopIteration`.
        checkpoint: a file that the run is saved to as it goes, and resumed from if it exists.
        **options: go to the method's constructor, such as `validation_runs` and `on_failure`.

    Raises:
        SimulationError: if a run fails, or no point has a finite estimate. The finished work is
            in its `result`, as it is in that of the `KeyboardInterrupt` after Ctrl-C.

    >>> import jax
    >>> def loss(key, x):
    ...     return (x[0] - 0.3) ** 2 + (1.2 - x[0]) * jax.random.normal(key)
    >>> result = minimize(loss, [(0, 1)], level=0.95, budget=2_000, key=0, progress=False)
    >>> print(result.success, result.nfev, result.x[0] > 0.5)  # the mean is lowest at 0.3
    True 2000 True
    """
    return _optimize("minimize", **locals())


def maximize(
    simulator: Any,
    bounds: Any,
    *,
    level: Any,
    budget: Any,
    key: Any,
    method: Any = DEFAULT_METHOD,
    progress: Any = None,
    callback: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> Result:
    """Find the `x` at which the `level` quantile is highest; the arguments are `minimize`'s.

    A level of 0.05 gives the best profit that is reached 95% of the time.
    """
    return _optimize("maximize", **locals())


def _optimize(
    direction: str,
    *,
    simulator: Any,
    bounds: Any,
    level: Any,
    budget: Any,
    key: Any,
    method: Any,
    progress: Any,
    callback: Any,
    checkpoint: Any,
    options: dict[str, Any],
) -> Result:
    if "direction" in options:
        raise TypeError(f"{direction} takes no direction: call minimize or maximize")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function callback(result), got {callback!r}")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, got {checkpoint!r}")
    options = options | {"level": level, "budget": budget, "direction": direction}
    if not isinstance(simulator, External):
        simulator = as_pytree(simulator)
        if checkpoint is None:
            algorithm = build(method, bounds, **options)
            return run_in_stretches(algorithm, simulator, as_key(key), progress, callback)
    settings = Settings.checked(method, bounds, key, options)
    return run_on_record(settings, simulator, progress, callback, checkpoint)
