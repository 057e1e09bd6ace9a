"""The co-kriging model of the eTSSO algorithms: its fit, and the search on it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Key

from jaxquant import kriging, search
from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.finite import finite_losses, finite_noise
from jaxquant.algorithms.task import Task
from jaxquant.kriging.fitting import typical_lengthscale

_SAME_POINT = 1e-6  # distances in the unit cube
_NEARBY = 0.1


class Fit(PyTree):
    """What a run keeps of a fitted model, which is much smaller than the model."""

    hyperparameters: kriging.Hyperparameters
    observed: Bool[Array, "n m"]
    next_point: Float[Array, " d"]
    next_variance: Float[Array, ""]
    valid: Bool[Array, ""]  # whether the first level passed cross-validation


class Signed(PyTree):
    """Losses from a model of `sign` times the losses."""

    model: kriging.Model
    sign: Any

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

    def blank(self, task: Task, points: int) -> Fit:
        """The start of the first fit. Its variances are left to the data's spread."""
        m, (lower, upper) = len(self.levels), task.bounds.T
        lengthscales = (
            typical_lengthscale(task.dimension) / 2 * jnp.where(task.free, upper - lower, 1)
        )
        unknown = jnp.full(m, jnp.nan, lower.dtype)
        start = kriging.Hyperparameters(jnp.tile(lengthscales, (m, 1)), unknown, unknown[1:])
        return Fit(start, jnp.zeros((points, m), bool), lower, unknown[0], jnp.array(True))

    def refit(
        self,
        task: Task,
        x: Float[Array, "n d"],
        estimates: tuple[Array, Array],
        observed: Bool[Array, "n m"],
        previous: Fit,
        key: Key[Array, ""],
        cross_validate: bool,
    ) -> Fit:
        """Fit the `observed` estimates, and maximize EI at the last level that has any."""
        y, noise = self._data(task, estimates, observed)
        model = kriging.fit_cokriging(
            x,
            y,
            noise,
            observed=observed,
            bounds=task.bounds,
            kernel=self.kernel,
            prior=self.prior,
            penalty=self.penalty,
            start=previous.hyperparameters,
        )
        point, variance = self._search(task, model, x, observed, key)
        valid = jnp.array(True)
        if cross_validate:
            valid = lax.cond(
                observed[:, 1:].any(), lambda: valid, lambda: _valid(model, y, noise, observed)
            )
        return Fit(model.hyperparameters, observed, point, variance, valid)

    def surface(
        self, task: Task, x: Float[Array, "n d"], estimates: tuple[Array, Array], fit: Fit
    ) -> tuple[Signed, Float[Array, " m"]]:
        """The fitted model, and its columns' levels: one that it lacks repeats a neighbour."""
        model = kriging.cokriging(
            x,
            *self._data(task, estimates, fit.observed),
            fit.hyperparameters,
            observed=fit.observed,
            bounds=task.bounds,
            kernel=self.kernel,
        )
        active, column = fit.observed.any(axis=0), jnp.arange(len(self.levels))
        stand_in = lax.cummax(jnp.where(active, column, jnp.argmax(active)))
        return Signed(model, self._sign(task)), self.levels[stand_in]

    def _sign(self, task: Task) -> Array:
        """The sign that makes the losses rise along the ladder, as the penalty expects."""
        return jnp.where(task.sign * (self.levels[-1] - self.levels[0]) < 0, -1, 1).astype(
            jnp.int32
        )

    def _data(
        self, task: Task, estimates: tuple[Array, Array], observed: Bool[Array, "n m"]
    ) -> tuple[Float[Array, "n m"], Float[Array, "n m m"]]:
        (losses, noise), used = estimates, observed.any(axis=1)
        return self._sign(task) * finite_losses(losses, used), finite_noise(noise, used)

    def _search(
        self, task: Task, model: kriging.Model, x: Array, observed: Array, key: Key[Array, ""]
    ) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """Section 4.3: the new point with the highest EI, and the model's variance there."""
        guiding, sign, design = search.guiding_level(observed), self._sign(task), task.to_unit(x)
        means = jnp.where(observed[:, guiding], sign * model.predict_mean(x, guiding), jnp.inf)
        best, used = means.min(), observed.any(axis=1)

        def variance(point: Array) -> Array:
            if self.spatial:
                return model.spatial_variance(point[None], guiding)[0]
            return model.predict(point[None], guiding)[1][0]

        def log_improvement(unit: Array) -> Array:
            point = task.from_unit(unit)
            mean = sign * model.predict_mean(point[None], guiding)[0]
            value = search.log_expected_improvement(mean, jnp.sqrt(variance(point)), best)
            distances = jnp.abs(design - task.to_unit(point)[None]).max(axis=1)
            return jnp.where(jnp.any(used & (distances < _SAME_POINT)), -jnp.inf, value)

        unit, _ = search.maximize_acquisition(
            log_improvement, _candidates(key, design[jnp.argmin(means)])
        )
        point = task.from_unit(unit)
        return point, variance(point)


def _candidates(key: Key[Array, ""], incumbent: Float[Array, " d"]) -> Float[Array, "q d"]:
    """A Latin hypercube, and a quarter of it again, shrunk around the best point."""
    count = min(64 * len(incumbent) ** 2, 1024)
    spread = search.latin_hypercube(key, count, len(incumbent))
    nearby = incumbent[None] + _NEARBY * (2 * spread[: count // 4] - 1)
    return jnp.concatenate([spread, jnp.clip(nearby, 0, 1)])


def _valid(model: kriging.Model, y: Array, noise: Array, observed: Array) -> Bool[Array, ""]:
    mean, variance = jax.tree.map(lambda column: column[:, 0], model.leave_one_out())
    used = observed[:, 0]
    passes = search.passes_cross_validation(y[:, 0], mean, variance + noise[:, 0, 0], used)
    # More runs cannot change estimates that have no noise.
    return passes | ~jnp.any(used & (noise[:, 0, 0] > 0))
