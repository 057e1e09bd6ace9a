"""Which quantile levels guide the search (Wang, Ng and Haskell 2019, sections 4.1, 4.2 and 4.4).

Arrays have a row for each of n points and a column for each of m levels. The columns run from
the level nearest the median to the objective, and are counted from 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquant._checks import (
    ArrayLike,
    Scalar,
    as_level,
    as_mask,
    as_operands,
)


def default_levels(level: Scalar) -> tuple[float, ...]:
    """Return an even ladder from 0.6 up to `level`, or from 0.4 down to it.

    It has one level within 0.2 of the median, two up to 0.95 (or down to 0.05), and three beyond.

    Examples:
        >>> default_levels(0.95), default_levels(0.01), default_levels(0.6)
        ((0.6, 0.95), (0.4, 0.205, 0.01), (0.6,))
    """
    level = as_level("level", level)
    distance = round(abs(level - 0.5), 12)
    lower = 0 if distance < 0.2 else 1 if distance <= 0.45 else 2
    rungs = np.linspace(0.6 if level > 0.5 else 0.4, level, lower, endpoint=False)
    return (*(round(float(rung), 6) for rung in rungs), level)


def initial_tolerance(variances: ArrayLike, where: ArrayLike | None = None) -> Float[Array, ""]:
    """Return C0, the largest finite variance of a first-level estimate in the initial design.

    `variances[n, m]` has a row a point and a column a level, and `where` masks the rows.

    Examples:
        >>> float(initial_tolerance([[1.0, 9.0], [2.0, 5.0]]))
        2.0
    """
    first = _as_table(variances)[:, 0]
    return jnp.max(
        first,
        where=as_mask("where", where, (len(first),), "one entry a point") & jnp.isfinite(first),
        initial=0,
    )


def raised_tolerance(
    previous: ArrayLike,
    variance: ArrayLike,
    replications: ArrayLike,
    *,
    remaining: ArrayLike,
    points: ArrayLike,
    budget: ArrayLike,
) -> Float[Array, "..."]:
    """Return C0 for iteration k: high enough for the best point to meet it by the end.

        C0_k = max(C0_{k-1}, variance * N / (N + A / (|D_k| + A / B_k)))

    `variance` (at the objective level) and N = `replications` are the best point's. A is
    `remaining`, |D_k| is `points` and B_k is `budget`.

    Examples:
        >>> float(raised_tolerance(1.0, 6.0, 20, remaining=600, points=5, budget=60))
        2.0
    """
    previous, variance, held, remaining, points, budget = as_operands(
        previous, variance, replications, remaining, points, budget
    )
    final = variance * held / (held + remaining / (points + remaining / budget))
    return jnp.where(jnp.isfinite(final), jnp.maximum(previous, final), previous)


def accurate_sets(
    variances: ArrayLike, tolerance: Scalar, where: ArrayLike | None = None
) -> Bool[Array, "n m"]:
    """Return the nested sets E_l as columns.

    A point is in every set up to the last level whose estimate has a variance of at most C0.

    Examples:
        >>> accurate_sets([[1.0, 3.0], [3.0, 1.0]], 2.0).tolist()
        [[True, False], [True, True]]
    """
    variances = _as_table(variances)
    columns = jnp.arange(variances.shape[1])[None]
    last = jnp.max(jnp.where(variances <= tolerance, columns, -1), axis=1)
    return (columns <= last[:, None]) & as_mask(
        "where", where, (len(variances),), "one entry a point"
    )[:, None]


def guiding_level(
    sets: ArrayLike, *, spent: Scalar = 0, effort: Scalar | None = None
) -> Int[Array, ""]:
    """Return h(k), the last column whose set is not empty, or 0 if all are.

    Under the effort-based rule it is the objective's column once `spent` runs reach `effort`.

    Examples:
        >>> sets = [[True, True, False], [True, False, False]]
        >>> int(guiding_level(sets)), int(guiding_level(sets, spent=500, effort=500))
        (1, 2)
    """
    occupied = jnp.asarray(sets, bool).any(axis=0)
    level = jnp.max(jnp.where(occupied, jnp.arange(len(occupied), dtype=jnp.int32), 0))
    return level if effort is None else jnp.where(spent >= effort, len(occupied) - 1, level)


def modelled_levels(sets: ArrayLike, guiding: ArrayLike) -> Bool[Array, " m"]:
    """Return pi_k as a mask: the levels up to `guiding`, less those whose set a later one repeats.

    Examples:
        >>> modelled_levels([[True, True, True], [True, True, False]], 2).tolist()
        [False, True, True]
    """
    sizes = jnp.asarray(sets, bool).sum(axis=0)
    columns, guiding = jnp.arange(len(sizes)), jnp.asarray(guiding)
    # The sets are nested, so a set is repeated exactly when the next one has its size.
    return (columns == guiding) | ((columns < guiding) & (sizes != jnp.roll(sizes, -1)))


def _as_table(variances: Any) -> Float[Array, "n m"]:
    (table,) = as_operands(variances)
    if table.ndim != 2:
        raise ValueError(f"variances must have shape (points, levels), got shape {table.shape}")
    return table
