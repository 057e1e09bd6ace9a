"""How far a surface is from a known truth, over a box."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant.surfaces._arguments import as_bounds
from jaxquant.surfaces._box import place, sobol_net

_MOST_CORNER_DIMENSIONS = 10


def integrated_squared_error(
    surface: Any, truth: Any, bounds: Any, *, points: Any = 1024
) -> Float[Array, " m"]:
    """Return the integral over the box of (predicted mean - truth)², for each output.

    `surface` is anything with `predict`, and `truth(x[d])` is a JAX function that gives one value
    an output. The integral is taken on a Sobol' net of at least `points` points, which in one
    dimension is the midpoint rule. Fixed coordinates add no factor to the volume.

    >>> from jaxquant.surfaces import fit_least_squares
    >>> zero = fit_least_squares([[0], [3]], [0, 0], basis=0)
    >>> print(f"{integrated_squared_error(zero, lambda x: x[0], [(0, 3)])[0]:.3f}")
    9.000
    """
    box = as_bounds(bounds)
    widths = box[:, 1] - box[:, 0]
    errors = _errors(surface, truth, box, sobol_net(len(box), points))
    return jnp.mean(errors**2, axis=0) * jnp.prod(widths, where=widths > 0)


def worst_case_error(
    surface: Any, truth: Any, bounds: Any, *, points: Any = 1024
) -> Float[Array, " m"]:
    """Return the largest |predicted mean - truth| in the box, for each output.

    It is sought on the points of `integrated_squared_error` and, in up to ten dimensions, at the
    corners, so it approaches the supremum from below.
    """
    box = as_bounds(bounds)
    unit = sobol_net(len(box), points)
    if len(box) <= _MOST_CORNER_DIMENSIONS:
        unit = np.vstack([unit, list(itertools.product((0, 1), repeat=len(box)))])
    return jnp.abs(_errors(surface, truth, box, unit)).max(axis=0)


def _errors(surface: Any, truth: Any, box: Array, unit: np.ndarray) -> Float[Array, "q m"]:
    x = place(box, jnp.asarray(unit, box.dtype))
    mean = surface.predict(x)[0]
    exact = jax.vmap(lambda point: jnp.asarray(truth(point)).ravel())(x)
    if exact.shape != mean.shape:
        raise ValueError(
            f"truth must give {mean.shape[1]} values a point, one an output, got {exact.shape[1]}"
        )
    return mean - exact
