"""Each point's sample quantiles along the ladder, on the scale that the model takes."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquant import estimators
from jaxquant._pytree import Leaf, PyTree
from jaxquant.task.goal import Goal

WARPS = ("log",)


class Estimates(PyTree):
    """The quantiles of the warped outputs, turned so that lower is better, and their covariance."""

    losses: Float[Array, "*n m"]
    noise: Float[Array, "*n m m"]
    unwarpable: Bool[Array, "*n"]  # whether a quantile is finite, but has no logarithm

    @property
    def variances(self) -> Float[Array, "n m"]:
        """An infinite estimate is never accurate."""
        variances = jnp.diagonal(self.noise, axis1=1, axis2=2)
        return jnp.where(jnp.isfinite(self.losses), variances, jnp.inf)

    def lowest(self, among: Bool[Array, " n"]) -> Int[Array, ""]:
        """The row with the lowest loss at the objective level."""
        return jnp.argmin(jnp.where(among, self.losses[:, -1], jnp.inf)).astype(jnp.int32)


def estimate(
    outputs: Float[Array, "size 1"],
    where: Bool[Array, " size"],
    goal: Goal,
    levels: Float[Leaf, " m"],
    sections: int,
    warp: str | None,
) -> Estimates:
    """One point's estimates, by sectioning (Wang, Ng and Haskell, 2019, eq. 4).

    Quantiles commute with the logarithm, so a run that is not positive only has to rank lowest.
    """
    values = goal.sign * goal.losses(outputs)
    warped = values if warp is None else jnp.log(jnp.maximum(values, 0))
    quantiles, noise = estimators.sectioning(warped, levels, sections, where)
    lost = jnp.any(where & jnp.isfinite(values) & jnp.isneginf(warped))
    return Estimates(goal.sign * quantiles, noise, lost & jnp.isneginf(quantiles).any())


def unwarped(loss: Array, variance: Array, warp: str | None, sign: int) -> tuple[Array, Array]:
    """A loss in the user's units, and its variance there by the delta method."""
    if warp is None:
        return loss, variance
    output = jnp.exp(sign * loss)
    return jnp.where(jnp.isinf(loss), loss, sign * output), output * variance * output
