"""What a model gives to have its fit judged."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquant._checks import Scalar, is_traced
from jaxquant._pytree import PyTree, static


class Residuals(PyTree):
    """Each design point's estimates against their prediction from all the other points.

    Attributes:
        predicted: The predictions, `[n, m]`.
        standardized: (estimate - prediction) / its standard deviation, noise included. If the
            model and the noise are right, these are standard normal.
        observed: Which entries exist. The others mean nothing.
        names: Empty if the columns are the model's outputs. Otherwise the names of inner parts of
            the model, each on a scale of its own.
    """

    predicted: Array | np.ndarray
    standardized: Array | np.ndarray
    observed: Array | np.ndarray
    names: tuple[str, ...] = static(default=())

    def rescaled(self, factor: Scalar, offset: Scalar = 0.0) -> "Residuals":
        """Return the residuals of `factor * output + offset`; named parts stay as they are."""
        if self.names:
            return self
        # NumPy keeps an offset in float64, whatever JAX's precision.
        xp: Any = jnp if is_traced(self, factor, offset) else np
        predicted, factor, offset = (xp.asarray(a, float) for a in (self.predicted, factor, offset))
        standardized = xp.sign(factor) * xp.asarray(self.standardized)
        return self.replace(predicted=factor * predicted + offset, standardized=standardized)
