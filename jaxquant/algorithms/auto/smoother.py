"""Steady estimates for a model to learn from: a central value, and the gap from it to the tail.

Each is an average of order statistics, probed on a grid of normal scores z around its target.
Its variance follows from the slope of those order statistics in z. Sectioning would fail here:
with a few tens of runs a point, no section reaches the tail.
"""

import math
from functools import partial
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfinv
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree, static
from jaxquant.estimators.order import rank, sort
from jaxquant.task.goal import Goal

_FOR_GAPS, _FOR_ERRORS = 1.4, 2.0  # how far from the centre a probe counts, in gaps
_NEAR_THE_MEDIAN = 0.25
_GRID = np.linspace(-2, 2, 17)  # in bandwidths
_MIDDLE = len(_GRID) // 2
_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_PAIRS = 2 * np.triu(np.ones((len(_GRID),) * 2)) - np.eye(len(_GRID))  # a < b counts twice
_dot = partial(jnp.matmul, precision="highest")


class Probes(PyTree):
    """What is kept of one point's runs: order statistics at the centre and at the tail."""

    values: Float[Array, "*points 2 grid"]
    # For CVaR, the sums of (y - q)+ and of its square. For a mean, the variance.
    excess: Float[Array, "*points 2"]

    @property
    def rough(self) -> Array:
        """The plain order statistic at the level, for one point or a table of them."""
        return self.values[..., 1, _MIDDLE]


class Smoother(PyTree):
    """Estimates the `level` quantile or CVaR of losses as a centre plus `side` times a gap.

    With `side` 0 the measure is the mean, or too near the median for that, and the centre is
    the estimate.
    """

    level: Float[Array, ""]
    score: Float[Array, ""]  # the normal score of the level
    risk: str = static()
    side: int = static()

    @staticmethod
    def of(goal: Goal) -> "Smoother":
        level = 0.5 if goal.risk == "mean" else float(goal.loss_level)
        side = int(np.sign(level - 0.5)) if abs(level - 0.5) >= _NEAR_THE_MEDIAN else 0
        side = int(level >= 0.5) if goal.risk == "cvar" else side
        numbers = jnp.asarray(level, float), jnp.asarray(NormalDist().inv_cdf(level), float)
        return Smoother(*numbers, goal.risk, side)

    @property
    def parts(self) -> int:
        return 1 + abs(self.side)

    @property
    def tail(self) -> Float[Array, ""]:
        """The share of the runs beyond the level."""
        return jnp.minimum(self.level, 1 - self.level)

    def probe(self, losses: Float[Array, " n"], where: Bool[Array, " n"]) -> Probes:
        """The part that depends on the sample's size, kept small since it compiles once a size."""
        count = where.sum(dtype=jnp.int32)
        if self.risk == "mean":
            mean, variance = _moments(losses, where, count)
            return Probes(jnp.full((2, len(_GRID)), mean), jnp.full(2, variance))
        ordered = sort(jnp.where(where, losses, jnp.inf))
        # Infinite runs that are too few to reach the level must not make the estimate infinite.
        first = 1 + jnp.sum(ordered == -jnp.inf, dtype=jnp.int32)
        last = jnp.sum(ordered < jnp.inf, dtype=jnp.int32)
        target = rank(self.level, count)
        ranks = _ranks(self._scores(count), count)
        values = ordered[jnp.clip(ranks, jnp.minimum(first, target), jnp.maximum(last, target)) - 1]
        if self.risk == "var":
            return Probes(values, jnp.zeros(2, losses.dtype))
        excess = jnp.where(where, jnp.maximum(losses - values[1, _MIDDLE], 0), 0)
        return Probes(values, jnp.stack([excess.sum(), jnp.sum(excess**2)]))

    def estimate(
        self, probes: Probes, count: Int[Array, ""]
    ) -> tuple[Float[Array, " parts"], Float[Array, " parts"]]:
        """The centre and the gap, and their standard errors."""
        if self.risk == "mean":
            return probes.rough[None], jnp.sqrt(probes.excess[:1] / count)
        scores = self._scores(count)
        # Blom's approximation of the expected normal order statistics.
        levels = ((_ranks(scores, count) - 0.375) / (count + 0.25)).astype(scores.dtype)
        expected = _normal_score(levels)
        centre, tail = _average(probes.values)
        errors = _standard_errors(
            self._drawn_in(probes.values, _FOR_ERRORS), levels, expected, count
        )
        if self.risk == "cvar":
            tail, error = self._cvar(probes, count)
            errors = errors.at[1].max(error)
        if not self.side:
            return tail[None], errors[1:]
        # The tail's error holds the centre's, which is no part of the gap's.
        own_share = 1 - jnp.nan_to_num(errors[0] / errors[1]) ** 2
        errors = errors.at[1].multiply(jnp.sqrt(jnp.maximum(own_share, 0.25)))
        # Runs that are too few to reach the level are stretched as if the losses were normal.
        if self.risk == "cvar":
            largest = _normal_score(1 - 0.625 / (count + 0.25)).astype(tail.dtype)
            gap = jnp.maximum(tail - centre, 0)
            stretch = jnp.maximum(norm.pdf(self.score) / (1 - self.level) / largest, 1)
        else:
            drawn_in = self._drawn_in(probes.values, _FOR_GAPS)
            # Averaging square roots keeps the largest run of a heavy tail from deciding alone.
            both = self.side * jnp.stack([drawn_in[1] - centre, expected[1]])
            # Squaring would count probes that tie with the median, as at an atom, twice over.
            ties = jnp.stack([each[1] == each[0, _MIDDLE] for each in (probes.values, expected)])
            untied = jnp.maximum(1 - _average(ties.astype(both.dtype)), _WEIGHTS[0].item())
            gap, normal = _average(jnp.sqrt(jnp.maximum(both, 0))) ** 2 / untied
            stretch = abs(self.score) / normal
        stretch = jnp.where(count > 1, stretch, 1)
        return jnp.stack([centre, stretch * gap]), errors.at[1].multiply(stretch)

    def _drawn_in(self, values: Array, farthest: float) -> Float[Array, "2 grid"]:
        """A few runs beyond a cliff must not raise a quantile that lies at its foot.

        In a heavy tail that few runs reach, this lowers the gap by up to a tenth. A minimum
        forgives such a bias.
        """
        if self.risk != "var" or not self.side:
            return values
        centre = _average(values)[0]
        gaps = self.side * (values[1] - centre)
        most = farthest * jnp.maximum(gaps[_MIDDLE], 0)
        beyond = gaps > most
        return values.at[1].set(jnp.where(beyond, centre + self.side * most, values[1]))

    def _scores(self, count: Array) -> Float[Array, "2 grid"]:
        """Both bandwidths shrink with the runs; the tail's is the standard error of its score."""
        root = jnp.sqrt(count.astype(self.score.dtype))
        error = jnp.sqrt(self.level * (1 - self.level)) / root / norm.pdf(self.score)
        grid = jnp.asarray(_GRID, self.score.dtype)
        centre, tail = jnp.clip(3.5 / root, 0.5, 1), jnp.minimum(error, 0.5)
        return jnp.stack([centre * grid, self.score + tail * grid])

    def _cvar(self, probes: Probes, count: Array) -> tuple[Array, Array]:
        """q + mean((y - q)+) / (1 - level), and the standard error of that mean."""
        mean, square = probes.excess / count
        error = jnp.sqrt(jnp.maximum(square - mean**2, 0) / count)
        return probes.rough + mean / (1 - self.level), error / (1 - self.level)


def _moments(losses: Array, where: Array, count: Array) -> tuple[Array, Array]:
    mean = losses[0] + jnp.mean(losses - losses[0], where=where)  # exact for a constant
    mean = jnp.where(jnp.isnan(mean), jnp.max(losses, where=where, initial=-jnp.inf), mean)
    variance = jnp.sum((losses - mean) ** 2, where=where) / (count - 1)
    # A bool that has never been true is not known to be without noise: Laplace's rule.
    chance = (abs(mean) * count + 1) / (count + 2)
    is_bool = jnp.all((losses == 0) | (abs(losses) == 1), where=where)
    return mean, jnp.where(is_bool, jnp.maximum(variance, chance * (1 - chance)), variance)


def _average(probed: Float[Array, "2 grid"]) -> Float[Array, "2"]:
    return _dot(probed, _WEIGHTS.astype(probed.dtype))


def _ranks(scores: Array, count: Array) -> Array:
    levels = (1 + erf(scores / math.sqrt(2))) / 2
    return jnp.clip(jnp.ceil(levels * count).astype(jnp.int32), 1, count)


def _normal_score(levels: Array) -> Array:
    """A fraction of the cost of `ndtri`, whose accuracy in the far tail no rank needs."""
    return math.sqrt(2) * erfinv(2 * levels - 1)


def _standard_errors(values: Array, levels: Array, scores: Array, count: Array) -> Array:
    """The slope of the order statistics in z, times the standard error of the mean of their z.

    The scores of levels a <= b have covariance a (1 - b) / (n φ(z_a) φ(z_b)).
    """
    # With few runs all probes of the tail fall on one, and the slope is taken from the centre.
    apart = levels[:, -1] > levels[:, 0]
    rise = values[:, -1] - jnp.where(apart, values[:, 0], values[0, _MIDDLE])
    slopes = rise / (scores[:, -1] - jnp.where(apart, scores[:, 0], scores[0, _MIDDLE]))
    weights = _WEIGHTS.astype(scores.dtype)[None] / norm.pdf(scores)
    lower = _dot(weights * levels, _PAIRS.astype(scores.dtype))
    return slopes * jnp.sqrt(jnp.sum(lower * weights * (1 - levels), axis=1) / count)
