"""Order statistics by counting, which a CPU does far faster than sorting.

Both methods work on keys: integers that are in the order of the floats they stand for.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

VERY_LONG_SAMPLE = 2**18  # from here on it pays to drop the values that are out of the running
_BLOCK = 32
_LEAST_CUT = 1 / 8  # the share of a bracket that a pivot removes, however skewed the keys are


def to_keys(values: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Map floats to integers of the same width and in the same order."""
    values = jnp.where(jnp.isnan(values), jnp.nan, values)  # a NaN may carry a minus sign
    return _flip_negatives(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))


def from_keys(keys: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    return lax.bitcast_convert_type(_flip_negatives(keys), f"float{8 * keys.dtype.itemsize}")


def _flip_negatives(bits: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


class _Brackets(NamedTuple):
    """Two keys that enclose each wanted one."""

    low: Array
    high: Array
    below: Array  # how many keys are less than `low`
    up_to: Array  # how many are at most `high`


def by_pivots(keys: Int[Array, "n"], ranks: Int[Array, "m"]) -> Int[Array, "m"]:
    """Interpolation search, in about ten passes: each counts the keys up to one pivot a rank."""
    least, most = _extremes(keys)

    def narrow(brackets: _Brackets) -> _Brackets:
        low, high, below, up_to = brackets
        share = (ranks - below - 0.5) / jnp.maximum(up_to - below - 1, 1)
        half = jnp.clip(share, _LEAST_CUT, 1 - _LEAST_CUT) * ((high >> 1) - (low >> 1))
        pivots = low + 2 * half.astype(keys.dtype)  # in halves, since the width may overflow
        counts, before, after = jax.vmap(partial(_split, keys))(pivots)
        # Every rank learns from every pivot.
        passed = counts[None] >= ranks[:, None]
        high = jnp.minimum(high, jnp.where(passed, before[None], most).min(axis=1))
        up_to = jnp.minimum(up_to, jnp.where(passed, counts[None], most).min(axis=1))
        low = jnp.maximum(low, jnp.where(passed, least, after[None]).max(axis=1))
        below = jnp.maximum(below, jnp.where(passed, 0, counts[None]).max(axis=1))
        low = jnp.where(up_to == ranks, high, low)
        return _Brackets(low, jnp.where(below + 1 == ranks, low, high), below, up_to)

    zeros = jnp.zeros(len(ranks), keys.dtype)
    start = _Brackets(zeros + keys.min(), zeros + keys.max(), zeros, zeros + len(keys))
    return lax.while_loop(lambda brackets: jnp.any(brackets.low < brackets.high), narrow, start).low


def _split(keys: Int[Array, "n"], pivot: Int[Array, ""]) -> Any:
    """How many keys are at most the pivot, the largest of them, and the smallest of the others."""
    (least, most), left = _extremes(keys), keys <= pivot
    # One reduction of three arrays, which XLA vectorizes better than three of one.
    return lax.reduce(
        (left.astype(keys.dtype), jnp.where(left, keys, least), jnp.where(left, most, keys)),
        (keys.dtype.type(0), least, most),
        lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1]), jnp.minimum(a[2], b[2])),
        (0,),
    )


def _extremes(keys: Array) -> tuple[Any, Any]:
    limits = jnp.iinfo(keys.dtype)
    return keys.dtype.type(limits.min), keys.dtype.type(limits.max)


class _Search(NamedTuple):
    """Values whose settled digits match a wanted value's form a group; the rest are in group m."""

    groups: Array  # of each value
    homes: Array  # the group of each wanted value
    ranks: Array  # its rank within that group
    found: Array  # its settled digits


def by_digits(keys: Int[Array, "n"], ranks: Int[Array, "m"]) -> Int[Array, "m"]:
    """Radix selection: each counting pass settles one more digit of every wanted value.

    The number of passes is fixed, so neither ties nor the order of the data can add to it.
    """
    sign = jnp.iinfo(keys.dtype).min  # flipping it makes the digits those of an unsigned number
    bits = min((len(keys) // (8 * max(len(ranks), 1))).bit_length() - 1, 13)
    shifts = jnp.array([*range(8 * keys.dtype.itemsize - bits, 0, -bits), 0], keys.dtype)
    keys, zeros = keys ^ sign, jnp.zeros_like(ranks)
    search = _Search(jnp.zeros(len(keys), jnp.int32), zeros, ranks, zeros.astype(keys.dtype))
    if len(keys) < VERY_LONG_SAMPLE or len(shifts) <= 3:  # too little is left to save
        found = _settle(keys, search, shifts, bits).found
    else:
        found = _settle_survivors(keys, _settle(keys, search, shifts[:2], bits), shifts[2:], bits)
    return found ^ sign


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
