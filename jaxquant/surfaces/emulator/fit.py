"""Fitting the quantile-function emulator of Browne, Iooss, Le Gratiet and Lonchampt."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxquant._checks import (
    ArrayLike,
    Count,
    Scalar,
    as_choice,
    as_count,
    as_design,
    as_finite,
    as_floats,
    as_length,
    as_shaped,
    check_finite,
    is_traced,
    require,
)
from jaxquant.estimators import quantile
from jaxquant.kriging import Hyperparameters, Model, fit_cokriging
from jaxquant.kriging.fitting import typical_lengthscale
from jaxquant.surfaces.emulator.basis import dot, magic_points, principal_modes, sampling_variance
from jaxquant.surfaces.emulator.model import Emulator, cell_widths

TRANSFORMS = ("principal", "none", "log")
# Dense at both ends, where quantile functions are steep; the outermost are 4e-5 from 0 and 1.
GRID = (1 - np.cos(np.pi * (np.arange(128) + 0.5) / 128)) / 2


def fit_emulator(
    x: ArrayLike,
    samples: ArrayLike,
    *,
    basis_size: Count = 5,
    tolerance: Scalar = 0.0,
    transform: str = "principal",
    levels: ArrayLike | None = None,
) -> Emulator:
    """Emulate the whole quantile function, as Q(x, p) = Σ ψ_j(x) R_j(p).

    The R_j are a few of the design's own empirical quantile functions, picked greedily. Each
    design point gets its best coefficients ψ >= 0, and these are kriged with a linear trend
    (Browne, Iooss, Le Gratiet and Lonchampt, section 3).

    Args:
        x: the design, `[n, d]`, of at least d + 2 points.
        samples: the finite replications at each point, `[n, r]`.
        basis_size: the most basis functions.
        tolerance: stop adding them once no point's relative L2 error exceeds this.
        transform: what is kriged, each component on its own. "none" interpolates ψ, and "log"
            interpolates log(1 + ψ), as in the paper. "principal" smooths the principal components
            of the projected functions, given their Monte Carlo noise, and is far more accurate.
        levels: the increasing grid of levels; by default 128, dense in both tails.

    Returns:
        The fitted emulator.

    Examples:
        >>> x = np.linspace(0, 1, 15)[:, None]
        >>> samples = 10 * x + np.linspace(-1, 1, 4000)
        >>> emulator = fit_emulator(x, samples)
        >>> print(np.asarray(emulator.predict_quantiles([[0.5]], [0.25, 0.75])).round(1))
        [[4.5 5.5]]
    """
    x, samples = as_design(x), as_finite("samples", samples)
    grid = as_floats("levels", GRID if levels is None else levels)
    _check_data(x, samples)
    _check_grid(grid)
    basis_size = as_count("basis_size", as_length("basis_size", basis_size), most=len(grid))
    tolerance = as_shaped("tolerance", tolerance, (), "one number")
    require("tolerance", tolerance, lambda a: (a >= 0) & (a < 1), "a relative error below 1")
    return _fit(
        x, samples, grid, tolerance, basis_size, as_choice("transform", transform, TRANSFORMS)
    )


def _check_data(x: Any, samples: Any) -> None:
    n, d = x.shape
    if n < d + 2:
        raise ValueError(f"x must have at least {d + 2} points for a linear trend, got {n}")
    if samples.ndim != 2 or len(samples) != n:
        raise ValueError(f"samples must have shape ({n}, replications), got {samples.shape}")
    if samples.shape[1] < 2:
        raise ValueError(f"samples must have at least 2 replications, got {samples.shape[1]}")
    check_finite("x", x)


def _check_grid(grid: Any) -> None:
    if grid.ndim != 1 or len(grid) < 2:
        raise ValueError(f"levels must be a vector of at least 2 levels, got shape {grid.shape}")
    if not is_traced(grid) and not np.all(np.diff(grid, prepend=0, append=1) > 0):
        raise ValueError(f"levels must increase strictly between 0 and 1, got {grid}")


@partial(jax.jit, static_argnums=(4, 5))
def _fit(
    x: Array, samples: Array, grid: Array, tolerance: Array, basis_size: int, transform: str
) -> Emulator:
    runs = jnp.full(len(x), samples.shape[1])
    return emulate(x, quantile(samples, grid), runs, grid, basis_size, tolerance, transform)


def emulate(
    x: Float[Array, "n d"],
    curves: Float[Array, "n k"],
    runs: Int[Array, " n"],
    grid: Float[Array, " k"],
    basis_size: int,
    tolerance: Scalar,
    transform: str,
    bounds: Float[Array, "d 2"] | None = None,
    start: Hyperparameters | None = None,
) -> Emulator:
    """Fit to empirical quantile functions on `grid`; a point without `runs` is padding."""
    used, widths = runs > 0, cell_widths(grid)
    curves = jnp.where(used[:, None], curves, 0)
    basis, coefficients, errors = magic_points(curves, widths, basis_size, tolerance)
    if transform == "principal":
        projected = dot(coefficients, basis)
        centre = projected.sum(axis=0) / used.sum(dtype=x.dtype)
        deviations = jnp.where(used[:, None], projected - centre[None], 0)
        modes = principal_modes(*lax.stop_gradient((deviations, widths, basis)))
        values = dot(deviations * widths[None], modes.T)
        noise = sampling_variance(curves, widths, modes) / jnp.maximum(runs, 1)[:, None]
        misfit = jnp.sum((curves - projected) ** 2, axis=0) / used.sum(dtype=x.dtype)
    else:
        modes, values = basis, jnp.log1p(coefficients) if transform == "log" else coefficients
        noise, centre, misfit = jnp.zeros_like(values), jnp.zeros_like(grid), jnp.zeros_like(grid)
    models = _krige_columns(x, values, lax.stop_gradient(noise), used, bounds, start)
    return Emulator(grid, basis, coefficients, errors, transform, models, centre, modes, misfit)


def _krige_columns(
    x: Float[Array, "n d"],
    values: Float[Array, "n q"],
    noise: Float[Array, "n q"],
    used: Bool[Array, " n"],
    bounds: Array | None,
    start: Hyperparameters | None,
) -> Model:
    """One model a column, stacked along a first axis."""

    def krige(column: tuple[Any, ...]) -> Model:
        y, variances, start = column
        if start is not None and bounds is not None:
            start = _or_typical(start, jnp.var(y, where=used), bounds)
        options: Any = {"observed": used[:, None], "bounds": bounds, "start": start}
        return fit_cokriging(x, y[:, None], variances[:, None, None], trend="linear", **options)

    return lax.map(krige, (values.T, noise.T, start))


def _or_typical(start: Hyperparameters, variance: Array, bounds: Array) -> Hyperparameters:
    """Zeros stand for no earlier fit, so that a run compiles only the warm-started one."""
    lengthscales, variances = jnp.asarray(start.lengthscales), jnp.asarray(start.variances)
    fitted, widths = variances[0] > 0, bounds[:, 1] - bounds[:, 0]
    typical = typical_lengthscale(len(bounds)) * jnp.where(widths > 0, widths, 1)[None]
    return start.replace(
        lengthscales=jnp.where(fitted, lengthscales, typical),
        variances=jnp.where(fitted, variances, jnp.where(variance > 0, variance, 1)),
    )
