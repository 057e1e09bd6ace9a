"""A task's limits as the rows of one table, so that a program does not grow with their number."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquant._checks import is_traced
from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.task.goal import Goal

RISKS = "cvar", "mean", "var"


class Elements(PyTree):
    """Each limited number of a run. `lax.map` over the table gives one at a time.

    Attributes:
        level: The level at which the losses are measured, which is NaN for a mean.
        threshold: The limit holds where the measure of the losses is at most this.
        risk: The place of the measure's kind in `risks`.
    """

    column: Int[Leaf, "*elements"]
    sign: Float[Leaf, "*elements"]
    level: Float[Leaf, "*elements"]
    threshold: Float[Leaf, "*elements"]
    risk: Int[Leaf, "*elements"]
    risks: tuple[str, ...] = static()

    @staticmethod
    def of(limits: Sequence[Goal]) -> "Elements":
        """The rows follow the limits' order, and within an array that of its elements."""
        risks, dtype = tuple(sorted({goal.risk for goal in limits})), jnp.result_type(float)
        counts = np.array([goal.length or 1 for goal in limits], int)
        owner = np.repeat(np.arange(len(limits)), counts)
        within = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        xp = jnp if is_traced(tuple(limits)) else np
        return Elements(
            column=(np.array([goal.column for goal in limits])[owner] + within).astype(np.int32),
            sign=np.array([goal.sign for goal in limits], dtype)[owner],
            level=xp.array([goal.loss_level for goal in limits], dtype)[owner],
            threshold=xp.hstack([np.zeros(0, dtype), *(goal.loss_threshold for goal in limits)]),
            risk=np.array([risks.index(goal.risk) for goal in limits], np.int32)[owner],
            risks=risks,
        )

    def __len__(self) -> int:
        return len(self.column)

    def has_risk(self, risk: str) -> Bool[Array, "*elements"]:
        return self.risk == (self.risks.index(risk) if risk in self.risks else -1)

    def losses(self, outputs: Float[Array, "runs outputs"]) -> Float[Array, " runs"]:
        """Those of one element. A failed run, whose output is NaN, has the worst loss."""
        losses = self.sign * outputs[:, self.column]
        return jnp.where(jnp.isnan(losses), jnp.inf, losses)

    def allowed_chance(self, is_bool: Bool[Array, "*elements"]) -> Float[Array, "*elements"]:
        """The share of runs that may go wrong, where the limit is one on a chance. Else NaN."""
        of_bool = self.threshold + (self.sign < 0)
        is_chance = self.has_risk("mean") & is_bool & (of_bool > 0) & (of_bool < 1)
        return jnp.where(
            self.has_risk("var"), 1 - self.level, jnp.where(is_chance, of_bool, jnp.nan)
        )
