"""The initial design, and the test of whether its points have replications enough."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquant._checks import (
    ArrayLike,
    Count,
    KeyLike,
    Scalar,
    as_key,
    as_length,
    as_mask,
    as_operands,
)


def latin_hypercube(key: KeyLike, points: Count, dimension: Count) -> Float[Array, "n d"]:
    """Draw points in the unit cube, one in each of `points` equal slices of every axis.

    Examples:
        >>> design = latin_hypercube(jax.random.key(0), 4, 2)
        >>> sorted(int(4 * u) for u in design[:, 0])
        [0, 1, 2, 3]
    """
    points, dimension = as_length("points", points), as_length("dimension", dimension)
    order, offset = jax.random.uniform(as_key(key), (2, points, dimension))
    return (jnp.argsort(order, axis=0).astype(offset.dtype) + offset) / points


def passes_cross_validation(
    estimates: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    where: ArrayLike | None = None,
    *,
    threshold: Scalar = 3.0,
) -> Bool[Array, ""]:
    """Tell whether every leave-one-out residual is within `threshold` standard deviations.

    The test is |estimate_i - mean_i| <= threshold * sqrt(variance_i), where `mean` and `variance`
    predict estimate i from the other points, its own noise included. Wang, Ng and Haskell (2019,
    section 4.1) raise r0 until the model of the first level passes.

    Examples:
        >>> bool(passes_cross_validation([1.0, 5.0], [0.0, 0.0], [1.0, 1.0]))
        False
    """
    estimates, mean, variance = as_operands(estimates, mean, variance)
    within = jnp.abs(estimates - mean) <= threshold * jnp.sqrt(variance)
    return jnp.all(within, where=as_mask("where", where, (len(estimates),), "one entry a point"))
