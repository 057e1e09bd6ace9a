"""Two-level co-kriging of a tail quantile, as a central level plus a gap that is never negative.

    quantile(x) = centre(x) + side * gap(x)

This is the level-by-level form of co-kriging, with ρ = 1 and each term on a scale of its own.
The centre has little noise, so it shows fine structure early. The gap is noisy but tends to be
smooth, and on a log scale its noise is nearly the same everywhere.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.auto.window_model import Hyperparameters, Window, WindowModel, fit_window
from jaxquant.estimators.order import sort

_GAP_KNEE = 0.2  # of the gaps' lower quartile
_ZEROS_KNEE = 4.0  # of the largest gap, if every other were zero
_POOLED_RUNS = 4  # what the window counts for against a point's own informative runs
_LARGEST_LATENT = 15.0  # keeps wild extrapolations finite in float32


class Estimates(NamedTuple):
    """Each part's points in the unit cube, with its values there and their standard errors."""

    x: Float[Array, "parts n d"]
    values: Float[Array, "parts n"]
    errors: Float[Array, "parts n"]
    replications: Float[Array, "parts n"]
    used: Bool[Array, "parts n"]


class Warp(PyTree):
    """asinh((value - low) / knee): linear near `low`, logarithmic far from it, on either side."""

    low: Float[Array, " parts"]
    knee: Float[Array, " parts"]

    @staticmethod
    def learn(values: Float[Array, "parts n"], used: Bool[Array, "parts n"]) -> "Warp":
        """The better half of the centres stays nearly linear; gaps are nearly logarithmic."""
        ordered = sort(jnp.where(used, values, jnp.inf))
        last = jnp.maximum(used.sum(axis=1, keepdims=True) - 1, 0)
        marks = jnp.take_along_axis(ordered, last * jnp.array([[0, 1, 2, 4]]) // 4, axis=1)
        least, quartile, median, most = jnp.where(jnp.isfinite(marks), marks, 0).T
        # Ties can leave any of these zero: the first that is not gives the scale.
        scales = jnp.stack([median[0] - least[0], most[0] - least[0], abs(most[-1]), 1])
        knee = scales[jnp.argmax(scales > 0)]
        # On a log scale, gaps that are often zero would pull their neighbours far down.
        zeros = jnp.sum(used[-1] & (values[-1] <= 0)) / (last[-1, 0] + 1)
        gap_knee = _GAP_KNEE * quartile[-1] + 1e-3 * knee
        gap_knee += _ZEROS_KNEE * zeros * jnp.maximum(most[-1], knee)
        knees = jnp.stack([knee, gap_knee.astype(knee.dtype)])
        return Warp(least.at[1:].set(0), knees[: len(values)])

    def forward(self, values: Array, errors: Array) -> tuple[Array, Array]:
        """The latent values and, by the delta method, their standard errors."""
        reduced = (values - self.low[:, None]) / self.knee[:, None]
        return jnp.arcsinh(reduced), errors / self.knee[:, None] / jnp.hypot(1, reduced)

    def backward(self, mean: Array, gain: Array) -> tuple[Array, Array]:
        """The values, and the slope of this map at `mean + gain`, where improvements would be."""
        mean = jnp.clip(mean, -_LARGEST_LATENT, _LARGEST_LATENT)
        slope = self.knee[:, None] * jnp.cosh(jnp.clip(mean + gain, 0, _LARGEST_LATENT))
        return self.low[:, None] + self.knee[:, None] * jnp.sinh(mean), slope


class TailModel(PyTree):
    """`parts` stacks the models of the centre and, unless `side` is 0, of the gap."""

    parts: WindowModel
    warp: Warp
    side: int = static()

    @property
    def mostly_shared(self) -> Bool[Array, ""]:
        """Whether common random numbers are seen to correlate most of the tail's noise."""
        return self.parts.process.shared_noise[-1] > 0.5

    def predict(self, x: Float[Array, "q d"]) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        """The posterior mean and variance, with the warps linearized."""
        value, slope, deviation = self._linearize(x)
        return value, jnp.sum((slope * deviation) ** 2, axis=0)

    def posterior(
        self, x: Float[Array, "q d"], replications: Array, baseline: ArrayLike = 0.0
    ) -> tuple[Float[Array, " q"], Float[Array, "parts q q"], Float[Array, "parts q"]]:
        """The means less `baseline`, each part's covariance, and its noise for so many runs.

        They share one unit, which is chosen to keep the squares within range.
        """
        value, slope, _ = self._linearize(x)
        unit = slope[:, jnp.argmin(value)].max()
        slope = jnp.minimum(slope / unit, 1e6)
        covariance = jax.vmap(lambda part: part.covariance(x))(self.parts)
        noise = jax.vmap(lambda part: part.noise(replications))(self.parts)
        covariance *= slope[:, :, None] * slope[:, None]
        return (value - baseline) / unit, covariance, slope**2 * noise[:, None]

    def _linearize(self, x: Array) -> tuple[Array, Array, Array]:
        mean, variance = jax.vmap(lambda part: part.predict(x))(self.parts)
        deviation = jnp.sqrt(variance)
        values, slope = self.warp.backward(mean, (-deviation).at[1:].multiply(self.side))
        return values[0] + self.side * jnp.maximum(values[-1], 0), slope, deviation


@partial(jax.jit, static_argnames=("side", "crn"))  # so that its shapes and its use share a trace
def fit_tail(
    estimates: Estimates,
    *,
    level: Array,
    side: int,
    crn: bool,
    start: Hyperparameters,
    steps: Array,
    categorical: Array | None = None,
) -> TailModel:
    """Fit each part to the estimates in its own window. `start` is stacked like the parts."""
    x, values, errors, replications, used = estimates
    warp = Warp.learn(values, used)
    latent, errors = warp.forward(values, errors)
    # The share of a point's runs that informs each part's own standard error.
    informative = jnp.stack([0.5, jnp.minimum(level, 1 - level)])[-len(x) :]
    noise = jax.vmap(_pooled_noise)(errors, replications, used, informative)
    windows = jax.vmap(partial(Window.of, categorical=categorical))(
        x, latent, noise, replications, used
    )
    is_gap = jnp.arange(len(x)) > 0
    # Not vmap: batched factorizations can hang when several runs share a CPU's threads.
    fit = partial(fit_window, crn=crn, steps=steps)
    parts = jax.lax.map(lambda each: fit(*each), (windows, start, is_gap))
    return TailModel(parts, warp, side)


def _pooled_noise(errors: Array, replications: Array, used: Array, informative: Array) -> Array:
    """Shrink each point's variance of one run towards the window's, the more the fewer its runs."""
    known = used & jnp.isfinite(errors)
    own = jnp.where(known, errors * jnp.sqrt(replications), 0)
    pooled = own.sum() / jnp.maximum(known.sum(), 1)
    evidence = jnp.where(known, informative * replications, 0)
    deviation = (evidence * own + _POOLED_RUNS * pooled) / (evidence + _POOLED_RUNS)
    return deviation**2 / replications
