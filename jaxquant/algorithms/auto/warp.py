"""The scales on which the centre and the gap are modelled."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquant._pytree import PyTree
from jaxquant.estimators.order import sort

_GAP_KNEE = 0.2  # of the gaps' lower quartile
_ZEROS_KNEE = 0.4  # of the largest gap, if every other were zero
_CENTRE_ERRORS, _GAP_ERRORS = 2.0, 4.0  # the least knees, in standard errors
_LARGEST_LATENT = 15.0  # keeps wild extrapolations finite in float32


class Warp(PyTree):
    """asinh((value - low) / knee): linear near `low`, logarithmic far from it, on either side."""

    low: Float[Array, " parts"]
    knee: Float[Array, " parts"]

    @staticmethod
    def learn(
        values: Float[Array, "parts n"],
        errors: Float[Array, "parts n"],
        used: Bool[Array, "parts n"],
    ) -> "Warp":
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
        # Noise is modelled as additive, so the warp must not bend within it. Under common random
        # numbers it would turn the error that points share into a false slope between them.
        better = used & jnp.isfinite(errors) & (values <= median[:, None])
        noise = jnp.where(better, errors, 0).sum(axis=1) / jnp.maximum(better.sum(axis=1), 1)
        knees = jnp.stack([knee, gap_knee.astype(knee.dtype)])[: len(values)]
        least_knees = jnp.array([_CENTRE_ERRORS, _GAP_ERRORS], knee.dtype)[: len(values)] * noise
        return Warp(least.at[1:].set(0), jnp.maximum(knees, least_knees))

    def forward(self, values: Float[Array, "parts n"]) -> Float[Array, "parts n"]:
        return jnp.arcsinh((values - self.low[:, None]) / self.knee[:, None])

    def slope(self, values: Float[Array, "parts n"]) -> Float[Array, "parts n"]:
        """The derivative of `forward`, which carries standard errors over to its scale."""
        return 1 / jnp.hypot(self.knee[:, None], values - self.low[:, None])

    def backward(self, mean: Array, gain: Array) -> tuple[Array, Array]:
        """The values, and the slope of this map at `mean + gain`, where improvements would be."""
        mean = jnp.clip(mean, -_LARGEST_LATENT, _LARGEST_LATENT)
        # One exponential each: XLA's sinh and cosh take several kernels.
        rise, steepness = jnp.exp(mean), jnp.exp(jnp.clip(mean + gain, 0, _LARGEST_LATENT))
        sinh, cosh = (rise - 1 / rise) / 2, (steepness + 1 / steepness) / 2
        return self.low[:, None] + self.knee[:, None] * sinh, self.knee[:, None] * cosh
