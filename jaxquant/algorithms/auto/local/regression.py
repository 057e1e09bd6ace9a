"""Regression of all raw runs near a trust region, for one output at a time.

A mean objective is fitted by least squares. Every other measure comes from distribution regression
(Foresi and Peracchi, 1995): a logistic model of whether a run exceeds each of a dozen cuts, with
one quadratic index for all cuts. Only the order of the losses enters that fit, so units, ties,
bools and infinities need no care. A linear tilt lets the other cuts depart from those that decide
the measure, as they do when the spread changes.

Each coefficient has a normal prior whose variance is learnt (MacKay, 1992), so a limit that depends
on few parameters is not blurred by the others.
"""

from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logit
from jaxtyping import Array, Float, Int

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto.local import tuning
from jaxquant.algorithms.auto.local.link import Link, exceedance_variance
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.core.finite import finite_losses
from jaxquant.estimators.order import sort
from jaxquant.task.elements import Elements

_dot = partial(jnp.matmul, precision="highest")
_SAMPLE = 1024  # runs from which the cuts are taken
_CUT_RANKS = [int(_SAMPLE * NormalDist().cdf(score)) for score in np.linspace(-2, 3, 11)]
_STEPS, _LONGEST_STEP = 10, 5.0  # of Newton's method, and in log odds
_UNSEEN = 0.05  # runs that are taken to lie on each side of every cut, so that its odds are finite
_INFINITE = 1e3  # an infinite loss counts as so many ranges of the finite ones
_HARMLESS = 0.05  # of an objective's variation, which may stay unexplained however precise the runs
_FLATTEST = 0.3  # of a cut's slope in the index
_JITTER = 1e-5

Blocks = list[tuple[Array, Array]]


class Design(NamedTuple):
    """What all outputs share. A run's `owner` is its point, and past the last for padding."""

    terms: Float[Array, "points terms"]
    nearness: Float[Array, " points"]
    runs: Float[Array, " points"]
    owner: Int[Array, " runs"]
    sample: Int[Array, " sample"]  # runs, each drawn as often as it counts
    watched: Int[Array, " watched"]  # points whose own runs are also to be judged alone

    @staticmethod
    def of(terms: Array, nearness: Array, runs: Array, owner: Array, watched: Array) -> "Design":
        nearness = jnp.where(runs > 0, nearness + 1e-30, 0)
        nearness /= nearness.max()
        total = jnp.cumsum(nearness.at[owner].get(mode="fill", fill_value=0))
        marks = total[-1] * (jnp.arange(_SAMPLE, dtype=total.dtype) + 0.5) / _SAMPLE
        sample = jnp.searchsorted(total, marks).astype(jnp.int32)
        return Design(terms, nearness, runs.astype(terms.dtype), owner, sample, watched)


class Fit(PyTree):
    """A quadratic index of one measure, or of several along a first axis.

    Attributes:
        middle: The terms at which the index is 0, and best known.
        own: The index of each watched point, by its own runs alone.
        residuals: Each point's departure from the fit, in standard errors.
        misfit: By how many standard errors the points depart from the fit more than noise would.
        link: From the index to the measure; None if the index is the measure less `offset`.
    """

    coefficients: Float[Array, "*elements terms"]
    variances: Float[Array, "*elements terms"]
    middle: Float[Array, "*elements terms"]
    least_variance: Float[Array, "*elements"]
    own: Float[Array, "*elements watched"]
    residuals: Float[Array, "*elements points"]
    misfit: Float[Array, "*elements"]
    offset: Float[Array, "*elements"]
    link: Link | None

    def rows(self, rows: int | slice | Array | None) -> "Fit":
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def index(self, terms: Float[Array, "q terms"]) -> Float[Array, "q *elements"]:
        return _dot(terms, self.coefficients.T) - jnp.sum(self.middle * self.coefficients, -1)[None]

    def variance(self, terms: Float[Array, "q terms"]) -> Float[Array, "q *elements"]:
        """That of the index, as if the coefficients' errors were independent."""
        spread = _dot(terms**2, self.variances.T) - 2 * _dot(
            terms, (self.variances * self.middle).T
        )
        spread += jnp.sum(self.variances * self.middle**2, axis=-1)[None]
        return jnp.maximum(spread, 0) + self.least_variance[None]

    def measure(self, index: Float[Array, ""]) -> Float[Array, ""]:
        return self.offset + index if self.link is None else self.link.measure(index)


def fit_mean(terms: Terms, design: Design, losses: Float[Array, " runs"]) -> Fit:
    near = design.nearness.at[design.owner].get(mode="fill", fill_value=0)
    counts = near > 0.01
    losses = jnp.where(jnp.isfinite(losses), losses, finite_losses(losses[:, None], counts)[:, 0])
    origin = losses[design.sample[0]]
    means = jnp.zeros_like(design.runs).at[design.owner].add(losses - origin, mode="drop")
    means /= jnp.maximum(design.runs, 1)
    weights = design.nearness * design.runs
    middle, offset = (_dot(weights, each) / weights.sum() for each in (design.terms, means))
    scale = jnp.sum(weights * abs(means - offset)) / weights.sum()
    unit = jnp.where(scale > 0, scale, 1)
    y, centred = (means - offset) / unit, design.terms - middle[None]
    y = jnp.clip(y, -_INFINITE, _INFINITE)
    information, moment = _dot(centred.T * weights[None], centred), _dot(weights * y, centred)

    def refine(turn: int, fit: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, prior, noise = fit
        coefficients, variances = _solve(information / noise, moment / noise, 1 / prior)
        freedom = design.nearness.sum() - jnp.sum(1 - variances / prior)
        squares = jnp.sum(weights * (y - _dot(centred, coefficients)) ** 2)
        noise = (squares + noise) / jnp.maximum(freedom, 1) + _JITTER
        return coefficients, _learnt_prior(coefficients, variances, prior, terms.groups), noise

    start = jnp.zeros_like(middle), jnp.ones_like(middle), jnp.ones_like(scale)
    coefficients, prior, noise = lax.fori_loop(0, _STEPS, refine, start)
    residuals = y - _dot(centred, coefficients)
    apart = (losses - origin - means.at[design.owner].get(mode="fill", fill_value=0)) / unit
    pure = jnp.sum(near * jnp.clip(apart, -_INFINITE, _INFINITE) ** 2, where=near > 0)
    pure /= jnp.maximum(weights.sum() - design.nearness.sum(), 1)
    pure += _HARMLESS**2 * jnp.maximum(design.runs, 1)
    ratio = _dot(design.nearness, residuals**2 * design.runs / pure) / design.nearness.sum()
    return Fit(
        coefficients=scale * coefficients,
        variances=scale**2 / (jnp.diagonal(information) / noise + 1 / prior),
        middle=middle,
        least_variance=scale**2 * noise / weights.sum(),
        own=scale * y[design.watched],
        residuals=residuals * jnp.sqrt(design.runs / noise),
        misfit=_significance(design, ratio),
        offset=origin + offset,
        link=None,
    )


def fit_distribution(
    terms: Terms, design: Design, element: Elements, outputs: Float[Array, "runs outputs"]
) -> Fit:
    """The log odds of exceeding cut k are a[k] + (1 + shape[k]) * index + lever[k] * tilt."""
    link, above = _cut(design, element, element.losses(outputs))
    near, runs = design.nearness[:, None], design.runs[:, None]
    weights = design.nearness * design.runs
    middle = _dot(weights, design.terms) / weights.sum()
    centred = design.terms - middle[None]
    tilts = terms.first_order + 1
    odds = logit((jnp.sum(near * above, axis=0) + _UNSEEN) / (weights.sum() + 2 * _UNSEEN))
    powers, decisive = _levers(link, odds := jnp.clip(odds, -15, 15))
    groups = np.append(terms.groups, np.full(tilts, -1))
    ends = np.cumsum([len(odds), len(middle), tilts])

    def blocks_of(parameters: Array, centred: Array) -> Blocks:
        """Each block of parameters multiplies a factor of the point and a factor of the cut."""
        index = _dot(centred, parameters[ends[0] : ends[1]])
        blocks = [(centred, 1 + 0 * odds), (centred[:, :tilts], powers[0])]
        return blocks + [(index[:, None], power) for power in powers]

    def newton(turn: int, fit: tuple[Array, ...]) -> tuple[Array, ...]:
        parameters, prior, *_ = fit
        blocks = blocks_of(parameters, centred)
        chances = jax.nn.sigmoid(_log_odds(blocks, parameters))
        residuals, variances = above - runs * chances, runs * chances * (1 - chances)
        score, information = _normal_equations(blocks, near * residuals, near * variances)
        # The cuts see the same runs, so a sum over them varies more than independent ones would.
        factors = jnp.stack([1 + 0 * odds, powers[0]])[:, None]
        summed = design.runs[None] * exceedance_variance(chances[None], factors)
        independent = _dot(factors[:, 0] ** 2, jnp.sum(near * variances, axis=0))
        dispersion = ((_dot(summed, design.nearness) + 1) / (independent + 1))[(groups < 0) * 1]
        precision = jnp.concatenate([0 * odds + _UNSEEN / 10, dispersion / prior, jnp.ones(2)])
        score -= (precision * parameters).at[: ends[0]].set(_UNSEEN * jnp.tanh(odds / 2))
        step, posterior = _solve(information, score, precision)
        change = jnp.max(near * (variances > 0.01) * abs(_log_odds(blocks, step)))
        parameters += jnp.nan_to_num(step * _LONGEST_STEP / jnp.maximum(change, _LONGEST_STEP))
        learnt = slice(ends[0], ends[2])
        prior = _learnt_prior(parameters[learnt], dispersion * posterior[learnt], prior, groups)
        known = jnp.diagonal(information)[learnt] / dispersion
        return parameters, prior, known, chances, summed[0]

    prior = jnp.where(groups < 0, tuning.TILT, 1).astype(odds.dtype)
    start = jnp.pad(odds, (0, len(groups) + 2)), prior, 0 * prior, 0 * above, 0 * weights
    parameters, prior, known, chances, summed = lax.fori_loop(0, _STEPS, newton, start)
    _, coefficients, tilt, shape = jnp.split(parameters, ends)
    residuals = jnp.sum(above - runs * chances, axis=1)
    ratio = _dot(design.nearness, residuals**2) / (_dot(design.nearness, summed) + 1)
    variances = 1 / (known / jnp.maximum(ratio, 1) + 1 / prior)

    # The index becomes the log odds at the cuts that decide the measure, from where those are seen.
    seen = weights * (_dot(chances * (1 - chances), decisive) + 1 / weights.sum())
    shift = _dot(seen, centred) / seen.sum()
    intercepts = _log_odds(blocks_of(parameters, shift[None]), parameters)[0]
    slopes = jnp.maximum(1 + _dot(shape, powers), _FLATTEST)
    slope, lever = _dot(decisive, slopes), _dot(decisive, powers[0])
    link = link.replace(intercepts=intercepts, slopes=slopes / slope)
    shares = above[design.watched] / jnp.maximum(runs[design.watched], 1)
    return Fit(
        coefficients=(slope * coefficients).at[: len(tilt)].add(lever * tilt),
        variances=(slope**2 * variances[: len(middle)])
        .at[: len(tilt)]
        .add(lever**2 * variances[len(middle) :]),
        middle=middle + shift,
        least_variance=jnp.maximum(ratio, 1) / weights.sum(),
        own=jax.vmap(lambda chances: link.index_at(link.excess(chances)))(shares),
        residuals=residuals * lax.rsqrt(summed + _JITTER),
        misfit=_significance(design, ratio),
        offset=jnp.zeros_like(ratio),
        link=link,
    )


def _significance(design: Design, ratio: Array) -> Array:
    """The normal score of a ratio of the points' squared residuals to their noise."""
    return (ratio - 1) * jnp.sqrt(design.nearness.sum() / 2)


def _cut(design: Design, element: Elements, losses: Array) -> tuple[Link, Array]:
    """Cuts at quantiles of the nearby losses and at the threshold, and each point's runs above."""
    sample = sort(losses[design.sample])
    finite = jnp.isfinite(sample)
    at_level = sample[(jnp.nan_to_num(element.level) * _SAMPLE).astype(jnp.int32)]
    threshold = jnp.where(jnp.isnan(element.threshold), at_level, element.threshold)
    threshold = jnp.where(jnp.isfinite(threshold), threshold, 0)
    lowest = jnp.min(sample, where=finite, initial=jnp.inf).clip(max=threshold)
    highest = jnp.max(sample, where=finite, initial=-jnp.inf).clip(min=threshold)
    cuts = sort(jnp.append(jnp.clip(sample[np.array(_CUT_RANKS)], lowest, highest), threshold))
    bins = jnp.sum(losses[:, None] > cuts[None], axis=1)
    table = jnp.zeros((len(design.runs), len(cuts) + 1), losses.dtype)
    counts = table.at[design.owner, bins].add(1, mode="drop")

    far = _INFINITE * jnp.where(highest > lowest, highest - lowest, 1 + abs(threshold))
    offsets = jnp.clip(losses - threshold, -far, far)
    sums = _dot(design.nearness, table.at[design.owner, bins].add(offsets, mode="drop"))
    sizes = _dot(design.nearness, counts)
    edges = jnp.concatenate([cuts[:1], cuts])
    means = jnp.where(sizes > _UNSEEN, threshold + sums / sizes, edges)
    above = jnp.cumsum(counts[:, ::-1], axis=1)[:, -2::-1]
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
    lever = jnp.clip((_dot(weights, odds) - odds) / 4, -1.5, 1.5)
    powers = jnp.stack([lever, lever**2])
    decisive = weights * link.influence(chances)
    decisive = jnp.where(decisive.sum() > 0, decisive / decisive.sum(), weights)
    return powers - _dot(powers, weights)[:, None], decisive


def _log_odds(blocks: Blocks, parameters: Array) -> Float[Array, "points cuts"]:
    """The parameters are an intercept for each cut, and then those of each block."""
    ends = np.cumsum([len(blocks[0][1]), *(of_point.shape[1] for of_point, _ in blocks)])
    intercepts, *parts, _ = jnp.split(parameters, ends)
    of_points = [_dot(of_point, part) for (of_point, _), part in zip(blocks, parts, strict=True)]
    of_cuts = jnp.stack([of_cut for _, of_cut in blocks])
    return intercepts[None] + _dot(jnp.stack(of_points, axis=1), of_cuts)


def _normal_equations(blocks: Blocks, residuals: Array, variances: Array) -> tuple[Array, Array]:
    """The score and the information, in the order of `_log_odds`."""
    of_point = jnp.hstack([each for each, _ in blocks])
    of_cuts = jnp.stack([each for _, each in blocks])
    block = np.repeat(np.arange(len(blocks)), [each.shape[1] for each, _ in blocks])
    rows = [
        _dot(each.T, of_point * _dot(variances, (of_cuts * of_cut[None]).T)[:, block])
        for each, of_cut in blocks
    ]
    across = _dot(variances.T, of_point) * of_cuts[block].T
    information = jnp.block([[jnp.diag(variances.sum(0)), across], [across.T, jnp.vstack(rows)]])
    score = jnp.sum(_dot(residuals.T, of_point) * of_cuts[block].T, axis=0)
    return jnp.append(residuals.sum(axis=0), score), information


def _solve(information: Array, score: Array, precision: Array) -> tuple[Array, Array]:
    """Newton's step under a prior, and the posterior variances."""
    matrix = information + jnp.diag(precision + _JITTER * jnp.diagonal(information))
    eye = jnp.eye(len(score), dtype=score.dtype)
    whitener = solve_triangular(jnp.linalg.cholesky(matrix), eye, lower=True)
    return _dot(_dot(whitener, score), whitener), jnp.sum(whitener**2, axis=0)


def _learnt_prior(coefficients: Array, variances: Array, prior: Array, groups: np.ndarray) -> Array:
    """Each coefficient's square over how well it is determined, drawn to the same for its kind."""
    determined, squares = jnp.clip(1 - variances / prior, 0, 1), coefficients**2
    alike = (groups[:, None] == groups[None]).astype(prior.dtype)
    before = tuning.KIND * _dot(alike, prior) / alike.sum(axis=1)
    of_kind = (_dot(alike, squares) + before) / (_dot(alike, determined) + tuning.KIND)
    learnt = (squares + tuning.KIND * of_kind) / (determined + tuning.KIND)
    return jnp.where(jnp.isfinite(learnt), learnt + 1e-12, prior)
