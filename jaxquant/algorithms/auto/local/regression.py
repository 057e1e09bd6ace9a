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
_GROUP_WEIGHT = 0.5  # how many coefficients a kind's variance counts for in each one's prior
_JITTER = 1e-5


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
        link: From the index to the measure; None if the index is the measure less `offset`.
    """

    coefficients: Float[Array, "*elements terms"]
    variances: Float[Array, "*elements terms"]
    middle: Float[Array, "*elements terms"]
    least_variance: Float[Array, "*elements"]
    own: Float[Array, "*elements watched"]
    residuals: Float[Array, "*elements points"]
    offset: Float[Array, "*elements"]
    link: Link | None

    def index(self, terms: Float[Array, "q terms"]) -> Float[Array, "q *elements"]:
        return _dot(terms, self.coefficients.T) - jnp.sum(self.middle * self.coefficients, -1)[None]

    def variance(self, terms: Float[Array, "q terms"]) -> Float[Array, "q *elements"]:
        """That of the index, as if the coefficients' errors were independent."""
        spread = _dot(terms**2, self.variances.T) - 2 * _dot(terms, (self.variances * self.middle).T)
        spread += jnp.sum(self.variances * self.middle**2, axis=-1)[None]
        return jnp.maximum(spread, 0) + self.least_variance[None]

    def measure(self, index: Float[Array, ""]) -> Float[Array, ""]:
        return self.offset + index if self.link is None else self.link.measure(index)


def fit_mean(terms: Terms, design: Design, losses: Float[Array, " runs"]) -> Fit:
    counts = design.nearness.at[design.owner].get(mode="fill", fill_value=0) > 0.01
    losses = jnp.where(jnp.isfinite(losses), losses, finite_losses(losses[:, None], counts)[:, 0])
    origin = losses[design.sample[0]]
    means = jnp.zeros_like(design.runs).at[design.owner].add(losses - origin, mode="drop")
    means /= jnp.maximum(design.runs, 1)
    weights = design.nearness * design.runs
    middle, offset = (_dot(weights, each) / weights.sum() for each in (design.terms, means))
    scale = jnp.sum(weights * abs(means - offset)) / weights.sum()
    y, centred = (means - offset) / jnp.where(scale > 0, scale, 1), design.terms - middle[None]
    y = jnp.clip(y, -_INFINITE, _INFINITE)
    information, moment = _dot(centred.T * weights[None], centred), _dot(weights * y, centred)

    def refine(_: int, fit: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, prior, noise = fit
        coefficients, variances = _solve(information / noise, moment / noise, 1 / prior)
        freedom = design.nearness.sum() - jnp.sum(1 - variances / prior)
        squares = jnp.sum(weights * (y - _dot(centred, coefficients)) ** 2)
        noise = (squares + noise) / jnp.maximum(freedom, 1) + _JITTER
        return coefficients, _learnt_prior(coefficients, variances, prior, terms.groups), noise

    start = jnp.zeros_like(middle), jnp.ones_like(middle), jnp.ones_like(scale)
    coefficients, prior, noise = lax.fori_loop(0, _STEPS, refine, start)
    return Fit(
        coefficients=scale * coefficients,
        variances=scale**2 / (jnp.diagonal(information) / noise + 1 / prior),
        middle=middle,
        least_variance=scale**2 * noise / weights.sum(),
        own=scale * y[design.watched],
        residuals=(y - _dot(centred, coefficients)) * jnp.sqrt(design.runs / noise),
        offset=origin + offset,
        link=None,
    )


def fit_distribution(
    terms: Terms, design: Design, element: Elements, outputs: Float[Array, "runs outputs"]
) -> Fit:
    link, above = _cut(design, element, element.losses(outputs))
    near, runs, count = design.nearness[:, None], design.runs[:, None], above.shape[1]
    weights = design.nearness * design.runs
    middle = _dot(weights, design.terms) / weights.sum()
    centred = design.terms - middle[None]
    odds = logit((jnp.sum(near * above, axis=0) + _UNSEEN) / (weights.sum() + 2 * _UNSEEN))
    odds = jnp.clip(odds, -15, 15)
    lever = _lever(link, odds)
    # The last tilt is the index itself: no distribution is quite logistic.
    groups = np.concatenate([terms.groups, np.full(terms.first_order, 4), [5]])
    ends = [count, count + len(middle)]

    def moments(parameters: Array) -> tuple[Array, ...]:
        intercepts, coefficients, tilt = jnp.split(parameters, ends)
        index = _dot(centred, coefficients)
        tilting = jnp.column_stack([centred[:, : terms.first_order], index])
        chances = jax.nn.sigmoid(log_odds(parameters, tilting))
        residuals, variances = above - runs * chances, runs * chances * (1 - chances)
        # The cuts see the same runs, so their sum varies more than independent ones would.
        summed = design.runs * exceedance_variance(chances, jnp.ones_like(chances))
        return tilting, residuals, variances, summed

    def log_odds(parameters: Array, tilting: Array) -> Array:
        intercepts, coefficients, tilt = jnp.split(parameters, ends)
        tilted = _dot(tilting, tilt)[:, None] * lever[None]
        return intercepts[None] + _dot(centred, coefficients)[:, None] + tilted

    def newton(_: int, fit: tuple[Array, ...]) -> tuple[Array, ...]:
        parameters, prior, *_ = fit
        tilting, residuals, variances, summed = moments(parameters)
        dispersion = jnp.maximum(jnp.sum(design.nearness * summed) / jnp.sum(near * variances), 1)
        dispersion = jnp.nan_to_num(dispersion, nan=1)
        score, information = _normal_equations(
            centred, tilting, lever, near * residuals, near * variances
        )
        score = score.at[:count].add(-_UNSEEN * jnp.tanh(odds / 2))
        precision = jnp.concatenate([jnp.full(count, _UNSEEN / 10, prior.dtype), 1 / prior])
        pull = (precision * parameters).at[:count].set(0)
        step, posterior = _solve(information / dispersion, score / dispersion - pull, precision)
        change = jnp.max(near * (variances > 0.01) * abs(log_odds(step, tilting)))
        step *= _LONGEST_STEP / jnp.maximum(change, _LONGEST_STEP)
        parameters += jnp.nan_to_num(step)
        prior = _learnt_prior(parameters[count:], posterior[count:], prior, groups)
        known = jnp.diagonal(information)[ends[0] : ends[1]] / dispersion
        return parameters, prior, known, residuals.sum(axis=1), summed

    zeros = jnp.zeros(len(groups), odds.dtype)
    start = jnp.append(odds, zeros), zeros + 1, 0 * middle, 0 * weights, 0 * weights
    parameters, prior, known, residuals, summed = lax.fori_loop(0, _STEPS, newton, start)
    intercepts, coefficients, tilt = jnp.split(parameters, ends)
    link = link.replace(intercepts=intercepts, slopes=jnp.maximum(1 + tilt[-1] * lever, 0.2))
    misfit = _dot(design.nearness, residuals**2) / (_dot(design.nearness, summed) + 1)
    misfit = jnp.maximum(misfit, 1)
    shares = above[design.watched] / jnp.maximum(runs[design.watched], 1)
    return Fit(
        coefficients=coefficients,
        variances=1 / (known / misfit + 1 / prior[: len(middle)]),
        middle=middle,
        least_variance=misfit / weights.sum(),
        own=jax.vmap(lambda chances: link.index_at(link.excess(chances)))(shares),
        residuals=residuals * lax.rsqrt(summed + _JITTER),
        offset=jnp.zeros_like(misfit),
        link=link,
    )


def _cut(design: Design, element: Elements, losses: Array) -> tuple[Link, Array]:
    """Cuts at quantiles of the nearby losses and at the threshold, and each point's runs above."""
    sample = sort(losses[design.sample])
    finite = jnp.isfinite(sample)
    threshold = jnp.where(jnp.isnan(element.threshold), sample[_SAMPLE // 2], element.threshold)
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


def _lever(link: Link, odds: Float[Array, " cuts"]) -> Float[Array, " cuts"]:
    """How far each cut lies from those that decide the measure, given its overall log odds."""
    chances = jax.nn.sigmoid(odds)
    tail = jnp.where(link.element.has_risk("mean"), 1, 1 - link.element.level)
    weights = jnp.diff(link.means) * chances * (1 - chances) * (chances <= tail)
    of_mean = jnp.nan_to_num(jnp.sum(weights * odds) / weights.sum())
    decisive = jnp.where(link.element.has_risk("var"), logit(tail), of_mean)
    return jnp.clip((decisive - odds) / 4, -2, 2)


def _normal_equations(
    terms: Array, tilting: Array, lever: Array, residuals: Array, variances: Array
) -> tuple[Array, Array]:
    """The score and the information, for the intercepts, the terms and the tilts in turn."""
    plain, once, twice = (_dot(variances, lever**power)[:, None] for power in range(3))
    across = jnp.hstack([_dot(variances.T, terms), lever[:, None] * _dot(variances.T, tilting)])
    mixed = _dot(terms.T, once * tilting)
    inner = jnp.block(
        [[_dot(terms.T, plain * terms), mixed], [mixed.T, _dot(tilting.T, twice * tilting)]]
    )
    information = jnp.block([[jnp.diag(variances.sum(axis=0)), across], [across.T, inner]])
    scores = _dot(residuals.sum(axis=1), terms), _dot(_dot(residuals, lever), tilting)
    return jnp.concatenate([residuals.sum(axis=0), *scores]), information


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
    before = _GROUP_WEIGHT * _dot(alike, prior) / alike.sum(axis=1)
    of_kind = (_dot(alike, squares) + before) / (_dot(alike, determined) + _GROUP_WEIGHT)
    learnt = (squares + _GROUP_WEIGHT * of_kind) / (determined + _GROUP_WEIGHT)
    return jnp.where(jnp.isfinite(learnt), learnt + 1e-12, prior)
