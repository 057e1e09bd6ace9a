"""The initial design, and the test of whether its points have replications enough."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxquant.search._arrays import as_floats, as_mask


def latin_hypercube(key: PRNGKeyArray, points: int, dimension: int) -> Float[Array, "n d"]:
    """Draw points in the unit cube, one in each of `points` equal slices of every axis.

    >>> design = latin_hypercube(jax.random.key(0), 4, 2)
    >>> sorted(int(4 * u) for u in design[:, 0])
    [0, 1, 2, 3]
    """
    if points < 1 or dimension < 1:
        raise ValueError(f"points and dimension are {points} and {dimension}; expected at least 1")
    order, offset = jax.random.uniform(key, (2, points, dimension))
    return (jnp.argsort(order, axis=0).astype(offset.dtype) + offset) / points


def passes_cross_validation(
    estimates: Any, mean: Any, variance: Any, where: Any = None, *, threshold: Any = 3.0
) -> Bool[Array, ""]:
    """Tell whether every leave-one-out residual is within `threshold` standard deviations.

    The test is |estimate_i - mean_i| <= threshold * sqrt(variance_i), where `mean` and `variance`
    predict estimate i from the other points, its own noise included. Wang, Ng and Haskell (2019,
    section 4.1) raise r0 until the model of the first level passes.

    >>> bool(passes_cross_validation([1.0, 5.0], [0.0, 0.0], [1.0, 1.0]))
    False
    """
    estimates, mean, variance = as_floats(estimates, mean, variance)
    within = jnp.abs(estimates - mean) <= threshold * jnp.sqrt(variance)
    return jnp.all(within, where=as_mask(where, len(estimates)))
