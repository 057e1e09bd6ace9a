"""How many runs an iteration gets, and which points get them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxquant._checks import ArrayLike, as_mask, as_operands

_MOST_RUNS = 2**30  # keeps counts clear of int32 overflow


def minimum_replications(iteration: ArrayLike, reps: ArrayLike) -> Int[Array, "..."]:
    """Return r_k = max(r0, ceil(k^2.1)), the runs that every point has after iteration k.

    Assumption 4.1 of Wang, Ng and Haskell (2019) asks only that the sum of k / r_k is finite.

    Examples:
        >>> minimum_replications(jnp.array([1, 5, 10]), 20).tolist()
        [20, 30, 126]
    """
    growth = jnp.minimum(jnp.ceil(jnp.asarray(iteration, float) ** 2.1), _MOST_RUNS)
    return jnp.maximum(jnp.asarray(reps).astype(jnp.int32), growth.astype(jnp.int32))


def iteration_budget(
    previous: ArrayLike,
    noise_variance: ArrayLike,
    spatial_variance: ArrayLike,
    at_least: ArrayLike = 0,
) -> Int[Array, "..."]:
    """Return B_k = max(at_least, floor(B_{k-1} (1 + noise / (noise + spatial)))).

    `noise_variance` is the largest variance of an estimate at the guiding level, and
    `spatial_variance` the model's variance at the new point (Wang, Ng and Haskell 2019, section
    4.4). Without noise the budget does not grow.

    Examples:
        >>> int(iteration_budget(20, 1.0, 3.0))
        25
    """
    previous = jnp.asarray(previous, jnp.int32)
    noise, spatial = as_operands(noise_variance, spatial_variance)
    share = jnp.where(noise > 0, jnp.nan_to_num(noise / (noise + spatial), nan=1.0), 0)
    growth = jnp.minimum(jnp.floor(previous * share).astype(jnp.int32), _MOST_RUNS - previous)
    return jnp.maximum(jnp.asarray(at_least).astype(jnp.int32), previous + growth)


def ocba(
    estimates: ArrayLike,
    variances: ArrayLike,
    replications: ArrayLike,
    runs: ArrayLike,
    where: ArrayLike | None = None,
) -> Int[Array, " n"]:
    """Share `runs` further runs among points, to tell which has the lowest estimate.

    One run has the variance s_i^2 = replications_i * variances_i.
    With b the best point, optimal computing budget allocation aims at totals

        N_i ~ (s_i / (estimate_i - estimate_b))^2,    N_b = s_b sqrt(sum_{i != b} N_i^2 / s_i^2),

    and the runs go to the points in proportion to what they lack. The counts sum to `runs` exactly.
    Rows outside `where` get none, nor do points with an infinite estimate while another is finite.
    A variance that is not finite counts as the largest that is.

    Args:
        estimates: The points' estimates, `[n]`.
        variances: The variances of those estimates.
        replications: The runs that each point has.
        runs: How many to share.
        where: A mask of the rows in use.

    Returns:
        The further runs of each point, `[n]`.

    Examples:
        >>> ocba([0.0, 1.0, 9.0], [0.1, 0.1, 0.1], [10, 10, 10], 40).tolist()
        [20, 20, 0]
    """
    estimates, variances, held = as_operands(estimates, variances, replications)
    if estimates.ndim != 1:
        raise ValueError(f"estimates must have shape (points,), got shape {estimates.shape}")
    used = as_mask("where", where, (len(estimates),), "one entry a point")
    finite = used & jnp.isfinite(estimates)
    used = jnp.where(finite.any(), finite, used)
    held = jnp.where(used, held, 0)

    largest = jnp.max(variances, where=finite & jnp.isfinite(variances), initial=0)
    spread = jnp.where(finite, jnp.where(jnp.isfinite(variances), variances, largest), 0)
    spread = _normalize(held * _normalize(jnp.maximum(spread, 0)))
    shares = _ocba_shares(jnp.where(finite, estimates, jnp.inf), spread)
    shares = jnp.where(shares.any(), shares, jnp.where(spread.any(), spread, used))
    lacking = jnp.maximum(_normalize(shares) * (held.sum() + jnp.asarray(runs)) - held, 0)
    return apportion(jnp.where(lacking.any(), lacking, shares), runs)


def apportion(weights: Float[Array, " n"], runs: ArrayLike) -> Int[Array, " n"]:
    """Split `runs` in proportion to `weights`, in integers that sum exactly, unless all are 0."""
    runs = jnp.maximum(jnp.asarray(runs).astype(jnp.int32), 0)
    # Rounding the running total, not the terms, keeps each within 1 of its share without a sort.
    edges = jnp.round(jnp.cumsum(_normalize(weights)) * runs).astype(jnp.int32)
    index = jnp.arange(len(weights))
    last = jnp.max(jnp.where(weights > 0, index, -1))
    edges = jnp.where(index == last, runs, jnp.where(weights > 0, jnp.minimum(edges, runs), 0))
    return jnp.diff(jax.lax.cummax(edges), prepend=jnp.int32(0))


def _ocba_shares(estimates: Float[Array, " n"], spread: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the N_i up to a factor, from the variances of one run."""
    best = jnp.argmin(estimates)
    is_best = jnp.arange(len(estimates)) == best
    rival = ~is_best & (spread > 0)
    gaps = jnp.where(rival, estimates - estimates[best], jnp.inf)
    # Relative to the smallest gap nothing overflows, and a tie is the limit of a small gap.
    closeness = jnp.where(rival, jnp.where(gaps > 0, gaps.min() / gaps, 1), 0) ** 2
    of_best = jnp.sqrt(spread[best] * jnp.sum(spread * closeness**2))
    return jnp.where(is_best, of_best, spread * closeness)


def _normalize(weights: Float[Array, " n"]) -> Float[Array, " n"]:
    total = weights.sum()
    return weights / jnp.where(total > 0, total, 1)
