"""Stochastic co-kriging (Wang, Ng and Haskell, 2019): Z_l = ρ_(l-1) Z_(l-1) + δ_l."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxquant._checks import (
    ArrayLike,
    BoundsLike,
    Count,
    as_choice,
    as_floats,
    as_length,
    as_positive,
    as_shaped,
    as_size,
    check_finite,
    check_kind,
)
from jaxquant._pytree import PyTree
from jaxquant.kriging import fitting
from jaxquant.kriging._crossing import PENALTY, fit_without_crossing
from jaxquant.kriging._data import Data, stand_ins, standardize
from jaxquant.kriging._model import Model, condition
from jaxquant.kriging._observations import Observations, Trend, as_observations
from jaxquant.kriging._process import Mixture
from jaxquant.kriging.compiling import model_jit
from jaxquant.kriging.kernels import KERNELS, correlation
from jaxquant.kriging.optimizers import Optimizer, as_optimizer
from jaxquant.kriging.solver import solve


class Hyperparameters(PyTree):
    """Those of co-kriging with m levels in d dimensions, in the user's units.

    Attributes:
        lengthscales: The lengthscales of each level's process δ_l, `[m, d]`.
        variances: The variances of those processes, `[m]`.
        rho: The factors that carry each level to the next, `[m - 1]`. Entry l - 1 multiplies the
            nearest observed level below level l.
    """

    lengthscales: ArrayLike
    variances: ArrayLike
    rho: ArrayLike = ()


class _Free(NamedTuple):
    """The hyperparameters as they are fitted: standardized, with one row for every level."""

    log_lengthscales: Array
    log_variances: Array
    rho: Array  # the first has no effect


def fit_cokriging(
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
    penalty: float | bool = True,
    start: Hyperparameters | None = None,
    steps: Count = fitting.STEPS,
    optimizer: optax.GradientTransformation | None = None,
) -> Model:
    """Fit co-kriging to estimates at ordered levels; with one level it is stochastic kriging.

    The model is Z_l = ρ_(l-1) Z_(l-1) + δ_l with independent Gaussian processes δ_l (Wang, Ng and
    Haskell, 2019, arXiv:1901.05768). Each level is fitted alone as a start, then all together, with
    a penalty on the likelihood while the predicted levels cross.

    Args:
        x: the design, `[n, d]`.
        y: the estimates, `[n, m]`, lowest level first.
        noise: the covariance of each point's estimates, `[n, m, m]`.
        observed: which estimates exist, `[n, m]`; the others may hold anything. A level that is
            observed nowhere drops out of the chain.
        bounds: the box, `[d, 2]`, which scales the prior and is searched for crossings. By
            default the smallest box around the design.
        kernel: "matern52", "matern32" or "gaussian".
        trend: "constant", "linear", or a function from a point `[d]` to its basis `[p]`.
        mean: the known mean of each level, in place of a fitted trend.
        prior: whether to use weak priors. Without them the fit is plain maximum likelihood
            within wide limits, which on few points often turns a process into white noise.
        penalty: False for outputs that have no order, or the step μ₀ of the penalty's schedule,
            for gaps in units of the outputs' spread. True means 3,000.
        start: an earlier model's `hyperparameters`, in place of the level-by-level fit. NaN
            entries get a neutral value.
        steps: the most steps in each stage of the fit. A step evaluates the likelihood once, unless
            `optimizer` has a line search of its own.
        optimizer: an optax `GradientTransformation`, such as `optax.adam(0.1)` or `optax.lbfgs()`.
            It gets the standardized hyperparameters as one vector, starts anew in each stage, and
            the best point that it visits is kept. By default optax's L-BFGS, with a line search
            that copes with the penalty's kinks.

    Returns:
        The posterior, with one output a level.

    Examples:
        >>> x = np.linspace(0, 1, 8)[:, None]
        >>> model = fit_cokriging(x, np.sin(4 * x), noise=np.full((8, 1, 1), 1e-4))
        >>> mean, variance = model.predict([[0.5]])
        >>> print(np.asarray(mean).round(1))
        [[0.9]]
    """
    observations = as_observations(x, y, noise, observed, bounds, mean, trend)
    as_choice("kernel", kernel, KERNELS)
    steps = as_length("steps", steps, 0)
    if isinstance(penalty, bool | np.bool_):
        penalty = PENALTY if penalty else 0
    step = as_floats("penalty", penalty) if as_size("penalty", penalty) else None
    if start is not None:
        start = as_hyperparameters("start", start, *observations.sizes, exact=False)
    chosen = as_optimizer(optimizer)
    return _fit(observations, start, step, chosen, kernel=kernel, prior=bool(prior), steps=steps)


def cokriging(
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
    """Return the model of `fit_cokriging` at given hyperparameters, and differentiable in them.

    The other arguments are those of `fit_cokriging`.

    Examples:
        >>> given = Hyperparameters(lengthscales=[[1.0]], variances=[1.0])
        >>> model = cokriging([[0.0]], [[2.0]], [[[1.0]]], given, mean=0.0)
        >>> print(*(f"{value.item():.2f}" for value in model.predict([[0.0]])))
        1.00 0.50
    """
    observations = as_observations(x, y, noise, observed, bounds, mean, trend)
    as_choice("kernel", kernel, KERNELS)
    given = as_hyperparameters("hyperparameters", hyperparameters, *observations.sizes, exact=True)
    return _build(observations, given, kernel=kernel)


def as_hyperparameters(name: str, given: Any, m: int, d: int, exact: bool) -> Hyperparameters:
    """A start need not be `exact`: whatever is unusable in it gets replaced."""
    check_kind(name, given, Hyperparameters)
    check = as_positive if exact else as_shaped
    rho = as_shaped(f"{name}.rho", given.rho, (m - 1,), "one for each level after the first")
    check_finite(f"{name}.rho", rho, exact)
    return Hyperparameters(
        check(f"{name}.lengthscales", given.lengthscales, (m, d), "levels by dimensions"),
        check(f"{name}.variances", given.variances, (m,), "one for each level"),
        rho,
    )


@model_jit
def _build(observations: Observations, given: Hyperparameters, *, kernel: str) -> Model:
    data = standardize(observations)
    return condition(data, _process(_to_free(given, data), data, kernel), given)


@model_jit
def _fit(
    observations: Observations,
    start: Hyperparameters | None,
    penalty: Array | None,
    chosen: Optimizer | None,
    *,
    kernel: str,
    prior: bool,
    steps: int,
) -> Model:
    data = standardize(observations)
    optimizer = None if chosen is None else chosen.unchanged()
    fixed, start = jax.lax.stop_gradient((data, start))
    if start is None:
        free = _fit_each_level(fixed, kernel, prior, steps, optimizer)
    else:
        free = _revive(_to_free(start, fixed), prior)
    if start is not None or data.y.shape[1] > 1:
        # A warm fit has too few steps to afford a second start.
        part = partial(_part, fixed) if start is None else None
        free = _fit_all_levels(free, part, fixed, kernel, prior, penalty, steps, optimizer)
    return condition(data, _process(free, data, kernel), _from_free(free, data))


def _fit_all_levels(
    start: _Free,
    part: Callable[[_Free, Array], _Free] | None,
    data: Data,
    kernel: str,
    prior: bool,
    penalty: Array | None,
    steps: int,
    optimizer: optax.GradientTransformation | None,
) -> _Free:
    process_of = partial(_process, data=data, kernel=kernel)
    restraint = partial(_restraint, chained=_chained(data), prior=prior)
    if penalty is not None and data.y.shape[1] > 1:
        return fit_without_crossing(
            process_of, restraint, start, part, data, penalty, steps, optimizer
        )

    def loss(free: _Free) -> Array:
        solution = data.solve(process_of(free).covariance(data.x, data.x))
        return restraint(free) - solution.log_likelihood

    return fitting.descend(loss, start, steps=steps, optimizer=optimizer)[0]


def _fit_each_level(
    data: Data, kernel: str, prior: bool, steps: int, optimizer: optax.GradientTransformation | None
) -> _Free:
    """Appendix B: with little noise, the likelihood splits into those of Y_l - ρ Y_(l-1)."""
    ones = jnp.ones(2, data.y.dtype)
    starts = _Free(fitting.starting_lengthscales(data.x), -ones, ones)

    def fit(level: Array, below: Array, chained: Array) -> _Free:
        observed = data.observed[:, level] & (data.observed[:, below] | ~chained)

        def loss(free: _Free) -> Array:
            rho = jnp.where(chained, free.rho, 0)
            noise = data.noise[:, level, level] - 2 * rho * data.noise[:, level, below]
            noise += rho**2 * data.noise[:, below, below]
            spatial = correlation(kernel, data.x, data.x, jnp.exp(free.log_lengthscales))
            covariance = jnp.exp(free.log_variances) * spatial + jnp.diag(jnp.maximum(noise, 0))
            values = data.y[:, level] - rho * data.y[:, below]
            solution = solve(covariance, data.features, values, observed)
            return _restraint(free, chained, prior) - solution.log_likelihood

        return fitting.descend_from_each(loss, starts, steps=steps, optimizer=optimizer)[0]

    levels = jnp.arange(data.y.shape[1]), jnp.roll(stand_ins(data.active), 1), _chained(data)
    return jax.lax.map(lambda level: fit(*level), levels)


def _part(data: Data, free: _Free, rank: Array) -> _Free:
    """Make a level the one below it plus nearly a constant: the one whose gap has this rank."""
    below, y = jnp.roll(stand_ins(data.active), 1), data.offset[None] + data.scale[None] * data.y
    paired = data.observed & data.observed[:, below] & _chained(data)[None]
    gaps = jnp.min(y - y[:, below], axis=0, where=paired, initial=jnp.inf)
    chosen = paired.any(axis=0) & (gaps == jnp.sort(gaps)[jnp.maximum(rank, 0)])
    return _Free(
        jnp.where(chosen[:, None], math.log(10), free.log_lengthscales),
        jnp.where(chosen, math.log(1e-4), free.log_variances),
        jnp.where(chosen, data.scale[below] / data.scale, free.rho),
    )


def _chained(data: Data) -> Array:
    """Which levels have an active level below them."""
    return jnp.arange(len(data.active)) > jnp.argmax(data.active)


def _restraint(free: _Free, chained: Array, prior: bool) -> Array:
    """Limits and priors. A level is expected to be mostly explained by the one below it."""
    total = fitting.lengthscale_penalty(free.log_lengthscales, prior)
    total += fitting.variance_penalty(free.log_variances, prior, jnp.where(chained, 0.1, 1.0))
    return total + (
        jnp.sum((free.rho - 1) ** 2) / 2 if prior else fitting.soft_limits(free.rho, -10, 10)
    )


def _revive(free: _Free, prior: bool) -> _Free:
    return _Free(
        fitting.revive_lengthscales(free.log_lengthscales, prior),
        fitting.revive_variances(free.log_variances, prior),
        jnp.clip(jnp.nan_to_num(free.rho, nan=1), -10, 10),
    )


def _process(free: _Free, data: Data, kernel: str) -> Mixture:
    """The chain unrolled. An inactive level passes on the one below it and adds nothing."""
    rho = jnp.where(data.active, free.rho, 1)
    own = jnp.diag(jnp.where(data.active, jnp.exp(free.log_variances / 2), 0))
    rows = [own[0]]
    for level in range(1, len(own)):
        rows.append(rho[level] * rows[-1] + own[level])
    return Mixture(jnp.stack(rows), jnp.exp(free.log_lengthscales), kernel)


def _to_free(given: Hyperparameters, data: Data) -> _Free:
    rho = jnp.asarray(given.rho) * data.scale[:-1] / data.scale[1:]
    return _Free(
        jnp.log(jnp.asarray(given.lengthscales) / data.width[None]),
        jnp.log(jnp.asarray(given.variances) / data.scale / data.scale),
        jnp.concatenate([jnp.ones(1, rho.dtype), rho]),
    )


def _from_free(free: _Free, data: Data) -> Hyperparameters:
    return Hyperparameters(
        jnp.exp(free.log_lengthscales) * data.width[None],
        jnp.exp(free.log_variances) * data.scale**2,
        free.rho[1:] * data.scale[1:] / data.scale[:-1],
    )
