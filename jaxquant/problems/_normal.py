"""Problems whose loss, `loss(x, z)`, increases with one standard normal variable z.

The quantile is then the loss at z's quantile. Each loss takes its functions from the namespace of
`x`, so one formula serves JAX's simulator and NumPy's search for the optimum, which is in float64
whatever JAX's precision and compiles nothing.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxquant.problems.problem import Problem

Loss = Callable[..., ArrayLike]
Point = Float[np.ndarray, " d"]


def normal_problem(
    loss: Loss,
    bounds: Float[np.ndarray, "d 2"],
    level: float,
    region: Float[np.ndarray, "d 2"] | None = None,
    starts: Iterable[float] = (0.0,),
) -> Problem:
    """Build the problem. Its optimum lies in `region`, which is by default the whole box."""
    region = bounds if region is None else region

    def quantile(x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(loss(x, scipy.special.ndtri(level)))

    optima = [_descend(quantile, np.clip(start, *region.T), region) for start in starts]
    return Problem(
        simulator=Partial(_simulate, Partial(loss)),
        quantile_function=Partial(_quantile, Partial(loss)),
        bounds=bounds,
        minimizer=optima[np.argmin(quantile(np.stack(optima)))],
        level=level,
    )


def _simulate(loss: Loss, key: Array, x: ArrayLike) -> ArrayLike:
    return loss(jnp.asarray(x), jax.random.normal(key))


def _quantile(loss: Loss, x: Array, level: Array) -> ArrayLike:
    return loss(x, ndtri(level))


def _descend(function: Callable, x: Point, region: Float[np.ndarray, "d 2"]) -> Point:
    """Minimize globally along one coordinate after another, until a sweep gains nothing."""
    while True:
        before = function(x)
        for axis, (lower, upper) in enumerate(region):
            x = _best_on_line(function, x, axis, lower, upper)
        if not function(x) < before - 1e-11:
            return x


def _best_on_line(function: Callable, x: Point, axis: int, lower: float, upper: float) -> Point:
    def place(values: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(x)) == axis, values[..., None], x)

    # Every cell is refined, because two basins can be closer in depth than a grid can tell.
    cells, width = np.linspace(lower, upper, 33, retstep=True)
    for zoom in range(24):
        trials = np.clip(cells[:, None] + width / 2**zoom * np.linspace(-1, 1, 5), lower, upper)
        cells = trials[np.arange(len(cells)), function(place(trials)).argmin(axis=1)]
    candidates = place(np.append(x[axis], cells))
    return candidates[function(candidates).argmin()]
