"""Checks of the data that estimators and models take.

Shapes: n design points, d coordinates, m outputs, q query points.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquant._checks.arrays import as_finite, as_floats, check_finite, is_traced, require


def as_samples(samples: Any, where: Any) -> tuple[Float[Array, "..."], Bool[Array, "..."] | None]:
    """Replications along the last axis as floats, and their mask, if any, in the same shape."""
    samples = jnp.asarray(samples)
    if samples.ndim == 0 or samples.shape[-1] == 0 or jnp.iscomplexobj(samples):
        raise ValueError(
            "samples must hold at least one real replication along the last axis, "
            f"got shape {samples.shape} of {samples.dtype}"
        )
    floating = jnp.issubdtype(samples.dtype, jnp.floating)
    samples = samples.astype(jnp.promote_types(samples.dtype, "float32") if floating else float)
    if where is None:
        return samples, None
    where = jnp.asarray(where)
    if where.dtype != bool:
        raise TypeError(f"where must be a boolean mask, got {where.dtype}")
    try:
        shape = jnp.broadcast_shapes(samples.shape, where.shape)
    except ValueError:
        raise ValueError(
            f"where must broadcast with samples of shape {samples.shape}, got shape {where.shape}"
        ) from None
    return jnp.broadcast_to(samples, shape), jnp.broadcast_to(where, shape)


def check_replications(name: str, count: int, sections: int, levels: Any) -> None:
    """Each section needs a replication, and so does the tail beyond each level."""
    least = sections
    if not is_traced(levels):
        least = max(sections, round(1 / np.minimum(levels, 1 - levels).min()))
    if count < least:
        raise ValueError(
            f"{name} must give at least {least} replications a point, for {sections} sections "
            f"at this level, got {count}"
        )


def as_design(x: Any) -> Any:
    """Design points `[n, d]`. Their values are left to the caller, who knows which are in use."""
    x = as_floats("x", x)
    if x.ndim != 2 or not x.size:
        raise ValueError(f"x must have shape (points, dimensions), neither 0, got shape {x.shape}")
    return x


def as_queries(x: Any, dimension: int | None = None) -> Any:
    """Points `[q, d]` at which to predict."""
    x = as_floats("x", x)
    if x.ndim != 2 or dimension not in (None, x.shape[1]):
        raise ValueError(f"x must have shape (points, {dimension or 'd'}), got shape {x.shape}")
    return x


def as_data(x: Any, y: Any) -> tuple[Any, Any]:
    """A finite design `[n, d]` and its outputs `[n, m]`; a vector `y` is one output."""
    x, y = as_design(x), as_finite("y", y)
    check_finite("x", x)
    if y.ndim not in (1, 2) or len(y) != len(x) or not y.size:
        raise ValueError(f"y must have shape ({len(x)},) or ({len(x)}, m), got shape {y.shape}")
    return x, y.reshape(len(x), -1)


def as_variances(noise: Any, y: Any) -> Float[Array, "n m"]:
    """The variance of each of the estimates `y`; of covariances `[n, m, m]`, the diagonals."""
    noise, (n, m) = as_finite("noise", noise), y.shape
    if noise.shape not in {(), (n,), (n, m), (n, m, m)}:
        raise ValueError(
            f"noise must be a number or have shape {(n,)}, {(n, m)} or {(n, m, m)}, "
            f"got shape {noise.shape}"
        )
    if noise.ndim == 3:
        noise = noise.diagonal(axis1=1, axis2=2)
    require("noise", noise, lambda known: known >= 0, "variances of at least 0")
    return jnp.broadcast_to(noise[:, None] if noise.ndim == 1 else noise, y.shape)
