"""The covariance of estimates, by sectioning."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquant._checks import ArrayLike, Count, as_length, as_levels, as_samples
from jaxquant.estimators._batch import over_batch
from jaxquant.estimators.risk import sample_cvar, sample_quantile

Estimate = tuple[Float[Array, "*batch m"], Float[Array, "*batch m m"]]


def sectioning(
    samples: ArrayLike, levels: ArrayLike, sections: Count = 10, where: ArrayLike | None = None
) -> Estimate:
    """Return sample quantiles, and their covariance across levels.

    With q the whole sample's quantiles and q_j those of section j of b, the covariance is
    Σ (q_j - q)(q_j - q)' / (b (b - 1)) (Wang, Ng and Haskell, 2019). The replication at index i
    is in section i modulo `sections`, and empty sections do not count.

    Args:
        samples: The replications, along the last axis. The axes before it are a batch.
        levels: A vector of m levels. A single number counts as m = 1.
        sections: The number b of sections, at least 2. It is static under `jit`.
        where: A boolean mask of the replications that count, which broadcasts with `samples`.

    Returns:
        The quantiles `[..., m]` and their covariance `[..., m, m]`. One replication shows no
        spread and gets zero. A level that is infinite in only some sections gets an infinite
        variance and no covariance.

    Examples:
        >>> value, covariance = sectioning(jnp.arange(8), [0.5, 0.75], sections=2)
        >>> value.tolist(), covariance.tolist()
        ([3.0, 5.0], [[0.5, 0.5], [0.5, 0.5]])
    """
    levels = as_levels("levels", levels, closed=True)
    return section_statistic(sample_quantile, samples, levels, sections, where)


def cvar_sectioning(
    samples: ArrayLike, levels: ArrayLike, sections: Count = 10, where: ArrayLike | None = None
) -> Estimate:
    """Return CVaRs `[..., m]` and their covariance `[..., m, m]`, as `sectioning` does."""
    levels = as_levels("levels", levels, closed=True)
    return section_statistic(sample_cvar, samples, levels, sections, where)


def section_statistic(
    statistic: Callable[..., Array],
    samples: ArrayLike,
    levels: ArrayLike,
    sections: Count = 10,
    where: ArrayLike | None = None,
) -> Estimate:
    """Section any vector `statistic(values[n], valid[n], levels[k])`, such as `sample_quantile`.

    Each new function compiles anew, so define it at the top level of a module.
    """
    sections = as_length("sections", sections, 2)
    return _section(statistic, sections, *as_samples(samples, where), jnp.asarray(levels))


@partial(jax.jit, static_argnums=(0, 1))
def _section(
    statistic: Callable[..., Array],
    sections: int,
    samples: Array,
    where: Array | None,
    levels: Array,
) -> Estimate:
    def apply(values: Array, valid: Array) -> Array:
        return statistic(values, valid, jnp.atleast_1d(levels))

    def estimate(values: Array, valid: Array) -> tuple[Array, Array]:
        whole, dealt = apply(values, valid), _deal(valid, sections)
        used = dealt.any(axis=1)
        # An empty section gets one stand-in, so that no statistic divides by zero.
        parts = jax.vmap(apply)(
            _deal(jnp.where(valid, values, 0), sections), dealt | ~used[:, None]
        )
        return whole, section_covariance(whole, parts, used)

    return over_batch(estimate, samples, where)


def _deal(values: Array, sections: int) -> Array:
    """Deal a vector like cards into one row a section, padding with zeros."""
    return jnp.pad(values, (0, -len(values) % sections)).reshape(-1, sections).T


def section_covariance(
    whole: Float[Array, "m"], parts: Float[Array, "b m"], used: Bool[Array, "b"]
) -> Float[Array, "m m"]:
    """Return the covariance of `whole` from the same statistic on each used section."""
    deviations = jnp.where(used[:, None] & (parts != whole[None]), parts - whole[None], 0)
    unbounded = jnp.isinf(deviations).any(axis=0)
    deviations = jnp.where(unbounded[None], 0, deviations)
    count = used.sum().astype(whole.dtype)
    scatter = jnp.matmul(deviations.T, deviations, precision="highest")
    covariance = scatter / jnp.maximum(count * (count - 1), 1)
    return jnp.where(jnp.diag(unbounded), jnp.inf, covariance)
