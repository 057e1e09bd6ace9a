"""Iteratively reweighted least squares on the points of a design, with learnt priors and noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxquant.algorithms.auto.local.regression import (
    JITTER,
    STEPS,
    Design,
    Quadratic,
    dot,
    learnt_prior,
    newton_step,
)


class Estimate(NamedTuple):
    fitted: Float[Array, "*parts points"]
    prior: Float[Array, "*parts terms"]
    noise: Float[Array, "*parts"]  # the variance of a target with a weight of 1
    own_noise: Float[Array, "*parts"]  # what is left of it between points that share their numbers
    freedom: Float[Array, "*parts"]  # the points, less what the fit takes


def reweighted(
    design: Design, working: Callable[[Array], tuple[Array, Array]], priors: Float[Array, " parts"]
) -> tuple[Estimate, Quadratic]:
    """`working` turns each part's fitted values into its next targets and their weights."""

    def turn(estimate: Estimate, _: None) -> tuple[Estimate, Quadratic]:
        return lax.map(lambda part: _regress(design, *part), (*working(estimate.fitted), estimate))

    fitted, ones = jnp.zeros((len(priors), len(design.runs))), jnp.ones_like(priors)
    start = Estimate(fitted, jnp.outer(priors, jnp.ones(len(design.groups))), ones, ones, ones)
    estimate, fits = lax.scan(turn, start, length=STEPS)
    return estimate, jax.tree.map(lambda leaf: leaf[-1], fits)


def _regress(
    design: Design, targets: Array, weights: Array, before: Estimate
) -> tuple[Estimate, Quadratic]:
    weights, (_, prior, noise, own_noise, _) = weights * design.weights, before
    middle, offset = (dot(weights, each) / weights.sum() for each in (design.terms, targets))
    rows, values, precisions = design.terms - middle[None], targets - offset, weights / noise
    if design.paired is not None:  # their differences are rows too, with the precision they gain
        pairs = design.paired * jnp.minimum(weights[:-1], weights[1:]) / 2
        precisions = jnp.append(precisions, pairs * jnp.maximum(1 / own_noise - 1 / noise, 0))
        rows, values = (jnp.concatenate([each, jnp.diff(each, axis=0)]) for each in (rows, values))
    information = dot(rows.T * precisions[None], rows)
    coefficients, variances = newton_step(information, dot(precisions * values, rows), 1 / prior)

    residuals, differences = jnp.split(values - dot(rows, coefficients), [len(targets)])
    taken = jnp.sum(1 - variances / prior)
    freedom = jnp.maximum(design.nearness.sum() - taken, 1)
    noise = (dot(weights, residuals**2) + noise) / freedom + JITTER
    if design.paired is not None:
        left = jnp.maximum(dot(design.nearness[1:], 1.0 * design.paired) - taken, 1)
        own_noise = (dot(pairs, differences**2) + own_noise) / left + JITTER
    prior = learnt_prior(coefficients, variances, prior, design.groups)
    variances = 1 / (jnp.diagonal(information) + 1 / prior)
    fit = Quadratic(coefficients, variances, middle, noise / weights.sum(), offset)
    return Estimate(targets - residuals, prior, noise, own_noise, freedom), fit
