"""Points that a user gives to an algorithm."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def as_points(name: str, points: Any, bounds: Any) -> Float[Array, "n d"]:
    """Points inside the box, one a row. A flat list is one point or, in one dimension, several."""
    lower, upper = np.asarray(bounds, dtype=float).T
    expected = f"{name} must be points of shape (n, {len(lower)})"
    try:
        rows = np.asarray(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}, got {points!r}") from error
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if len(lower) == 1 else (1, -1))
    if rows.ndim != 2 or rows.shape[1] != len(lower) or not len(rows):
        raise ValueError(f"{expected}, got shape {np.shape(points)}")
    # A point on a bound may lie one rounding outside the bound as it is stored.
    slack = 2 * float(jnp.finfo(jnp.result_type(float)).eps) * np.maximum(abs(lower), abs(upper))
    inside = ((rows >= lower - slack) & (rows <= upper + slack)).all(axis=1)
    if not inside.all():
        raise ValueError(f"{name} must lie inside the bounds, got {rows[~inside][0].tolist()}")
    return jnp.asarray(np.clip(rows, lower, upper), dtype=float)
