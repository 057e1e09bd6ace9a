"""The fit of a mean objective, which is exact for a known cost that is quadratic."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxquant.algorithms.auto.local.regression import (
    INFINITE,
    JITTER,
    STEPS,
    Design,
    Fit,
    dot,
    learnt_prior,
    newton_step,
    significance,
)
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.core.finite import finite_losses

_HARMLESS = 0.05  # of the variation, which may stay unexplained however precise the runs


def fit_mean(terms: Terms, design: Design, losses: Float[Array, " runs"]) -> Fit:
    near = design.nearness.at[design.owner].get(mode="fill", fill_value=0)
    counts = near > 0.01
    losses = jnp.where(jnp.isfinite(losses), losses, finite_losses(losses[:, None], counts)[:, 0])
    origin = losses[design.sample[0]]
    means = jnp.zeros_like(design.runs).at[design.owner].add(losses - origin, mode="drop")
    means /= jnp.maximum(design.runs, 1)
    weights = design.nearness * design.runs
    middle, offset = (dot(weights, each) / weights.sum() for each in (design.terms, means))
    scale = jnp.sum(weights * abs(means - offset)) / weights.sum()
    unit = jnp.where(scale > 0, scale, 1)
    y, centred = (means - offset) / unit, design.terms - middle[None]
    y = jnp.clip(y, -INFINITE, INFINITE)
    information, moment = dot(centred.T * weights[None], centred), dot(weights * y, centred)

    def refine(turn: int, fit: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, prior, noise = fit
        coefficients, variances = newton_step(information / noise, moment / noise, 1 / prior)
        freedom = design.nearness.sum() - jnp.sum(1 - variances / prior)
        squares = jnp.sum(weights * (y - dot(centred, coefficients)) ** 2)
        noise = (squares + noise) / jnp.maximum(freedom, 1) + JITTER
        return coefficients, learnt_prior(coefficients, variances, prior, terms.groups), noise

    start = jnp.zeros_like(middle), jnp.ones_like(middle), jnp.ones_like(scale)
    coefficients, prior, noise = lax.fori_loop(0, STEPS, refine, start)
    residuals = y - dot(centred, coefficients)
    apart = (losses - origin - means.at[design.owner].get(mode="fill", fill_value=0)) / unit
    pure = jnp.sum(near * jnp.clip(apart, -INFINITE, INFINITE) ** 2, where=near > 0)
    pure /= jnp.maximum(weights.sum() - design.nearness.sum(), 1)
    pure += _HARMLESS**2 * jnp.maximum(design.runs, 1)
    ratio = dot(design.nearness, residuals**2 * design.runs / pure) / design.nearness.sum()
    return Fit(
        coefficients=scale * coefficients,
        variances=scale**2 / (jnp.diagonal(information) / noise + 1 / prior),
        middle=middle,
        least_variance=scale**2 * noise / weights.sum(),
        own=scale * y[design.watched],
        residuals=residuals * jnp.sqrt(design.runs / noise),
        misfit=significance(design, ratio),
        offset=origin + offset,
        link=None,
    )
