"""The linear model of coregionalization: each output mixes the same independent processes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquant._pytree import PyTree
from jaxquant.kriging import fitting
from jaxquant.kriging._checks import (
    as_floats,
    check_count,
    check_data,
    check_finite,
    check_kernel,
    check_kind,
    check_positive,
    check_shape,
)
from jaxquant.kriging._data import Data, Trend, standardize
from jaxquant.kriging._model import Model, condition
from jaxquant.kriging._process import Mixture


class LMCHyperparameters(PyTree):
    """Of the linear model of coregionalization with m outputs, in the user's units.

    Process c has unit variance and `lengthscales[c]`, of shape `[m, d]`, and enters output l times
    `loadings[l, c]`, of shape `[m, m]`: the matrix A of Wang and Ng (2017).
    """

    lengthscales: Any
    loadings: Any


class _Free(NamedTuple):
    """The hyperparameters as they are fitted: standardized."""

    log_lengthscales: Array
    loadings: Array


def fit_lmc(
    x: Any,
    y: Any,
    noise: Any,
    *,
    observed: Any = None,
    bounds: Any = None,
    kernel: str = "matern52",
    trend: Trend = "constant",
    mean: Any = None,
    prior: bool = True,
    start: LMCHyperparameters | None = None,
    steps: int = fitting.STEPS,
) -> Model:
    """Fit Z(x) = trend + A η(x) to any outputs, where each process η_c has its own lengthscales.

    This is eq. 5 of Wang and Ng (2017), with noise. Unlike co-kriging, it puts the outputs in no
    order. The arguments are those of `fit_cokriging`; `model.correlation` is the fitted
    cross-correlation.
    """
    arrays = check_data(x, y, noise, observed, bounds, mean, trend)
    check_kernel(kernel)
    check_count("steps", steps, 0)
    start = None if start is None else _check("start", start, arrays)
    return _fit(arrays, start, kernel, trend, prior, steps)


def lmc(
    x: Any,
    y: Any,
    noise: Any,
    hyperparameters: LMCHyperparameters,
    *,
    observed: Any = None,
    bounds: Any = None,
    kernel: str = "matern52",
    trend: Trend = "constant",
    mean: Any = None,
) -> Model:
    """The model of `fit_lmc` at given hyperparameters, and differentiable in them.

    >>> given = LMCHyperparameters(lengthscales=[[1.0], [1.0]], loadings=[[1.0, 0.0], [3.0, 4.0]])
    >>> model = lmc([[0.0]], [[1.0, 2.0]], [np.eye(2)], given)
    >>> print(f"{model.correlation[0, 1]:.2f}")
    0.60
    """
    arrays = check_data(x, y, noise, observed, bounds, mean, trend)
    check_kernel(kernel)
    given = _check("hyperparameters", hyperparameters, arrays)
    check_positive("hyperparameters.lengthscales", given.lengthscales)
    check_finite("hyperparameters.loadings", given.loadings)
    return _build(arrays, given, kernel, trend)


def _check(name: str, given: Any, arrays: tuple[Any, ...]) -> LMCHyperparameters:
    d, m = arrays[0].shape[1], arrays[1].shape[1]
    check_kind(name, given, LMCHyperparameters)
    given = LMCHyperparameters(as_floats(given.lengthscales), as_floats(given.loadings))
    check_shape(f"{name}.lengthscales", given.lengthscales, (m, d), "processes by dimensions")
    check_shape(f"{name}.loadings", given.loadings, (m, m), "outputs by processes")
    return given


@partial(jax.jit, static_argnames=("kernel", "trend"))
def _build(arrays: tuple[Any, ...], given: LMCHyperparameters, kernel: str, trend: Trend) -> Model:
    data = standardize(trend, *arrays).replace(levels=0)
    return condition(data, _process(_to_free(given, data), kernel), given)


@partial(jax.jit, static_argnames=("kernel", "trend", "prior", "steps"))
def _fit(
    arrays: tuple[Any, ...],
    start: LMCHyperparameters | None,
    kernel: str,
    trend: Trend,
    prior: bool,
    steps: int,
) -> Model:
    data = standardize(trend, *arrays).replace(levels=0)
    fixed, start = jax.lax.stop_gradient((data, start))

    def loss(free: _Free) -> Array:
        solution = fixed.solve(_process(free, kernel).covariance(fixed.x, fixed.x))
        return _restraint(free, prior) - solution.log_likelihood

    if start is None:
        free, _ = fitting.descend_from_each(loss, _starts(fixed), steps=steps)
    else:
        free, _ = fitting.descend(loss, _revive(_to_free(start, fixed), prior), steps=steps)
    lengthscales = jnp.exp(free.log_lengthscales) * data.width[None]
    fitted = LMCHyperparameters(lengthscales, free.loadings * data.scale[:, None])
    return condition(data, _process(free, kernel), fitted)


def _starts(data: Data) -> _Free:
    """The outputs' principal components, with the main one rough, alike or smooth."""
    m, d = data.y.shape[1], data.x.shape[1]
    centred = jnp.where(data.observed, data.y - data.y.mean(0, where=data.observed)[None], 0)
    scatter = jnp.matmul(centred.T, centred, precision="highest")
    variances, directions = jnp.linalg.eigh(scatter / data.observed.sum(axis=0).max())
    loadings = directions * jnp.sqrt(variances + 0.1)[None]  # the main one comes last
    factors = np.array([[1.0] * (m - 1) + [0.3], [0.3] * m, [0.3] * (m - 1) + [1.0]])
    lengthscales = fitting.typical_lengthscale(d) * np.repeat(factors[..., None], d, axis=-1)
    return _Free(jnp.asarray(np.log(lengthscales), loadings.dtype), jnp.stack([loadings] * 3))


def _restraint(free: _Free, prior: bool) -> Array:
    log_variances = jnp.log(jnp.sum(free.loadings**2, axis=1))
    lengthscales = fitting.lengthscale_penalty(free.log_lengthscales, prior)
    return lengthscales + fitting.variance_penalty(log_variances, prior)


def _revive(free: _Free, prior: bool) -> _Free:
    neutral = jnp.eye(len(free.loadings), dtype=free.loadings.dtype)
    usable = jnp.isfinite(free.loadings).all() & free.loadings.any(axis=1).all()
    log_lengthscales = fitting.revive_lengthscales(free.log_lengthscales, prior)
    return _Free(log_lengthscales, jnp.where(usable, free.loadings, neutral))


def _process(free: _Free, kernel: str) -> Mixture:
    return Mixture(free.loadings, jnp.exp(free.log_lengthscales), kernel)


def _to_free(given: LMCHyperparameters, data: Data) -> _Free:
    return _Free(
        jnp.log(given.lengthscales / data.width[None]), given.loadings / data.scale[:, None]
    )
