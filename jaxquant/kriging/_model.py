"""The posterior that every kriging model returns."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquant._checks import ArrayLike, as_queries, as_shaped
from jaxquant._pytree import PyTree
from jaxquant.kriging._crossing import gap_function, narrowest
from jaxquant.kriging._data import Data
from jaxquant.kriging._residuals import Residuals
from jaxquant.kriging.compiling import model_jit
from jaxquant.kriging.solver import Solution


class Model(PyTree):
    """A Gaussian posterior over m outputs, in the user's units.

    Methods take points `x[q, d]` and give arrays `[q, m]`. Where they take `output`, an index
    that may be traced, they give `[q]` for that output alone, and a variance costs m times less.
    An output that was observed nowhere repeats the nearest observed one below it (or else above).

    The equations are 2, 3 and 7 of Wang, Ng and Haskell (2019).
    Predictions are differentiable in `x` and in the data, with fitted hyperparameters held fixed.

    Attributes:
        hyperparameters: Those of the fit, in the form that `start=` takes.
    """

    hyperparameters: Any
    _data: Data
    _process: Any
    _solution: Solution
    _noiseless: Solution

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.hyperparameters})"

    def predict(self, x: ArrayLike, output: int | Array | None = None) -> tuple[Array, Array]:
        """Return the mean and variance of the noise-free outputs at `x[q, d]`."""
        return _predict(self, self._points(x), self._output(output))

    def predict_mean(self, x: ArrayLike, output: int | Array | None = None) -> Array:
        """Return the mean alone: linear in the size of the data, where a variance is quadratic."""
        return _mean(self, self._points(x), self._output(output))

    def predict_quantiles(self, x: ArrayLike) -> Float[Array, "q m"]:
        """Return the means, with the quantiles among them sorted so that they never cross."""
        return _rearrange(self.predict_mean(x), self._data)

    def spatial_variance(self, x: ArrayLike, output: int | Array | None = None) -> Array:
        """Return the variance if the data had no noise (eq. 7), which is zero at the design."""
        return _variance(self, self._noiseless, self._points(x), self._output(output))

    def leave_one_out(self) -> tuple[Float[Array, "n m"], Float[Array, "n m"]]:
        """Return what `predict` would give at each design point if that point were left out.

        The hyperparameters stay, and the trend is estimated anew. Entries that were not
        observed are 0.
        """
        return _leave_one_out(self)

    def residuals(self) -> Residuals:
        """Return the errors of `leave_one_out`, in standard deviations that include the noise."""
        return _residuals(self)

    def bias(self, x: ArrayLike, estimates_bias: ArrayLike) -> Float[Array, "q m"]:
        """Return the bias that the mean inherits from `estimates_bias`, which is shaped like y."""
        estimates_bias = as_shaped("estimates_bias", estimates_bias, self._data.y.shape, "like y")
        return _bias(self, self._points(x), estimates_bias)

    @property
    def bounds(self) -> Float[Array, "... d 2"]:
        """The box, `[d, 2]`: the one that was given, or the smallest around the design."""
        return self._data.bounds

    @property
    def correlation(self) -> Float[Array, "m m"]:
        """The correlation between the noise-free outputs at one point, before any data."""
        return _correlation(self)

    @property
    def log_likelihood(self) -> Float[Array, "..."]:
        """The Gaussian log density of the data at the best trend, without prior or penalty."""
        units = jnp.sum(self._data.observed.sum(axis=-2) * jnp.log(self._data.scale), axis=-1)
        return self._solution.log_likelihood - units

    @property
    def crossing(self) -> Float[Array, ""]:
        """How far a level's mean was found to pass the next one's in the box; 0 if nowhere."""
        return _crossing(self)

    def _points(self, x: ArrayLike) -> Any:
        return as_queries(x, self._data.x.shape[-1])

    def _output(self, output: Any) -> Any:
        m = self._data.columns
        if isinstance(output, Integral) and not -m <= int(output) < m:
            raise ValueError(f"output must be an index below {m}, got {output}")
        return output


def condition(data: Data, process: Any, hyperparameters: Any) -> Model:
    """The posterior of a process, which is in the standardized units of the data."""
    covariance = process.covariance(data.x, data.x)
    noiseless = data.solve(covariance, noisy=False)
    return Model(hyperparameters, data, process, data.solve(covariance), noiseless)


def _rows(model: Model, output: Any) -> Array:
    rows = model._data.predicted
    return rows if output is None else rows[output]


@model_jit
def _predict(model: Model, x: Array, output: Any) -> tuple[Array, Array]:
    return _mean(model, x, output), _variance(model, model._solution, x, output)


@model_jit
def _mean(model: Model, x: Array, output: Any) -> Array:
    data, solution = model._data, model._solution
    trend = jnp.matmul(data.basis(data.features_at(x)), solution.coefficients, precision="highest")
    weights = solution.weights.reshape(data.y.T.shape)
    mean = trend + model._process.weighted_sum(data.to_unit(x), data.x, weights)
    return (data.offset[:, None] + data.scale[:, None] * mean)[_rows(model, output)].T


@model_jit
def _variance(model: Model, solution: Solution, x: Array, output: Any) -> Array:
    data, process, rows = model._data, model._process, jnp.atleast_1d(_rows(model, output))
    cross = process.covariance(data.to_unit(x), data.x, rows)
    cross = cross.reshape(len(rows), len(x), data.y.size)
    basis = data.basis(data.features_at(x))[rows]
    variance = solution.variance(cross, basis, process.variances()[rows, None])
    variance *= data.scale[rows, None] ** 2
    return variance.T if output is None else variance[0]


@model_jit
def _rearrange(mean: Array, data: Data) -> Array:
    if data.levels < 2:
        return mean
    active = data.active[: data.levels]
    ordered = jnp.sort(jnp.where(active[None], mean[:, : data.levels], jnp.inf), axis=1)
    return mean.at[:, : data.levels].set(ordered[:, jnp.maximum(jnp.cumsum(active) - 1, 0)])


@model_jit
def _leave_one_out(model: Model) -> tuple[Array, Array]:
    data = model._data
    errors, variances = model._solution.leave_out(
        jnp.arange(data.y.size).reshape(-1, len(data.y)).T
    )
    mean = data.offset[None] + data.scale[None] * (data.y - errors)
    variances = jnp.maximum(variances - jnp.diagonal(data.noise, axis1=1, axis2=2), 0)
    return jnp.where(data.observed, mean, 0), data.scale[None] ** 2 * variances


@model_jit
def _residuals(model: Model) -> Residuals:
    data, (mean, variance) = model._data, _leave_one_out(model)
    y, scale = data.offset[None] + data.scale[None] * data.y, data.scale[None]
    variance += scale**2 * jnp.diagonal(data.noise, axis1=1, axis2=2)
    deviation = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).tiny))
    return Residuals(mean, jnp.where(data.observed, (y - mean) / deviation, 0), data.observed)


@model_jit
def _bias(model: Model, x: Array, estimates_bias: Array) -> Array:
    data = model._data
    values = jnp.where(data.observed, estimates_bias / data.scale[None], 0)
    solution = model._solution.with_values(values.T.ravel())
    centred = data.replace(offset=jnp.zeros_like(data.offset))
    return _mean(model.replace(_data=centred, _solution=solution), x, None)


@model_jit
def _correlation(model: Model) -> Array:
    point, rows = model._data.x[:1], model._data.predicted
    covariance = model._process.covariance(point, point, rows)[:, 0, rows, 0]
    deviations = jnp.sqrt(jnp.diag(covariance))
    return covariance / jnp.outer(deviations, deviations)


@model_jit
def _crossing(model: Model) -> Array:
    if model._data.levels < 2:
        return jnp.zeros_like(model._solution.log_likelihood)
    parts = model._data, model._process, model._solution.coefficients, model._solution.weights
    fixed = jax.lax.stop_gradient(parts)
    points, _ = narrowest(gap_function(*fixed), fixed[0])
    return jax.nn.relu(-gap_function(*parts)(points).min())
