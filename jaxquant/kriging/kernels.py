"""Correlation functions of the scaled distance r, with r² = Σ ((a - b) / lengthscale)².

Each is written in r², with its derivative in closed form: differentiating through the square
root would give NaN, or a wrong curvature, at zero distance.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def _root(square: Array) -> Array:
    # Without a floor the root's higher derivatives would overflow. It is no pair of `where`, since
    # XLA may compute the square once for each, and round the two to opposite sides of the floor.
    return jnp.sqrt(jnp.maximum(square, jnp.finfo(square.dtype).eps ** 2))


def gaussian(square: Array) -> Array:
    """exp(-r² / 2)."""
    return jnp.exp(-square / 2)


@jax.custom_jvp
def matern32(square: Array) -> Array:
    """(1 + √3 r) exp(-√3 r)."""
    root = _root(3 * square)
    return (1 + root) * jnp.exp(-root)


@jax.custom_jvp
def matern52(square: Array) -> Array:
    """(1 + √5 r + 5 r² / 3) exp(-√5 r)."""
    root = _root(5 * square)
    return (1 + root + 5 / 3 * square) * jnp.exp(-root)


matern32.defjvps(lambda tangent, _, square: -3 / 2 * jnp.exp(-_root(3 * square)) * tangent)
matern52.defjvps(lambda tangent, _, square: -5 / 6 * matern32(5 / 3 * square) * tangent)

KERNELS: dict[str, Callable[[Array], Array]] = {
    "matern52": matern52,
    "matern32": matern32,
    "gaussian": gaussian,
}


def correlation(
    kernel: str,
    a: Float[Array, "q d"],
    b: Float[Array, "n d"],
    lengthscales: Float[Array, "*processes d"],
) -> Float[Array, "*processes q n"]:
    """The correlation of each point of `a` with each of `b`, for each row of lengthscales."""
    # Differences first: expanding the square would cancel away the distance of close points.
    squares = jnp.square(a.T[:, :, None] - b.T[:, None, :])
    return KERNELS[kernel](jnp.tensordot(lengthscales**-2, squares, 1, precision="highest"))
