"""Random search, with the split of the budget that is best in the limit."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquant._checks import (
    BoundsLike,
    Count,
    JaxSimulator,
    KeyLike,
    Scalar,
    as_box,
    as_key,
    as_length,
    as_scalar_function,
    as_size,
    as_traced_level,
    needs_key,
)
from jaxquant._pytree import static
from jaxquant._tracing import Snapshot, bounded_jit
from jaxquant.estimators import quantile
from jaxquant.surfaces._box import place
from jaxquant.surfaces.sampled import Minimum, checked, simulate

_RUNS_AT_ONCE = 2**16


class SearchMinimum(Minimum):
    """The best of a set of random points: `x`, with the estimate `fun`.

    Attributes:
        design: All the points, `[n, d]`.
        estimates: The estimate at each, `[n]`.
        reps: The runs at each.
        nfev: The runs in all.
    """

    design: Float[Array, "n d"]
    estimates: Float[Array, " n"]
    reps: int = static()
    nfev: int = static()


@needs_key
def random_search(
    simulator: JaxSimulator,
    bounds: BoundsLike,
    *,
    budget: Count,
    key: KeyLike,
    level: Scalar | None = None,
    ratio: float = 1.0,
    crn: bool = False,
) -> SearchMinimum:
    """Return the uniform random point with the lowest sample mean or quantile.

    A budget c buys m = ratio c^(d/(d+4)) points, of c / m runs each. At a smooth interior
    minimum, the error of `fun` then falls as c^(-2/(d+4)) (Glynn, 2012).

    Args:
        simulator: `simulator(key, x)`, a JAX function that returns one run's output.
        bounds: The box.
        budget: The most runs.
        key: A seed or a JAX random key.
        level: The quantile's level; None gives the mean.
        ratio: Scales the number of points. Lower it for more noise, or a level far in the tail.
        crn: Whether all points share their random numbers.

    Returns:
        The best point, and all the points with their estimates.

    Examples:
        >>> loss = lambda key, x: x[0] ** 2 + 0.1 * jax.random.normal(key)
        >>> found = random_search(loss, [(-1, 1)], budget=100_000, key=0)
        >>> found.design.shape, found.reps
        ((10, 1), 10000)
    """
    box, budget = as_box(bounds), as_length("budget", budget)
    if not as_size("ratio", ratio):
        raise ValueError("ratio must be positive, got 0")
    points = min(max(round(float(ratio) * budget ** (len(box) / (len(box) + 4))), 1), budget)
    key, level = as_key(key), as_traced_level(level)
    traced = as_scalar_function("simulator(key, x)", simulator, key[None], box.T)
    found = _search(traced, box, key, level, points=points, reps=budget // points, crn=bool(crn))
    return checked(found)


@bounded_jit
def _search(
    simulator: Snapshot,
    box: Array,
    key: Array,
    level: Array | None,
    *,
    points: int,
    reps: int,
    crn: bool,
) -> SearchMinimum:
    design_key, runs_key = jax.random.split(key)
    design = place(box, jax.random.uniform(design_key, (points, len(box)), box.dtype))

    def estimate(index: Array) -> Array:
        keys = jax.random.split(runs_key if crn else jax.random.fold_in(runs_key, index), reps)
        runs = simulate(simulator, keys, design[index])
        return runs.mean() if level is None else quantile(runs, level)

    estimates = jax.lax.map(estimate, jnp.arange(points), batch_size=max(_RUNS_AT_ONCE // reps, 1))
    best = jnp.argmin(estimates)
    return SearchMinimum(design[best], estimates[best], design, estimates, reps, points * reps)
