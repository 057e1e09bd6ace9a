"""Two-level co-kriging of a tail measure, as a centre plus a spread that is never negative.

    measure(x) = centre(x) + score * spread(x)

This is the level-by-level form of co-kriging, with ρ = 1 and each part on a scale of its own.
The centre has little noise, so it shows fine structure early. The spread is noisy but tends to be
smooth, and the noise of both is in proportion to it. So two runs a point are enough.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.basin.estimates import Estimates
from jaxquant.algorithms.auto.basin.process import Hyperparameters, Kriging, Window
from jaxquant.estimators.order import sort
from jaxquant.kriging import Residuals

_LARGEST = 15.0  # keeps wild extrapolations finite in float32


class CoKriging(PyTree):
    """Arrays stack the spread and the centre, each modelled as asinh((value - low) / knee).

    Each has its own window: the centre can close in, while the noisier spread needs a wider view.
    """

    parts: Kriging
    low: Float[Array, "2"]
    knee: Float[Array, "2"]
    weights: Float[Array, "2"]  # the score, and 1

    @staticmethod
    @partial(jax.jit, static_argnames="crn")  # so that its shapes and its use share a trace
    def fit(
        windows: Window,
        estimates: Estimates,
        expected: Float[Array, "2 n"],
        score: Array,
        start: Hyperparameters,
        steps: Array,
        crn: bool,
    ) -> "CoKriging":
        """The `expected` spreads come from the fit before, as does the `start`."""
        in_each_window = jax.vmap(_observations)(windows.runs, estimates, expected)
        low, knee, *observed = (each[[0, 1], [0, 1]] for each in in_each_window)
        each = windows, *observed, start, jnp.array([True, False])
        # Not vmap: batched factorizations can hang when several runs share a CPU's threads.
        parts = jax.lax.map(lambda part: Kriging.fit(crn, steps, *part), each)
        return CoKriging(parts, low, knee, jnp.stack([score, 1]))

    def predict(self, unit: Float[Array, "q d"]) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        """The posterior mean and variance, with the warps linearized."""
        mean, slope, deviation = self._linearized(unit)
        return mean, jnp.sum((slope * deviation) ** 2, axis=0)

    def posterior(self, unit: Float[Array, "q d"], runs: Array) -> tuple[Array, Array, Array]:
        """The means, each part's covariance, and its noise for so many runs, all in one unit."""
        mean, slope, _ = self._linearized(unit)
        scale = abs(slope[:, jnp.argmin(mean)]).max()
        slope = jnp.minimum(abs(slope) / scale, 1e6)
        covariance = jax.vmap(Kriging.covariance, (0, None))(self.parts, unit)
        noise = jax.vmap(Kriging.noise, (0, None))(self.parts, runs)[:, None]
        return mean / scale, covariance * slope[:, :, None] * slope[:, None], slope**2 * noise

    @property
    def centre(self) -> Kriging:
        return jax.tree.map(lambda leaf: leaf[1], self.parts)

    @property
    def lengthscales(self) -> Float[Array, " d"]:
        """The centre's, in the unit cube, and at most its window's width."""
        return self.centre.window.width * jnp.minimum(self.centre.process.lengthscales[0], 1)

    def spread(self, unit: Float[Array, "q d"]) -> Float[Array, " q"]:
        mean, _ = jax.tree.map(lambda leaf: leaf[0], self.parts).predict(unit)
        return self.knee[0] * jnp.sinh(jnp.clip(jnp.nan_to_num(mean), 0, _LARGEST))

    def nearness(self, unit: Float[Array, "q d"]) -> Float[Array, " q"]:
        window = self.centre.window
        squares = jax.vmap(window.squares, (0, None))(unit, window.origin) * window.ordered[None]
        return jnp.exp(-((3 * squares.mean(axis=1)) ** 3))

    def residuals(self) -> Residuals:
        """Each point's against the others, for the two parts on their own scales."""
        parts, alone = self.parts, jnp.arange(self.parts.used.shape[1])[:, None]
        left_out = jax.vmap(lambda part: part.solution.leave_out(alone))(parts)
        errors, variances = (each[..., 0] for each in left_out)
        standardized = errors / jnp.sqrt(jnp.where(parts.used, variances, 1))
        predicted, names = parts.values - parts.scale[:, None] * errors, ("centre", "spread")
        return Residuals(predicted[::-1].T, standardized[::-1].T, parts.used[::-1].T, names)

    def _linearized(self, unit: Array) -> tuple[Array, Array, Array]:
        """The slopes are taken a standard deviation lower, where improvements would be."""
        mean, variance = jax.vmap(Kriging.predict, (0, None))(self.parts, unit)
        mean, deviation = jnp.clip(mean, -_LARGEST, _LARGEST).at[0].max(0), jnp.sqrt(variance)
        hoped = jnp.clip(mean - deviation, 0, _LARGEST)
        factors = (self.weights * self.knee)[:, None]
        measure = self.low[1] + jnp.sum(factors * jnp.sinh(mean), axis=0)
        return measure, factors * jnp.cosh(hoped), deviation


def _observations(runs: Array, estimates: Estimates, expected: Array) -> tuple[Array, ...]:
    """Both parts' warps, and on those scales their values, errors for one run, and used rows."""
    finite = _is_ordinary(estimates.centre, runs > 0)
    used = jnp.stack([finite & (runs > 1), runs > 0])
    low, knee = _warp(estimates, finite, runs)
    values = jnp.stack([estimates.spread, estimates.centre])
    values = jnp.clip(jnp.arcsinh((values - low[:, None]) / knee[:, None]), -1, _LARGEST)
    # A penalty is made only a little worse than the rest, or it would hide them.
    worst = values.max(axis=1, where=finite[None], initial=0, keepdims=True)
    values = jnp.where(finite[None] | (values < 0), values, worst + 0.5)

    spread, deviations = _noise(estimates, expected + 1e-3 * knee[0], used[0], runs)
    # A spread's own value is too noisy to say where on its warp it lies.
    deviations /= jnp.stack([jnp.hypot(knee[0], spread), knee[1] * jnp.cosh(values[1])])
    return low, knee, values, deviations, used


def _is_ordinary(centre: Array, used: Array) -> Bool[Array, " n"]:
    """False where a huge or infinite loss marks a decision as out of the question."""
    finite = used & jnp.isfinite(centre)
    ordered = sort(jnp.where(finite, centre, jnp.inf))
    usual = ordered[finite.sum() // 4] - ordered[0]
    return finite & ((usual == 0) | (centre - ordered[0] < tuning.PENALTY * usual))


def _warp(estimates: Estimates, finite: Array, runs: Array) -> tuple[Array, Array]:
    """The better half of the centres stays nearly linear, and spreads are nearly logarithmic."""
    ordered = sort(jnp.where(finite, estimates.centre, jnp.inf))
    marks = ordered[(finite.sum() - 1) * jnp.arange(3) // 2]
    least, median, most = jnp.where(jnp.isfinite(marks), marks, 0)
    better = finite & (runs > 1) & (estimates.centre <= median)
    # On a log scale, the few points that have seen a rare loss would count for too little.
    spread = jnp.mean(estimates.spread * (0.1 + (tuning.FEW_RUNS / runs) ** 2), where=better)
    # Noise is modelled as additive, so the warp must not bend within it. Ties can leave a zero.
    noise = 2 * jnp.mean(estimates.centre_slope / jnp.sqrt(runs), where=better)
    knees = jnp.stack([jnp.fmax(median - least, noise), most - least, spread, 1])
    knee = knees[jnp.argmax(knees > 0)]
    return jnp.stack([0, least]), jnp.stack([jnp.nan_to_num(spread) + 1e-3 * knee, knee])


def _noise(estimates: Estimates, expected: Array, known: Array, runs: Array) -> tuple[Array, Array]:
    """Each point's smoothed spread, and the standard errors of its two parts for one run."""
    # The fewer the runs, the less a calm spot is believed, or its luck would confirm itself.
    profile = expected + expected.mean(where=known) / jnp.maximum(runs, 1)
    profile = jnp.nan_to_num(profile / profile.sum(where=known))
    spread, centre, tail = (profile * each.sum(where=known) for each in estimates[1:])
    centre += jnp.where(known, estimates.centre_slope - centre, 0) * runs / (runs + tuning.FEW_RUNS)
    return spread, jnp.stack([tuning.TAIL_NOISE * tail, centre])
