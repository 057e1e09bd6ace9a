"""Checks on the surfaces' arguments. Shapes are always checked, values unless they are traced.

Shapes: n design points, d coordinates, m outputs, q query points, r replications.
"""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

Prediction = tuple[Float[Array, "q m"], Float[Array, "q m"]]


def is_traced(*values: Any) -> bool:
    """Tell whether any of the values is unknown, because JAX is tracing."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require(name: str, values: Any, holds: Callable[[np.ndarray], Any], expected: str) -> None:
    """Refuse known `values` unless `holds` is true of all of them."""
    if is_traced(values):
        return
    known = np.asarray(values)
    if (wrong := known[~holds(known)]).size:
        raise ValueError(f"{name} must be {expected}, got {wrong[0]:g}")


def as_floats(name: str, values: Any) -> Float[Array, "..."]:
    """Return finite numbers as a floating-point array."""
    if is_traced(values):
        return jnp.asarray(values, float)
    known = np.asarray(values, jnp.result_type(float))
    require(name, known, np.isfinite, "finite")
    return jnp.asarray(known)


def as_positive(name: str, values: Any, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Return positive numbers of the given shape."""
    values = as_floats(name, values)
    if values.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got shape {values.shape}")
    require(name, values, lambda known: known > 0, "positive")
    return values


def as_count(name: str, value: Any, least: int = 1) -> int:
    """Return a size as an int; 1e6 is one."""
    if not isinstance(value, Real) or not float(value).is_integer() or value < least:
        raise ValueError(
            f"{name} must be an integer of at least {least}, static under jit, got {value!r}"
        )
    return int(float(value))


def as_level(level: Any) -> Float[Array, ""] | None:
    """Return a quantile's level, or None, which stands for the mean."""
    if level is None:
        return None
    level = as_floats("level", level)
    if level.ndim:
        raise ValueError(f"level must be one number, or None for the mean, got shape {level.shape}")
    require("level", level, lambda a: (a > 0) & (a < 1), "between 0 and 1, such as 0.95")
    return level


def as_data(x: Any, y: Any) -> tuple[Float[Array, "n d"], Float[Array, "n m"]]:
    """Return a design and its outputs; a vector `y` is one output."""
    x, y = as_floats("x", x), as_floats("y", y)
    if x.ndim != 2 or not x.size:
        raise ValueError(f"x must have shape (points, dimension), got shape {x.shape}")
    if y.ndim not in (1, 2) or len(y) != len(x) or not y.size:
        raise ValueError(f"y must have shape ({len(x)},) or ({len(x)}, m), got shape {y.shape}")
    return x, y.reshape(len(x), -1)


def as_variances(noise: Any, y: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Return each estimate's variance; of kriging's `noise[n, m, m]`, that is the diagonals."""
    noise, (n, m) = as_floats("noise", noise), y.shape
    if noise.shape not in {(), (n,), (n, m), (n, m, m)}:
        raise ValueError(
            f"noise must be a number or have shape {(n,)}, {(n, m)} or {(n, m, m)}, "
            f"got shape {noise.shape}"
        )
    if noise.ndim == 3:
        noise = jnp.diagonal(noise, axis1=1, axis2=2)
    require("noise", noise, lambda known: known >= 0, "variances of at least 0")
    return jnp.broadcast_to(noise[:, None] if noise.ndim == 1 else noise, y.shape)


def as_queries(x: Any, dimension: int | None = None) -> Float[Array, "q d"]:
    """Return query points, one a row."""
    x = jnp.asarray(x, float)
    if x.ndim != 2 or dimension not in (None, x.shape[1]):
        raise ValueError(f"x must have shape (points, {dimension or 'd'}), got shape {x.shape}")
    return x


def as_bounds(bounds: Any, dimension: int | None = None) -> Float[Array, "d 2"]:
    """Return a box from pairs, one bare pair or `scipy.optimize.Bounds`."""
    if hasattr(bounds, "lb"):
        bounds = np.column_stack([bounds.lb, bounds.ub])
    box = jnp.atleast_2d(as_floats("bounds", bounds))
    if box.shape != (dimension or len(box), 2):
        raise ValueError(f"bounds must have shape ({dimension or 'd'}, 2), got shape {box.shape}")
    if not is_traced(box) and np.any(np.diff(box) < 0):
        raise ValueError(f"bounds must be pairs with lower <= upper, got {box.tolist()}")
    return box


def as_key(key: Any) -> Array:
    """Return a JAX key, from one or from an int."""
    return jax.random.key(int(key)) if isinstance(key, Integral) else key


def as_pytree(name: str, function: Any) -> Any:
    """Wrap a plain function, so that it can be a field of a pytree and an argument under jit."""
    if not callable(function):
        raise TypeError(f"{name} must be a JAX function, got {type(function).__name__}")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def call_scalar(signature: str, function: Any, *arguments: Any) -> Float[Array, ""]:
    """Call a user's function that must return one number."""
    try:
        output = jnp.asarray(function(*arguments), float)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot trace {signature}: write it with jax.numpy, or run it yourself "
            "and fit a surface to its outputs"
        ) from error
    if output.size != 1:
        raise ValueError(f"{signature} must return one number, got shape {output.shape}")
    return output.reshape(())
