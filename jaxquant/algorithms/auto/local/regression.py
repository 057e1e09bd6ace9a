"""What the regressions of raw runs share: the design, the form of a fit, and the priors.

Each coefficient has a normal prior whose variance is learnt (MacKay, 1992), so an output that
depends on few parameters is not blurred by the others.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto import tuning

dot = partial(jnp.matmul, precision="highest")
SAMPLE = 1024  # runs that stand for all in a region
STEPS = 10  # of a fit
INFINITE = 1e3  # an infinite loss counts as so many ranges of the finite ones
JITTER = 1e-5


class Design(NamedTuple):
    """What all outputs share. A run's `owner` is its point, and past the last for padding."""

    terms: Float[Array, "points terms"]
    groups: np.ndarray  # each term's kind
    nearness: Float[Array, " points"]
    runs: Float[Array, " points"]
    owner: Int[Array, " runs"]
    sample: Int[Array, " sample"]  # runs, each drawn as often as it counts
    watched: Int[Array, " watched"]  # points whose own runs are also to be judged alone
    paired: Bool[Array, " neighbours"] | None = None  # whether a point shares the next's numbers

    @staticmethod
    def of(
        terms: Array, groups: np.ndarray, nearness: Array, runs: Array, owner: Array, watched: Array
    ) -> "Design":
        nearness = jnp.where(runs > 0, nearness + 1e-30, 0)
        nearness /= nearness.max()
        total = jnp.cumsum(nearness.at[owner].get(mode="fill", fill_value=0))
        marks = total[-1] * (jnp.arange(SAMPLE, dtype=total.dtype) + 0.5) / SAMPLE
        sample = jnp.searchsorted(total, marks).astype(jnp.int32)
        return Design(terms, groups, nearness, runs.astype(terms.dtype), owner, sample, watched)

    @property
    def weights(self) -> Float[Array, " points"]:
        return self.nearness * self.runs

    def pooled(self, values: Float[Array, "points ..."]) -> Array:
        return dot(self.weights, values) / self.weights.sum()

    def of_runs(self, values: Float[Array, "points ..."]) -> Float[Array, "runs ..."]:
        return values.at[self.owner].get(mode="fill", fill_value=0)

    def means(self, values: Shaped[Array, "runs k"]) -> Float[Array, "points k"]:
        sums = jax.ops.segment_sum(values.astype(self.runs.dtype), self.owner, len(self.runs))
        return sums / jnp.maximum(self.runs, 1)[:, None]


class Quadratic(PyTree):
    """One fitted quadratic, or several along a first axis. At `middle` it is best known."""

    coefficients: Float[Array, "*fits terms"]
    variances: Float[Array, "*fits terms"]
    middle: Float[Array, "*fits terms"]
    least_variance: Float[Array, "*fits"]
    offset: Float[Array, "*fits"]  # its value there

    def index(self, terms: Float[Array, "q terms"]) -> Float[Array, "q *fits"]:
        constant = self.offset - jnp.sum(self.middle * self.coefficients, axis=-1)
        return dot(terms, self.coefficients.T) + constant[None]

    def variance(self, terms: Float[Array, "q terms"]) -> Float[Array, "q *fits"]:
        """That of the index, as if the coefficients' errors were independent."""
        spread = dot(terms**2, self.variances.T) - 2 * dot(terms, (self.variances * self.middle).T)
        spread += jnp.sum(self.variances * self.middle**2, axis=-1)[None]
        return jnp.maximum(spread, 0) + self.least_variance[None]

    def scaled(self, factors: Float[Array, " fits"], shifts: Array | float) -> "Quadratic":
        return Quadratic(
            factors[:, None] * self.coefficients,
            factors[:, None] ** 2 * self.variances,
            self.middle,
            factors**2 * self.least_variance,
            factors * self.offset + shifts,
        )


class Fit(Quadratic):
    """That of a measure.

    Attributes:
        own: The index of each watched point, by its own runs alone.
        misfit: By how many standard errors the points depart from the fit more than noise would.
    """

    own: Float[Array, "*fits watched"]
    misfit: Float[Array, "*fits"]


def significance(design: Design, ratio: Array) -> Array:
    """The normal score of a ratio of the points' squared residuals to their noise."""
    return (ratio - 1) * jnp.sqrt(design.nearness.sum() / 2)


def newton_step(information: Array, score: Array, precision: Array) -> tuple[Array, Array]:
    """Newton's step under a prior, and the posterior variances."""
    matrix = information + jnp.diag(precision + JITTER * jnp.diagonal(information))
    eye = jnp.eye(len(score), dtype=score.dtype)
    whitener = solve_triangular(jnp.linalg.cholesky(matrix), eye, lower=True)
    return dot(dot(whitener, score), whitener), jnp.sum(whitener**2, axis=0)


def learnt_prior(coefficients: Array, variances: Array, prior: Array, groups: np.ndarray) -> Array:
    """Each coefficient's square over how well it is determined, drawn to the same for its kind."""
    determined, squares = jnp.clip(1 - variances / prior, 0, 1), coefficients**2
    alike = (groups[:, None] == groups[None]).astype(prior.dtype)
    before = tuning.KIND * dot(alike, prior) / alike.sum(axis=1)
    of_kind = (dot(alike, squares) + before) / (dot(alike, determined) + tuning.KIND)
    learnt = (squares + tuning.KIND * of_kind) / (determined + tuning.KIND)
    return jnp.where(jnp.isfinite(learnt), learnt + 1e-12, prior)
