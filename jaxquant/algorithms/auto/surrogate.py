"""The model that a result of `auto` carries."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto.tail_model import TailModel
from jaxquant.kriging import Residuals
from jaxquant.kriging.solver import Solution
from jaxquant.task.space import Space


class Surrogate(PyTree):
    """The last model within its window, fading into the last one that saw the whole box."""

    local: TailModel
    overview: TailModel
    space: Space

    def predict(self, x: Any) -> tuple[Float[Array, "q 1"], Float[Array, "q 1"]]:
        x = jnp.asarray(x, jnp.result_type(self.space.bounds))
        if x.ndim != 2 or x.shape[1] != self.space.dimension:
            raise ValueError(f"x must have shape (q, {self.space.dimension}), got {x.shape}")
        return self._predict(self.space.to_unit(x))

    def residuals(self) -> Residuals:
        """Those of the centre and the gap in their last windows, on their warped scales."""
        parts = self.local.parts
        errors, variances = _left_out(parts.solution)
        standardized = errors / jnp.sqrt(jnp.where(parts.window.used, variances, 1))
        predicted, names = parts.window.y - errors, ("centre", "gap")[: len(errors)]
        return Residuals(predicted.T, standardized.T, parts.window.used.T, names)

    @jax.jit
    def _predict(self, unit: Array) -> tuple[Array, Array]:
        window = self.local.parts.window
        offsets = (unit - window.origin[:1]) / window.width[:1]
        if window.categorical is not None:
            offsets *= ~window.categorical[:1]
        remoteness = 12 * jnp.mean(offsets**2, axis=1)
        share = jnp.exp(-((remoteness / 4) ** 3))
        near, far = (jnp.stack(model.predict(unit)) for model in (self.local, self.overview))
        mean, variance = far + jnp.where(share[None] > 0, share[None] * (near - far), 0)
        return mean[:, None], variance[:, None]


@jax.jit
def _left_out(solutions: Solution) -> tuple[Array, Array]:
    alone = jnp.arange(solutions.weights.shape[1])[:, None]
    errors, variances = jax.vmap(Solution.leave_out, (0, None))(solutions, alone)
    return errors[..., 0], variances[..., 0]
