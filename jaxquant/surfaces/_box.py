"""Points spread over a box."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant._checks import (
    as_length,
)


def sobol_net(dimension: int, points: Any) -> Float[np.ndarray, "q d"]:
    """Return at least `points` points of the unit cube; in one dimension, the cells' midpoints."""
    from scipy.stats import qmc  # slow to import

    power = (as_length("points", points) - 1).bit_length()
    return qmc.Sobol(dimension, scramble=False).random_base2(power) + 0.5 ** (power + 1)


def place(box: Float[Array | np.ndarray, "d 2"], unit: Float[Array, "q d"]) -> Float[Array, "q d"]:
    """Map points of the unit cube into the box."""
    lower, upper = jnp.asarray(box).T[:, None]
    return (lower + unit * (upper - lower)).clip(lower, upper)
