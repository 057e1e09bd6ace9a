"""Checks of a box, in any of the forms that users give it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxquant._checks.arrays import as_floats, check_finite, check_shape, is_traced

_EXPECTED = "bounds must be one (lower, upper) pair for each coordinate"


def as_bounds(bounds: Any, *, finite: bool = True) -> Float[np.ndarray, "d 2"]:
    """Pairs, an array, a `scipy.optimize.Bounds` or one bare pair, as rows of (lower, upper).

    Unless the bounds must be `finite`, an open side is infinity or, as in SciPy, None.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1)
    try:
        pairs = np.atleast_2d(np.asarray(bounds, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{_EXPECTED}, got {bounds!r}") from error
    _check_pairs(pairs, np.shape(bounds))
    if not finite and np.isnan(pairs).any():
        is_open = np.equal(np.atleast_2d(np.asarray(bounds, dtype=object)), np.array(None))
        pairs = np.where(is_open, [-np.inf, np.inf], pairs)
    lower, upper = pairs.T
    if finite:
        _require(np.isfinite(pairs).all(axis=1), pairs, "be finite")
    _require((lower < np.inf) & (upper > -np.inf), pairs, "hold a finite number")
    _require(lower <= upper, pairs, "have lower <= upper")
    return pairs


def as_box(bounds: Any, dimension: int | None = None) -> Any:
    """The same as finite rows in JAX's precision, for the parts whose bounds may be traced."""
    if is_traced(bounds):
        box = jnp.atleast_2d(as_floats("bounds", bounds))
        _check_pairs(box, box.shape)
    else:
        box = as_floats("bounds", as_bounds(bounds))
        check_finite("bounds", box)
    check_shape("bounds", box, (dimension or len(box), 2), "a pair for each coordinate")
    return box


def _check_pairs(pairs: Any, given: tuple[int, ...]) -> None:
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"{_EXPECTED}, got an array of shape {given}")


def _require(holds: np.ndarray, pairs: np.ndarray, expected: str) -> None:
    if not holds.all():
        index = int(np.argmin(holds))
        lower, upper = pairs[index]
        raise ValueError(
            f"bounds must {expected}, got ({lower:g}, {upper:g}) for coordinate {index}"
        )
