"""Ranks, sorting and order statistics, along the last axis."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxquant.estimators._selection import by_digits, by_pivots, from_keys, to_keys

DECIMALS = 100_000  # levels of up to five decimal places are ranked in integer arithmetic
# On a CPU, the sizes from which selecting pays for its larger program.
LONG_SAMPLE, LARGE_BATCH = 8192, 2**17
_PIVOT_LENGTH, _PIVOT_RANKS = 128, 10  # shorter samples, or more ranks, are sorted faster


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
    return from_keys(lax.sort(to_keys(values), is_stable=False))


@sort.defjvp
def _sort_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (values,), (tangent,) = primals, tangents
    order = jnp.argsort(to_keys(values), axis=-1)
    return jnp.take_along_axis(values, order, -1), jnp.take_along_axis(tangent, order, -1)


def order_statistics(
    values: Float[Array, "n"], ranks: Int[Array, "m"], batch: int = 1
) -> Float[Array, "m"]:
    """Return the values of the given ranks, which count from 1.

    Under `vmap`, `batch` may tell how many samples there are. It changes only the speed.
    """

    def by_sorting(values: Array, ranks: Array) -> Array:
        return sort(values)[ranks - 1]

    n, m = len(values), len(ranks)
    is_long = n >= max(LONG_SAMPLE, 1024 * m)
    few_ranks = 0 < m <= (3 if is_long else _PIVOT_RANKS)
    if few_ranks and n >= _PIVOT_LENGTH and batch * n >= LARGE_BATCH:
        method = by_pivots
    elif is_long:
        method = by_digits
    else:
        return by_sorting(values, ranks)
    # Accelerators sort well and count badly.
    return lax.platform_dependent(values, ranks, cpu=partial(_select, method), default=by_sorting)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _select(
    method: Callable[..., Array], values: Float[Array, "n"], ranks: Int[Array, "m"]
) -> Float[Array, "m"]:
    return from_keys(method(to_keys(values), ranks.astype(jnp.int32)))


@_select.defjvp
def _select_jvp(method: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    selected = _select(method, *primals)
    return selected, tangents[0][jnp.argmax(primals[0][None] == selected[:, None], axis=1)]
