"""Gradient-enhanced stochastic kriging: a process observed together with its derivatives."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxquant._checks import (
    ArrayLike,
    BoundsLike,
    Count,
    as_choice,
    as_length,
    check_shape,
)
from jaxquant._pytree import PyTree, static
from jaxquant.kriging import fitting
from jaxquant.kriging._cokriging import Hyperparameters, as_hyperparameters
from jaxquant.kriging._data import Data, standardize
from jaxquant.kriging._model import Model, condition
from jaxquant.kriging._observations import Observations, Trend, as_observations
from jaxquant.kriging.compiling import model_jit
from jaxquant.kriging.kernels import KERNELS


def fit_gradient_kriging(
    x: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    bounds: BoundsLike | None = None,
    kernel: str = "matern52",
    trend: Trend = "constant",
    mean: ArrayLike | None = None,
    prior: bool = True,
    start: Hyperparameters | None = None,
    steps: Count = fitting.STEPS,
) -> Model:
    """Fit one response to estimates of its value and its gradient.

    Each row of `y[n, 1 + d]` is a value followed by its gradient, with covariance
    `noise[n, 1 + d, 1 + d]`, as `gradient_estimates` gives them. A derivative's covariances are the
    kernel's derivatives: cov(∂Z(a)/∂a_i, ∂Z(b)/∂b_j) = ∂²k(a, b)/∂a_i∂b_j. The model predicts one
    output, the value. The other arguments are those of `fit_cokriging`.
    """
    observations = _as_observations(x, y, noise, observed, bounds, mean, trend, kernel)
    steps = as_length("steps", steps, 0)
    if start is not None:
        start = as_hyperparameters("start", start, 1, observations.x.shape[1], exact=False)
    return _fit(observations, start, kernel=kernel, prior=bool(prior), steps=steps)


def gradient_kriging(
    x: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike,
    hyperparameters: Hyperparameters,
    *,
    observed: ArrayLike | None = None,
    bounds: BoundsLike | None = None,
    kernel: str = "matern52",
    trend: Trend = "constant",
    mean: ArrayLike | None = None,
) -> Model:
    """Return the model of `fit_gradient_kriging` at given hyperparameters.

    It is differentiable in them. The other arguments are those of `fit_gradient_kriging`.

    Examples:
        >>> given = Hyperparameters(lengthscales=[[10.0]], variances=[100.0])
        >>> model = gradient_kriging([[0.0]], [[1.0, 2.0]], jnp.zeros((1, 2, 2)), given)
        >>> print(f"{model.predict_mean([[0.1]]).item():.2f}")  # one point, and its slope
        1.20
    """
    observations = _as_observations(x, y, noise, observed, bounds, mean, trend, kernel)
    d = observations.x.shape[1]
    given = as_hyperparameters("hyperparameters", hyperparameters, 1, d, exact=True)
    return _build(observations, given, kernel=kernel)


def _as_observations(
    x: Any, y: Any, noise: Any, observed: Any, bounds: Any, mean: Any, trend: Any, kernel: Any
) -> Observations:
    as_choice("kernel", kernel, KERNELS)
    if mean is not None:
        check_shape("mean", mean, (), "one number for the value")
    observations = as_observations(x, y, noise, observed, bounds, mean, trend)
    n, d = observations.x.shape
    check_shape("y", observations.y, (n, 1 + d), "a value and its gradient for each point")
    return observations


class _Differentiated(PyTree):
    """A process and its partial derivatives, as 1 + d outputs. The methods are `Mixture`'s."""

    log_lengthscales: Array
    log_variance: Array
    kernel: str = static()

    def variances(self) -> Float[Array, "m"]:
        origin = jnp.zeros_like(self.log_lengthscales)
        return jnp.diag(self._block(origin, origin))

    def covariance(
        self, a: Float[Array, "q d"], b: Float[Array, "n d"], outputs: Array | slice = slice(None)
    ) -> Float[Array, "k q m n"]:
        blocks = jax.vmap(jax.vmap(self._block, (None, 0), 2), (0, None), 1)(a, b)
        return blocks[outputs]

    def weighted_sum(
        self, a: Float[Array, "q d"], b: Float[Array, "n d"], weights: Float[Array, "m n"]
    ) -> Float[Array, "1 q"]:
        """Of the value alone, the only output that is predicted."""
        return jnp.sum(self.covariance(a, b, slice(1)) * weights[None, None], axis=(2, 3))

    def _block(self, a: Array, b: Array) -> Array:
        """The covariance of (Z, ∇Z) at a with that at b, by the chain rule through r²."""
        precisions, kernel = jnp.exp(-2 * self.log_lengthscales), KERNELS[self.kernel]
        square, rise = jnp.sum(precisions * (a - b) ** 2), 2 * precisions * (a - b)
        slope, curvature = jax.value_and_grad(jax.grad(kernel))(square)
        between = -curvature * jnp.outer(rise, rise) - 2 * slope * jnp.diag(precisions)
        top = jnp.append(kernel(square), -slope * rise)
        rest = jnp.column_stack([slope * rise, between])
        return jnp.exp(self.log_variance) * jnp.vstack([top, rest])


class _GradientData(Data):
    """The outputs share one trend, so the features are its functions and then their derivatives."""

    @property
    def columns(self) -> int:
        return 1

    @property
    def predicted(self) -> Int[Array, "k"]:
        return jnp.zeros(1, int)

    def features_at(self, x: Float[Array, "q d"]) -> Float[Array, "q p"]:
        def along(direction: Array) -> Array:
            tangents = jnp.broadcast_to(direction, x.shape)
            return jax.jvp(partial(Data.features_at, self), (x,), (tangents,))[1]

        slopes = jax.vmap(along, out_axes=1)(jnp.diag(self.width))
        return jnp.concatenate([Data.features_at(self, x)[:, None], slopes], 1).reshape(len(x), -1)

    def basis(self, features: Float[Array, "q p"]) -> Float[Array, "m q columns"]:
        return features.reshape(len(features), self.y.shape[1], -1).transpose(1, 0, 2)


def _standardize(observations: Observations) -> Data:
    """A derivative's units follow from those of the value and the box."""
    apart, y = standardize(observations), observations.y
    scale = apart.scale[0] / jnp.append(1, apart.width)
    offset, ratio = apart.offset.at[1:].set(0), apart.scale / scale
    data = _GradientData(**vars(apart)).replace(
        y=jnp.where(apart.observed, (y - offset[None]) / scale[None], 0),
        noise=apart.noise * jnp.outer(ratio, ratio)[None],
        offset=offset,
        scale=scale,
        levels=0,
    )
    return data.replace(features=data.features_at(data.from_unit(data.x)))


def _process(given: Hyperparameters, data: Data, kernel: str) -> _Differentiated:
    lengthscales, variances = jnp.asarray(given.lengthscales), jnp.asarray(given.variances)
    log_variance = jnp.log(variances[0] / data.scale[0] / data.scale[0])
    return _Differentiated(jnp.log(lengthscales[0] / data.width), log_variance, kernel)


@model_jit
def _build(observations: Observations, given: Hyperparameters, *, kernel: str) -> Model:
    data = _standardize(observations)
    return condition(data, _process(given, data, kernel), given)


@model_jit
def _fit(
    observations: Observations,
    start: Hyperparameters | None,
    *,
    kernel: str,
    prior: bool,
    steps: int,
) -> Model:
    data = _standardize(observations)
    fixed, start = jax.lax.stop_gradient((data, start))

    def loss(process: _Differentiated) -> Array:
        restraint = fitting.lengthscale_penalty(process.log_lengthscales, prior)
        restraint += fitting.variance_penalty(process.log_variance, prior)
        return restraint - fixed.solve(process.covariance(fixed.x, fixed.x)).log_likelihood

    if start is None:
        lengthscales = fitting.starting_lengthscales(data.x)
        starts = _Differentiated(lengthscales, jnp.zeros_like(lengthscales[:, 0]), kernel)
        process, _ = fitting.descend_from_each(loss, starts, steps=steps)
    else:
        warm = _process(start, fixed, kernel)
        warm = warm.replace(
            log_lengthscales=fitting.revive_lengthscales(warm.log_lengthscales, prior),
            log_variance=fitting.revive_variances(warm.log_variance, prior),
        )
        process, _ = fitting.descend(loss, warm, steps=steps)
    lengthscales = jnp.exp(process.log_lengthscales) * data.width
    variance = jnp.exp(process.log_variance) * data.scale[0] ** 2
    fitted = Hyperparameters(lengthscales[None], variance[None], variance[None][1:])
    return condition(data, process, fitted)
