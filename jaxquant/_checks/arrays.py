"""Checks of arrays: of their shapes always, and of their values unless they are traced.

Known values come back as NumPy arrays, since checking those compiles nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquant._checks.settings import percent_hint


def is_traced(*values: Any) -> bool:
    """Tell whether any of the values is unknown, because JAX is tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_array(name: str, values: Any, dtype: Any) -> Any:
    """A NumPy array, or a JAX one if the values are traced."""
    try:
        return np.asarray(values, dtype)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(values, dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, but {error}") from error


def as_floats(name: str, values: Any) -> Any:
    """An array in JAX's precision."""
    return as_array(name, values, jnp.result_type(float))


def as_finite(name: str, values: Any) -> Any:
    """An array of finite numbers."""
    values = as_floats(name, values)
    check_finite(name, values)
    return values


def as_shaped(name: str, values: Any, shape: tuple[int, ...], meaning: str) -> Any:
    """An array of the given shape."""
    values = as_floats(name, values)
    check_shape(name, values, shape, meaning)
    return values


def as_positive(name: str, values: Any, shape: tuple[int, ...], meaning: str) -> Any:
    """An array of the given shape, of finite numbers above 0."""
    values = as_shaped(name, as_finite(name, values), shape, meaning)
    require(name, values, lambda known: known > 0, "positive")
    return values


def as_levels(name: str, levels: Any, *, closed: bool = False) -> Any:
    """One probability or a vector of them. If `closed`, 0 and 1 are allowed."""
    if not is_traced(levels):
        known = as_array(name, levels, float)
        inside = (known >= 0) & (known <= 1) if closed else (known > 0) & (known < 1)
        if not inside.all():
            wrong = float(known[~inside][0])
            raise ValueError(
                f"{name} must lie {'' if closed else 'strictly '}between 0 and 1, such as 0.95, "
                f"got {wrong:g}{percent_hint(wrong)}"
            )
    # A float32 level keeps its type, which tells how far it may be from the decimal it stands for.
    is_single = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(levels))
    levels = as_array(name, levels, np.float32) if is_single else as_floats(name, levels)
    if levels.ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, got shape {levels.shape}")
    return levels


def as_traced_level(level: Any) -> Any:
    """A quantile's level, which may be traced, or None, which stands for the mean."""
    if level is None:
        return None
    return as_shaped("level", as_levels("level", level), (), "one number, or None for the mean")


def as_mask(name: str, mask: Any, shape: tuple[int, ...], meaning: str) -> Any:
    """Which entries are in use; None means all."""
    mask = np.ones(shape, bool) if mask is None else as_array(name, mask, bool)
    check_shape(name, mask, shape, meaning)
    return mask


def as_operands(*values: Any) -> list[Array]:
    """The values broadcast against each other, in one floating-point type."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    return list(jnp.broadcast_arrays(*(array.astype(dtype) for array in arrays)))


def check_shape(name: str, array: Any, shape: tuple[int, ...], meaning: str) -> None:
    """Refuse another shape, and say what the expected one means."""
    if np.shape(array) != shape:
        raise ValueError(f"{name} must have shape {shape}, {meaning}, got shape {np.shape(array)}")


def check_finite(name: str, array: Any, where: Any = True) -> None:
    """Refuse NaN and infinity in the entries `where`."""
    if not is_traced(where):
        require(name, array, lambda known: np.isfinite(known) | ~np.asarray(where), "finite")


def require(name: str, values: Any, holds: Callable[[np.ndarray], Any], expected: str) -> None:
    """Refuse known `values` unless `holds` is true of each, and name the first that fails."""
    if is_traced(values):
        return
    known = np.asarray(values)
    if not (right := np.asarray(holds(known))).all():
        index = tuple(np.argwhere(~right)[0].tolist())
        place = f" at index {index}" if index else ""
        raise ValueError(f"{name} must be {expected}, got {known[index]:g}{place}")
