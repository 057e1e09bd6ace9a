"""Random search, with the split of the budget that is best in the limit."""

from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquant._pytree import static
from jaxquant.estimators import quantile
from jaxquant.surfaces._arguments import as_bounds, as_count, as_key, as_level, as_pytree
from jaxquant.surfaces._box import place
from jaxquant.surfaces.sampled import Minimum, checked, simulate

_RUNS_AT_ONCE = 2**16


class SearchMinimum(Minimum):
    """The best of the points `design`, whose `estimates` each come from `reps` runs."""

    design: Float[Array, "n d"]
    estimates: Float[Array, " n"]
    reps: int = static()
    nfev: int = static()


def random_search(
    simulator: Any,
    bounds: Any,
    *,
    budget: Any,
    key: Any,
    level: Any = None,
    ratio: Any = 1.0,
    crn: bool = False,
) -> SearchMinimum:
    """Return the uniform random point with the lowest sample mean, or `level` quantile.

    A budget c buys m = ratio c^(d/(d+4)) points, of c / m runs each. At a smooth interior
    minimum, the error of `fun` then falls as c^(-2/(d+4)) (Glynn, 2012). A lower `ratio` suits
    more noise, or a level far in the tail. With `crn`, all points share their random numbers.

    >>> loss = lambda key, x: x[0] ** 2 + 0.1 * jax.random.normal(key)
    >>> found = random_search(loss, [(-1, 1)], budget=100_000, key=0)
    >>> found.design.shape, found.reps
    ((10, 1), 10000)
    """
    box, budget = as_bounds(bounds), as_count("budget", budget)
    if not isinstance(ratio, Real) or not 0 < float(ratio) < float("inf"):
        raise ValueError(f"ratio must be a positive number, static under jit, got {ratio!r}")
    points = min(max(round(float(ratio) * budget ** (len(box) / (len(box) + 4))), 1), budget)
    simulator, sizes = as_pytree("simulator", simulator), (points, budget // points)
    return checked(_search(simulator, box, as_key(key), as_level(level), *sizes, bool(crn)))


@partial(jax.jit, static_argnums=(4, 5, 6))
def _search(
    simulator: Any, box: Array, key: Array, level: Array | None, points: int, reps: int, crn: bool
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
