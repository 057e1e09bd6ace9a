"""A model's data: cleared of padding, and put in the unit cube with unit variance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree, static
from jaxquant._tracing import Snapshot
from jaxquant.kriging._observations import Observations
from jaxquant.kriging.solver import Solution, solve


class Data(PyTree):
    """Standardized data. The solver's rows run through the points of one output after another."""

    x: Float[Array, "n d"]
    y: Float[Array, "n m"]
    noise: Float[Array, "n m m"]
    observed: Bool[Array, "n m"]
    features: Float[Array, "n p"]
    bounds: Float[Array, "d 2"]
    offset: Float[Array, "m"]
    scale: Float[Array, "m"]
    function: Snapshot | None
    trend: str = static()
    levels: int = static()  # how many of the first outputs are quantiles, in rising order

    @property
    def width(self) -> Float[Array, "d"]:
        return _width(self.bounds)

    @property
    def active(self) -> Bool[Array, "m"]:
        return self.observed.any(axis=0)

    @property
    def ranked(self) -> Bool[Array, "m"]:
        """The outputs that should not cross."""
        return self.active & (jnp.arange(self.y.shape[1]) < self.levels)

    @property
    def columns(self) -> int:
        """Of a prediction."""
        return self.y.shape[-1]

    @property
    def predicted(self) -> Int[Array, "k"]:
        """The output behind each column of a prediction."""
        return stand_ins(self.active)

    def to_unit(self, x: Float[Array, "q d"]) -> Float[Array, "q d"]:
        return _to_unit(x, self.bounds)

    def from_unit(self, x: Float[Array, "q d"]) -> Float[Array, "q d"]:
        return self.bounds[None, :, 0] + x * self.width[None]

    def features_at(self, x: Float[Array, "q d"]) -> Float[Array, "q p"]:
        """The trend's functions, at points in the user's units."""
        return _features(self.trend, self.function, x, self.bounds)

    def basis(self, features: Float[Array, "q p"]) -> Float[Array, "m q columns"]:
        """Each output has its own coefficients. Any chain of trends spans the same space."""
        m, (q, p) = self.y.shape[1], features.shape
        return jnp.kron(jnp.eye(m, dtype=features.dtype), features).reshape(m, q, m * p)

    def solve(self, covariance: Float[Array, "m n m n"], noisy: bool = True) -> Solution:
        n, m = self.y.shape
        if noisy:
            same_point = jnp.eye(n, dtype=bool)[None, :, None, :]
            covariance += jnp.where(same_point, self.noise.transpose(1, 0, 2)[..., None], 0)
        basis = self.basis(self.features).reshape(m * n, -1)
        values, observed = self.y.T.ravel(), self.observed.T.ravel()
        return solve(covariance.reshape(m * n, m * n), basis, values, observed)


def stand_ins(active: Bool[Array, "m"]) -> Int[Array, "m"]:
    """For each output, the nearest active one at or below it; failing that, the first."""
    index = jnp.arange(len(active))
    below = active[None, :] & (index[None, :] <= index[:, None])
    return jnp.max(jnp.where(below, index[None, :], jnp.argmax(active)), axis=1)


def standardize(given: Observations) -> Data:
    """The units are constants to differentiation."""
    x, y, noise, observed = given.x, given.y, given.noise, given.observed
    bounds, mean = given.bounds, given.mean
    used = observed.any(axis=1)
    # Padding moves to a real point, where the user's trend is sure to be defined.
    x = jnp.where(used[:, None], x, jnp.where(used.any(), x[jnp.argmax(used)], 0)[None])
    y = jnp.where(observed, y, 0)
    noise = jnp.where(observed[:, :, None] & observed[:, None, :], noise, 0)
    if bounds is None:
        bounds = jnp.stack([x.min(axis=0), x.max(axis=0)], axis=1)
    bounds = jax.lax.stop_gradient(bounds)

    centre = jax.lax.stop_gradient(_average(y, observed)) if mean is None else mean
    scale = _scale(*jax.lax.stop_gradient((y - centre[None], noise)), observed)
    # The user's basis need not hold a constant, and then a shift would change the model.
    offset = jnp.zeros_like(centre) if given.trend == "function" else centre
    return Data(
        x=_to_unit(x, bounds),
        y=jnp.where(observed, (y - offset[None]) / scale[None], 0),
        noise=noise / scale[None, :, None] / scale[None, None, :],
        observed=observed,
        features=_features(given.trend, given.function, x, bounds),
        bounds=bounds,
        offset=offset,
        scale=scale,
        function=given.function,
        trend=given.trend,
        levels=y.shape[1],
    )


def _average(values: Array, observed: Array) -> Array:
    return jnp.sum(values, axis=0, where=observed) / jnp.maximum(observed.sum(axis=0), 1)


def _scale(deviations: Array, noise: Array, observed: Array) -> Array:
    """Each output's spread. A constant one borrows the largest, an absent one a neighbour's."""
    variances = jnp.diagonal(noise, axis1=1, axis2=2)
    least_noise = jnp.min(variances, axis=0, where=observed, initial=jnp.inf)
    scale = jnp.sqrt(_average(deviations**2, observed) + least_noise)
    scale = jnp.where(observed.any(axis=0), scale, 0)
    scale = jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))
    return scale[stand_ins(observed.any(axis=0))]


def _width(bounds: Array) -> Array:
    return jnp.where(bounds[:, 1] > bounds[:, 0], bounds[:, 1] - bounds[:, 0], 1)


def _to_unit(x: Array, bounds: Array) -> Array:
    return (x - bounds[None, :, 0]) / _width(bounds)[None]


def _features(trend: str, function: Snapshot | None, x: Array, bounds: Array) -> Array:
    if function is not None:
        return jax.vmap(function)(x)
    ones = jnp.ones((len(x), 1), x.dtype)
    if trend == "linear":
        middle = bounds.mean(axis=1)
        return jnp.concatenate([ones, (x - middle[None]) / _width(bounds)[None]], axis=1)
    return ones if trend == "constant" else 0 * ones
