"""The posterior that every kriging model returns."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquant._pytree import PyTree
from jaxquant.kriging._checks import as_floats, check_shape
from jaxquant.kriging._crossing import gap_function, narrowest
from jaxquant.kriging._data import Data
from jaxquant.kriging.solver import Solution


class Model(PyTree):
    """A Gaussian posterior over m outputs, in the user's units.

    Methods take points `x[q, d]` and give arrays `[q, m]`. Where they take `output`, an index
    that may be traced, they give `[q]` for that output alone, and a variance costs m times less.
    An output that was observed nowhere repeats the nearest observed one below it (or else above).

    Predictions are differentiable in `x` and in the data, with fitted hyperparameters held fixed.
    """

    hyperparameters: Any
    _data: Data
    _process: Any
    _solution: Solution
    _noiseless: Solution

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.hyperparameters})"

    def predict(self, x: Any, output: Any = None) -> tuple[Array, Array]:
        """The mean and variance of the noise-free outputs (eq. 2 and 3 of Wang et al., 2019)."""
        return _predict(self, self._points(x), self._output(output))

    def predict_mean(self, x: Any, output: Any = None) -> Array:
        """The mean alone: linear in the size of the data, where a variance is quadratic."""
        return _mean(self, self._points(x), self._output(output))

    def predict_quantiles(self, x: Any) -> Float[Array, "q m"]:
        """The means, with the quantiles among them sorted so that they never cross."""
        return _rearrange(self.predict_mean(x), self._data)

    def spatial_variance(self, x: Any, output: Any = None) -> Array:
        """The variance if the data had no noise (eq. 7), which vanishes at the design points."""
        return _variance(self, self._noiseless, self._points(x), self._output(output))

    def leave_one_out(self) -> tuple[Float[Array, "n m"], Float[Array, "n m"]]:
        """What `predict` would give at each design point if all its outputs were left out.

        The hyperparameters stay, and the trend is estimated anew. The standardized residuals are
        (y - mean) / √(variance + noise variance). Entries that were not observed are 0.
        """
        return _leave_one_out(self)

    def bias(self, x: Any, estimates_bias: Any) -> Float[Array, "q m"]:
        """The bias that the mean inherits from a bias of the estimates, which is shaped like y."""
        estimates_bias = as_floats(estimates_bias)
        check_shape("estimates_bias", estimates_bias, self._data.y.shape, "like y")
        return _bias(self, self._points(x), estimates_bias)

    @property
    def bounds(self) -> Float[Array, "... d 2"]:
        return self._data.bounds

    @property
    def correlation(self) -> Float[Array, "m m"]:
        """Between the noise-free outputs at one point, before any data."""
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

    def _points(self, x: Any) -> Any:
        x, dimensions = as_floats(x), self._data.x.shape[-1]
        if x.ndim != 2 or x.shape[1] != dimensions:
            raise ValueError(f"x must have shape (points, {dimensions}); got {x.shape}")
        return x

    def _output(self, output: Any) -> Any:
        m = self._data.columns
        if isinstance(output, Integral) and not -m <= int(output) < m:
            raise ValueError(f"output must be an index below {m}; got {output}")
        return output


def condition(data: Data, process: Any, hyperparameters: Any) -> Model:
    """The posterior of a process, which is in the standardized units of the data."""
    covariance = process.covariance(data.x, data.x)
    noiseless = data.solve(covariance, noisy=False)
    return Model(hyperparameters, data, process, data.solve(covariance), noiseless)


def _rows(model: Model, output: Any) -> Array:
    rows = model._data.predicted
    return rows if output is None else rows[output]


@jax.jit
def _predict(model: Model, x: Array, output: Any) -> tuple[Array, Array]:
    return _mean(model, x, output), _variance(model, model._solution, x, output)


@jax.jit
def _mean(model: Model, x: Array, output: Any) -> Array:
    data, solution = model._data, model._solution
    trend = jnp.matmul(data.basis(data.features_at(x)), solution.coefficients, precision="highest")
    weights = solution.weights.reshape(data.y.T.shape)
    mean = trend + model._process.weighted_sum(data.to_unit(x), data.x, weights)
    return (data.offset[:, None] + data.scale[:, None] * mean)[_rows(model, output)].T


@jax.jit
def _variance(model: Model, solution: Solution, x: Array, output: Any) -> Array:
    data, process, rows = model._data, model._process, jnp.atleast_1d(_rows(model, output))
    cross = process.covariance(data.to_unit(x), data.x, rows)
    cross = cross.reshape(len(rows), len(x), data.y.size)
    basis = data.basis(data.features_at(x))[rows]
    variance = solution.variance(cross, basis, process.variances()[rows, None])
    variance *= data.scale[rows, None] ** 2
    return variance.T if output is None else variance[0]


@jax.jit
def _rearrange(mean: Array, data: Data) -> Array:
    if data.levels < 2:
        return mean
    active = data.active[: data.levels]
    ordered = jnp.sort(jnp.where(active[None], mean[:, : data.levels], jnp.inf), axis=1)
    return mean.at[:, : data.levels].set(ordered[:, jnp.maximum(jnp.cumsum(active) - 1, 0)])


@jax.jit
def _leave_one_out(model: Model) -> tuple[Array, Array]:
    data = model._data
    errors, variances = model._solution.leave_out(
        jnp.arange(data.y.size).reshape(-1, len(data.y)).T
    )
    mean = data.offset[None] + data.scale[None] * (data.y - errors)
    variances = jnp.maximum(variances - jnp.diagonal(data.noise, axis1=1, axis2=2), 0)
    return jnp.where(data.observed, mean, 0), data.scale[None] ** 2 * variances


@jax.jit
def _bias(model: Model, x: Array, estimates_bias: Array) -> Array:
    data = model._data
    values = jnp.where(data.observed, estimates_bias / data.scale[None], 0)
    solution = model._solution.with_values(values.T.ravel())
    centred = data.replace(offset=jnp.zeros_like(data.offset))
    return _mean(model.replace(_data=centred, _solution=solution), x, None)


@jax.jit
def _correlation(model: Model) -> Array:
    point, rows = model._data.x[:1], model._data.predicted
    covariance = model._process.covariance(point, point, rows)[:, 0, rows, 0]
    deviations = jnp.sqrt(jnp.diag(covariance))
    return covariance / jnp.outer(deviations, deviations)


@jax.jit
def _crossing(model: Model) -> Array:
    if model._data.levels < 2:
        return jnp.zeros_like(model._solution.log_likelihood)
    parts = model._data, model._process, model._solution.coefficients, model._solution.weights
    fixed = jax.lax.stop_gradient(parts)
    points, _ = narrowest(gap_function(*fixed), fixed[0])
    return jax.nn.relu(-gap_function(*parts)(points).min())
