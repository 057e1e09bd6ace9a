"""From an output's index, the one number that says how bad a point is, to its measure."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float, Int

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto.local.regression import dot
from jaxquant.task.elements import Elements

_WIDEST, _HALVINGS = 64.0, 20  # of the search for an index


class Link(PyTree):
    """A loss exceeds `cuts[k]` with the log odds `intercepts[k] + slopes[k] * index`.

    Attributes:
        means: The mean loss below the first cut, between each two, and above the last.
        threshold_cut: Which cut is a limit's threshold.
    """

    element: Elements
    cuts: Float[Array, "*elements cuts"]
    means: Float[Array, "*elements bins"]
    intercepts: Float[Array, "*elements cuts"]
    slopes: Float[Array, "*elements cuts"]
    threshold_cut: Int[Array, "*elements"]

    def measure(self, index: Float[Array, ""]) -> Float[Array, ""]:
        odds = jax.lax.cummax(-self._log_odds(index))
        quantile = jnp.interp(logit(self.element.level), odds, self.cuts)
        mean = self._tail_mean(self.chances(index))
        return jnp.where(self.element.has_risk("var"), quantile, mean)

    def chances(self, index: Float[Array, ""]) -> Float[Array, " cuts"]:
        return jax.nn.sigmoid(self._log_odds(index))

    def excess(self, chances: Float[Array, " cuts"]) -> Float[Array, ""]:
        """What the test of the limit estimates, which is positive where the limit is broken."""
        beyond = chances[self.threshold_cut] - (1 - self.element.level)
        mean = self._tail_mean(chances) - self.element.threshold
        return jnp.where(self.element.has_risk("var"), beyond, mean)

    def index_at(self, excess: Float[Array, ""]) -> Float[Array, ""]:
        def halve(_: int, search: tuple[Array, Array]) -> tuple[Array, Array]:
            index, step = search
            too_high = self.excess(self.chances(index)) > excess
            return index + jnp.where(too_high, -step, step), step / 2

        start = jnp.zeros_like(excess), jnp.full_like(excess, _WIDEST / 2)
        return jax.lax.fori_loop(0, _HALVINGS, halve, start)[0]

    def influence(self, chances: Float[Array, " cuts"]) -> Float[Array, " cuts"]:
        """Up to a factor, the slope of `excess` in each chance."""
        steps = jnp.diff(self.means) * (chances < self._tail)
        steps /= jnp.maximum(steps.max(), jnp.finfo(steps.dtype).tiny)
        at_threshold = jnp.arange(len(chances)) == self.threshold_cut
        return jnp.where(self.element.has_risk("var"), at_threshold, steps)

    def deviation(self, index: Float[Array, ""]) -> Float[Array, ""]:
        """The standard error with which one run at this index would measure it."""
        chances = self.chances(index)
        weights = self.influence(chances)
        slope = jnp.sum(weights * self.slopes * chances * (1 - chances))
        return jnp.sqrt(exceedance_variance(chances, weights)) / slope

    def _log_odds(self, index: Array) -> Array:
        return self.intercepts + self.slopes * index

    @property
    def _tail(self) -> Array:
        """A mean is the CVaR whose tail is every run."""
        return jnp.where(self.element.has_risk("mean"), 1, 1 - self.element.level)

    def _tail_mean(self, chances: Array) -> Array:
        return self.means[0] + jnp.sum(jnp.diff(self.means) * jnp.minimum(chances / self._tail, 1))


def exceedance_variance(
    chances: Float[Array, "cuts *points"], weights: Float[Array, " cuts"]
) -> Float[Array, "*points"]:
    """The variance of the summed `weights` of the cuts that a run exceeds.

    Two cuts covary by the chance to exceed the higher times the chance to stay within the lower.
    """
    # A triangular product, since `cumsum` is slow on a CPU.
    pairs = jnp.tri(len(weights), dtype=weights.dtype) * jnp.outer(weights, weights)
    return jnp.sum(chances * dot(pairs + jnp.tril(pairs, -1), 1 - chances), axis=0)
