"""The types of public signatures: what a user may pass, before it is checked and converted."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import jax
import numpy as np


@runtime_checkable
class HasArray(Protocol):
    """Whatever NumPy can convert, such as a pandas or polars column."""

    def __array__(self) -> np.ndarray: ...


@runtime_checkable
class HasLimits(Protocol):
    """Lower and upper bounds, as in `scipy.optimize.Bounds`."""

    lb: Any
    ub: Any


Scalar: TypeAlias = float | np.number | np.ndarray | jax.Array
"""One number, which may be an array without axes."""

Count: TypeAlias = int | float | np.number
"""A whole number, which may be written as a float such as 1e6."""

KeyLike: TypeAlias = int | np.integer | np.ndarray | jax.Array
"""A seed of up to 64 bits, or a JAX random key, typed or raw."""

ArrayLike: TypeAlias = jax.Array | np.ndarray | HasArray | Sequence[Any] | float
"""An array, nested lists, a column or table of a data frame, or one number."""

BoundsLike: TypeAlias = ArrayLike | HasLimits
"""A (lower, upper) pair for each coordinate, one bare pair, or `scipy.optimize.Bounds`."""

JaxSimulator: TypeAlias = Callable[[jax.Array, jax.Array], ArrayLike]
"""`simulator(key, x)`, written in JAX, which returns the output of one run at the point x."""
