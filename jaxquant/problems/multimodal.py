"""L1 to L3 of Wang, Ng and Haskell (2019, section 6.2): rugged functions with lognormal noise.

Each loss is F(x) + Lognormal(0, σ(x)²), with σ(x) = 1.6 + 0.01 |x - c|², at level 0.99. The noise
is calmest away from F's minimizer, so the best decision moves as the level rises.
"""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxquant._checks import BoundsLike, Count, as_bounds, as_length, check_shape
from jaxquant.problems._normal import Loss, normal_problem
from jaxquant.problems.problem import Problem


def ackley(dimension: Count = 5, bounds: BoundsLike = (-10, 10)) -> Problem:
    """Return L1 of Wang, Ng and Haskell (2019): Ackley's function with lognormal noise.

    The loss is F(x) + Lognormal(0, σ²) with σ = 1.6 + 0.01 |x - c|², and the level is 0.99. F is
    lowest at 0, and the noise is calmest at c = 1.

    Args:
        dimension: The number of coordinates.
        bounds: One pair for all coordinates, or a pair for each. The centre of the default box is
            nearly optimal: shift the box to judge a method that starts there.

    Examples:
        >>> print(f"{ackley().minimum:.2f}")
        44.93
    """
    return _problem(_ackley, dimension, bounds)


def rastrigin(dimension: Count = 5, bounds: BoundsLike = (-10, 10)) -> Problem:
    """Return L2: as `ackley`, with Rastrigin's function, lowest at 0, and c = 1.

    Any permutation of the minimizer that lies in the box is as good.
    """
    return _problem(_rastrigin, dimension, bounds)


def levy(dimension: Count = 5, bounds: BoundsLike = (-10, 10)) -> Problem:
    """Return L3: as `ackley`, with Levy's function, lowest at 1, and c = 0."""
    return _problem(_levy, dimension, bounds)


def _problem(loss: Loss, dimension: Any, bounds: Any) -> Problem:
    dimension, box = as_length("dimension", dimension), as_bounds(bounds)
    box = box.repeat(dimension, axis=0) if len(box) == 1 else box
    check_shape("bounds", box, (dimension, 2), "or be one pair for all coordinates")
    # Ripples repeat within four units and all else grows with the distance from [0, 1].
    nearest = np.clip(0.5, *box.T)
    region = np.clip(np.add.outer(nearest, [-4.5, 4.5]), box[:, :1], box[:, 1:])
    return normal_problem(loss, box, level=0.99, region=region, starts=(0.0, 1.0))


def _ackley(x: Any, z: ArrayLike) -> ArrayLike:
    xp = x.__array_namespace__()
    funnel = 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(x**2, axis=-1)))
    ripples = xp.exp(xp.mean(xp.cos(2 * xp.pi * x), axis=-1))
    return 20 + xp.e - funnel - ripples + _noise(x - 1, z)


def _rastrigin(x: Any, z: ArrayLike) -> ArrayLike:
    xp = x.__array_namespace__()
    return xp.sum(10 + x**2 - 10 * xp.cos(2 * xp.pi * x), axis=-1) + _noise(x - 1, z)


def _levy(x: Any, z: ArrayLike) -> ArrayLike:
    xp, w = x.__array_namespace__(), 1 + (x - 1) / 4
    first, body, last = w[..., 0], w[..., :-1], w[..., -1]
    return (
        xp.sin(xp.pi * first) ** 2
        + xp.sum((body - 1) ** 2 * (1 + 10 * xp.sin(xp.pi * body + 1) ** 2), axis=-1)
        + (last - 1) ** 2 * (1 + xp.sin(2 * xp.pi * last) ** 2)
        + _noise(x, z)
    )


def _noise(offset: Any, z: ArrayLike) -> ArrayLike:
    xp = offset.__array_namespace__()
    return xp.exp((1.6 + 0.01 * xp.sum(offset**2, axis=-1)) * z)
