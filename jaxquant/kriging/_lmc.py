"""The linear model of coregionalization: each output mixes the same independent processes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquant._checks import (
    ArrayLike,
    BoundsLike,
    Count,
    as_choice,
    as_length,
    as_positive,
    as_shaped,
    check_finite,
    check_kind,
)
from jaxquant._pytree import PyTree
from jaxquant.kriging import fitting
from jaxquant.kriging._data import Data, standardize
from jaxquant.kriging._model import Model, condition
from jaxquant.kriging._observations import Observations, Trend, as_observations
from jaxquant.kriging._process import Mixture
from jaxquant.kriging.compiling import model_jit
from jaxquant.kriging.kernels import KERNELS


class LMCHyperparameters(PyTree):
    """Those of the linear model of coregionalization with m outputs, in the user's units.

    Attributes:
        lengthscales: A row for each of the m processes, which have unit variance, `[m, d]`.
        loadings: The matrix A of Wang and Ng (2017), `[m, m]`: process c enters output l times
            `loadings[l, c]`.
    """

    lengthscales: ArrayLike
    loadings: ArrayLike


class _Free(NamedTuple):
    """The hyperparameters as they are fitted: standardized."""

    log_lengthscales: Array
    loadings: Array


def fit_lmc(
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
    start: LMCHyperparameters | None = None,
    steps: Count = fitting.STEPS,
) -> Model:
    """Fit Z(x) = trend + A η(x) to any outputs, where each process η_c has its own lengthscales.

    This is eq. 5 of Wang and Ng (2017), with noise. Unlike co-kriging, it puts the outputs in no
    order. The arguments are those of `fit_cokriging`; `model.correlation` is the fitted
    cross-correlation.
    """
    observations = as_observations(x, y, noise, observed, bounds, mean, trend)
    as_choice("kernel", kernel, KERNELS)
    steps = as_length("steps", steps, 0)
    if start is not None:
        start = _as_hyperparameters("start", start, *observations.sizes, exact=False)
    return _fit(observations, start, kernel=kernel, prior=bool(prior), steps=steps)


def lmc(
    x: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike,
    hyperparameters: LMCHyperparameters,
    *,
    observed: ArrayLike | None = None,
    bounds: BoundsLike | None = None,
    kernel: str = "matern52",
    trend: Trend = "constant",
    mean: ArrayLike | None = None,
) -> Model:
    """Return the model of `fit_lmc` at given hyperparameters, differentiable in them.

    The other arguments are those of `fit_cokriging`.

    Examples:
        >>> given = LMCHyperparameters(lengthscales=[[1], [1]], loadings=[[1, 0], [3, 4]])
        >>> model = lmc([[0.0]], [[1.0, 2.0]], [np.eye(2)], given)
        >>> print(f"{model.correlation[0, 1]:.2f}")
        0.60
    """
    observations = as_observations(x, y, noise, observed, bounds, mean, trend)
    as_choice("kernel", kernel, KERNELS)
    given = _as_hyperparameters("hyperparameters", hyperparameters, *observations.sizes, exact=True)
    return _build(observations, given, kernel=kernel)


def _as_hyperparameters(name: str, given: Any, m: int, d: int, exact: bool) -> LMCHyperparameters:
    check_kind(name, given, LMCHyperparameters)
    check = as_positive if exact else as_shaped
    lengthscales = check(f"{name}.lengthscales", given.lengthscales, (m, d), "a row a process")
    loadings = as_shaped(f"{name}.loadings", given.loadings, (m, m), "outputs by processes")
    check_finite(f"{name}.loadings", loadings, exact)
    return LMCHyperparameters(lengthscales, loadings)


@model_jit
def _build(observations: Observations, given: LMCHyperparameters, *, kernel: str) -> Model:
    data = standardize(observations).replace(levels=0)
    return condition(data, _process(_to_free(given, data), kernel), given)


@model_jit
def _fit(
    observations: Observations,
    start: LMCHyperparameters | None,
    *,
    kernel: str,
    prior: bool,
    steps: int,
) -> Model:
    data = standardize(observations).replace(levels=0)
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
    lengthscales, loadings = jnp.asarray(given.lengthscales), jnp.asarray(given.loadings)
    return _Free(jnp.log(lengthscales / data.width[None]), loadings / data.scale[:, None])
