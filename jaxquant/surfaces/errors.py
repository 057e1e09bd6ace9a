"""How far a surface is from a known truth, over a box."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant._checks import (
    ArrayLike,
    BoundsLike,
    Count,
    as_box,
)
from jaxquant.surfaces._box import place, sobol_net
from jaxquant.surfaces.interface import Predictor

_MOST_CORNER_DIMENSIONS = 10


def integrated_squared_error(
    surface: Predictor,
    truth: Callable[[Array], ArrayLike],
    bounds: BoundsLike,
    *,
    points: Count = 1024,
) -> Float[Array, " m"]:
    """Return the integral over the box of (predicted mean - truth)², for each output.

    The integral is taken on a Sobol' net, which in one dimension is the midpoint rule. Fixed
    coordinates add no factor to the volume.

    Args:
        surface: Anything with `predict`.
        truth: A JAX function of one point, which gives one value an output.
        bounds: The box.
        points: The least number of points in the net.

    Examples:
        >>> from jaxquant.surfaces import fit_least_squares
        >>> zero = fit_least_squares([[0], [3]], [0, 0], basis=0)
        >>> print(f"{integrated_squared_error(zero, lambda x: x[0], [(0, 3)])[0]:.3f}")
        9.000
    """
    box = as_box(bounds)
    widths = box[:, 1] - box[:, 0]
    errors = _errors(surface, truth, box, sobol_net(len(box), points))
    return jnp.mean(errors**2, axis=0) * jnp.prod(widths, where=widths > 0)


def worst_case_error(
    surface: Predictor,
    truth: Callable[[Array], ArrayLike],
    bounds: BoundsLike,
    *,
    points: Count = 1024,
) -> Float[Array, " m"]:
    """Return the largest |predicted mean - truth| in the box, for each output.

    It is sought on the points of `integrated_squared_error` and, in up to ten dimensions, at the
    corners, so it approaches the supremum from below.
    """
    box = as_box(bounds)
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
