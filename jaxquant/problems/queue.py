"""The M/M/1 queue in its steady state, with a price on the server's speed."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxquant._checks import (
    ArrayLike,
    BoundsLike,
    Scalar,
    as_bounds,
    as_level,
    as_size,
    check_shape,
)
from jaxquant.problems.problem import Problem

_CUSTOMERS = 20


class Queue(Problem):
    """A problem that also knows its mean; see `mm1`."""

    price: Array | float

    def mean(self, x: ArrayLike) -> Float[Array, "..."]:
        """Return the true mean at `x[..., 1]`."""
        rate = self._points(x)[..., 0]
        return 1 / (rate - 1) + self.price * rate


def mm1(bounds: BoundsLike = (1.25, 4), level: Scalar = 0.95, price: Scalar = 1.0) -> Queue:
    """Choose the service rate x of a queue whose customers arrive at rate 1.

    The loss is the 20th customer's time in the system, plus `price` · x. The first customer's wait
    is drawn from the steady state, and the others follow by Lindley's recursion,
    W' = max(0, W + service - gap). So the time in the system is exponential with rate x - 1: its
    mean is 1 / (x - 1), and its quantile -log(1 - level) / (x - 1). For a fixed key the loss is
    Lipschitz in x, and `jax.grad` of the simulator is unbiased for the slope of the mean.

    Args:
        bounds: The range of the rate, above 1.
        level: The quantile's level.
        price: The cost of a unit of rate.

    Examples:
        >>> queue = mm1()
        >>> print(f"{queue.mean([2.0]):.2f} {queue.quantile([2.0]):.2f} {queue.minimizer[0]:.2f}")
        3.00 5.00 2.73
    """
    box, level, price = as_bounds(bounds), as_level("level", level), as_size("price", price)
    check_shape("bounds", box, (1, 2), "one pair")
    if box[0, 0] <= 1:
        raise ValueError(f"bounds must be rates above 1, for a stable queue, got {box.tolist()}")
    best = 1 + math.sqrt(-math.log1p(-level) / price) if price > 0 else math.inf
    return Queue(
        simulator=Partial(_simulate, price),
        quantile_function=Partial(_quantile, price),
        bounds=box,
        minimizer=np.clip(best, *box.T),
        level=level,
        price=price,
    )


def _simulate(price: Array | float, key: Array, x: ArrayLike) -> Float[Array, ""]:
    rate = jnp.asarray(x)[0]
    work, gaps = jax.random.exponential(key, (2, _CUSTOMERS))
    # In the steady state P(W > t) = exp(-(rate - 1) t) / rate. The first customer has no gap
    # before it, so that draw is free to invert this law.
    first = jnp.maximum(0, (gaps[0] - jnp.log(rate)) / (rate - 1))

    def next_wait(wait: Array, change: Array) -> tuple[Array, None]:
        return jnp.maximum(0, wait + change), None

    wait, _ = jax.lax.scan(next_wait, first, work[:-1] / rate - gaps[1:])
    return wait + work[-1] / rate + price * rate


def _quantile(price: Array | float, x: Array, level: Array) -> Float[Array, ""]:
    return -jnp.log1p(-level) / (x[0] - 1) + price * x[0]
