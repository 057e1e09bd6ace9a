"""Ranks, sorting and order statistics, along the last axis."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

DECIMALS = 100_000  # levels of up to five decimal places are ranked in integer arithmetic


@jax.jit
def rank(level: ArrayLike, count: ArrayLike) -> Int[Array, "..."]:
    """Return ceil(level * count) in 1..count, for the level as it was written; broadcasts.

    In binary 0.07 * 100 exceeds 7, and float32 cannot tell 998,999.001 from 998,999.
    """
    level = jnp.asarray(level, jnp.result_type(level, float))
    level, count = jnp.broadcast_arrays(level, jnp.asarray(count, jnp.int32))
    epsilon = jnp.finfo(level.dtype).eps
    product = level * count.astype(level.dtype)
    nearest = jnp.round(product).astype(jnp.int32)
    digits = jnp.round(level * DECIMALS)
    # Both products may wrap around, but their difference is small and so comes out exact.
    excess = digits.astype(jnp.int32) * count - nearest * DECIMALS
    correction = jnp.where(
        jnp.abs(level * DECIMALS - digits) <= epsilon * DECIMALS * 0.75,
        -(-excess // DECIMALS),
        product - jnp.round(product) > epsilon * count.astype(level.dtype),
    )
    return jnp.maximum(jnp.minimum(nearest + correction, count), 1)


@jax.custom_jvp
def sort(values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Sort the last axis, NaN last. A CPU sorts integers four times as fast as floats."""
    keys = lax.sort(to_keys(values), is_stable=False)
    return lax.bitcast_convert_type(_flip_negatives(keys), values.dtype)


@sort.defjvp
def _sort_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (values,), (tangent,) = primals, tangents
    order = jnp.argsort(values, axis=-1)
    return jnp.take_along_axis(values, order, -1), jnp.take_along_axis(tangent, order, -1)


def to_keys(values: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Map floats to integers of the same width and in the same order."""
    values = jnp.where(jnp.isnan(values), jnp.nan, values)  # a NaN may carry a minus sign
    return _flip_negatives(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))


def _flip_negatives(bits: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def order_statistics(values: Float[Array, "n"], ranks: Int[Array, "m"]) -> Float[Array, "m"]:
    """Return the values of the given ranks, which count from 1."""
    return sort(values)[ranks - 1]
