"""Huge finite losses, with which simulators mark decisions that are out of the question."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxquant.algorithms.auto.smoother import Probes
from jaxquant.estimators.order import sort

_JUMP = 20.0  # times the range of all lower estimates
_FEWEST_BELOW = 0.125  # a share of the points


def as_infinite(probes: Probes, used: Bool[Array, " points"]) -> Probes:
    """Count the points beyond a wide jump in the estimates as infinitely bad.

    No warp could fit such a jump and still resolve the points below it. Single runs beyond the
    jump are drawn in, which changes no quantile below it.
    """
    ordered = sort(jnp.where(used & jnp.isfinite(probes.rough), probes.rough, jnp.inf))
    count = jnp.sum(ordered < jnp.inf)
    below, jump = ordered[:-1] - ordered[0], jnp.diff(ordered)
    wide = (below > 0) & (jump > _JUMP * below) & (jump < jnp.inf)
    # A few lucky points, or a search that has closed in on a minimum, also leave a jump.
    wide &= jnp.arange(len(jump)) >= _FEWEST_BELOW * count
    wide &= _JUMP * jump > ordered[count - 1] - ordered[1:]
    cutoff = jnp.min(ordered[:-1] + below, where=wide, initial=jnp.inf)
    beyond = (probes.rough > cutoff)[:, None, None]
    return probes.replace(values=jnp.where(beyond, jnp.inf, jnp.minimum(probes.values, cutoff)))
