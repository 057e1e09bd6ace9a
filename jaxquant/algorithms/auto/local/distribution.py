"""Distribution regression (Foresi and Peracchi, 1995): the fit of a limit.

It is a logistic model of whether a run exceeds each of a dozen cuts, with one quadratic index for
all cuts. Only the order of the losses enters the fit, so units, ties, bools and infinities need no
care. A linear tilt lets the outer cuts depart from the middle ones, as when the spread changes.
"""

from functools import cache
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Float

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.local.link import Link, exceedance_variance
from jaxquant.algorithms.auto.local.regression import (
    INFINITE,
    SAMPLE,
    STEPS,
    Design,
    Fit,
    dot,
    learnt_prior,
    newton_step,
    significance,
)
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.estimators.order import sort
from jaxquant.task.elements import Elements

_CUT_RANKS = [int(SAMPLE * NormalDist().cdf(score)) for score in np.linspace(-2, 3, 11)]
_LONGEST_STEP = 5.0  # of Newton's method, in log odds
_UNSEEN = 0.05  # runs that are taken to lie on each side of every cut, so that its odds are finite
_FLATTEST = 0.3  # of a cut's slope in the index

# Each block of parameters multiplies some terms of the point and a factor of the cut. Points are
# the last axis throughout, since a CPU is quickest along a long one.
Blocks = list[tuple[Float[Array, "_ points"], Float[Array, " cuts"]]]


class Distribution(Fit):
    link: Link  # from the index to the measure


def fit_distribution(
    terms: Terms, design: Design, element: Elements, outputs: Float[Array, "runs outputs"]
) -> Distribution:
    """The log odds of exceeding cut k are a[k] + (1 + shape[k]) * index + lever[k] * tilt."""
    link, above = _cut(design, element, element.losses(outputs))
    near, runs = design.nearness[None], design.runs[None]
    weights, middle = design.weights, design.pooled(design.terms)
    centred = (design.terms - middle[None]).T
    tilts = terms.first_order + 1
    odds = logit((dot(above, design.nearness) + _UNSEEN) / (weights.sum() + 2 * _UNSEEN))
    powers, decisive = _levers(link, odds := jnp.clip(odds, -15, 15))
    groups = np.append(terms.groups, np.full(tilts, -1))
    ends = np.cumsum([len(odds), len(middle), tilts])

    def blocks_of(parameters: Array, centred: Array) -> Blocks:
        index = dot(parameters[ends[0] : ends[1]], centred)[None]
        tilted = jnp.vstack([centred[:tilts], index])
        return [(centred, 1 + 0 * odds), (tilted, powers[0]), (index, powers[1])]

    def newton(turn: int, fit: tuple[Array, ...]) -> tuple[Array, ...]:
        parameters, prior, *_ = fit
        blocks = blocks_of(parameters, centred)
        chances = jax.nn.sigmoid(_log_odds(blocks, parameters))
        residuals, variances = above - runs * chances, runs * chances * (1 - chances)
        score, information = _normal_equations(blocks, near * residuals, near * variances)
        # The cuts see the same runs, so a sum over them varies more than independent ones would.
        factors = jnp.stack([1 + 0 * odds, powers[0]])
        summed = runs * jax.vmap(exceedance_variance, (None, 0))(chances, factors)
        independent = dot(factors**2, jnp.diagonal(information)[: ends[0]])
        dispersion = ((dot(summed, design.nearness) + 1) / (independent + 1))[(groups < 0) * 1]
        precision = jnp.concatenate([0 * odds + _UNSEEN / 10, dispersion / prior, jnp.ones(2)])
        score -= (precision * parameters).at[: ends[0]].set(_UNSEEN * jnp.tanh(odds / 2))
        step, posterior = newton_step(information, score, precision)
        change = jnp.max(near * (variances > 0.01) * abs(_log_odds(blocks, step)))
        parameters += jnp.nan_to_num(step * _LONGEST_STEP / jnp.maximum(change, _LONGEST_STEP))
        learnt = slice(ends[0], ends[2])
        prior = learnt_prior(parameters[learnt], dispersion * posterior[learnt], prior, groups)
        known = jnp.diagonal(information)[learnt] / dispersion
        return parameters, prior, known, chances, summed[0]

    prior = jnp.where(groups < 0, tuning.TILT, 1).astype(odds.dtype)
    start = jnp.pad(odds, (0, len(groups) + 2)), prior, 0 * prior, 0 * above, 0 * weights
    parameters, prior, known, chances, summed = lax.fori_loop(0, STEPS, newton, start)
    _, coefficients, tilt, shape = jnp.split(parameters, ends)
    residuals = jnp.sum(above - runs * chances, axis=0)
    # A point with thousands of runs is one witness of misfit, and must not speak for all.
    say = design.nearness / jnp.fmax(summed / jnp.average(summed, weights=design.nearness), 1)
    ratio = dot(say, residuals**2) / (dot(say, summed) + 1)
    variances = 1 / (known / jnp.maximum(ratio, 1) + 1 / prior)

    # The index becomes the log odds at the cuts that decide the measure, from where those are seen.
    seen = weights * (dot(decisive, chances * (1 - chances)) + 1 / weights.sum())
    shift = dot(centred, seen) / seen.sum()
    intercepts = _log_odds(blocks_of(parameters, shift[:, None]), parameters)[:, 0]
    slopes = jnp.maximum(1 + dot(shape, powers), _FLATTEST)
    slope, lever = dot(decisive, slopes), dot(decisive, powers[0])
    link = link.replace(intercepts=intercepts, slopes=slopes / slope)
    shares = above[:, design.watched] / jnp.maximum(runs[:, design.watched], 1)
    return Distribution(
        coefficients=(slope * coefficients).at[: len(tilt)].add(lever * tilt),
        variances=(slope**2 * variances[: len(middle)])
        .at[: len(tilt)]
        .add(lever**2 * variances[len(middle) :]),
        middle=middle + shift,
        least_variance=jnp.maximum(ratio, 1) / weights.sum(),
        own=jax.vmap(lambda chances: link.index_at(link.excess(chances)))(shares.T),
        misfit=significance(design, ratio),
        offset=jnp.zeros_like(ratio),
        link=link,
    )


def _cut(
    design: Design, element: Elements, losses: Array
) -> tuple[Link, Float[Array, "cuts points"]]:
    """Cuts at quantiles of the nearby losses and at the threshold, and each point's runs above."""
    sample = sort(losses[design.sample])
    finite = jnp.isfinite(sample)
    threshold = jnp.where(jnp.isfinite(element.threshold), element.threshold, 0)
    lowest = jnp.min(sample, where=finite, initial=jnp.inf).clip(max=threshold)
    highest = jnp.max(sample, where=finite, initial=-jnp.inf).clip(min=threshold)
    cuts = sort(jnp.append(jnp.clip(sample[np.array(_CUT_RANKS)], lowest, highest), threshold))
    bins = jnp.sum(losses[:, None] > cuts[None], axis=1)
    table = jnp.zeros((len(design.runs), len(cuts) + 1), losses.dtype)
    counts = table.at[design.owner, bins].add(1, mode="drop")

    far = INFINITE * jnp.where(highest > lowest, highest - lowest, 1 + abs(threshold))
    offsets = jnp.clip(losses - threshold, -far, far)
    sums = dot(design.nearness, table.at[design.owner, bins].add(offsets, mode="drop"))
    sizes = dot(design.nearness, counts)
    edges = jnp.concatenate([cuts[:1], cuts])
    means = jnp.where(sizes > _UNSEEN, threshold + sums / sizes, edges)
    # A triangular product, since `cumsum` is slow on a CPU.
    above = dot(1 - jnp.tri(len(cuts), len(cuts) + 1, dtype=counts.dtype), counts.T)
    link = Link(
        element.replace(threshold=threshold),
        cuts,
        means,
        jnp.zeros_like(cuts),
        jnp.ones_like(cuts),
        jnp.argmax(cuts == threshold).astype(jnp.int32),
    )
    return link, above


def _levers(link: Link, odds: Array) -> tuple[Float[Array, "2 cuts"], Float[Array, " cuts"]]:
    """Each cut's distance from the middle and its square, and its share in the measure.

    Both powers average to zero over the cuts, so they take nothing from the index.
    """
    chances = jax.nn.sigmoid(odds)
    weights = chances * (1 - chances) / jnp.sum(chances * (1 - chances))
    lever = jnp.clip((dot(weights, odds) - odds) / 4, -1.5, 1.5)
    powers = jnp.stack([lever, lever**2])
    decisive = weights * link.influence(chances)
    decisive = jnp.where(decisive.sum() > 0, decisive / decisive.sum(), weights)
    return powers - dot(powers, weights)[:, None], decisive


def _log_odds(blocks: Blocks, parameters: Array) -> Float[Array, "cuts points"]:
    """The parameters are an intercept for each cut, and then those of each block."""
    ends = np.cumsum([len(blocks[0][1]), *(len(terms) for terms, _ in blocks)])
    intercepts, *parts, _ = jnp.split(parameters, ends)
    return intercepts[:, None] + sum(
        jnp.outer(factor, dot(part, terms))
        for (terms, factor), part in zip(blocks, parts, strict=True)
    )


def _normal_equations(blocks: Blocks, residuals: Array, variances: Array) -> tuple[Array, Array]:
    """The score and the information, in the order of `_log_odds`."""

    @cache
    def between(first: int, second: int) -> Array:
        if first < second:
            return between(second, first).T
        (rows, of_rows), (columns, of_columns) = blocks[first], blocks[second]
        return dot(rows * dot(of_rows * of_columns, variances)[None], columns.T)

    numbers = range(len(blocks))
    inner = jnp.block([[between(first, second) for second in numbers] for first in numbers])
    across = jnp.vstack([dot(terms, variances.T) * factor[None] for terms, factor in blocks])
    information = jnp.block([[jnp.diag(variances.sum(axis=1)), across.T], [across, inner]])
    scores = [dot(terms, dot(factor, residuals)) for terms, factor in blocks]
    return jnp.concatenate([residuals.sum(axis=1), *scores]), information
