"""Checks on the estimators' arguments, and the lift from one sample to a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def as_samples(samples: Any, where: Any) -> tuple[Float[Array, "..."], Bool[Array, "..."] | None]:
    """Return the samples as floats, and the mask, if there is one, in their shape."""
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


def as_levels(levels: Any, name: str = "levels") -> Float[Array, "..."]:
    """Return one level or a vector of them; their values are checked unless they are traced."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(levels)):
        known = np.asarray(levels, float)
        if not np.all((known >= 0) & (known <= 1)):
            raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, got {levels}")
    levels = jnp.asarray(levels)
    if levels.ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, got shape {levels.shape}")
    return levels if levels.dtype in ("float32", "float64") else levels.astype(float)


def over_batch(function: Callable[..., Any], samples: Array, where: Array | None) -> Any:
    """Apply `function(sample[n], mask[n])` over the leading axes."""
    for _ in samples.shape[:-1]:
        function = jax.vmap(function)
    return function(samples, jnp.ones(samples.shape, bool) if where is None else where)
