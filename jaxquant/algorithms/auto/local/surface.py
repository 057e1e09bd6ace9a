"""The model of one measure that a result carries."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.algorithms.auto.local.regression import Fit
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.auto.region import Region
from jaxquant.kriging import Residuals
from jaxquant.task.space import Space


class ResponseSurface(PyTree):
    """The last fit within its region, fading into the first, which saw the whole space.

    Both `fits` have a first axis, whose `rows` are the elements of this output.
    """

    fits: tuple[Fit, Fit]
    rows: Int[Leaf, " elements"]
    regions: tuple[Region, Region]
    space: Space
    points: Float[Array, "points d"]  # those of the residuals, in the unit cube
    used: Bool[Array, " points"]
    terms: Terms = static()

    def predict(
        self, x: ArrayLike
    ) -> tuple[Float[Array, "q elements"], Float[Array, "q elements"]]:
        x = jnp.asarray(x, jnp.result_type(self.space.bounds))
        if x.ndim != 2 or x.shape[1] != self.space.dimension:
            raise ValueError(f"x must have shape (q, {self.space.dimension}), got {x.shape}")
        return self._predict(self.space.to_unit(x))

    def residuals(self) -> Residuals:
        """Those of the points in the last region."""
        near = self.used & (self.terms.nearness(self.regions[0], self.points) > 0.5)
        return Residuals(self._predict(self.points)[0], self.fits[0].residuals.T, near[:, None])

    @jax.jit
    def _predict(self, unit: Array) -> tuple[Array, Array]:
        near, far = (
            predict(fit.rows(self.rows), self.terms.at(region, unit))
            for fit, region in zip(self.fits, self.regions, strict=True)
        )
        share = self.terms.nearness(self.regions[0], unit)[:, None]
        mean, variance = (share * a + (1 - share) * b for a, b in zip(near, far, strict=True))
        return mean, variance + share * (1 - share) * (near[0] - far[0]) ** 2


def predict(fit: Fit, terms: Float[Array, "q terms"]) -> tuple[Array, Array]:
    """The measure of each element, and its variance from one standard error of the index."""
    index, error = fit.index(terms), jnp.sqrt(fit.variance(terms))
    measure = jax.vmap(jax.vmap(jax.vmap(Fit.measure), (None, 0)), (None, 0))
    low, middle, high = measure(fit, jnp.stack([index - error, index, index + error]))
    return middle, ((high - low) / 2) ** 2
