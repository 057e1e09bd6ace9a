"""The fit of the objective: a location, a scale and the weight of the tail, each a quadratic.

    measure(x) = location(x) + exp(scale(x)) * standard(tail(x))

All runs inform the location and the scale, and their standardized residuals are pooled. The tail
is the log odds of a residual beyond the pooled quantile. It counts only if the runs show that the
distribution changes its shape, as it does before a cliff. A limit's fit would not do here: it sees
how often a loss is exceeded and not by how much, so a cliff would look gentle to it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Float

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.local.least_squares import reweighted
from jaxquant.algorithms.auto.local.regression import (
    INFINITE,
    JITTER,
    SAMPLE,
    Design,
    Fit,
    Quadratic,
    dot,
    significance,
)
from jaxquant.algorithms.core.finite import finite_losses
from jaxquant.estimators.order import sort
from jaxquant.task.goal import Goal

_EDGES = np.linspace(-12, 12, 1025)  # of a histogram of residuals, on the scale of arcsinh
_KNOTS = np.linspace(-4, 4, 65)  # departures of the tail from the pooled one, in log odds


class Objective(Fit):
    """As a `Fit` it is the measure, with its three `parts` combined linearly at the plan."""

    parts: Quadratic
    standard: Float[Array, " knots"]
    residuals: Float[Array, " points"]  # of the location, in standard errors
    roughness: Float[Array, ""]  # the misfit of the location alone

    def measure(self, terms: Float[Array, "q terms"], doubt: float = 0) -> Float[Array, " q"]:
        """Each part is `doubt` standard errors higher; the tail, for fear of a cliff, twice so."""
        errors = jnp.sqrt(self.parts.variance(terms)).at[:, 2:].multiply(2)
        return _combined(self.parts.index(terms) + doubt * errors, self.standard)


def fit_objective(
    design: Design, goal: Goal, losses: Array, plan: Float[Array, "1 terms"]
) -> Objective:
    y, origin, unit = _standardized(design, losses)

    def residuals(fitted: Float[Array, "2 points"]) -> tuple[Array, Array, Array]:
        """The runs' standardized residuals, and each point's moments of them and scale."""
        typical = design.pooled(fitted[1])
        scale = jnp.exp(typical + jnp.clip(fitted[1] - typical, -2, 2)) + JITTER
        at_runs = design.of_runs(jnp.column_stack([fitted[0], 1 / scale]))
        u = (y - at_runs[:, 0]) * at_runs[:, 1]
        # Huber's weights keep a heavy tail out of the location, unless that is to be the mean.
        weight = 1 / jnp.maximum((goal.risk != "mean") * 2 * abs(u) / tuning.OUTLIER, 1)
        moments = weight, weight * u, (weight * u) ** 2, jnp.minimum(abs(u), tuning.OUTLIER)
        return u, design.means(jnp.column_stack(moments)).T, scale

    def location_and_scale(fitted: Array) -> tuple[Array, Array]:
        _, (weight, shift, _, size), scale = residuals(fitted)
        typical = design.pooled(size) + JITTER
        location = fitted[0] + scale * shift / (weight + 1e-12)
        log_scale = jnp.log(scale * typical) + size / typical - 1
        return jnp.stack([location, log_scale]), jnp.stack([weight / scale**2, 1 + 0 * scale])

    estimate, parts = reweighted(design, location_and_scale, jnp.array([1, tuning.TILT]))
    u, (_, shift, square, _), scale = residuals(estimate.fitted)
    pure = dot(design.weights, jnp.maximum(square - shift**2, 0))  # rounding can make it negative
    pure /= jnp.maximum(dot(design.nearness, design.runs - 1), 1) * jnp.maximum(design.runs, 1)
    departures = shift * lax.rsqrt(pure + (tuning.RESOLUTION / scale) ** 2)
    roughness = significance(design, dot(design.nearness, departures**2) / estimate.freedom[0])

    units, shifts = jnp.stack([unit, 1]), jnp.stack([origin, jnp.log(unit)])
    parts, standard = parts.scaled(units, shifts), jnp.zeros(len(_KNOTS))
    if goal.risk == "mean":
        luck = tuning.SIGNIFICANT * scale * jnp.sqrt(pure)
        own = origin + unit * (design.means(y[:, None])[:, 0] + luck)[design.watched]
    else:  # one point's runs say too little about a tail
        own = jnp.full(len(design.watched), jnp.finfo(y.dtype).max)
        standard, tail = _fit_tail(design, goal, u)
        parts = jax.tree.map(lambda *both: jnp.concatenate(both), parts, tail)
    value, slopes = jax.value_and_grad(_combined)(parts.index(plan)[0], standard)
    linear = jax.tree.map(lambda leaf: leaf.sum(axis=0), parts.scaled(slopes, 0))
    # A flaw of the location does no harm while the noise of the scale and the tail is far larger.
    misfit = roughness * parts.least_variance[0] / linear.least_variance
    return Objective(
        linear.coefficients,
        linear.variances,
        plan[0],
        linear.least_variance,
        value,
        own,
        misfit,
        parts,
        standard,
        departures,
        roughness,
    )


def _standardized(design: Design, losses: Array) -> tuple[Array, Array, Array]:
    """Finite losses of order one near the plan, with their origin and their unit."""
    stand_ins = finite_losses(losses[:, None], design.of_runs(design.nearness) > 0.01)[:, 0]
    losses = jnp.where(jnp.isfinite(losses), losses, stand_ins)
    origin = sort(losses[design.sample])[SAMPLE // 2]
    distances = sort(abs(losses[design.sample] - origin))
    unit = jnp.where(distances[SAMPLE // 2] > 0, distances[SAMPLE // 2], distances.mean())
    unit = jnp.where(unit > 0, unit, jnp.finfo(unit.dtype).eps * abs(origin) + 1e-15)
    return jnp.clip((losses - origin) / unit, -(INFINITE**2), INFINITE**2), origin, unit


def _combined(parts: Float[Array, "*q parts"], standard: Array) -> Float[Array, "*q"]:
    if parts.shape[-1] == 2:
        return parts[..., 0]
    return parts[..., 0] + jnp.exp(parts[..., 1]) * jnp.interp(parts[..., 2], _KNOTS, standard)


def _fit_tail(design: Design, goal: Goal, u: Float[Array, " runs"]) -> tuple[Array, Quadratic]:
    """The measure of the residuals at each knot, and the regression that places x among them."""
    chance, near = 1 - goal.loss_level, design.of_runs(design.nearness)
    bins = jnp.ceil((jnp.arcsinh(u) - _EDGES[0]) / (_EDGES[1] - _EDGES[0])).astype(jnp.int32)
    below = jnp.zeros(len(_EDGES)).at[jnp.clip(bins, 1, len(_EDGES) - 1)].add(near).cumsum()
    tails = jax.nn.sigmoid(logit(chance) - _KNOTS)
    # All of the chance that a point adds to the tail may lie beyond a cliff.
    tails = jnp.where(_KNOTS > 0, jnp.maximum(2 * chance - tails[::-1], tails / 10), tails)
    standard = jnp.sinh(jnp.interp((1 - tails) * below[-1], below, _EDGES))
    cut = standard[len(_KNOTS) // 2]
    beyond = jnp.maximum(u - cut, 0) if goal.risk == "cvar" else u > cut
    beyond = design.means(beyond[:, None])[:, 0]
    if goal.risk == "cvar":
        standard = cut + design.pooled(beyond) / chance**2 * jax.nn.sigmoid(_KNOTS + logit(chance))
    beyond *= chance / (design.pooled(beyond) + 1e-30)

    def logistic(fitted: Array) -> tuple[Array, Array]:
        fitted = jnp.clip(fitted, _KNOTS[0], _KNOTS[-1])
        chances = jax.nn.sigmoid(fitted + logit(chance))
        variances = chances * (1 - chances)
        return fitted + (beyond[None] - chances) / variances, variances

    return standard, reweighted(design, logistic, jnp.array([tuning.TILT]))[1]
