"""The cheapest plan that a model expects to pass the test of the limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Key

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.local.model import Model
from jaxquant.algorithms.auto.local.subproblem import best, solve
from jaxquant.algorithms.auto.region import Region
from jaxquant.task.space import Space

_TOLERANCE = 0.1  # standard errors of the test, by which a plan may miss its margin


class Margin(NamedTuple):
    """A test of `runs` runs passes if the estimate lies `score` standard errors within the limit.

    A plan keeps `assurance` further ones, and some of the model's errors too.
    """

    runs: Float[Array, ""]
    score: Float[Array, ""]
    assurance: Float[Array, ""]

    @staticmethod
    def of(
        model: Model, unit: Float[Array, " d"], runs: Array, error: Array, chance: Array
    ) -> "Margin":
        """For the `chance` that all limits pass, a risk that those that bind at `unit` share."""
        score = -ndtri(error)
        scores = model.slack(unit[None])[0] * jnp.sqrt(runs) / model.deviation
        binding = jnp.exp(-jnp.maximum(scores - 2 * score, 0) / score).sum()
        return Margin(runs, score, ndtri(chance ** (1 / jnp.maximum(binding, 1))))

    def shortfall(
        self, model: Model, slack: Array, variance: Array | float
    ) -> Float[Array, "q elements"]:
        """How much slack each element lacks, in log odds."""
        error = (model.deviation / jnp.sqrt(self.runs))[None]
        # The error of a rare event's count goes with the root of its chance.
        tested = -2 * jnp.log(jnp.maximum(1 - (self.score + self.assurance) * error / 2, 0.05))
        doubt = tuning.DOUBT * jnp.maximum(1 + self.assurance, 0)
        return tested + doubt * jnp.sqrt(variance) - slack

    def runs_needed(self, model: Model, slack: Float[Array, " elements"]) -> Float[Array, ""]:
        room = -2 * jnp.expm1(-jnp.maximum(slack, 0) / 2)
        return jnp.max((self.score + jnp.maximum(self.assurance, 0)) * model.deviation / room) ** 2


class Plan(NamedTuple):
    x: Float[Array, "*plans d"]
    relaxed: Float[Array, "*plans d"]  # its place in the unit cube before integers were rounded
    cost: Float[Array, "*plans"]  # the objective's index
    slack: Float[Array, "*plans elements"]
    violation: Float[Array, "*plans"]  # 0 if the plan keeps the margin


def cheapest(
    space: Space,
    model: Model,
    margin: Margin,
    region: Region,
    before: Float[Array, " d"],
    key: Key[Array, ""],
) -> Plan:
    """The model's best plan in the region, or one that its own many runs show to be better.

    If no plan keeps the margin, it is the one that comes nearest, or else the plan `before`.
    """
    tolerance = _TOLERANCE * model.deviation / jnp.sqrt(margin.runs)

    def judge(unit: Array) -> tuple[Array, Array]:
        terms = model.at(unit)
        shortfall = margin.shortfall(model, model.slack(unit), model.limits.variance(terms))
        return model.objective.measure(terms, tuning.DOUBT), shortfall

    def plans(x: Array, relaxed: Array, cost: Array, slack: Array, shortfall: Array) -> Plan:
        violation = jnp.maximum(shortfall - tolerance[None], 0).sum(axis=1)
        return Plan(x, relaxed, cost, slack, jnp.where(space.feasible(x), violation, jnp.inf))

    x, relaxed = solve(judge, tolerance, space, region, key)
    # The plan before goes first, so that it stays if nothing is any nearer.
    x = jnp.vstack([before, x])
    unit = space.to_unit(x)
    relaxed = jnp.vstack([region.centre if space.integer is None else relaxed[0], relaxed])
    cost, shortfall = judge(unit)
    modelled = plans(x, relaxed, cost, model.slack(unit), shortfall)
    slack = _by_own_runs(model)
    shortfall = jnp.where(
        model.watched_runs[:, None] > 0, margin.shortfall(model, slack, 0), jnp.inf
    )
    unit = space.to_unit(model.watched)
    watched = plans(model.watched, unit, watched_costs(space, model), slack, shortfall)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), modelled, watched)
    return jax.tree.map(lambda column: column[best(both.cost, both.violation)], both)


def watched_costs(space: Space, model: Model) -> Float[Array, " watched"]:
    """By the model within its region, and by their own runs outside."""
    unit = space.to_unit(model.watched)
    inside = model.terms.nearness(model.region, unit) > 0.5
    return jnp.where(
        inside, model.objective.measure(model.at(unit), tuning.DOUBT), model.objective.own
    )


def _by_own_runs(model: Model) -> Float[Array, "watched elements"]:
    """The slack that the watched points' runs vouch for. Flawless runs count as half a flaw."""
    variance = model.deviation[None] ** 2 / jnp.maximum(model.watched_runs, 1)[:, None]
    slack = jnp.minimum(model.boundary[None] - model.limits.own.T, jnp.log(2 / variance))
    return slack - tuning.SIGNIFICANT * jnp.sqrt(variance)
