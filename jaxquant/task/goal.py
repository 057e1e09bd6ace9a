"""A measure as algorithms take it: turned so that lower is better, with its numbers traced."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.task.measures import Measure


class Goal(PyTree):
    """The objective, or a limit. Its losses are `sign` times the output in `column`.

    Attributes:
        level: The measure's level, which is NaN for a mean.
        threshold: A limit's number, in the output's units; None for the objective.
        risk: "var" for a quantile, "cvar" or "mean".
    """

    level: Float[Leaf, ""]
    threshold: Float[Leaf, ""] | None
    risk: str = static()
    sign: int = static()
    column: int = static()

    @staticmethod
    def of(measure: Measure, sign: int, column: int, threshold: float | None = None) -> "Goal":
        def number(value: float) -> np.ndarray:
            with np.errstate(over="ignore"):
                return np.asarray(value, jnp.result_type(float))

        level = number(getattr(measure, "level", np.nan))
        limit = None if threshold is None else number(threshold)
        return Goal(level, limit, measure.risk, sign, column)

    @property
    def loss_level(self) -> Float[Leaf, ""]:
        """The level at which the losses are measured."""
        return self.level if self.sign > 0 else 1 - self.level

    @property
    def loss_threshold(self) -> Float[Leaf, ""]:
        """A limit holds where the measure of the losses is at most this."""
        assert self.threshold is not None
        return self.sign * self.threshold

    def losses(self, outputs: Float[Array, "*runs outputs"]) -> Float[Array, "*runs"]:
        """A failed run, whose output is NaN, has the worst loss."""
        losses = self.sign * outputs[..., self.column]
        return jnp.where(jnp.isnan(losses), jnp.inf, losses)
