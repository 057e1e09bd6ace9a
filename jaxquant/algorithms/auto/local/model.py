"""What the runs near a trust region say about the objective and every limit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.auto.local.distribution import Distribution, fit_distribution
from jaxquant.algorithms.auto.local.link import Link
from jaxquant.algorithms.auto.local.objective import Objective, fit_objective
from jaxquant.algorithms.auto.local.regression import Design
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.auto.region import Region, lowest
from jaxquant.algorithms.core.kinds import Kinds
from jaxquant.algorithms.core.ladder import Ladder
from jaxquant.algorithms.core.store import Store
from jaxquant.kriging import Residuals
from jaxquant.task.elements import RISKS, Elements
from jaxquant.task.task import Task

_WATCHED = 8
_KNOWN_LEVEL = 0.9  # keeps a plan on the safe side of the points nearest to the boundary
_NOISIEST = 300.0  # log odds for one run, as of a chance of 1 in 100,000


class Runs(NamedTuple):
    """Points and raw runs. A run's `owner` is its point, and past the last for padding."""

    x: Float[Array, "points d"]
    replications: Int[Array, " points"]
    outputs: Float[Array, "runs outputs"]
    owner: Int[Array, " runs"]
    watched: Int[Array, " watched"]  # the points with the most runs
    starts: Int[Array, " points"] | None  # under `crn`, the number of each point's first run

    @staticmethod
    def of(store: Store, starts: Array | None) -> "Runs":
        watched = lowest(-store.replications.astype(float), min(_WATCHED, store.capacity))
        return Runs(store.x, store.replications, store.log, store.owners(), watched, starts)

    def with_rungs(self, ladder: Ladder, kept: Bool[Array, " rungs"]) -> "Runs":
        """The `kept` rungs too, with the ladder's answer as the last point that is watched."""
        points, padding = len(self.x), len(self.x) + len(ladder.x)
        searched = jnp.where(self.owner < points, self.owner, padding)
        is_kept = (ladder.owner >= 0) & kept[ladder.owner]
        return Runs(
            jnp.concatenate([self.x, ladder.x]),
            jnp.concatenate([self.replications, ladder.runs * kept]),
            jnp.concatenate([self.outputs, ladder.outputs]),
            jnp.append(searched, jnp.where(is_kept, points + ladder.owner, padding)),
            jnp.append(self.watched, points + ladder.answer),
            None
            if self.starts is None
            else jnp.append(self.starts, -1 - jnp.arange(len(ladder.x))),
        )


class Model(PyTree):
    """The fits in one region.

    Attributes:
        boundary: The index at which each limited element is just met.
        deviation: The standard error with which one run there would measure the index.
        watched: The points that have the most runs, which their own runs can speak for.
    """

    region: Region
    objective: Objective
    limits: Distribution
    boundary: Float[Array, " elements"]
    deviation: Float[Array, " elements"]
    watched: Float[Array, "watched d"]
    watched_runs: Int[Array, " watched"]
    points: Float[Array, "points d"]
    used: Bool[Array, " points"]
    terms: Terms = static()

    @staticmethod
    @partial(jax.jit, static_argnums=1)  # so that its shapes and its uses share a trace
    def of(task: Task, terms: Terms, region: Region, runs: Runs, kinds: Kinds) -> "Model":
        unit = task.space.to_unit(runs.x)
        rows = terms.at(region, unit), terms.groups, terms.nearness(region, unit), runs.replications
        design = Design.of(*rows, runs.owner, runs.watched)
        if runs.starts is not None:
            design = design._replace(
                paired=(jnp.diff(runs.starts) == 0) & (jnp.diff(design.runs) == 0)
            )

        def fit(element: Elements) -> Distribution:
            return fit_distribution(terms, design, element, runs.outputs)

        goal, plan = task.objective, terms.at(region, region.centre[None])
        objective = fit_objective(design, goal, goal.losses(runs.outputs), plan)
        limits = lax.map(fit, _to_fit(task.elements, kinds))
        boundary = jax.vmap(Link.index_at)(limits.link, jnp.zeros_like(limits.offset))
        # A mean's boundary may lie beyond all cuts, where no run would measure anything.
        places = jnp.stack([boundary, jnp.minimum(boundary, 0)])
        deviation = jnp.fmin(*jax.vmap(jax.vmap(Link.deviation), (None, 0))(limits.link, places))
        deviation = jnp.clip(jnp.nan_to_num(deviation, nan=1), 1, _NOISIEST)
        limits = limits.replace(least_variance=limits.least_variance * deviation**2)
        watched = runs.x[runs.watched], runs.replications[runs.watched]
        return Model(
            region, objective, limits, boundary, deviation, *watched, unit, design.runs > 0, terms
        )

    def at(self, unit: Float[Array, "q d"]) -> Float[Array, "q terms"]:
        return self.terms.at(self.region, unit)

    def nearness(self, unit: Float[Array, "q d"]) -> Float[Array, " q"]:
        return self.terms.nearness(self.region, unit) * self.watched_runs.any()

    def predict(self, unit: Float[Array, "q d"]) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        terms = self.at(unit)
        return self.objective.measure(terms), self.objective.variance(terms)

    def predict_limits(self, unit: Float[Array, "q d"], rows: Array) -> tuple[Array, Array]:
        """The measure of each element, and its variance from one standard error of the index."""
        fit, terms = jax.tree.map(lambda leaf: leaf[rows], self.limits), self.at(unit)
        index, error = fit.index(terms), jnp.sqrt(fit.variance(terms))
        measure = jax.vmap(jax.vmap(jax.vmap(Link.measure), (None, 0)), (None, 0))
        low, middle, high = measure(fit.link, jnp.stack([index - error, index, index + error]))
        return middle, ((high - low) / 2) ** 2

    def residuals(self) -> Residuals:
        """Those of the objective at the points in the region."""
        predicted, near = self.predict(self.points)[0], self.nearness(self.points) > 0.5
        observed = self.used & near
        return Residuals(predicted[:, None], self.objective.residuals[:, None], observed[:, None])

    def slack(self, unit: Float[Array, "q d"]) -> Float[Array, "q elements"]:
        """How far within each limit the points lie, in log odds."""
        return self.boundary[None] - self.limits.index(self.at(unit))


def _to_fit(elements: Elements, kinds: Kinds) -> Elements:
    """All measures of a known number are that number, and a quantile is the easiest to place."""
    known = kinds.is_known[elements.column] & ~elements.has_risk("var")
    risk = jnp.array([RISKS.index(risk) for risk in elements.risks], jnp.int32)[elements.risk]
    return elements.replace(
        level=jnp.where(known, _KNOWN_LEVEL, elements.level),
        risk=jnp.where(known, RISKS.index("var"), risk),
        risks=RISKS,
    )
