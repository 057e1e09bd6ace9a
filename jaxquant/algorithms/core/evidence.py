"""What the fresh runs at one decision show about the objective and the limits."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree
from jaxquant.algorithms.core.kinds import Kinds
from jaxquant.algorithms.core.status import Caveat
from jaxquant.estimators import bounds
from jaxquant.estimators.order import rank
from jaxquant.estimators.risk import excess_over
from jaxquant.task.elements import Elements
from jaxquant.task.task import FEWEST_FOR_A_MEAN, Task

_OBJECTIVE_ERROR = 0.05
_LEAST_ERROR = 1e-12  # keeps a bound a number when no chance of error is left
_FEW_CARRY = 0.5  # the skewness of a mean that four equal losses carry


class LimitEvidence(PyTree):
    """An element's estimate and bounds, as losses, from the fresh runs alone.

    Attributes:
        slack: How far the estimate lies within the limit, in standard errors for one run.
        span: The range of the runs. It is 1 for a bool, and infinite for a quantile, to which
            the size of a loss is nothing.
        skewed: Whether a few runs carry the estimate.
    """

    value: Float[Array, "*elements"]
    interval: Float[Array, "*elements 2"]
    slack: Float[Array, "*elements"]
    span: Float[Array, "*elements"]
    skewed: Bool[Array, "*elements"]


class Evidence(PyTree):
    """One look at `runs` fresh runs, in which each bound on a limit misses with chance `error`.

    The objective's estimate `fun` and its `interval` are losses too.
    """

    runs: Int[Array, "*rungs"]
    error: Float[Array, "*rungs"]
    fun: Float[Array, "*rungs"]
    interval: Float[Array, "*rungs 2"]
    limits: LimitEvidence

    @staticmethod
    def blank(task: Task) -> "Evidence":
        zero, zeros = jnp.zeros((), task.dtype), jnp.zeros((len(task.elements), 2), task.dtype)
        limits = LimitEvidence(zeros[:, 0], zeros, zeros[:, 0], zeros[:, 0], zeros[:, 0] > 0)
        return Evidence(jnp.int32(0), zero, zero, jnp.zeros(2, task.dtype), limits)

    @staticmethod
    def of(
        task: Task,
        kinds: Kinds,
        outputs: Float[Array, "runs outputs"],
        own: Bool[Array, " runs"],
        stake: Float[Array, ""],
        share: Float[Array, ""],
    ) -> "Evidence":
        """The look at the runs `own` that takes this `share` of every chance of error."""
        objective = _objective(task, kinds, outputs, own, share * _OBJECTIVE_ERROR)
        limits, error = Evidence.blank(task).limits, jnp.maximum(share * stake, _LEAST_ERROR)
        if task.limits:
            limits = lax.map(lambda each: _limit(each, kinds, outputs, own, error), task.elements)
        return Evidence(own.sum(dtype=jnp.int32), error, *objective, limits)

    def bounds(self, task: Task, kinds: Kinds) -> Float[Array, "elements 2"]:
        """The limits' bounds, with room for a larger loss that was seen elsewhere.

        An event that n runs have all missed can have a chance of up to log(1 / error) / n.
        """
        elements = task.elements
        chance = -jnp.log(self.error) / self.runs
        weight = jnp.where(elements.has_risk("cvar"), chance / (1 - elements.level), chance)
        jump = kinds.unexplained(self.limits.span)
        return self.limits.interval.at[:, 1].add(jnp.where(jump > 0, weight * jump, 0))

    def met(self, task: Task, kinds: Kinds) -> Bool[Array, " elements"]:
        return (self.runs > 0) & (self.bounds(task, kinds)[:, 1] <= task.elements.threshold)

    def broken(self, task: Task) -> Bool[Array, " elements"]:
        return (self.runs > 0) & (self.limits.interval[:, 0] > task.elements.threshold)

    def caveats(self, task: Task, kinds: Kinds) -> Int[Array, " elements"]:
        known = kinds.is_known[task.elements.column] & (self.limits.span == 0)
        cases = [known, kinds.unexplained(self.limits.span) > 0, self.limits.skewed]
        codes = Caveat.NEVER_VARIED, Caveat.LARGER_LOSSES, Caveat.FEW_RUNS_CARRY
        return jnp.select(cases, list(map(jnp.int32, codes))) * (self.runs > 0)


def fewest_runs(task: Task, kinds: Kinds, error: Array) -> Float[Array, ""]:
    """The fewest fresh runs that could show every limit."""
    elements = task.elements
    chance = elements.allowed_chance(kinds.is_bool[elements.column])
    exact = jnp.ceil(jnp.log(error) / jnp.log1p(-chance))
    return jnp.where(jnp.isnan(chance), _fewest_asymptotic(elements), exact).max()


def _fewest_asymptotic(elements: Elements) -> Array:
    tail = jnp.where(elements.has_risk("cvar"), 1 - elements.level, 1)
    return jnp.round(FEWEST_FOR_A_MEAN / tail)


def _objective(
    task: Task, kinds: Kinds, outputs: Array, own: Array, error: Array
) -> tuple[Array, Array]:
    """The estimate and interval, as losses."""
    goal = task.objective
    losses = goal.losses(outputs)
    if goal.risk == "var":
        value, ends = bounds.quantile_ends(goal.sign * losses, own, jnp.asarray(goal.level), error)
        return goal.sign * value, goal.sign * ends[:: goal.sign]
    if goal.risk == "cvar":
        return bounds.cvar_bounds(losses, own, jnp.asarray(goal.loss_level), error / 2)
    return _mean(losses, own, goal.sign, kinds.is_bool[goal.column], error / 2)


def _limit(
    element: Elements, kinds: Kinds, outputs: Array, own: Array, error: Array
) -> LimitEvidence:
    losses, level, threshold = element.losses(outputs), element.level, element.threshold
    runs, is_bool = own.sum(dtype=jnp.int32), kinds.is_bool[element.column]

    def exact(value: Array, ends: Array, wrong: Array, span: float) -> LimitEvidence:
        chance = element.allowed_chance(is_bool)
        slack = (chance - jnp.mean(wrong, where=own, dtype=ends.dtype)) * lax.rsqrt(
            chance * (1 - chance)
        )
        # Every decision meets a chance of 1 or more, and none can be shown to meet one of 0.
        slack = jnp.where(jnp.isnan(chance), jnp.where(ends[1] <= threshold, 1, -1), slack)
        return LimitEvidence(value, ends, slack, jnp.full_like(value, span), jnp.array(False))

    def asymptotic(value: Array, ends: Array, terms: Array) -> LimitEvidence:
        deviation, skewness = bounds.spread(terms, own)
        ends = jnp.where(runs < _fewest_asymptotic(element), jnp.array([-1, 1]) * jnp.inf, ends)
        slack = jnp.nan_to_num((threshold - value) / deviation)
        highest = jnp.max(losses, where=own, initial=-jnp.inf)
        span = highest - jnp.min(losses, where=own, initial=jnp.inf)
        return LimitEvidence(value, ends, slack, span, skewness > _FEW_CARRY)

    def var() -> LimitEvidence:
        # The value is the output's own quantile, whose rank among the losses may be reversed.
        place = jnp.where(element.sign > 0, rank(level, runs), runs + 1 - rank(1 - level, runs))
        return exact(
            *bounds.quantile_bounds(losses, own, level, error, place), losses > threshold, jnp.inf
        )

    def cvar() -> LimitEvidence:
        quantile = bounds.quantile_bounds(losses, own, level, error, rank(level, runs))[0]
        terms = excess_over(losses, own, quantile) / (1 - level)
        return asymptotic(*bounds.cvar_bounds(losses, own, level, error), terms)

    def mean() -> LimitEvidence:
        value, ends = _mean(losses, own, element.sign, is_bool, error)
        wrong = losses + (element.sign < 0) > 0
        return lax.cond(
            is_bool, lambda: exact(value, ends, wrong, 1), lambda: asymptotic(value, ends, losses)
        )

    branches = {"var": var, "cvar": cvar, "mean": mean}
    return lax.switch(element.risk, [branches[risk] for risk in element.risks])


def _mean(
    losses: Array, own: Array, sign: Array | int, is_bool: Array, error: Array
) -> tuple[Array, Array]:
    """The mean of a bool is a chance, with exact bounds. A failed run is its worse value."""

    def of_bool() -> tuple[Array, Array]:
        best = -jnp.asarray(sign < 0, losses.dtype)
        wrong = losses > best
        chance = jnp.mean(wrong, where=own, dtype=losses.dtype)
        return best + chance, best + bounds.probability_bounds(wrong, own, error)

    return lax.cond(is_bool, of_bool, lambda: bounds.mean_bounds(losses, own, error))
