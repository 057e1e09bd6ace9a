"""Ranks, sorting and order statistics, along the last axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

DECIMALS = 100_000  # levels of up to five decimal places are ranked in integer arithmetic
LONG_SAMPLE = 8192  # from here on selection pays for its larger program
VERY_LONG_SAMPLE = 2**18  # and from here on, dropping the values that are out of the running
_BLOCK = 32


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


class _Search(NamedTuple):
    """Values whose settled digits match a wanted value's form a group; the rest are in group m."""

    groups: Array  # of each value
    homes: Array  # the group of each wanted value
    ranks: Array  # its rank within that group
    found: Array  # its settled digits


@jax.custom_jvp
def _select(values: Float[Array, "n"], ranks: Int[Array, "m"]) -> Float[Array, "m"]:
    """Radix selection: each counting pass settles one more digit of every wanted value.

    The number of passes is fixed, so neither ties nor the order of the data can add to it.
    """
    keys, ranks = _to_keys(values), ranks.astype(jnp.int32)
    sign = jnp.iinfo(keys.dtype).min  # flipping it makes the digits those of an unsigned number
    bits = min((len(values) // (8 * max(len(ranks), 1))).bit_length() - 1, 13)
    shifts = jnp.array([*range(8 * keys.dtype.itemsize - bits, 0, -bits), 0], keys.dtype)
    keys, zeros = keys ^ sign, jnp.zeros_like(ranks)
    search = _Search(jnp.zeros(len(keys), jnp.int32), zeros, ranks, zeros.astype(keys.dtype))
    if len(values) < VERY_LONG_SAMPLE or len(shifts) <= 3:  # too little is left to save
        found = _settle(keys, search, shifts, bits).found
    else:
        found = _settle_survivors(keys, _settle(keys, search, shifts[:2], bits), shifts[2:], bits)
    return _from_keys(found ^ sign)


def _settle(keys: Array, search: _Search, shifts: Array, bits: int) -> _Search:
    """Settle the digits of `bits` bits that start at each of `shifts`."""
    wanted = len(search.ranks)
    radix, cells = 1 << bits, (wanted + 1) << bits
    unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

    def settle_digit(search: _Search, shift: Array) -> tuple[_Search, None]:
        groups, homes, ranks, found = search
        cell = groups * radix + ((keys >> shift) & (radix - 1)).astype(jnp.int32)
        counts = jnp.zeros(cells, jnp.int32).at[cell].add(1, **unchecked).reshape(-1, radix)[homes]
        passed = jnp.cumsum(counts, axis=1) < ranks[:, None]
        digits = passed.sum(axis=1, dtype=jnp.int32)
        chosen = homes * radix + digits
        regroup = jnp.full(cells, wanted, jnp.int32).at[chosen].min(lax.iota(jnp.int32, wanted))
        ranks -= jnp.sum(counts * passed, axis=1, dtype=jnp.int32)
        found |= digits.astype(keys.dtype) << shift
        return _Search(regroup.at[cell].get(**unchecked), regroup[chosen], ranks, found), None

    return lax.scan(settle_digit, search, shifts)[0]


def _settle_survivors(keys: Array, search: _Search, shifts: Array, bits: int) -> Array:
    """Finish on the few blocks that still hold a group's member, or on all if ties leave many."""
    wanted, most = len(search.ranks), len(keys) // _BLOCK // 32
    groups = jnp.pad(search.groups, (0, -len(keys) % _BLOCK), constant_values=wanted)
    alive = groups.reshape(-1, _BLOCK).min(axis=1) < wanted

    def on_few() -> Array:
        (blocks,) = jnp.nonzero(alive, size=most, fill_value=len(alive))
        index = (blocks[:, None] * _BLOCK + jnp.arange(_BLOCK)[None]).ravel()
        few = search._replace(groups=search.groups.at[index].get(mode="fill", fill_value=wanted))
        return _settle(keys.at[index].get(mode="clip"), few, shifts, bits).found

    return lax.cond(alive.sum() <= most, on_few, lambda: _settle(keys, search, shifts, bits).found)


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
