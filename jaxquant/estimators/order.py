"""Ranks, sorting and order statistics, along the last axis."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

DECIMALS = 100_000  # levels of up to five decimal places are ranked in integer arithmetic
LONG_SAMPLE = 8192  # from here on selection pays for its larger program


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
    return _from_keys(lax.sort(_to_keys(values), is_stable=False))


@sort.defjvp
def _sort_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (values,), (tangent,) = primals, tangents
    order = jnp.argsort(values, axis=-1)
    return jnp.take_along_axis(values, order, -1), jnp.take_along_axis(tangent, order, -1)


def order_statistics(values: Float[Array, "n"], ranks: Int[Array, "m"]) -> Float[Array, "m"]:
    """Return the values of the given ranks, which count from 1."""

    def by_sorting(values: Array, ranks: Array) -> Array:
        return sort(values)[ranks - 1]

    if len(values) < max(LONG_SAMPLE, 1024 * len(ranks)):
        return by_sorting(values, ranks)
    # Accelerators sort well and count badly.
    return lax.platform_dependent(values, ranks, cpu=_select, default=by_sorting)


@jax.custom_jvp
def _select(values: Float[Array, "n"], ranks: Int[Array, "m"]) -> Float[Array, "m"]:
    """Radix selection: each counting pass settles one more digit of every wanted value.

    Values whose leading digits match a wanted value's form a group; the rest are in group m.
    The number of passes is fixed, so neither ties nor the order of the data can slow it.
    """
    keys, wanted = _to_keys(values), len(ranks)
    sign = jnp.iinfo(keys.dtype).min  # flipping it makes the digits those of an unsigned number
    bits = min((len(values) // (8 * max(wanted, 1))).bit_length() - 1, 13)
    radix, cells = 1 << bits, (wanted + 1) << bits
    unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

    def settle_digit(carry: Any, shift: Array) -> tuple[Any, None]:
        groups, homes, ranks, found = carry
        cell = groups * radix + (((keys ^ sign) >> shift) & (radix - 1)).astype(jnp.int32)
        counts = jnp.zeros(cells, jnp.int32).at[cell].add(1, **unchecked).reshape(-1, radix)[homes]
        passed = jnp.cumsum(counts, axis=1) < ranks[:, None]
        digits = passed.sum(axis=1, dtype=jnp.int32)
        chosen = homes * radix + digits
        regroup = jnp.full(cells, wanted, jnp.int32).at[chosen].min(lax.iota(jnp.int32, wanted))
        ranks -= jnp.sum(counts * passed, axis=1, dtype=jnp.int32)
        found |= digits.astype(keys.dtype) << shift
        return (regroup.at[cell].get(**unchecked), regroup[chosen], ranks, found), None

    ranks = ranks.astype(jnp.int32)
    zeros = jnp.zeros_like(ranks)
    start = jnp.zeros(len(keys), jnp.int32), zeros, ranks, zeros.astype(keys.dtype)
    shifts = jnp.array([*range(8 * keys.dtype.itemsize - bits, 0, -bits), 0], keys.dtype)
    (*_, found), _ = lax.scan(settle_digit, start, shifts)
    return _from_keys(found ^ sign)


@_select.defjvp
def _select_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    selected = _select(*primals)
    return selected, tangents[0][jnp.argmax(primals[0][None] == selected[:, None], axis=1)]


def _to_keys(values: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Map floats to integers of the same width and in the same order."""
    values = jnp.where(jnp.isnan(values), jnp.nan, values)  # a NaN may carry a minus sign
    return _flip_negatives(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))


def _from_keys(keys: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    return lax.bitcast_convert_type(_flip_negatives(keys), f"float{8 * keys.dtype.itemsize}")


def _flip_negatives(bits: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
