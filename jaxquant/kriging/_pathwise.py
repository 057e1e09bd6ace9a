"""The data of gradient-enhanced kriging, by differentiating a simulator."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant._checks import (
    ArrayLike,
    Count,
    JaxSimulator,
    KeyLike,
    Scalar,
    as_design,
    as_key,
    as_length,
    as_scalar_function,
    as_traced_level,
    check_finite,
    check_replications,
    needs_key,
)
from jaxquant._tracing import Snapshot, bounded_jit
from jaxquant.estimators import quantile, smooth_quantile
from jaxquant.estimators.noise import section_covariance


@needs_key
def gradient_estimates(
    simulator: JaxSimulator,
    x: ArrayLike,
    *,
    reps: Count,
    key: KeyLike,
    level: Scalar | None = None,
    sections: Count = 10,
) -> tuple[Float[Array, "n m"], Float[Array, "n m m"]]:
    """Simulate at each point and differentiate the runs, for `fit_gradient_kriging`.

    A quantile's gradient, E[∇loss | loss = quantile], is averaged over the neighbouring order
    statistics, and its noise comes from sectioning. The gradients are right only if the loss is
    Lipschitz in x for each fixed key: a count or an indicator has slope zero along every path.

    Args:
        simulator: `simulator(key, x)`, a JAX function that returns one run's output.
        x: The design, `[n, d]`.
        reps: The runs at each point.
        key: A seed or a JAX random key.
        level: The quantile's level; None gives the mean.
        sections: How many sections estimate a quantile's noise.

    Returns:
        `y[n, 1 + d]`, the mean or quantile followed by its gradient, and their covariance
        `noise[n, 1 + d, 1 + d]`.

    Examples:
        >>> def loss(key, x):
        ...     return x[0] ** 2 + jax.random.normal(key)
        >>> y, noise = gradient_estimates(loss, [[3.0]], reps=1000, key=0)
        >>> print(np.asarray(y).round())
        [[9. 6.]]
    """
    x, reps, level = as_design(x), as_length("reps", reps, 2), as_traced_level(level)
    check_finite("x", x)
    sections = reps if level is None else as_length("sections", sections, 2)
    if level is not None:
        check_replications("reps", reps, sections, level)
    keys = jax.random.split(as_key(key), len(x))
    traced = as_scalar_function("simulator(key, x)", simulator, keys, x)
    return _estimate(traced, x, keys, level, reps=reps, sections=sections)


@bounded_jit
def _estimate(
    simulator: Snapshot, x: Array, keys: Array, level: Array | None, *, reps: int, sections: int
) -> tuple[Array, Array]:
    def loss(point: Array, key: Array) -> tuple[Array, Array]:
        return (simulator(key, point),) * 2

    def estimate(point: Array, key: Array) -> tuple[Array, Array]:
        # Forward mode passes through while loops, which simulators are full of.
        differentiate = jax.vmap(jax.jacfwd(loss, has_aux=True), (None, 0))
        gradients, values = differentiate(point, jax.random.split(key, reps))
        runs = jnp.column_stack([values, gradients])
        return _of_mean(runs) if level is None else _of_quantile(runs, level, sections)

    return jax.lax.map(lambda pair: estimate(*pair), (x, keys))


def _of_mean(runs: Array) -> tuple[Array, Array]:
    mean = runs.mean(axis=0)
    return mean, section_covariance(mean, runs, jnp.ones(len(runs), bool))  # a run a section


def _of_quantile(runs: Array, level: Array, sections: int) -> tuple[Array, Array]:
    # Sections keep the whole sample's bandwidth. Their own, wider one would hide half the variance.
    tail = jnp.minimum(level, 1 - level)
    smoothed = partial(smooth_quantile, bandwidth=tail * (len(runs) * tail) ** -0.25)

    def statistic(runs: Array, valid: Array | None) -> Array:
        weights = jax.grad(smoothed)(runs[:, 0], level, valid)
        gradient = jnp.sum(weights[:, None] * runs[:, 1:], axis=0)
        return jnp.append(quantile(runs[:, 0], level, valid), gradient)

    dealt = np.arange(len(runs) + -len(runs) % sections).reshape(-1, sections).T
    parts = jax.vmap(statistic)(runs[dealt % len(runs)], jnp.asarray(dealt < len(runs)))
    whole = statistic(runs, None)
    return whole, section_covariance(whole, parts, jnp.ones(sections, bool))
