"""The trust region: the box in which points are tried, and within which a step ends."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.local.model import Model
from jaxquant.algorithms.auto.local.plans import Plan
from jaxquant.algorithms.auto.local.regression import Fit
from jaxquant.algorithms.auto.region import Region
from jaxquant.task.space import Space

_SMALLEST = 1e-5  # a radius that float32 still resolves


class TrustRegion(PyTree):
    """A box of the unit cube, and the current plan `x`.

    Attributes:
        centre: The plan before its integers were rounded, so that steps need not be whole.
        radius: For a choice, the chance that a point draws its value anew.
        pushed: The side, -1 or 1, at which the last step ended, or 0.
    """

    x: Float[Array, " d"]
    centre: Float[Array, " d"]
    radius: Float[Array, " d"]
    pushed: Float[Array, " d"]

    @staticmethod
    def whole(space: Space) -> "TrustRegion":
        half = jnp.full(space.dimension, 0.5, jnp.result_type(space.bounds))
        return TrustRegion(space.box.decide(half), half, half, 0 * half)

    def region(self, space: Space) -> Region:
        """It always holds the next integers."""
        radius = jnp.maximum(self.radius, space.reach(self.x))
        sides = (jnp.clip(self.centre + side * radius, *_ends(space)) for side in (-1, 1))
        return Region(self.centre, *sides)

    def stride(self, space: Space, nears_bounds: bool = False) -> Region:
        """The inner part, in which a step may end: the fits are poor at the sides.

        A bound cuts the region short, so this part keeps clear of it unless it `nears_bounds`.
        """
        region, reach = self.region(space), space.reach(self.x)
        lower, upper = region.place(tuning.STRIDE * jnp.array([[-1], [1]], self.x.dtype))
        if nears_bounds:
            lower = jnp.minimum(lower, self.centre + tuning.STRIDE * (region.lower - self.centre))
            upper = jnp.maximum(upper, self.centre + tuning.STRIDE * (region.upper - self.centre))
        lower = jnp.where(reach > 0, jnp.clip(self.centre - reach, region.lower, lower), lower)
        upper = jnp.where(reach > 0, jnp.clip(self.centre + reach, upper, region.upper), upper)
        return Region(self.centre, lower, upper)

    def for_rung(self, space: Space, failures: Array, to_bounds: Array) -> Region:
        """The stride, with room for a safer try after `failures`.

        An output may explode at a bound, where no point has been. So a rung goes there only if
        the steps have pressed on it, and never the first.
        """
        stride, ends, sides = self.stride(space), _ends(space), jnp.array([[-1], [1]], self.x.dtype)
        outer = jnp.clip(self.region(space).place((1 + failures) * sides), ends[:1], ends[1:])
        at_bound = (outer == ends) & (space.reach(self.x) == 0)[None]
        wider = jnp.where(at_bound, to_bounds & (self.pushed[None] == sides), failures > 0)
        return Region(
            self.centre, *jnp.where(wider, outer, jnp.stack([stride.lower, stride.upper]))
        )

    def scatter(self, space: Space, key: Key[Array, ""], pairs: int) -> Float[Array, "points d"]:
        """Uniform decisions in mirrored pairs, which make slopes independent of curvature."""
        places, lots = jax.random.uniform(key, (2, pairs, space.dimension), self.x.dtype)
        places = jnp.stack([places, 1 - places], axis=1).reshape(2 * pairs, -1)
        unit = self.region(space).place(2 * places - 1)
        if space.categorical is not None:
            anew = jnp.repeat(lots < self.radius[None], 2, axis=0)
            choices = jnp.where(anew, places, self.centre[None])
            unit = jnp.where(space.categorical[None], choices, unit)
        return space.decide(space.project(unit))

    def moved(self, space: Space, model: Model, plan: Plan, steps: Array) -> "TrustRegion":
        """Around the new plan, with each side as wide as the fits can follow.

        Two steps in a row that end at one side have further to go, so the region grows that way.
        At a bound they have not, so if the limits are still out of reach it closes in.
        """
        region, ends, ordered = model.region, _ends(space), model.terms.ordered
        radius = jnp.maximum(self.radius, space.reach(self.x))
        widest = jnp.maximum(tuning.NARROWING ** (steps + 1) / 2, tuning.WIDEST)
        factor = 1 / _excess_width(model, plan, radius[ordered] / widest)
        factor = jnp.ones_like(radius).at[ordered].set(jnp.clip(factor, tuning.SHRINK, tuning.GROW))

        local = region.local(plan.relaxed[None])[0]
        pushed = jnp.sign(local) * (abs(local) > 0.95 * tuning.STRIDE)
        at_bound = jnp.where(local < 0, region.lower <= ends[0], region.upper >= ends[1])
        closing_in = jnp.where((plan.violation > 0) & _moves_a_limit(model), tuning.SHRINK, factor)
        again = jnp.where(at_bound, closing_in, tuning.GROW)
        factor = jnp.where(pushed * self.pushed > 0, again, factor)
        radius = jnp.clip(radius * factor, _SMALLEST, 0.5)
        if space.categorical is not None:
            radius = jnp.where(space.categorical, 2 * widest, radius)
        return TrustRegion(plan.x, plan.relaxed, radius, pushed)


def is_on_bound(space: Space, x: Float[Array, " d"]) -> Bool[Array, " d"]:
    """For real coordinates."""
    gaps = abs(space.to_unit(x[None]) - _ends(space))
    return (gaps.min(axis=0) < _SMALLEST) & (space.reach(x) == 0)


def _ends(space: Space) -> Float[Array, "2 d"]:
    return jnp.clip(space.to_unit(jnp.asarray(space.bounds).T), 0, 1)


def _moves_a_limit(model: Model) -> Bool[Array, " d"]:
    terms, limits = model.terms, model.limits
    scores = terms.slopes(limits.coefficients * jax.lax.rsqrt(limits.variances))
    moves = jnp.any(abs(scores) > tuning.SIGNIFICANT, axis=0)
    return jnp.zeros(len(terms.values), bool).at[terms.ordered].set(moves)


def _excess_width(model: Model, plan: Plan, beyond_widest: Array) -> Float[Array, " ordered"]:
    """The factor by which each side is too wide for the objective or a limit that is near."""
    terms, region = model.terms, model.region
    slopes, squares = (of(model.limits.coefficients) for of in (terms.slopes, terms.squares))
    centre = region.local(region.centre[None])[:, terms.ordered]
    rise = jnp.sum(squares * (1 / 3 - centre**2) - slopes * centre, axis=1)
    spread = jnp.sqrt(rise**2 + jnp.sum(slopes**2, axis=1) / 3)

    def shares(effects: Array) -> Array:
        return jnp.nan_to_num(abs(effects) / abs(effects).max(initial=0)) ** 0.5

    def excess(fit: Fit, spread: Array, curvature: float) -> Array:
        """The whole fit's misfit and spread are laid on the sides that bend and move it."""
        slopes, squares = terms.slopes(fit.coefficients), terms.squares(fit.coefficients)
        errors = jnp.sqrt(terms.squares(fit.variances))
        errors = jnp.maximum(errors, tuning.RESOLUTION * jnp.linalg.norm(slopes))
        bending = jnp.sqrt(abs(squares) / errors / curvature)
        effects, misfit = abs(slopes) + abs(squares), jnp.maximum(fit.misfit / tuning.MISFIT, 0)
        climbing = spread / tuning.SPREAD * shares(effects)
        bending = jnp.maximum(bending, misfit**0.25 * shares(squares))
        seen = jnp.minimum(effects * jax.lax.rsqrt(terms.slopes(fit.variances)) / tuning.SEEN, 1)
        return jnp.nan_to_num(jnp.maximum(bending, seen * jnp.maximum(climbing, beyond_widest)))

    near = plan.slack < 1 + abs(slopes).max(axis=1, initial=0)
    of_limits = jnp.max(
        jax.vmap(excess, (0, 0, None))(model.limits, spread, tuning.CURVATURE[1]) * near[:, None],
        axis=0,
        initial=0,
    )
    return jnp.maximum(of_limits, excess(model.objective, jnp.zeros(()), tuning.CURVATURE[0]))
