"""Surfaces that are sums of basis functions, and the bases of several variables."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquant._checks import (
    ArrayLike,
    as_queries,
)
from jaxquant._pytree import PyTree, static
from jaxquant.kriging.compiling import model_jit
from jaxquant.surfaces.interface import Prediction


class LinearSurface(PyTree):
    """The surface basis(x) · coefficients, with the variance that the coefficients give it.

    Attributes:
        basis: maps one point to the values of p functions.
        coefficients: `[p, m]`, one column an output.
        covariance: `[m, p, p]`, that of each output's coefficients.
        dimension: the number of coordinates.
    """

    basis: Callable[[Array], Array]
    coefficients: Float[Array, "p m"]
    covariance: Float[Array, "m p p"]
    dimension: int = static()

    def predict(self, x: ArrayLike) -> Prediction:
        """Return the mean and variance `[q, m]` at `x[q, d]`. The variance leaves out bias."""
        return _predict(self, as_queries(x, self.dimension))


@model_jit
def _predict(surface: LinearSurface, x: Float[Array, "q d"]) -> Prediction:
    features = jax.vmap(surface.basis)(x)
    variance = jnp.einsum(
        "qi,mij,qj->qm", features, surface.covariance, features, precision="highest"
    )
    return jnp.matmul(features, surface.coefficients, precision="highest"), jnp.maximum(variance, 0)


class ProductBasis(PyTree):
    """The first `size` products of one function a coordinate, in order of total degree.

    `family(u[d], k)` tabulates the functions 0..k-1, `[k, d]`, of coordinates coded to [-1, 1].
    """

    bounds: Float[Array, "d 2"]
    family: Callable[[Array, int], Array] = static()
    size: int = static()

    @property
    def degrees(self) -> Int[np.ndarray, "p d"]:
        """Each product's degree in each coordinate: 1, u1, u2, u1², u1 u2, u2², ..."""
        dimension = self.bounds.shape[-2]
        factors = itertools.chain.from_iterable(
            itertools.combinations_with_replacement(range(dimension), total)
            for total in itertools.count()
        )
        chosen = itertools.islice(factors, self.size)
        return np.array([np.bincount(np.array(f, int), minlength=dimension) for f in chosen])

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " p"]:
        degrees, (lower, upper) = self.degrees, self.bounds.T
        free = upper > lower
        coded = 2 * (x - lower) / jnp.where(free, upper - lower, 1) - 1
        table = self.family(coded, int(degrees.max()) + 1)
        table = table.at[1:].multiply(free[None])  # nothing depends on a fixed coordinate
        return table[degrees, np.arange(len(x))[None]].prod(axis=1)


def powers(u: Float[Array, " d"], count: int) -> Float[Array, "k d"]:
    """Tabulate 1, u, u², ..."""
    return jnp.stack([u**power for power in range(count)])


def legendre(u: Float[Array, " d"], count: int) -> Float[Array, "k d"]:
    """Tabulate Legendre's polynomials, scaled to a mean square of 1 on [-1, 1]."""

    def recur(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        following = ((2 * k + 1) * u * current - k * previous) / (k + 1)
        return (current, following), jnp.sqrt(2 * k + 1) * current

    start = jnp.zeros_like(u), jnp.ones_like(u)
    return jax.lax.scan(recur, start, jnp.arange(count, dtype=u.dtype))[1]


def fourier(u: Float[Array, " d"], count: int) -> Float[Array, "k d"]:
    """Tabulate 1, √2 cos πu, √2 sin πu, √2 cos 2πu, ..."""
    index = jnp.arange(count, dtype=u.dtype)[:, None]
    half_turns = jnp.ceil(index / 2) * u[None] - (1 - index % 2) / 2
    return jnp.where(index == 0, 1, 2**0.5 * jnp.cos(jnp.pi * half_turns))
