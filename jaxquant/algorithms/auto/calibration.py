"""A limit's model, set right by the points that have the most runs.

Estimates from few runs in the tail are biased alike. That moves no minimum, but it does move a
boundary. So the model gives the differences between points, and large samples give the level.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto.smoother import Probes, Smoother
from jaxquant.algorithms.auto.tail_model import TailModel

_MISFIT = 0.15  # the share by which the model may be wrong about a difference


class Pilots(PyTree):
    """The largest samples of one limit. `spread` is its standard error for one run."""

    unit: Float[Array, "pilots d"]
    runs: Int[Array, " pilots"]
    values: Float[Array, " pilots"]
    spread: Float[Array, ""]

    @staticmethod
    def of(smoother: Smoother, probes: Probes, unit: Array, runs: Array) -> "Pilots":
        parts, errors = jax.vmap(smoother.estimate)(probes, jnp.maximum(runs, 1))
        values = parts[:, 0] + smoother.side * parts[:, -1]
        variances = runs * jnp.sum(errors**2, axis=1)
        runs = jnp.where(jnp.isfinite(values + variances), runs, 0)
        spread = jnp.sqrt(jnp.sum(runs * variances, where=runs > 0) / jnp.maximum(runs.sum(), 1))
        return Pilots(unit, runs, jnp.where(runs > 0, values, 0), spread)


def calibrate(
    model: TailModel, pilots: Pilots, unit: Float[Array, "q d"], trusted: Bool[Array, ""]
) -> tuple[Float[Array, " q"], Float[Array, " q"], Float[Array, " q"]]:
    """The model's means, what to add to them, and the variances of the sums.

    Each pilot's residual counts as far as its runs and the model's difference to it are precise.
    Until the pilots are large enough to be `trusted`, the model stands as it is.
    """
    count, both = len(pilots.runs), jnp.concatenate([pilots.unit, unit])
    mean, variance = model.predict(both)
    covariance = model.posterior(both, jnp.ones(()))[1].sum(axis=0)
    scale = jnp.sqrt(variance / jnp.diagonal(covariance))
    across = jnp.nan_to_num(covariance[count:, :count] * scale[count:, None] * scale[None, :count])
    (known, mean), (at_pilots, variance) = (jnp.split(each, [count]) for each in (mean, variance))

    apart = jnp.maximum(variance[:, None] + at_pilots[None] - 2 * across, 0)
    apart += (_MISFIT * (mean[:, None] - known[None])) ** 2
    errors = apart + (pilots.spread**2 / pilots.runs)[None] + 1e-3 * variance[:, None]
    errors = jnp.where(pilots.runs[None] > 0, errors, jnp.inf)
    weights = errors.min(axis=1, keepdims=True) / errors
    residuals = (pilots.values - known)[None]
    shift = jnp.sum(weights * residuals, axis=1) / weights.sum(axis=1)
    # Pilots that disagree show a worse model, and all of them share a part of its error.
    excess = jnp.sum((residuals - shift[:, None]) ** 2 / errors, axis=1) / (count - 1)
    calibrated = jnp.maximum(excess, 1) * errors.min(axis=1) / weights.sum(axis=1)
    calibrated += apart.min(axis=1) / 2
    usable = trusted & jnp.isfinite(shift + calibrated)
    return mean, jnp.where(usable, shift, 0), jnp.where(usable, calibrated, variance)
