"""The model of one measure that a result carries."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxquant._pytree import Leaf, PyTree
from jaxquant.algorithms.auto.basin.model import CoKriging
from jaxquant.algorithms.auto.basin.search import Basin
from jaxquant.algorithms.auto.local.model import Model
from jaxquant.algorithms.auto.local.search import Local
from jaxquant.kriging import Residuals
from jaxquant.task.space import Space
from jaxquant.task.task import Task


class ResponseSurface(PyTree):
    """Models from the widest to the narrowest, each of which holds near its own points."""

    models: tuple[CoKriging | Model, ...]
    space: Space
    rows: Int[Leaf, " elements"] | None  # of a limit among the elements; None for the objective

    @staticmethod
    def of_goals(task: Task, basin: Basin | None, local: Local | None) -> list:
        first = basin or local
        assert first is not None
        models = first.overview, *(stage.model for stage in (basin, local) if stage)
        box, rows = task.space.box, [None, *(np.r_[each] for each in task.element_slices)]
        return [
            (ResponseSurface(models, box, each), jnp.asarray(goal.level)[None])
            for each, goal in zip(rows, task.goals, strict=True)
        ]

    def predict(
        self, x: ArrayLike
    ) -> tuple[Float[Array, "q elements"], Float[Array, "q elements"]]:
        x = jnp.asarray(x, jnp.result_type(self.space.bounds))
        if x.ndim != 2 or x.shape[1] != self.space.dimension:
            raise ValueError(f"x must have shape (q, {self.space.dimension}), got {x.shape}")
        return self._predict(self.space.to_unit(x))

    @jax.jit
    def residuals(self) -> Residuals:
        """Those of the last Gaussian processes, or with limits of the last regression."""
        return self.models[1].residuals()

    @jax.jit
    def _predict(self, unit: Array) -> tuple[Array, Array]:
        def of(model: CoKriging | Model) -> Array:
            if isinstance(model, Model) and self.rows is not None:
                return jnp.stack(model.predict_limits(unit, self.rows))
            return jnp.stack(model.predict(unit))[..., None]

        mean, variance = of(self.models[0])
        for model in self.models[1:]:
            share = model.nearness(unit)[:, None]
            near = jnp.where(share[None] > 0, of(model), 0)
            variance += share * (near[1] - variance + (1 - share) * (near[0] - mean) ** 2)
            mean += share * (near[0] - mean)
        return mean, variance
