"""A maintenance plan to optimize, in the shape of the case study of Browne et al.

Their simulator is not public. This model and all its numbers are our own.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxquant._checks import Count, as_count, as_length
from jaxquant._pytree import PyTree, static

DISCOUNT = 0.05  # a year, continuously compounded
STANDING_YEAR = 50.0
# One entry a component: its Weibull lifetime, its price, and its upkeep until year 45.
SHAPE = np.array([5.0, 6.0, 7.0, 8.0])
SCALE = np.array([80.0, 75.0, 70.0, 72.0])
PRICE = np.array([400.0, 300.0, 500.0, 350.0])
UPKEEP = np.array([18.0, 3.5, 6.0, 7.0])
AGEING = 0.25  # yearly growth of the discounted upkeep
OUTAGE = 60.0  # the cost of a failure; the spare part halves it once


class Maintenance(PyTree):
    """A net present value whose quantile is to be maximized; see `maintenance`.

    Attributes:
        simulator: `simulator(key, x)` is one run of the plan `x`.
        bounds: The range of each of the five years.
        level: The level of the quantile.
    """

    simulator: Partial
    bounds: Float[ArrayLike, "5 2"]
    level: float = static()

    def candidates(self, count: Count, seed: int) -> Float[np.ndarray, "n 5"]:
        """Draw `count` different plans at random from the 100,000."""
        count = as_count("count", as_length("count", count), most=10**5)
        numbers = np.random.default_rng(seed).choice(10**5, count, replace=False)
        return np.stack(np.unravel_index(numbers, (10,) * 5), 1) + np.asarray(self.bounds)[:, 0]


def maintenance() -> Maintenance:
    """Choose when to replace four components (years 41 to 50) and to get a spare (11 to 20).

    A component's upkeep grows with its age, at a random rate, until it is replaced: as planned,
    or earlier with an outage if its Weibull lifetime ends. The spare part halves the first outage
    after it arrives. Ordering it early costs a surcharge, and it grows dearer as its production
    winds down. The output is the discounted saving over a standing plan that meets the same
    lifetimes, replaces everything in year 50 and has no spare. No exact quantiles are known.

    Examples:
        >>> problem = maintenance()
        >>> problem.candidates(3, seed=0).shape
        (3, 5)
    """
    return Maintenance(Partial(_net_present_value), np.array([[41.0, 50]] * 4 + [[11, 20]]), 0.4)


def _net_present_value(key: Array, x: Any) -> Float[Array, ""]:
    years, arrival = jnp.asarray(x)[:4], jnp.asarray(x)[4]
    chance, condition = jax.random.uniform(key, (2, 4))
    lifetimes = SCALE * jnp.exp(jnp.log(-jnp.log1p(-chance)) / SHAPE)
    upkeep = UPKEEP * (0.95 + 0.1 * condition)

    def cost(planned: ArrayLike) -> Array:
        age = jnp.minimum(lifetimes, planned)
        replacement = (PRICE + OUTAGE * (lifetimes < planned)) * jnp.exp(-DISCOUNT * age)
        return jnp.sum(replacement + upkeep * jnp.exp(AGEING * (age - 45)))

    covered = jnp.where((arrival <= lifetimes) & (lifetimes < years), lifetimes, jnp.inf).min()
    spare = 12 * jnp.exp(-0.3 * (arrival - 11)) + 1.5 * jnp.exp(0.2 * (arrival - 11))
    return cost(STANDING_YEAR) - cost(years) + OUTAGE / 2 * jnp.exp(-DISCOUNT * covered) - spare
