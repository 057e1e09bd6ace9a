"""Expected improvement, and its logarithm for where it underflows.

With z = (best - mean) / std, EI = std * h(z), where h(z) = phi(z) + z * Phi(z).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jaxquant._checks import (
    ArrayLike,
    as_operands,
)

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def expected_improvement(mean: ArrayLike, std: ArrayLike, best: ArrayLike) -> Float[Array, "..."]:
    """Return E[max(best - Z, 0)] for Z ~ N(mean, std^2); the arguments broadcast.

    This is the criterion of Wang, Ng and Haskell (2019, section 4.3), for minimization.

    Examples:
        >>> print(f"{expected_improvement(0.0, 1.0, 0.0):.4f}")
        0.3989
    """
    gap, std, certain = _standardize(mean, std, best)
    uncertain = std * jnp.exp(_log_h(jnp.where(certain, 0, gap) / std))
    return jnp.where(certain, jnp.maximum(gap, 0), uncertain)


def log_expected_improvement(
    mean: ArrayLike, std: ArrayLike, best: ArrayLike
) -> Float[Array, "..."]:
    """Return log E[max(best - Z, 0)] for Z ~ N(mean, std^2); the arguments broadcast.

    It keeps its accuracy and its slope far above `best`, where EI itself rounds to zero. If `std`
    is zero and `mean >= best`, it is minus infinity, with a zero gradient.

    Examples:
        >>> print(f"{log_expected_improvement(40.0, 1.0, 0.0):.1f}")
        -808.3
    """
    gap, std, certain = _standardize(mean, std, best)
    hopeless = gap <= 0
    log_gap = jnp.where(hopeless, -jnp.inf, jnp.log(jnp.where(certain & ~hopeless, gap, 1)))
    return jnp.where(certain, log_gap, jnp.log(std) + _log_h(jnp.where(certain, 0, gap) / std))


def _standardize(mean: Any, std: Any, best: Any) -> tuple[Array, Array, Array]:
    """Return best - mean, a std that is safe to divide by, and where the true one is negligible."""
    mean, std, best = as_operands(mean, std, best)
    gap, limits = best - mean, jnp.finfo(mean.dtype)
    certain = std <= math.sqrt(limits.tiny) * jnp.maximum(jnp.abs(gap), 1)
    return gap, jnp.where(certain, 1, std), certain


@jax.custom_jvp
def _log_h(z: Array) -> Array:
    return _log_h_and_slope(z)[0]


@_log_h.defjvp
def _log_h_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _log_h_and_slope(*primals)
    return value, slope * tangents[0]


def _log_h_and_slope(z: Array) -> tuple[Array, Array]:
    """Return log h(z) and its derivative Phi(z) / h(z)."""
    # Below -edge the two terms of h cancel, and this many terms of the fraction reach rounding.
    edge, terms = (5.0, 24) if z.dtype == jnp.float64 else (3.0, 14)
    in_tail = z < -edge

    near = jnp.where(in_tail, 0, z)
    cdf = 0.5 * erfc(-near * math.sqrt(0.5))
    h = jnp.exp(-0.5 * near**2 - _LOG_SQRT_2PI) + near * cdf

    # Laplace's continued fraction: Phi(-t) = phi(t) / (t + 1/s), s = t + 2/(t + 3/(t + ...)).
    # Then h(-t) = phi(t) / (1 + t s), with no subtraction, and the slope is s.
    t = jnp.where(in_tail, -z, edge)
    s = t
    for term in range(terms, 1, -1):
        s = t + term / s
    tail = -0.5 * t**2 - _LOG_SQRT_2PI - jnp.log1p(t * s)
    return jnp.where(in_tail, tail, jnp.log(h)), jnp.where(in_tail, s, cdf / h)
