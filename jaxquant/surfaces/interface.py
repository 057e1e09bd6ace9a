"""What all surfaces and kriging models have in common.

Shapes in this folder: n design points, d coordinates, m outputs, q query points, r replications.
"""

from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from jaxtyping import Array, Float

Prediction: TypeAlias = tuple[Float[Array, "q m"], Float[Array, "q m"]]


@runtime_checkable
class Predictor(Protocol):
    """Any model of this library, or one of your own."""

    def predict(self, x: Array | np.ndarray, /) -> tuple[Array | np.ndarray, Array | np.ndarray]:
        """Return the mean and the variance at the points `x[q, d]`, each of shape `[q, m]`."""
        ...
