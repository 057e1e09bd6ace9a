"""Conversions of the arguments that the rules share."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool


def as_floats(*values: Any) -> list[Array]:
    """Broadcast the values against each other, in one floating-point type."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    return list(jnp.broadcast_arrays(*(array.astype(dtype) for array in arrays)))


def as_mask(where: Any, points: int) -> Bool[Array, " n"]:
    """Return the mask of the rows in use; None means all."""
    mask = jnp.ones(points, bool) if where is None else jnp.asarray(where, bool)
    if mask.shape != (points,):
        raise ValueError(f"where has shape {mask.shape}; expected ({points},), one entry a point")
    return mask
