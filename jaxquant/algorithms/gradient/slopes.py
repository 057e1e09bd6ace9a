"""The gradients of the objective and of each limit apart, at no cost in runs.

A step sees only their sum, in which each limit's gradient is multiplied by its pull. The pulls vary
from batch to batch, so a regression of those sums on the pulls tells the parts apart.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquant._pytree import PyTree
from jaxquant.algorithms.gradient.multipliers import LEAST
from jaxquant.task.task import Task

_RIDGE = (LEAST / 3) ** 2  # a limit that has hardly pulled gets no slope, and not a wild one


class Slopes(PyTree):
    """Means and covariances along the winner's path. Pulls are in first guesses of multipliers."""

    pull: Float[Array, " limits"]
    gradient: Float[Array, " d"]
    covariance: Float[Array, "limits limits"]
    cross_covariance: Float[Array, "limits d"]

    @staticmethod
    def blank(task: Task) -> "Slopes":
        limits, d = len(task.limits), task.dimension
        shapes = (limits,), (d,), (limits, limits), (limits, d)
        return Slopes(*(jnp.zeros(shape, task.dtype) for shape in shapes))

    def add(
        self, pull: Float[Array, " limits"], gradient: Float[Array, " d"], share: Float[Array, ""]
    ) -> "Slopes":
        """With a step that has this `share` of the weight of all steps so far."""
        pull, gradient = pull - self.pull, gradient - self.gradient
        return Slopes(
            self.pull + share * pull,
            self.gradient + share * gradient,
            (1 - share) * (self.covariance + share * jnp.outer(pull, pull)),
            (1 - share) * (self.cross_covariance + share * jnp.outer(pull, gradient)),
        )

    def per_pull(self) -> Float[Array, "limits d"]:
        """What a pull of 1 on each limit adds to the gradient."""
        ridge = _RIDGE * jnp.eye(len(self.pull), dtype=self.pull.dtype)
        return jnp.linalg.pinv(self.covariance + ridge, hermitian=True) @ self.cross_covariance
