"""The lift from one sample to a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def over_batch(function: Callable[..., Any], samples: Array, where: Array | None) -> Any:
    """Apply `function(sample[n], mask[n])` over the leading axes."""
    for _ in samples.shape[:-1]:
        function = jax.vmap(function, (0, None if where is None else 0))
    if where is None:
        # Without the barrier XLA would interpret every operation on the mask while it compiles.
        where = jax.lax.optimization_barrier(jnp.ones(samples.shape[-1], bool))
    return function(samples, where)
