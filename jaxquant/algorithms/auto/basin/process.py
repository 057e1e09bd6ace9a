"""Kriging on a window of points, with a covariance that learns which structure the data has.

The covariance is a sum of a Matérn process of all coordinates, an additive process with a term
for each coordinate, and a quadratic polynomial. The likelihood weighs them: the polynomial pools
noisy points across a smooth bowl, and the additive terms resolve ripples that the Matérn process
would need exponentially many points for. What none resolves goes into a nugget.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto import tuning
from jaxquant.kriging import kernels
from jaxquant.kriging.fitting import descend_keeping, typical_lengthscale
from jaxquant.kriging.solver import Solution, solve

_dot = partial(jnp.matmul, precision="highest")
_JITTER = 1e-5
_TOLERANCE = 0.05  # in log likelihood: the next round's fit goes on from this one


class Window(PyTree):
    """Points in units of their own extent, so that one prior serves a window of any size."""

    unit: Float[Array, "n d"]
    runs: Float[Array, " n"]  # 0 for padding
    origin: Float[Array, " d"]
    width: Float[Array, " d"]
    ordered: Bool[Array, " d"]  # False for a choice

    @staticmethod
    def of(unit: Array, runs: Array, ordered: Array) -> "Window":
        used = runs[:, None] > 0
        width = jnp.sqrt(12 * unit.var(axis=0, where=used)) * ordered
        # A coordinate in which all points agree must keep some width, or none could leave it.
        width = jnp.where(ordered, jnp.maximum(width, jnp.maximum(width.max() / 10, _JITTER)), 1)
        return Window(unit, runs, unit.mean(axis=0, where=used), width, ordered)

    def squares(self, a: Array, b: Array, axis: Array | slice = slice(None)) -> Array:
        """Squared distances along an axis. Other choices are as far as two random points are."""
        return jnp.where(
            self.ordered[axis], ((a - b) / self.width[axis]) ** 2, (abs(a - b) > _JITTER) / 6
        )


class Hyperparameters(NamedTuple):
    """Under the prior each entry is standard normal."""

    length: Float[Array, "2"]  # of the Matérn and the additive process
    relevance: Float[Array, "2 d"]  # each coordinate's departure from that length
    variances: Float[Array, "6"]  # Matérn, additive, linear, squares, products, nugget
    noise: Float[Array, ""]  # a factor on the estimated noise
    sharing: Float[Array, ""]  # the share of the noise that common random numbers correlate


class Process(PyTree):
    """The prior of values that have been standardized."""

    lengthscales: Float[Array, "2 d"]
    variances: Float[Array, "6"]
    own_noise: Float[Array, ""]
    shared_noise: Float[Array, ""]

    @staticmethod
    def of(given: Hyperparameters, window: Window, smooth: Array, crn: bool) -> "Process":
        """In few dimensions there are points enough to resolve fine detail."""
        dimension, (length, relevance, variance, noise) = len(window.width), tuning.PRIOR_SPREADS
        joint = jnp.minimum(tuning.LENGTH * dimension, typical_lengthscale(dimension))
        # A narrow window sees less of a function, and so expects it to be smoother. But the
        # additive terms keep looking for ripples, unless the quantity is known to be `smooth`.
        zoom = jnp.minimum(window.width.max(), 1) ** -0.5
        lengths = jnp.stack([joint * zoom, tuning.LENGTH * jnp.where(smooth, zoom, 1)]) * jnp.exp(
            length * given.length
        )
        shared = jax.nn.sigmoid(3 * given.sharing) * crn
        return Process(
            lengthscales=lengths[:, None] * jnp.exp(relevance * given.relevance),
            variances=jnp.array(tuning.PRIOR_VARIANCES) * jnp.exp(variance * given.variances),
            own_noise=(1 - shared) * jnp.exp(noise * given.noise),
            shared_noise=shared,
        )

    def covariance(self, window: Window, a: Array, b: Array) -> Float[Array, "q n"]:
        def add_axis(axis: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            square = window.squares(a[:, axis, None], b[None, :, axis], axis)
            joint, own = square[None] / self.lengthscales[:, axis, None, None] ** 2
            return sums[0] + joint, sums[1] + kernels.gaussian(own) / a.shape[1]

        # A loop, because on a CPU a sum over the leading axis takes ten times as long.
        zeros = jnp.zeros((len(a), len(b)), a.dtype)
        square, additive = jax.lax.fori_loop(0, a.shape[1], add_axis, (zeros, zeros))
        pairs = zip(_polynomial(window, a), _polynomial(window, b), strict=True)
        return self._sum(kernels.matern52(square), additive, *(_dot(s, t.T) for s, t in pairs))

    def variance(self, window: Window, unit: Array) -> Float[Array, " q"]:
        return self._sum(1, 1, *(jnp.sum(terms**2, axis=1) for terms in _polynomial(window, unit)))

    def _sum(
        self, joint: Array | int, additive: Array | int, linear: Array, squares: Array
    ) -> Array:
        kinds = joint, additive, linear, squares, linear**2
        return jnp.asarray(sum(self.variances[index] * kind for index, kind in enumerate(kinds)))


def _polynomial(window: Window, unit: Array) -> tuple[Array, Array]:
    """Linear and square terms, each kind with a variance of 1 over the window."""
    x = (unit - window.origin[None]) / window.width[None]
    share = window.ordered[None] / len(window.width) ** 0.5
    return 12**0.5 * share * x, 180**0.5 * share * (x**2 - 1 / 12)


class Kriging(PyTree):
    """The posterior of one quantity, from its `values` at the `used` points of a window."""

    window: Window
    values: Float[Array, " n"]
    used: Bool[Array, " n"]
    hyperparameters: Hyperparameters
    process: Process
    solution: Solution
    shift: Float[Array, ""]
    scale: Float[Array, ""]
    deviation: Float[Array, ""]  # the noise of one run at a typical point
    growth: Float[Array, ""]  # the factor by which the window should widen

    @staticmethod
    def fit(
        crn: bool,
        steps: Array,
        window: Window,
        values: Array,
        deviations: Array,
        used: Array,
        start: Hyperparameters,
        smooth: Array,
    ) -> "Kriging":
        """Move the hyperparameters from `start` towards their posterior mode."""
        shift, scale = (jnp.nan_to_num(of(values, where=used)) for of in (jnp.mean, jnp.std))
        scale, runs = jnp.maximum(scale, 1e-4), jnp.maximum(window.runs, 1)
        y, deviations = (values - shift) / scale, deviations / scale
        typical = jnp.nan_to_num(deviations.mean(where=used))
        # Nested samples of n <= m runs give estimates that covary as one of m runs varies.
        nested = jnp.outer(deviations, deviations) / jnp.maximum(runs[:, None], runs[None])

        def loss(given: Hyperparameters) -> tuple[Array, tuple[Process, Solution]]:
            process = Process.of(given, window, smooth, crn)
            own = process.own_noise * deviations**2 / runs + process.variances[-1] + _JITTER
            covariance = process.covariance(window, window.unit, window.unit) + jnp.diag(own)
            covariance += process.shared_noise * nested if crn else 0
            solution = solve(covariance, jnp.ones_like(y)[:, None], y, used)
            prior = jnp.sum(ravel_pytree(given)[0] ** 2) / 2
            return prior - solution.log_likelihood, (process, solution)

        blank = Process.of(start, window, smooth, crn), Solution.blank(len(y), 1, y.dtype)
        fitted, _, (process, solution) = descend_keeping(loss, start, blank, steps, _TOLERANCE)
        growth = _growth(y, used / (process.own_noise * deviations**2 / runs + _JITTER))
        return Kriging(
            window, values, used, fitted, process, solution, shift, scale, typical, growth
        )

    def predict(self, unit: Array) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        cross, basis = self._cross(unit), jnp.ones_like(unit[:, :1])
        variance = self.solution.variance(cross, basis, self.process.variance(self.window, unit))
        return self.shift + self.scale * self.solution.mean(cross, basis), self.scale**2 * variance

    def covariance(self, unit: Array) -> Float[Array, "q q"]:
        white = _dot(self._cross(unit), self.solution.whitener.T)
        trend = _dot(1 - _dot(white, self.solution.white_basis), self.solution.trend_whitener.T)
        prior = self.process.covariance(self.window, unit, unit)
        return self.scale**2 * (prior - _dot(white, white.T) + _dot(trend, trend.T))

    def noise(self, runs: Array) -> Array:
        """The variance, apart from what is shared, of a typical estimate from so many runs."""
        own = self.process.own_noise * self.deviation**2 / runs
        return self.scale**2 * (own + self.process.variances[-1] + _JITTER)

    def _cross(self, unit: Array) -> Float[Array, "q n"]:
        return self.process.covariance(self.window, unit, self.window.unit)


def _growth(y: Array, precisions: Array) -> Array:
    """A window narrows only while its values differ by more than their noise."""
    squares = precisions * (y - jnp.average(y, weights=precisions)) ** 2
    # On a bowl the contrast grows with the fourth power of the width.
    return jnp.fmin((tuning.CONTRAST / squares.mean(where=precisions > 0)) ** 0.25, 1.5)
