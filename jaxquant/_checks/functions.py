"""Checks of the JAX functions that models take, which are traced as they are at the call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxquant._tracing import Snapshot, snapshot


def check_function(name: str, function: Any) -> None:
    """Refuse what cannot be called."""
    if not callable(function):
        raise TypeError(f"{name} must be a JAX function, got {type(function).__name__}")


def as_scalar_function(call: str, function: Callable[..., Any], *rows: Any) -> Snapshot:
    """Trace a function that returns one number, for one row of each of the arrays `rows`.

    `call` is how errors name it, such as "simulator(key, x)".
    """

    def as_number(output: Array) -> Array:
        if output.size != 1:
            raise ValueError(f"{call} must return one number, got shape {output.shape}")
        return output.reshape(())

    return as_function(call, function, as_number, *rows)


def as_function(
    call: str, function: Callable[..., Any], finish: Callable[[Array], Array], *rows: Any
) -> Snapshot:
    """The same for any output, which `finish` gets as an array of floats to check and reshape."""
    check_function(call.partition("(")[0], function)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    try:
        return snapshot(lambda *each: finish(jnp.asarray(function(*each), float)), *like)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot trace {call}: write it with jax.numpy. A simulator that is not written "
            "in JAX can be run by hand, and a surface fitted to its outputs"
        ) from error
