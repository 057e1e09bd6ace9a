"""The trust region: the box around the current plan in which points are tried and a step may end."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto.local import tuning
from jaxquant.algorithms.auto.local.model import Model
from jaxquant.algorithms.auto.local.plans import Plan
from jaxquant.algorithms.auto.local.regression import Fit
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.auto.region import Region
from jaxquant.task.space import Space


class TrustRegion(PyTree):
    """A choice's `radius` is the chance that a point tries any of its values."""

    x: Float[Array, " d"]
    radius: Float[Array, " d"]  # in the unit cube
    heading: Float[Array, " d"]  # the last step, in radii

    @staticmethod
    def whole(space: Space) -> "TrustRegion":
        half = jnp.full(space.dimension, 0.5, jnp.result_type(space.bounds))
        return TrustRegion(space.box.decide(half), 2 * half, 0 * half)

    def region(self, space: Space) -> Region:
        """It always holds the next integers."""
        radius = jnp.maximum(self.radius, space.reach(self.x))
        centre, ends = space.to_unit(self.x), space.to_unit(jnp.asarray(space.bounds).T)
        return Region(centre, *(jnp.clip(centre + side * radius, *jnp.clip(ends, 0, 1)) for side in (-1, 1)))

    def scatter(self, space: Space, key: Key[Array, ""], pairs: int) -> Float[Array, "points d"]:
        """Uniform decisions in mirrored pairs, which make slopes independent of curvature."""
        region = self.region(space)
        places, lots = jax.random.uniform(key, (2, pairs, space.dimension), self.x.dtype)
        places = jnp.stack([places, 1 - places], axis=1).reshape(2 * pairs, -1)
        unit = region.place(2 * places - 1)
        if space.categorical is not None:
            other = jnp.repeat(lots < self.radius[None], 2, axis=0)
            unit = jnp.where(space.categorical[None], jnp.where(other, places, region.centre[None]), unit)
        return space.decide(space.project(unit))

    def moved(self, space: Space, model: Model, plan: Plan, first: Bool[Array, ""]) -> "TrustRegion":
        """Around the new plan. A side grows while the steps keep to one way, or while it can."""
        region, terms = model.region, model.terms
        radius = jnp.where(first, 0.5, jnp.maximum(self.radius, space.reach(self.x)))
        step = (space.to_unit(plan.x) - region.centre) / radius
        factor = jnp.clip(_resizing(terms, model, plan), tuning.SHRINK, tuning.GROW)
        factor = jnp.full_like(radius, tuning.SHRINK).at[terms.ordered].set(factor)
        travels = step * self.heading > 0.5
        radius = jnp.minimum(radius * jnp.where(travels, tuning.GROW, factor), 0.5)
        if space.categorical is not None:
            fewer = jnp.maximum(self.radius * tuning.SHRINK**0.5, tuning.OTHER_CHOICES)
            radius = jnp.where(space.categorical, fewer, radius)
        return TrustRegion(plan.x, jnp.maximum(radius, _SMALLEST), jnp.clip(step, -1, 1))


_SMALLEST = 1e-5  # a radius that float32 still resolves


def _resizing(terms: Terms, model: Model, plan: Plan) -> Float[Array, " ordered"]:
    """The factor on each side at which the models would bend and climb as much as they may."""
    count = len(terms.ordered)
    squares = slice(terms.first_order, terms.first_order + count)

    def bending(fit: Fit) -> Array:
        slope = jnp.linalg.norm(fit.coefficients[..., :count], axis=-1, keepdims=True)
        error = jnp.maximum(jnp.sqrt(fit.variances[..., squares]), tuning.RESOLUTION * slope)
        return jnp.nan_to_num(jnp.sqrt(abs(fit.coefficients[..., squares]) / error / tuning.CURVATURE))

    climbing = abs(model.limits.coefficients[:, :count]) / tuning.STEEPNESS
    reach = abs(model.limits.coefficients[:, :count]).max(axis=1, initial=0)
    near = plan.slack < tuning.NEAR + reach
    of_limits = jnp.max(jnp.maximum(bending(model.limits), climbing) * near[:, None], axis=0)
    return 1 / jnp.maximum(of_limits, bending(model.objective))
