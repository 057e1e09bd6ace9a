"""The fitted emulator, and what it says of the output's distribution."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxquant._checks import ArrayLike, Count, KeyLike, as_floats, as_key, as_length, as_levels
from jaxquant._pytree import PyTree, static
from jaxquant.kriging import Hyperparameters, Model
from jaxquant.surfaces.emulator.basis import dot


class Emulator(PyTree):
    """What `fit_emulator` returns. Methods take points `x[q, d]`, and are differentiable in them.

    The quantile function is linear between the levels of the grid, and constant beyond them.

    Attributes:
        levels: the grid, `[k]`.
        basis: the chosen quantile functions, `[basis_size, k]`; rows that were not needed are 0.
        coefficients: each design point's non-negative weights on them, `[n, basis_size]`.
        projection_error: the relative L2 error that those leave, `[n]`.
        transform: what was kriged; see `fit_emulator`.
    """

    levels: Float[Array, " k"]
    basis: Float[Array, "size k"]
    coefficients: Float[Array, "n size"]
    projection_error: Float[Array, " n"]
    transform: str = static()
    # The function is centre + Σ_j (model j's prediction) · modes[j], give or take the misfit.
    _models: Model
    _centre: Float[Array, " k"]
    _modes: Float[Array, "size k"]
    _misfit: Float[Array, " k"]

    def __repr__(self) -> str:
        return f"Emulator(basis of shape {jnp.shape(self.basis)}, transform={self.transform!r})"

    @property
    def hyperparameters(self) -> Hyperparameters:
        """Those of the kriging models, one a component, stacked along a first axis."""
        return self._models.hyperparameters

    def predict(self, x: ArrayLike, levels: ArrayLike | None = None) -> tuple[Array, Array]:
        """Return the quantiles of `predict_quantiles`, and their variances Σ R_j(p)² MSE_j(x)."""
        return _predict(self, as_floats("x", x), self._levels(levels))

    def predict_quantiles(
        self, x: ArrayLike, levels: ArrayLike | None = None
    ) -> Float[Array, "q m"]:
        """Return the quantiles at `levels`, by default the grid; they never cross."""
        return _quantiles(self, as_floats("x", x), self._levels(levels))

    def mean(self, x: ArrayLike) -> Float[Array, " q"]:
        """Return the mean output, which is the integral of the quantile function."""
        return _mean(self, as_floats("x", x))

    def exceedance(self, x: ArrayLike, threshold: ArrayLike) -> Float[Array, "q ..."]:
        """Return P(output > threshold); a vector of thresholds becomes the last axis."""
        return _exceedance(self, as_floats("x", x), as_floats("threshold", threshold))

    def sample(self, key: KeyLike, x: ArrayLike, n: Count) -> Float[Array, "q n"]:
        """Draw `n` independent outputs at each point, from a seed or a JAX random key."""
        return _sample(self, as_key(key), as_floats("x", x), as_length("n", n))

    def _levels(self, levels: Any) -> Array:
        return (
            self.levels
            if levels is None
            else jnp.atleast_1d(as_levels("levels", levels, closed=True))
        )


def cell_widths(grid: Float[Array, " k"]) -> Float[Array, " k"]:
    """The weights that integrate over (0, 1) a function which is interpolated from the grid."""
    return jnp.diff((grid[1:] + grid[:-1]) / 2, prepend=0.0, append=1.0)


def posterior(emulator: Emulator, x: Array, levels: Float[Array, " m"]) -> tuple[Array, Array]:
    """The mean and variance `[q, m]` of eq. 32, before any rearrangement."""
    at_levels = partial(_interpolate, emulator.levels, levels)
    modes = jax.vmap(at_levels)(emulator._modes)
    means, variances = (
        moment[..., 0].T for moment in lax.map(lambda model: model.predict(x), emulator._models)
    )
    if emulator.transform == "log":
        means, variances = jnp.expm1(means), jnp.exp(2 * means) * variances  # the delta method
    mean = at_levels(emulator._centre)[None] + dot(means, modes)
    return mean, at_levels(emulator._misfit)[None] + dot(variances, modes**2)


def _curves(emulator: Emulator, x: Array) -> Float[Array, "q k"]:
    """Kriged coefficients can be negative. Sorting restores order, and never adds to the error."""
    return jnp.sort(posterior(emulator, x, emulator.levels)[0], axis=1)


def _interpolate(grid: Array, levels: Array, curve: Array) -> Array:
    right = jnp.clip(jnp.searchsorted(grid, levels, side="right"), 1, len(grid) - 1)
    low, high, step = curve[right - 1], curve[right], grid[right] - grid[right - 1]
    share = (levels.astype(grid.dtype) - grid[right - 1]) / jnp.where(step > 0, step, 1)
    value = low + jnp.where(share < 0, 0, share) * (high - low)
    # Rounding must not carry a value past the next knot, or the function could decrease.
    return jnp.where((value - high) * jnp.sign(high - low) > 0, high, value)


@jax.jit
def _quantiles(emulator: Emulator, x: Array, levels: Array) -> Array:
    return jax.vmap(partial(_interpolate, emulator.levels, levels))(_curves(emulator, x))


@jax.jit
def _predict(emulator: Emulator, x: Array, levels: Array) -> tuple[Array, Array]:
    return _quantiles(emulator, x, levels), posterior(emulator, x, levels)[1]


@jax.jit
def _mean(emulator: Emulator, x: Array) -> Array:
    return dot(_curves(emulator, x), cell_widths(emulator.levels))


@jax.jit
def _exceedance(emulator: Emulator, x: Array, threshold: Array) -> Array:
    def beyond(curve: Array) -> Array:
        inside = 1 - _interpolate(curve, threshold, emulator.levels)
        return jnp.where(threshold < curve[0], 1, jnp.where(threshold >= curve[-1], 0, inside))

    return jax.vmap(beyond)(_curves(emulator, x))


@partial(jax.jit, static_argnums=3)
def _sample(emulator: Emulator, key: Array, x: Array, n: int) -> Array:
    curves = _curves(emulator, x)
    levels = jax.random.uniform(key, (len(curves), n), curves.dtype)
    return jax.vmap(partial(_interpolate, emulator.levels))(levels, curves)
