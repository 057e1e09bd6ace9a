"""The joint model of quantile and mean (Wang and Ng, 2017), from raw replications."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant._checks import (
    ArrayLike,
    Count,
    as_array,
    as_design,
    as_floats,
    as_length,
    as_levels,
    as_mask,
    check_finite,
    check_replications,
    is_traced,
)
from jaxquant.estimators.noise import section_statistic
from jaxquant.estimators.risk import sample_quantile
from jaxquant.kriging._lmc import fit_lmc
from jaxquant.kriging._model import Model


def fit_joint(
    x: ArrayLike,
    samples: ArrayLike,
    level: ArrayLike,
    *,
    where: ArrayLike | None = None,
    sections: Count = 10,
    kernel: str = "gaussian",
    **options: Any,
) -> Model:
    """Model a quantile together with the mean, whose steadier estimate lends it strength.

    Output 0 is the quantile and output 1 the mean; with several rising levels, the mean comes
    last. It is `fit_lmc`, which takes the `options`, on the results of `joint_estimates`
    (Wang and Ng, 2017, Winter Simulation Conference).

    Args:
        x: the design, `[n, d]`.
        samples: the replications at each point, `[n, r]`.
        level: the quantile's level.
        where: which replications exist, `[n, r]`. A point with fewer than two is left out.
        sections: how many the replications are dealt into, to estimate the noise.
        kernel: by default the paper's, which assumes very smooth outputs.
        **options: further options of `fit_lmc`, such as `bounds` and `prior`.

    Returns:
        The posterior, with one output a level and then the mean.

    Examples:
        >>> x = np.linspace(0, 1, 8)[:, None]
        >>> samples = 4 * x + np.random.default_rng(0).normal(size=(8, 1000))
        >>> mean, variance = fit_joint(x, samples, 0.9).predict([[0.5]])
        >>> print(np.asarray(mean).round(1))
        [[3.3 2. ]]
    """
    x = as_design(x)
    y, noise = joint_estimates(samples, level, where=where, sections=sections)
    if len(x) < 2 or len(y) != len(x):
        raise ValueError(
            f"x and samples need a row for each of 2 or more points, got {len(x)} and {len(y)}"
        )
    observed = None
    if where is not None:
        counts = as_array("where", where, bool).sum(axis=1, keepdims=True)
        observed = (counts > 1).repeat(y.shape[1], axis=1)
    model = fit_lmc(x, y, noise, observed=observed, kernel=kernel, **options)
    return model.replace(_data=model._data.replace(levels=y.shape[1] - 1))


def joint_estimates(
    samples: ArrayLike, level: ArrayLike, *, where: ArrayLike | None = None, sections: Count = 10
) -> tuple[Float[Array, "n m"], Float[Array, "n m m"]]:
    """Return the sample quantiles and mean at each point, and their covariance.

    The quantile's variance comes from sectioning (eq. 4 of Wang and Ng, 2017), the mean's from
    the sample variance, and their correlation from the sections' quantiles and means (eq. 7).
    The arguments are those of `fit_joint`.

    Returns:
        The estimates `y[n, m]`, with the mean last, and their covariance `noise[n, m, m]`.
    """
    samples, levels = as_floats("samples", samples), as_levels("level", level).reshape(-1)
    if samples.ndim != 2:
        raise ValueError(f"samples must have shape (points, replications), got {samples.shape}")
    if not levels.size or not (is_traced(levels) or np.all(np.diff(levels) > 0)):
        raise ValueError(f"level must be in rising order, one number or more, got {level}")
    sections = as_length("sections", sections, 2)
    check_replications("samples", samples.shape[1], sections, levels)
    where = as_mask("where", where, samples.shape, "like samples")
    check_finite("samples", samples, where)
    return _estimate(samples, levels, where, sections)


@partial(jax.jit, static_argnames="sections")
def _estimate(samples: Array, levels: Array, where: Array, sections: int) -> tuple[Array, Array]:
    samples = jnp.where(where, samples, 0)
    y, covariance = section_statistic(_quantiles_and_mean, samples, levels, sections, where)
    count = jnp.maximum(where.sum(axis=1), 2).astype(y.dtype)
    deviations = jnp.where(where, samples - y[:, -1:], 0)
    variance = jnp.sum(deviations**2, axis=1) / (count * (count - 1))
    # Rescaling the mean's row and column keeps the sections' correlation.
    sectioned = covariance[:, -1, -1]
    ratio = jnp.sqrt(jnp.where(sectioned > 0, variance, 1) / jnp.where(sectioned > 0, sectioned, 1))
    factors = jnp.ones_like(y).at[:, -1].set(ratio)
    return y, (factors[:, :, None] * covariance * factors[:, None, :]).at[:, -1, -1].set(variance)


def _quantiles_and_mean(values: Array, valid: Array, levels: Array) -> Array:
    mean = jnp.sum(values, where=valid) / jnp.maximum(valid.sum(), 1)
    return jnp.append(sample_quantile(values, valid, levels), mean)
