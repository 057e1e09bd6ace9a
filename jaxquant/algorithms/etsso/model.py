"""The co-kriging model of the eTSSO algorithms: its fit, and the search on it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Key

from jaxquant import kriging, search
from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.core.finite import finite_losses, finite_noise
from jaxquant.kriging.fitting import typical_lengthscale
from jaxquant.task.task import Task

# Evaluations of the likelihood in each stage of a fit: few, since each fit goes on from the last.
_FIT_STEPS, _LARGE_FIT_STEPS = 25, 10
_LARGE_MODEL = 512  # rows of the covariance matrix
_SAME_POINT = 1e-6  # distances in the unit cube
_NEARBY = 0.001, 0.2


class Posterior(PyTree):
    """A model of `sign` times the losses, fitted to the estimates that are `observed`."""

    model: kriging.Model
    sign: Any
    observed: Any

    def predict(self, x: Any) -> tuple[Array, Array]:
        mean, variance = self.model.predict(x)
        return self.sign * mean, variance


class Metamodel(PyTree):
    """The ladder of levels, from near the median to the objective, and how it is modelled."""

    levels: Float[Array, " m"]
    kernel: str = static()
    prior: bool = static()
    penalty: Any = static()
    spatial: bool = static()  # whether EI takes the variance of eq. 7, or that of eq. 3
    usual_points: int = static()  # most runs never have more, and fit without the other rows

    def blank(self, task: Task, points: int) -> Posterior:
        """A placeholder that starts the first fit. Its variances are left to the data's spread."""
        m, (lower, upper) = len(self.levels), jnp.asarray(task.space.bounds).T
        widths = jnp.tile(jnp.where(task.space.free, upper - lower, 1), (m, 1))
        unknown = jnp.full(m, jnp.nan, lower.dtype)
        lengthscales = typical_lengthscale(task.dimension) / 2 * widths
        start = kriging.Hyperparameters(lengthscales, unknown, unknown[1:])
        x, y, noise = (
            jnp.zeros((points, *shape), lower.dtype) for shape in (lower.shape, (m,), (m, m))
        )
        observed = jnp.zeros((points, m), bool)
        shapes = jax.eval_shape(self._condition, task, x, y, noise, observed, start)
        model = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return Posterior(model.replace(hyperparameters=start), self._sign(task), observed)

    def refit(
        self,
        task: Task,
        x: Float[Array, "n d"],
        estimates: tuple[Array, Array],
        observed: Bool[Array, "n m"],
        previous: Posterior,
    ) -> Posterior:
        """Fit the `observed` estimates by penalized likelihood (section 3.2)."""
        y, noise = _finite(estimates, observed, previous.sign)

        def fit(rows: int) -> kriging.Hyperparameters:
            return kriging.fit_cokriging(
                x[:rows],
                y[:rows],
                noise[:rows],
                observed=observed[:rows],
                bounds=task.space.bounds,
                kernel=self.kernel,
                prior=self.prior,
                penalty=self.penalty,
                start=previous.model.hyperparameters,
                steps=_FIT_STEPS if y[:rows].size <= _LARGE_MODEL else _LARGE_FIT_STEPS,
            ).hyperparameters

        usual, capacity = self.usual_points, len(x)
        if usual < capacity:
            fitted = lax.cond(observed[usual:].any(), lambda: fit(capacity), lambda: fit(usual))
        else:
            fitted = fit(capacity)
        model = self._condition(task, x, y, noise, observed, fitted)
        return previous.replace(model=model, observed=observed)

    def next_point(
        self, task: Task, x: Float[Array, "n d"], posterior: Posterior, key: Key[Array, ""]
    ) -> Float[Array, " d"]:
        """Section 4.3: the new point with the highest EI at the last level that is modelled."""
        guiding, used = search.guiding_level(posterior.observed), posterior.observed.any(axis=1)
        design = task.space.to_unit(x)

        def mean(points: Array) -> Array:
            return posterior.sign * posterior.model.predict_mean(points, guiding)

        means = jnp.where(posterior.observed[:, guiding], mean(x), jnp.inf)

        def log_improvement(unit: Array) -> Array:
            point = task.space.from_unit(unit)
            std = jnp.sqrt(self.variance(posterior, point))
            value = search.log_expected_improvement(mean(point[None])[0], std, means.min())
            distances = jnp.abs(design - task.space.to_unit(point)[None]).max(axis=1)
            return jnp.where(jnp.any(used & (distances < _SAME_POINT)), -jnp.inf, value)

        candidates = _candidates(key, design[jnp.argmin(means)])
        steps = min(4 + 2 * task.dimension, 30)
        unit, _ = search.maximize_acquisition(log_improvement, candidates, steps=steps)
        return task.space.from_unit(unit)

    def variance(self, posterior: Posterior, point: Float[Array, " d"]) -> Float[Array, ""]:
        """The variance that EI and B_k take, at the last level that is modelled."""
        guiding = search.guiding_level(posterior.observed)
        if self.spatial:
            return posterior.model.spatial_variance(point[None], guiding)[0]
        return posterior.model.predict(point[None], guiding)[1][0]

    def column_levels(self, posterior: Posterior) -> Float[Array, " m"]:
        """The level of each column of a prediction: one that is not modelled repeats another."""
        active, column = posterior.observed.any(axis=0), jnp.arange(len(self.levels))
        return self.levels[lax.cummax(jnp.where(active, column, jnp.argmax(active)))]

    def _condition(
        self, task: Task, x: Array, y: Array, noise: Array, observed: Array, given: Any
    ) -> kriging.Model:
        return kriging.cokriging(
            x, y, noise, given, observed=observed, bounds=task.space.bounds, kernel=self.kernel
        )

    def _sign(self, task: Task) -> Array:
        """The sign that makes the losses rise along the ladder, as the penalty expects."""
        falls = task.objective.sign * (self.levels[-1] - self.levels[0]) < 0
        return jnp.where(falls, -1, 1).astype(jnp.int32)


def first_level_is_valid(posterior: Posterior, estimates: tuple[Array, Array]) -> Bool[Array, ""]:
    """Section 4.1: whether the model of the first level passes leave-one-out validation."""
    y, noise = _finite(estimates, posterior.observed, posterior.sign)
    mean, variance = posterior.model.leave_one_out()
    used, noise = posterior.observed[:, 0], noise[:, 0, 0]
    passes = search.passes_cross_validation(y[:, 0], mean[:, 0], variance[:, 0] + noise, used)
    # More runs cannot change estimates that have no noise.
    return passes | ~jnp.any(used & (noise > 0))


def _finite(
    estimates: tuple[Array, Array], observed: Bool[Array, "n m"], sign: Array
) -> tuple[Float[Array, "n m"], Float[Array, "n m m"]]:
    (losses, noise), used = estimates, observed.any(axis=1)
    return sign * finite_losses(losses, used), finite_noise(noise, used)


def _candidates(key: Key[Array, ""], incumbent: Float[Array, " d"]) -> Float[Array, "q d"]:
    """A Latin hypercube, and half of it again, shrunk around the best point to many scales.

    Late in a run the spatial variance is tiny, and EI is a narrow peak beside that point.
    """
    count = min(48 * len(incumbent) ** 2, 768)
    spread = search.latin_hypercube(key, count, len(incumbent))
    radii = jnp.asarray(np.geomspace(*_NEARBY, count // 2), spread.dtype)[:, None]
    nearby = incumbent[None] + radii * (2 * spread[: count // 2] - 1)
    return jnp.concatenate([spread, jnp.clip(nearby, 0, 1)])
