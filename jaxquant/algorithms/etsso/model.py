"""The co-kriging model of the eTSSO algorithms: its fit, and the search on it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from jaxquant import _checks, kriging, search
from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.algorithms.core.finite import finite_losses, finite_noise
from jaxquant.algorithms.etsso.estimates import Estimates, unwarped
from jaxquant.kriging.fitting import typical_lengthscale
from jaxquant.kriging.optimizers import LiveOptimizer, Optimizer
from jaxquant.task.space import Space
from jaxquant.task.task import Task

# The steps in each stage of a fit: few, since each fit goes on from the last.
_FIT_STEPS, _LARGE_FIT_STEPS = 25, 10
_LARGE_MODEL = 512  # rows of the covariance matrix
_SAME_POINT = 1e-6  # distances in the unit cube
_NEARBY = 0.001, 0.2


class Posterior(PyTree):
    """A model in the unit cube of `sign` times the warped losses, at the estimates `observed`."""

    model: kriging.Model
    sign: Int[Leaf, "..."]
    observed: Bool[Leaf, "... n m"]
    space: Space
    warp: str | None = static()
    goal_sign: int = static()

    def predict(self, x: Leaf) -> tuple[Array, Array]:
        """The losses and their variances, with both `x` and the losses in the user's units."""
        unit = self.space.to_unit(jnp.asarray(_checks.as_queries(x, self.space.dimension)))
        mean, variance = self.model.predict(unit)
        return unwarped(self.sign * mean, variance, self.warp, self.goal_sign)

    def residuals(self) -> kriging.Residuals:
        """The leave-one-out residuals. Under a warp they are standardized on its scale."""
        found = self.model.residuals().rescaled(self.sign)
        predicted = jnp.asarray(found.predicted)
        return found.replace(predicted=unwarped(predicted, predicted, self.warp, self.goal_sign)[0])

    def is_valid(self, estimates: Estimates) -> Bool[Array, ""]:
        """Section 4.1: whether the model of the first level passes leave-one-out validation."""
        observed = jnp.asarray(self.observed)
        y, noise = _finite(estimates, observed, self.sign)
        mean, variance = self.model.leave_one_out()
        used, noise = observed[:, 0], noise[:, 0, 0]
        passes = search.passes_cross_validation(y[:, 0], mean[:, 0], variance[:, 0] + noise, used)
        # More runs cannot change estimates that have no noise.
        return passes | ~jnp.any(used & (noise > 0))


class Metamodel(PyTree):
    """The ladder of levels, from near the median to the objective, and how it is modelled."""

    levels: Float[Leaf, " m"]
    optimizer: LiveOptimizer | Optimizer | None  # the second inside a program
    kernel: str = static()
    prior: bool = static()
    penalty: bool | float = static()
    spatial: bool = static()  # whether EI takes the variance of eq. 7, or that of eq. 3
    usual_points: int = static()  # most optimizations never have more, and fit only these rows

    def blank(self, task: Task, points: int, warp: str | None) -> Posterior:
        """A placeholder that starts the first fit. Its variances are left to the data's spread."""
        levels, d, dtype = jnp.asarray(self.levels), task.dimension, task.dtype
        m, ones = len(levels), jnp.ones_like(levels)
        lengthscales = jnp.full((m, d), typical_lengthscale(d) / 2, dtype)
        start = kriging.Hyperparameters(lengthscales, jnp.nan * ones, ones[1:])
        x, y, noise = (jnp.zeros((points, *shape), dtype) for shape in ((d,), (m,), (m, m)))
        observed = jnp.zeros((points, m), bool)
        shapes = jax.eval_shape(self._condition, task.space, x, y, noise, observed, start)
        model = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        # The penalty expects values that rise along the ladder.
        sign = jnp.where(task.objective.sign * (levels[-1] - levels[0]) < 0, -1, 1)
        model = model.replace(hyperparameters=start)
        return Posterior(model, sign, observed, task.space, warp, task.objective.sign)

    def fit(
        self,
        previous: Posterior,
        x: Float[Array, "n d"],
        estimates: Estimates,
        observed: Bool[Array, "n m"],
    ) -> Posterior:
        """Fit the `observed` estimates by penalized likelihood (section 3.2).

        Padding changes no fit but costs time, so it takes the smallest of a few sizes.
        """
        space, (points, levels) = previous.space, observed.shape
        data = space.to_unit(x), *_finite(estimates, observed, previous.sign), observed
        start, usual = previous.model.hyperparameters, self.usual_points

        def on_rows(rows: int) -> kriging.Hyperparameters:
            return self._likeliest(space, start, *(table[:rows] for table in data))

        fit = partial(on_rows, points)
        if usual < points:
            fit = partial(lax.cond, observed[usual:].any(), fit, partial(on_rows, usual))
        if levels > 1:
            one_level = partial(self._likeliest_of_one_level, space, start, *data)
            fit = partial(lax.cond, observed.any(axis=0).sum() > 1, fit, one_level)
        return previous.replace(model=self._condition(space, *data, fit()), observed=observed)

    def highest_improvement(
        self, posterior: Posterior, x: Float[Array, "n d"], key: Key[Array, ""]
    ) -> Float[Array, " d"]:
        """Section 4.3: the new point with the highest EI at the last level that is modelled."""
        space, observed = posterior.space, jnp.asarray(posterior.observed)
        guiding, design = search.guiding_level(observed), space.to_unit(x)

        def mean(points: Array) -> Array:
            return posterior.sign * posterior.model.predict_mean(points, guiding)

        means = jnp.where(observed[:, guiding], mean(design), jnp.inf)

        def log_improvement(unit: Array) -> Array:
            unit *= space.free
            std = jnp.sqrt(self._variance(posterior, unit))
            value = search.log_expected_improvement(mean(unit[None])[0], std, means.min())
            near = jnp.abs(design - unit[None]).max(axis=1) < _SAME_POINT
            return jnp.where(jnp.any(near & observed.any(axis=1)), -jnp.inf, value)

        candidates = _candidates(key, design[jnp.argmin(means)])
        steps = min(4 + 2 * space.dimension, 30)
        unit, _ = search.maximize_acquisition(log_improvement, candidates, steps=steps)
        return space.from_unit(unit)

    def variance(self, posterior: Posterior, point: Float[Array, " d"]) -> Float[Array, ""]:
        """The variance that EI and B_k take, at the last level that is modelled."""
        return self._variance(posterior, posterior.space.to_unit(point))

    def column_levels(self, posterior: Posterior) -> Float[Array, " m"]:
        """The level of each column of a prediction: one that is not modelled repeats another."""
        active, levels = jnp.any(posterior.observed, axis=0), jnp.asarray(self.levels)
        return levels[lax.cummax(jnp.where(active, jnp.arange(len(levels)), jnp.argmax(active)))]

    def _variance(self, posterior: Posterior, unit: Array) -> Array:
        guiding = search.guiding_level(posterior.observed)
        if self.spatial:
            return posterior.model.spatial_variance(unit[None], guiding)[0]
        return posterior.model.predict(unit[None], guiding)[1][0]

    def _likeliest(
        self, space: Space, start: kriging.Hyperparameters, *data: Array
    ) -> kriging.Hyperparameters:
        unit, y, noise, observed = data
        return kriging.fit_cokriging(
            unit,
            y,
            noise,
            observed=observed,
            bounds=_cube(space),
            kernel=self.kernel,
            prior=self.prior,
            penalty=self.penalty,
            start=start,
            steps=_FIT_STEPS if y.size <= _LARGE_MODEL else _LARGE_FIT_STEPS,
            optimizer=self.optimizer,  # type: ignore[arg-type]
        ).hyperparameters

    def _likeliest_of_one_level(
        self, space: Space, start: kriging.Hyperparameters, *data: Array
    ) -> kriging.Hyperparameters:
        unit, y, noise, observed = data
        level = jnp.argmax(observed.any(axis=0))[None]
        lengthscales, variances = jnp.asarray(start.lengthscales), jnp.asarray(start.variances)
        own = kriging.Hyperparameters(lengthscales[level], variances[level])
        columns = y[:, level], noise[:, level][:, :, level], observed[:, level]
        own = self._likeliest(space, own, unit, *columns)
        return start.replace(
            lengthscales=lengthscales.at[level].set(own.lengthscales),
            variances=variances.at[level].set(own.variances),
        )

    def _condition(
        self,
        space: Space,
        unit: Array,
        y: Array,
        noise: Array,
        observed: Array,
        given: kriging.Hyperparameters,
    ) -> kriging.Model:
        return kriging.cokriging(
            unit, y, noise, given, observed=observed, bounds=_cube(space), kernel=self.kernel
        )


def _cube(space: Space) -> Float[Array, "d 2"]:
    """The bounds of the unit cube, which is flat in a fixed coordinate."""
    return space.to_unit(jnp.asarray(space.bounds).T).T


def _finite(
    estimates: Estimates, observed: Bool[Array, "n m"], sign: ArrayLike
) -> tuple[Float[Array, "n m"], Float[Array, "n m m"]]:
    used = observed.any(axis=1)
    return finite_losses(estimates.losses, used) * sign, finite_noise(estimates.noise, used)


def _candidates(key: Key[Array, ""], incumbent: Float[Array, " d"]) -> Float[Array, "q d"]:
    """A Latin hypercube, and half of it again, shrunk around the best point to many scales.

    Late in a search the spatial variance is tiny, and EI is a narrow peak beside that point.
    """
    count = min(48 * len(incumbent) ** 2, 768)
    spread = search.latin_hypercube(key, count, len(incumbent))
    radii = jnp.asarray(np.geomspace(*_NEARBY, count // 2), spread.dtype)[:, None]
    nearby = incumbent[None] + radii * (2 * spread[: count // 2] - 1)
    return jnp.concatenate([spread, jnp.clip(nearby, 0, 1)])
