"""What a simulator may return, and the error when it fails."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Float

REMEDY = "Mend the simulator, or pass on_failure='worst' to count such runs as the worst loss."


class SimulationError(RuntimeError):
    """A run of `minimize`, `maximize` or a `Study` cannot go on.

    Attributes:
        x: The point where the simulator failed, if it did.
        seed: What repeats the failure: the int for `numpy.random.default_rng`, or the JAX key.
        result: The `Result` of the finished runs.
        study: A `Study` that holds every finished run, to save and go on from. It is None for a
            JAX simulator without a checkpoint.
    """

    x: Any = None
    seed: Any = None
    result: Any = None
    study: Any = None


def failure(what: str, x: Any, seed: Any, seed_text: str | None = None) -> SimulationError:
    """The error for a simulator that did `what` at `x`."""
    error = SimulationError(
        f"the simulator {what} at x={np.asarray(x).tolist()} with seed {seed_text or seed}. "
        f"{REMEDY} The finished work is kept: see this error's `result` and `study`."
    )
    error.x, error.seed = np.array(x), seed
    return error


def hand_over(error: Any, result: Any, study: Any) -> None:
    """Let the finished work travel with the error."""
    with contextlib.suppress(AttributeError):
        error.result, error.study = result, study
    if result is not None and not isinstance(error, SimulationError):
        error.add_note(
            "The result so far is this exception's `result`; at a prompt, sys.last_value.result."
        )


def as_numbers(name: str, values: Any) -> Float[np.ndarray, "..."]:
    """A float64 copy of `values`, with NaN for None and for the missing values of pandas."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex numbers have no order")
        if hasattr(values, "isna"):
            values = np.where(values.isna(), None, values.to_numpy(object))
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers, got {values!r:.200}") from error


def as_outputs(values: Any, n: int) -> Float[np.ndarray, " n"]:
    """The outputs of `n` runs. A bare None means that they all failed."""
    if values is None:
        return np.full(n, np.nan)
    outputs = as_numbers("the simulator's outputs", values)
    if outputs.size != n or outputs.squeeze().ndim > 1:
        expected = "one scalar for one run" if n == 1 else f"{n} outputs for n={n} runs"
        raise ValueError(
            f"the simulator must return {expected}, got shape {outputs.shape}: "
            "reduce each run to a single loss"
        )
    return outputs.reshape(n)
