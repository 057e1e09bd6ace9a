"""A few quantile functions whose non-negative combinations reproduce all the others.

A curve is a quantile function on a grid of k levels; `widths` are the grid's quadrature weights.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

dot = partial(jnp.matmul, precision="highest")


def magic_points(
    curves: Float[Array, "n k"], widths: Float[Array, " k"], size: int, tolerance: ArrayLike
) -> tuple[Float[Array, "size k"], Float[Array, "n size"], Float[Array, " n"]]:
    """Modified Magic Points: the basis, each curve's coefficients, and its relative L2 error.

    The curve farthest from the cone of the basis so far joins it, starting from the empty basis,
    until no error exceeds `tolerance`. The rows that are left over, and their coefficients, are 0.
    """
    vectors = curves * jnp.sqrt(widths)[None]
    largest = lax.stop_gradient(jnp.abs(vectors).max())
    vectors /= jnp.where(largest > 0, largest, 1)
    fixed = lax.stop_gradient(vectors)
    norms = jnp.linalg.norm(fixed, axis=1)
    tolerance = jnp.maximum(tolerance, 30 * jnp.finfo(curves.dtype).eps)

    def extend(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, count, chosen, coefficients, gaps = carry
        chosen = chosen.at[count].set(jnp.argmax(gaps).astype(chosen.dtype))
        basis = _rows(fixed, chosen)
        coefficients = jax.vmap(nonnegative_fit, (None, 0, 0))(*_reduce(basis, fixed), coefficients)
        gaps = jnp.linalg.norm(fixed - dot(coefficients, basis), axis=1)
        return unfinished(count + 1, gaps), count + 1, chosen, coefficients, gaps

    def unfinished(count: Array, gaps: Array) -> Array:
        return (count < size) & jnp.any(gaps > tolerance * norms)

    start = jnp.int32(0), jnp.full(size, -1), jnp.zeros((len(curves), size), curves.dtype), norms
    # The flag is carried: under vmap XLA evaluates a condition twice, and may round it two ways.
    carry = unfinished(start[0], norms), *start
    *_, chosen, coefficients, gaps = lax.while_loop(lambda carry: carry[0], extend, carry)
    coefficients = _differentiable(coefficients, _rows(vectors, chosen), vectors)
    return _rows(curves, chosen), coefficients, gaps / jnp.where(norms > 0, norms, 1)


def nonnegative_fit(
    matrix: Float[Array, "r q"], target: Float[Array, " r"], start: Float[Array, " q"]
) -> Float[Array, " q"]:
    """Minimize |matrix @ c - target| over c >= 0, by Lawson and Hanson's active set method.

    Quantile functions are nearly parallel, so that gradient methods would take thousands of steps.
    """
    index = jnp.arange(len(start))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, current, free, lowest = carry
        trial, residual = _least_squares(matrix, target, free)
        # Either go towards the trial until a coefficient reaches zero, and hold that one there,
        blocked = free & (trial <= 0)
        reach = jnp.where(blocked, current / jnp.where(current > 0, current - trial, 1), 1)
        leaving = blocked & (reach == reach.min())
        moved = jnp.where(leaving, 0, jnp.maximum(current + reach.min() * (trial - current), 0))
        # or arrive, and release the coefficient that promises most.
        promise = jnp.where(free, 0, dot(residual, matrix))
        entering = ~blocked.any() & (index == jnp.argmax(promise)) & (promise > 0)
        loss = jnp.where(blocked.any(), lowest, jnp.sum(residual**2))
        going = blocked.any() | (entering.any() & (loss < lowest))
        return count + 1, going, moved, (free & ~leaving) | entering, loss

    carry = jnp.int32(0), jnp.array(True), start, start > 0, jnp.full((), jnp.inf, start.dtype)
    return lax.while_loop(lambda carry: carry[1] & (carry[0] < 10 * len(index)), step, carry)[2]


def principal_modes(
    deviations: Float[Array, "n k"], widths: Float[Array, " k"], basis: Float[Array, "q k"]
) -> Float[Array, "q k"]:
    """Orthonormal functions in the basis's span along which the `deviations` are uncorrelated.

    A mode along which they vary by no more than rounding error is returned as zero.
    """
    root = jnp.sqrt(widths)[None]
    largest = jnp.abs(basis * root).max()
    unit = jnp.where(largest > 0, largest, 1)
    frame, _ = jnp.linalg.qr((basis * root / unit).T)
    coordinates = dot(deviations * root / unit, frame)
    _, rotation = jnp.linalg.eigh(dot(coordinates.T, coordinates))
    varies = jnp.abs(dot(coordinates, rotation)).max(axis=0) > 30 * jnp.finfo(basis.dtype).eps
    return jnp.where(varies[:, None], dot(frame, rotation).T / root, 0)


def sampling_variance(
    curves: Float[Array, "n k"], widths: Float[Array, " k"], modes: Float[Array, "q k"]
) -> Float[Array, "n q"]:
    """The variance of each empirical curve's coordinate along each mode, times its sample size.

    The coordinate ∫ a(p) Q(p) dp is an L-statistic: its influence at level u is ∫^u a dQ.
    """
    between = (modes + jnp.roll(modes, 1, axis=1)) / 2
    rises = jnp.diff(curves, axis=1, prepend=curves[:, :1])
    influence = jnp.cumsum(rises[:, None] * between[None], axis=2)
    return dot((influence - dot(influence, widths)[..., None]) ** 2, widths)


def _rows(table: Float[Array, "n k"], chosen: Int[Array, " q"]) -> Float[Array, "q k"]:
    return jnp.where(chosen[:, None] >= 0, table[chosen], 0)


def _reduce(
    basis: Float[Array, "q k"], vectors: Float[Array, "n k"]
) -> tuple[Float[Array, "r q"], Float[Array, "n r"]]:
    """The same least squares problems, in orthonormal coordinates of the basis's span."""
    frame, matrix = jnp.linalg.qr(basis.T)
    return matrix, dot(vectors, frame)


def _least_squares(
    matrix: Float[Array, "r q"], target: Float[Array, " r"], free: Bool[Array, " q"]
) -> tuple[Float[Array, " q"], Float[Array, " r"]]:
    """The best coefficients if those that are not `free` are zero, and the residual."""
    # A row for each coefficient holds it at zero or, if it is free, keeps the rank full.
    ridge = jnp.finfo(matrix.dtype).eps * jnp.linalg.norm(lax.stop_gradient(matrix), axis=0)
    stacked = jnp.concatenate(
        [jnp.where(free[None], matrix, 0), jnp.diag(jnp.where(free, ridge, 1))]
    )
    frame, triangle = jnp.linalg.qr(stacked)
    frame = frame[: len(target)]
    coordinates = dot(target, frame)
    residual = target - dot(frame, coordinates)
    residual -= dot(frame, dot(residual, frame))  # again, or rounding would swamp the promises
    return jnp.where(free, solve_triangular(triangle, coordinates), 0), residual


@jax.custom_jvp
def _differentiable(coefficients: Array, basis: Array, vectors: Array) -> Array:
    """Give the coefficients the derivative of least squares with the same ones held at zero."""
    return coefficients


@_differentiable.defjvp
def _differentiable_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    def refit(basis: Array, vectors: Array) -> Array:
        return jax.vmap(_least_squares, (None, 0, 0))(basis.T, vectors, primals[0] > 0)[0]

    return primals[0], jax.jvp(refit, primals[1:], tangents[1:])[1]
