"""Kriging on a window of points, with a covariance that learns which structure the data has.

The covariance is a sum of a Matérn process of all coordinates, an additive process with a term
for each coordinate, and a quadratic polynomial. The likelihood weighs them: the polynomial pools
noisy points across a smooth bowl, and the additive terms resolve ripples that the Matérn process
would need exponentially many points for. What none resolves goes into a nugget.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxquant._pytree import PyTree
from jaxquant.kriging import kernels
from jaxquant.kriging.fitting import descend_keeping, typical_lengthscale
from jaxquant.kriging.solver import Solution, solve

_dot = partial(jnp.matmul, precision="highest")
_LEAST_NOISE = 1e-5
_TOLERANCE = 0.05  # in log likelihood: the next round's fit goes on from this one
# Two values of a choice are as far apart, squared, as two random points of a window's axis.
_SAME_CHOICE, _OTHER_CHOICE = 1e-5, 1 / 6

_BIAS = 0.1  # the variance of the estimates' common bias, as a share of their noise

# The log-normal priors: medians, and the standard deviations of their logarithms.
_VARIANCES = 0.5, 0.2, 0.1, 0.1, 0.05, 0.003  # in the order of Hyperparameters.variances
_GAP_SIGNAL = 0.3  # a factor on those of the signal: gaps vary mostly by noise
_VARIANCE_SPREAD, _LENGTH_SPREAD, _RELEVANCE_SPREAD, _NOISE_SPREAD = 2.0, 0.8, 0.5, 0.4


class Window(PyTree):
    """Points and values, standardized so that one prior serves a window of any size."""

    x: Float[Array, "n d"]
    y: Float[Array, " n"]
    noise: Float[Array, " n"]
    replications: Float[Array, " n"]
    used: Bool[Array, " n"]
    origin: Float[Array, " d"]
    width: Float[Array, " d"]
    shift: Float[Array, ""]
    scale: Float[Array, ""]
    categorical: Bool[Array, " d"] | None = None

    @staticmethod
    def of(
        x: Array,
        y: Array,
        noise: Array,
        replications: Array,
        placed: Array,
        used: Array,
        categorical: Array | None = None,
        tied: Array | None = None,
    ) -> "Window":
        """The `placed` points set the window's extent, and those that are `used` have a value."""
        both = jnp.column_stack([x, y])
        known = jnp.column_stack([jnp.broadcast_to(placed[:, None], x.shape), used])
        count = jnp.maximum(known.sum(axis=0), 1).astype(x.dtype)
        mean = jnp.where(known, both, 0).sum(axis=0) / count
        centred = jnp.where(known, both - mean[None], 0)
        spread = jnp.sqrt(jnp.sum(centred**2, axis=0) / count)
        if categorical is not None:  # choices have no order, so their spread means nothing
            spread = spread.at[:-1].multiply(~categorical)
        if tied is not None:  # an equality trades them against each other, so they share a width
            widest = jnp.max(spread[:-1], where=tied, initial=0)
            spread = spread.at[:-1].max(tied * widest)
        # A coordinate in which all points agree must keep some width, or none could leave it.
        width = math.sqrt(12) * jnp.maximum(spread[:-1], jnp.maximum(spread[:-1].max() / 10, 1e-6))
        width = width if categorical is None else jnp.where(categorical, 1, width)
        scale = jnp.maximum(spread[-1], 1e-4)
        x, y = centred[:, :-1] / width[None], centred[:, -1] / scale
        return Window(
            x,
            y,
            noise / scale**2,
            replications,
            used,
            mean[:-1],
            width,
            mean[-1],
            scale,
            categorical,
        )

    @property
    def run_deviation(self) -> Float[Array, ""]:
        """A typical standard error, scaled to one run."""
        deviations = jnp.where(self.used, jnp.sqrt(self.noise * self.replications), 0)
        return deviations.sum() / jnp.maximum(self.used.sum(), 1)


class Hyperparameters(PyTree):
    """Whitened: under the prior each entry is standard normal, so zeros are its centre."""

    length: Float[Array, "2"]  # of the Matérn and the additive process
    relevance: Float[Array, "2 d"]  # each coordinate's departure from that length
    variances: Float[Array, "6"]  # Matérn, additive, linear, squares, products, nugget
    noise: Float[Array, ""]  # a factor on the estimated noise
    sharing: Float[Array, ""]  # the share of the noise that common random numbers correlate

    @staticmethod
    def typical(parts: int, dimension: int) -> "Hyperparameters":
        """The prior's centre, stacked for so many parts."""
        one = Hyperparameters(*map(jnp.zeros, [2, (2, dimension), 6, (), ()]))
        return jax.tree.map(lambda leaf: jnp.stack([leaf] * parts), one)

    def decode(self, window: Window, is_gap: Array, crn: bool) -> "Process":
        lengths = _typical_lengths(window.width, is_gap) * jnp.exp(_LENGTH_SPREAD * self.length)
        variances = jnp.array(_VARIANCES) * jnp.exp(_VARIANCE_SPREAD * self.variances)
        shared = jax.nn.sigmoid(3 * self.sharing) * crn
        return Process(
            lengthscales=lengths[:, None] * jnp.exp(_RELEVANCE_SPREAD * self.relevance),
            variances=variances[:5] * jnp.where(is_gap, _GAP_SIGNAL, 1),
            nugget=variances[5] + _LEAST_NOISE,
            own_noise=(1 - shared) * jnp.exp(_NOISE_SPREAD * self.noise),
            shared_noise=shared,
            categorical=window.categorical,
        )


def _typical_lengths(width: Float[Array, " d"], smooth: Array) -> Float[Array, "2"]:
    """Of the Matérn and the additive process, in widths of the window.

    In few dimensions there are points enough to resolve fine detail. A narrow window sees less of
    a function, and so expects it to be smoother; but unless the function is taken to be `smooth`,
    the additive terms keep looking for ripples.
    """
    joint = min(0.134 * len(width), typical_lengthscale(len(width)))
    zoom = jnp.minimum(width.max(), 1) ** -0.5
    return jnp.stack([joint * zoom, 0.15 * jnp.where(smooth, zoom, 1)])


class Process(PyTree):
    lengthscales: Float[Array, "2 d"]
    variances: Float[Array, "5"]
    nugget: Float[Array, ""]
    own_noise: Float[Array, ""]
    shared_noise: Float[Array, ""]
    categorical: Bool[Array, " d"] | None = None

    def covariance(self, a: Float[Array, "q d"], b: Float[Array, "n d"]) -> Float[Array, "q n"]:
        def add_coordinate(sums: tuple[Array, Array], each: tuple[Array, ...]) -> tuple:
            left, right, rates, unordered = each
            square = (left[:, None] - right[None, :]) ** 2
            if unordered is not None:
                square = jnp.where(unordered, (square > _SAME_CHOICE**2) * _OTHER_CHOICE, square)
            return (sums[0] + rates[0] * square, sums[1] + kernels.gaussian(rates[1] * square)), ()

        # A loop, because on a CPU a sum over the leading axis takes ten times as long.
        zeros = jnp.zeros((len(a), len(b)), a.dtype)
        coordinates = a.T, b.T, self.lengthscales.T**-2, self.categorical
        (square, additive), _ = jax.lax.scan(add_coordinate, (zeros, zeros), coordinates)  # type: ignore[arg-type]
        pairs = zip(self._terms(a), self._terms(b), strict=True)
        linear, squares = (_dot(left, right.T) for left, right in pairs)
        joint, additive = kernels.matern52(square), self.variances[1] / a.shape[1] * additive
        return self._combine(joint, linear, squares) + additive

    def variance(self, x: Float[Array, "q d"]) -> Float[Array, " q"]:
        linear, squares = (jnp.sum(term**2, axis=1) for term in self._terms(x))
        return self._combine(1.0, linear, squares) + self.variances[1]

    def _terms(self, x: Array) -> tuple[Array, Array]:
        """The polynomial's linear and square terms, in the coordinates that have an order."""
        ordered = 1 if self.categorical is None else ~self.categorical[None]
        return ordered * x, ordered * (x**2 - 1 / 12)

    def _combine(self, joint: Array | float, linear: Array, squares: Array) -> Array:
        # The factors give each term unit variance over the window.
        dimension, (matern, _, first, second, products) = self.lengthscales.shape[1], self.variances
        linear, squares = 12 / dimension * linear, 180 / dimension * squares
        return matern * joint + first * linear + second * squares + products * linear**2

    def observed_covariance(self, window: Window, crn: bool) -> Float[Array, "n n"]:
        noise = jnp.diag(self.own_noise * window.noise + self.nugget)
        # Estimates from equally few runs are biased alike. A point's own standard error would not
        # do here: it grows with the estimate, so that high values would pass for bias.
        bias = window.run_deviation / jnp.sqrt(window.replications)
        noise += _BIAS * jnp.outer(bias, bias)
        if crn:
            # Nested samples of n <= m runs give estimates that covary as one of m runs varies.
            runs = window.replications
            deviation = jnp.sqrt(window.noise * runs)
            nested = jnp.outer(deviation, deviation) / jnp.maximum(runs[:, None], runs[None, :])
            noise += self.shared_noise * nested
        return self.covariance(window.x, window.x) + noise

    def condition(self, window: Window, crn: bool) -> Solution:
        covariance = self.observed_covariance(window, crn)
        return solve(covariance, jnp.ones_like(window.y)[:, None], window.y, window.used)


class WindowModel(PyTree):
    hyperparameters: Hyperparameters
    process: Process
    window: Window
    solution: Solution

    def predict(self, x: Float[Array, "q d"]) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        x, cross, basis = self._against_window(x)
        mean = self.window.shift + self.window.scale * self.solution.mean(cross, basis)
        variance = self.solution.variance(cross, basis, self.process.variance(x))
        return mean, self.window.scale**2 * variance

    def covariance(self, x: Float[Array, "q d"]) -> Float[Array, "q q"]:
        x, cross, basis = self._against_window(x)
        white = _dot(cross, self.solution.whitener.T)
        trend = _dot(basis - _dot(white, self.solution.white_basis), self.solution.trend_whitener.T)
        covariance = self.process.covariance(x, x) - _dot(white, white.T) + _dot(trend, trend.T)
        return self.window.scale**2 * covariance

    def noise(self, replications: Array) -> Float[Array, ""]:
        """The variance, apart from what is shared, of a typical estimate from so many runs."""
        window, process = self.window, self.process
        own = process.own_noise * window.run_deviation**2 / replications
        return window.scale**2 * (own + process.nugget)

    def contrast(self) -> Float[Array, ""]:
        """The mean square of the values about their mean, in units of their own noise."""
        window = self.window
        noise = self.process.own_noise * window.noise + _LEAST_NOISE
        weights = jnp.where(window.used, 1 / noise, 0)
        mean = jnp.sum(weights * window.y) / weights.sum()
        return jnp.mean(weights * (window.y - mean) ** 2, where=window.used)

    def _against_window(self, x: Array) -> tuple[Array, Array, Array]:
        x = (x - self.window.origin[None]) / self.window.width[None]
        return x, self.process.covariance(x, self.window.x), jnp.ones_like(x[:, :1])


def fit_window(
    window: Window, start: Hyperparameters, is_gap: Array, crn: bool, steps: Array
) -> WindowModel:
    """Move the hyperparameters from `start` towards their posterior mode."""

    def loss(hyperparameters: Hyperparameters) -> tuple[Array, Solution]:
        solution = hyperparameters.decode(window, is_gap, crn).condition(window, crn)
        prior = jnp.sum(ravel_pytree(hyperparameters)[0] ** 2) / 2
        return prior - solution.log_likelihood, solution

    blank = Solution.blank(len(window.y), 1, window.y.dtype)
    fitted, _, solution = descend_keeping(loss, start, blank, steps, _TOLERANCE)
    return WindowModel(fitted, fitted.decode(window, is_gap, crn), window, solution)
