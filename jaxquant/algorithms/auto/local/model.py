"""What the runs near a trust region say about the objective and every limit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.auto.local.distribution import fit_distribution
from jaxquant.algorithms.auto.local.least_squares import fit_mean
from jaxquant.algorithms.auto.local.link import Link
from jaxquant.algorithms.auto.local.regression import Design, Fit
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.auto.region import Region, lowest
from jaxquant.algorithms.core.kinds import Kinds
from jaxquant.algorithms.core.ladder import Ladder
from jaxquant.algorithms.core.store import Store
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

    @staticmethod
    def of(store: Store) -> "Runs":
        watched = lowest(-store.replications.astype(float), min(_WATCHED, store.capacity))
        return Runs(store.x, store.replications, store.log, store.owners(), watched)

    def with_rungs(self, ladder: Ladder) -> "Runs":
        """The fresh runs so far too, with the ladder's answer as the last point that is watched."""
        points, padding = len(self.x), len(self.x) + len(ladder.x)
        searched = jnp.where(self.owner < points, self.owner, padding)
        return Runs(
            jnp.concatenate([self.x, ladder.x]),
            jnp.concatenate([self.replications, ladder.runs]),
            jnp.concatenate([self.outputs, ladder.outputs]),
            jnp.append(searched, jnp.where(ladder.owner < 0, padding, points + ladder.owner)),
            jnp.append(self.watched, points + ladder.answer),
        )


class Model(PyTree):
    """The fits in one region.

    Attributes:
        boundary: The index at which each limited element is just met.
        deviation: The standard error with which one run there would measure the index.
        watched: The points that have the most runs, which their own runs can speak for.
    """

    region: Region
    objective: Fit
    limits: Fit
    boundary: Float[Array, " elements"]
    deviation: Float[Array, " elements"]
    watched: Float[Array, "watched d"]
    watched_runs: Int[Array, " watched"]
    terms: Terms = static()

    @staticmethod
    @partial(jax.jit, static_argnums=1)  # so that its shapes and its uses share a trace
    def of(task: Task, terms: Terms, region: Region, runs: Runs, kinds: Kinds) -> "Model":
        unit = task.space.to_unit(runs.x)
        rows = terms.at(region, unit), terms.nearness(region, unit), runs.replications
        design = Design.of(*rows, runs.owner, runs.watched)

        def fit(element: Elements) -> Fit:
            return fit_distribution(terms, design, element, runs.outputs)

        elements = _to_fit(task.elements, kinds)
        if task.objective.risk == "mean":
            objective = fit_mean(terms, design, task.objective.losses(runs.outputs))
            limits = lax.map(fit, elements)
        else:
            unlimited = task.objective.replace(threshold=jnp.full((), jnp.nan, task.dtype))
            first = _to_fit(jax.tree.map(jnp.asarray, Elements.of([unlimited])), kinds)
            fits = lax.map(fit, jax.tree.map(jnp.append, first, elements))
            objective, limits = fits.rows(0), fits.rows(slice(1, None))
        boundary = jax.vmap(Link.index_at)(limits.link, jnp.zeros_like(limits.offset))
        # A mean's boundary may lie beyond all cuts, where no run would measure anything.
        places = jnp.stack([boundary, jnp.minimum(boundary, 0)])
        deviation = jnp.fmin(*jax.vmap(jax.vmap(Link.deviation), (None, 0))(limits.link, places))
        deviation = jnp.clip(jnp.nan_to_num(deviation, nan=1), 1, _NOISIEST)
        limits = limits.replace(
            least_variance=limits.least_variance * deviation**2, residuals=limits.residuals[:, :0]
        )
        watched = runs.x[runs.watched], runs.replications[runs.watched]
        return Model(region, objective, limits, boundary, deviation, *watched, terms)

    def at(self, unit: Float[Array, "q d"]) -> Float[Array, "q terms"]:
        return self.terms.at(self.region, unit)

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
