"""Checks of what users pass to an algorithm. Each error names the argument and what it expects."""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

MAX_BUDGET = 10**8
MAX_DIMENSION = 100


def as_count(name: str, value: Any, least: int = 1, most: int = MAX_BUDGET) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    number = _as_number(value)
    if number is None or not float(number).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    if not least <= number <= most:
        raise ValueError(f"{name} must be between {least:,} and {most:,}, got {int(number):,}")
    return int(number)


def as_level(name: str, value: Any) -> float:
    level = _as_number(value)
    if level is None or not 0 < level < 1:
        hint = f"; for {level:g}% pass {level / 100:g}" if level and 1 < level < 100 else ""
        raise ValueError(f"{name} must be a number strictly between 0 and 1, got {value!r}{hint}")
    # The shortest decimal undoes float32's rounding, so that float32(0.95) means 0.95.
    return float(str(np.asarray(value)[()])) if hasattr(value, "dtype") else float(level)


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def as_bounds(bounds: Any) -> Float[np.ndarray, "d 2"]:
    """Pairs, an array, a `scipy.optimize.Bounds` or one bare pair, as rows of (lower, upper)."""
    expected = "bounds must be one (lower, upper) pair for each coordinate"
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1)
    try:
        pairs = np.atleast_2d(np.asarray(bounds, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}, got {bounds!r}") from error
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"{expected}, got an array of shape {np.shape(bounds)}")
    if len(pairs) > MAX_DIMENSION:
        raise ValueError(f"bounds may have at most {MAX_DIMENSION} coordinates, got {len(pairs)}")
    for index, (lower, upper) in enumerate(pairs):
        got = f"got ({lower:g}, {upper:g}) for coordinate {index}"
        if not np.isfinite([lower, upper]).all():
            raise ValueError(f"bounds must be finite, {got}")
        if lower > upper:
            raise ValueError(f"bounds must have lower <= upper, {got}")
    return pairs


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


def as_key(key: Any) -> Key[Array, ""]:
    """A typed JAX key from a typed key, a raw one or an integer."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        # Both halves by hand, since JAX drops a seed's upper half in float32 mode.
        halves = np.array(divmod(int(key) % 2**64, 2**32), dtype=np.uint32)
        return jax.random.wrap_key_data(jnp.asarray(halves), impl="threefry2x32")
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == ():
        if jnp.issubdtype(dtype, jax.dtypes.prng_key):
            return key
        if jnp.issubdtype(dtype, jnp.integer):
            return jax.random.key(key)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be an int or one JAX random key, got {key!r}")


def _as_number(value: Any) -> Any:
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return value if is_number else None
