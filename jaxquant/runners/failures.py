"""The error when a simulator fails, and the finished work that travels with it."""

import contextlib
from typing import Any

import numpy as np

from jaxquant.task.labels import Labels

REMEDY = (
    "Mend the simulator, or pass on_failure='worst' to count such runs as the worst loss. "
    "The finished work is kept: see this error's `result` and `study`."
)


class SimulationError(RuntimeError):
    """`minimize`, `maximize` or a `Study` cannot go on.

    Attributes:
        x: The point where the simulator failed, if it did.
        params: That point as the simulator got it: a dict, if the parameters have names.
        seed: What repeats the failure: the int for `numpy.random.default_rng`, or the JAX key.
        result: The `Result` of the finished runs.
        study: A `Study` that holds every finished run, to save and go on from.
    """

    x: Any = None
    params: Any = None
    seed: Any = None
    result: Any = None
    study: Any = None


def failure(
    what: str, labels: Labels, x: np.ndarray, seed: Any, seed_text: str | None = None
) -> SimulationError:
    """The error for a simulator that did `what` at `x`."""
    error = SimulationError(
        f"the simulator {what} at x={labels.describe(x)} with seed {seed_text or seed}. {REMEDY}"
    )
    error.x, error.params, error.seed = x.copy(), labels.decode(x.copy()), seed
    return error


def hand_over(error: Any, result: Any, study: Any) -> None:
    """Let the finished work travel with the error."""
    with contextlib.suppress(AttributeError):
        error.result, error.study = result, study
    if result is not None and not isinstance(error, SimulationError):
        error.add_note(
            "The result so far is this exception's `result`, and its `study` holds every finished "
            "run; at a prompt, sys.last_value.result."
        )
