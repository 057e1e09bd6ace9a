"""Two-level co-kriging of a tail quantile, as a central level plus a gap that is never negative.

    quantile(x) = centre(x) + side * stretch * gap(x)

This is the level-by-level form of co-kriging, with ρ = 1 and each term on a scale of its own.
The centre has little noise, so it shows fine structure early. The gap is noisy but tends to be
smooth, and the noise of both parts is in proportion to it, as in a heteroscedastic Gaussian
process. So two runs a point are enough: the spread and the tail's shape are learnt across points.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.auto.smoother import Smoother
from jaxquant.algorithms.auto.warp import Warp
from jaxquant.algorithms.auto.window_model import Hyperparameters, Window, WindowModel, fit_window
from jaxquant.estimators.order import sort

_POOLED_RUNS = 4  # what the window counts for against a point's own informative runs
_UNKNOWN_NOISE = 0.15  # a run's standard deviation on the warped scale, until some point has two
_LEAST_GAP = 0.05  # of the mean gap: no point is taken to be calmer
_RATIOS = 0.3, 12.0  # the range of one point's evidence for the stretch


class Estimates(NamedTuple):
    """Each part's points in the unit cube, with its values there and their standard errors."""

    x: Float[Array, "parts n d"]
    values: Float[Array, "parts n"]
    errors: Float[Array, "parts n"]
    replications: Float[Array, "parts n"]
    placed: Bool[Array, "parts n"]  # False for padding
    extremes: Float[Array, " n"]  # in the last window, from the centre to the run at the level

    @property
    def used(self) -> Bool[Array, "parts n"]:
        """One run has a centre but no gap."""
        return self.placed.at[1:].min(self.replications[1:] > 1)


class TailModel(PyTree):
    """`parts` stacks the models of the centre and, unless `side` is 0, of the gap."""

    parts: WindowModel
    warp: Warp
    stretch: Float[Array, ""]  # a factor on the gap, for a tail that is heavier than a normal one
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
        self, x: Float[Array, "q d"], replications: Array
    ) -> tuple[Float[Array, " q"], Float[Array, "parts q q"], Float[Array, "parts q"]]:
        """The means, each part's covariance, and its noise for so many runs.

        They share one unit, which is chosen to keep the squares within range.
        """
        value, slope, _ = self._linearize(x)
        unit = slope[:, jnp.argmin(value)].max()
        slope = jnp.minimum(slope / unit, 1e6)
        covariance = jax.vmap(lambda part: part.covariance(x))(self.parts)
        noise = jax.vmap(lambda part: part.noise(replications))(self.parts)
        covariance *= slope[:, :, None] * slope[:, None]
        return value / unit, covariance, slope**2 * noise[:, None]

    def gaps(self, x: Float[Array, "q d"]) -> Float[Array, " q"]:
        """The gaps before their stretch; 0 from a model that has not been fitted."""
        latent, _ = jax.tree.map(lambda leaf: leaf[-1], self.parts).predict(x)
        gaps, _ = self.warp.backward(latent[None], jnp.zeros(()))
        return jnp.maximum(jnp.nan_to_num(gaps[-1]), 0)

    def _linearize(self, x: Array) -> tuple[Array, Array, Array]:
        mean, variance = jax.vmap(lambda part: part.predict(x))(self.parts)
        deviation = jnp.sqrt(variance)
        values, slope = self.warp.backward(mean, (-deviation).at[1:].multiply(self.side))
        value = values[0] + self.side * self.stretch * jnp.maximum(values[-1], 0)
        return value, slope.at[1:].multiply(self.stretch), deviation


@partial(jax.jit, static_argnames="crn")  # so that its shapes and its use share a trace
def fit_tail(
    estimates: Estimates,
    smoother: Smoother,
    *,
    expected_gaps: Float[Array, "parts n"],
    start: Hyperparameters,
    steps: Array,
    crn: bool,
    categorical: Array | None = None,
    tied: Array | None = None,
) -> TailModel:
    """Fit each part to the estimates in its own window.

    `expected_gaps` come from the fit before, as does `start`, which is stacked like the parts.
    """
    x, values, errors, replications, placed, _ = estimates
    used, is_gap = estimates.used, jnp.arange(len(x)) > 0
    warp = Warp.learn(values, errors, used)
    # The share of a point's runs that informs each part's own standard error.
    informative = jnp.stack([0.5, smoother.tail])[-len(x) :]
    profile = _noise_profile(estimates, warp, expected_gaps) if smoother.side else 1.0 * used
    errors *= warp.slope(values)
    noise = jax.vmap(_pooled_noise)(errors, profile, replications, used, informative)
    window_of = partial(Window.of, categorical=categorical, tied=tied)
    windows = jax.vmap(window_of)(x, warp.forward(values), noise, replications, placed, used)
    # Not vmap: batched factorizations can hang when several runs share a CPU's threads.
    fit = partial(fit_window, crn=crn, steps=steps)
    parts = jax.lax.map(lambda each: fit(*each), (windows, start, is_gap))
    model = TailModel(parts, warp, jnp.ones((), x.dtype), smoother.side)
    return model.replace(stretch=_stretch(model, estimates, smoother)) if smoother.side else model


def _noise_profile(estimates: Estimates, warp: Warp, gaps: Array) -> Float[Array, "2 n"]:
    """Up to a factor, the noise that the expected `gaps` imply on each part's warped scale."""
    # The fewer the runs, the less a calm spot is believed, or its luck would confirm itself.
    least = gaps * (_LEAST_GAP + 1 / estimates.replications)
    floor = jnp.nan_to_num(jnp.mean(least, axis=1, keepdims=True, where=estimates.placed))
    floor += 1e-3 * warp.knee[1]
    # A gap's own value is too noisy to say where on its warp it lies.
    return (gaps + floor) * warp.slope(estimates.values.at[1].set(gaps[1]))


def _pooled_noise(
    errors: Array, profile: Array, replications: Array, used: Array, informative: Array
) -> Array:
    """Shrink each point's standard error towards the `profile`, the more the fewer its runs."""
    known = used & jnp.isfinite(errors) & (replications > 1)
    own = jnp.where(known, errors * jnp.sqrt(replications), 0)
    pooled = profile * own.sum() / jnp.sum(profile, where=known)
    pooled = jnp.where(known.any(), pooled, _UNKNOWN_NOISE)
    evidence = jnp.where(known, informative * replications, 0)
    deviation = (evidence * own + _POOLED_RUNS * pooled) / (evidence + _POOLED_RUNS)
    return deviation**2 / replications


def _stretch(model: TailModel, estimates: Estimates, smoother: Smoother) -> Float[Array, ""]:
    """The factor on the gaps that the worst runs exceed about as often as the level says.

    A point whose runs do not reach the level has its gap from the normal distribution. Together
    such points do reach it. The factor is 1 once they hold few of the window's runs.
    """
    runs, used, extremes = estimates.replications[1], estimates.used[1], estimates.extremes
    short = used & (runs * smoother.tail < 0.999) & jnp.isfinite(extremes)
    # In a normal or an exponential tail, CVaR is near the quantile that is e times as rare.
    chance = smoother.tail / (math.e if smoother.risk == "cvar" else 1)
    expected = jnp.sum(1 - (1 - chance) ** runs, where=short)
    # A point's centre is drawn towards its own worst run.
    extremes *= jnp.sqrt(runs / jnp.maximum(runs - 1, 1))
    ratios = extremes / (model.gaps(estimates.x[1]) + 0.01 * model.warp.knee[1])
    worst_first = -sort(-jnp.where(short, ratios, 0))
    ranks = jnp.arange(len(runs), dtype=runs.dtype) + 0.5
    weights = jnp.exp(-((ranks - expected) ** 2) / (expected + 0.5))
    log = jnp.sum(weights * jnp.log(jnp.clip(worst_first, *_RATIOS))) / weights.sum()
    share = jnp.sum(runs, where=short) / jnp.maximum(jnp.sum(runs, where=used), 1)
    # Points without a tail make the others' look light, so the gaps are never shrunk.
    return jnp.exp(share * expected / (expected + 1) * jnp.maximum(log, 0))
