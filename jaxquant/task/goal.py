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
        threshold: A limit's number in the output's units, which for an array has an entry for
            each element. None for the objective.
        risk: "var" for a quantile, "cvar" or "mean".
        output: The output's name.
        length: An array's number of elements, whose columns begin at `column`. None for a number.
    """

    level: Float[Leaf, ""]
    threshold: Float[Leaf, "*length"] | None
    risk: str = static()
    sign: int = static()
    column: int = static()
    output: str | None = static(default=None)
    length: int | None = static(default=None)

    @staticmethod
    def of(
        measure: Measure, sign: int, column: int, threshold: float | tuple[float, ...] | None = None
    ) -> "Goal":
        def number(value: float | tuple[float, ...]) -> np.ndarray:
            with np.errstate(over="ignore"):
                return np.asarray(value, jnp.result_type(float))

        level = number(getattr(measure, "level", np.nan))
        limit = None if threshold is None else number(threshold)
        length = len(threshold) if isinstance(threshold, tuple) else None
        return Goal(level, limit, measure.risk, sign, column, measure.output, length)

    def placed(self, column: int, length: int | None) -> "Goal":
        """The limit on an output of this length, which begins at this column."""
        threshold = self.threshold
        if length != self.length:
            assert threshold is not None and length is not None
            threshold = threshold + np.zeros(length, threshold.dtype)
        return self.replace(column=column, length=length, threshold=threshold)

    @property
    def place(self) -> int | slice:
        """Picks the output from the columns of a run."""
        return self.column if self.length is None else slice(self.column, self.column + self.length)

    @property
    def loss_level(self) -> Float[Leaf, ""]:
        """The level at which the losses are measured."""
        return self.level if self.sign > 0 else 1 - self.level

    @property
    def loss_threshold(self) -> Float[Leaf, "*length"]:
        """A limit holds where the measure of the losses is at most this."""
        assert self.threshold is not None
        return self.sign * self.threshold

    def losses(self, outputs: Float[Array, "*runs outputs"]) -> Float[Array, "..."]:
        """A failed run, whose output is NaN, has the worst loss. An array adds a last axis."""
        losses = self.sign * outputs[..., self.place]
        return jnp.where(jnp.isnan(losses), jnp.inf, losses)
