"""What `auto` believes about the objective."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto import windows
from jaxquant.algorithms.auto.smoother import Probes, Smoother
from jaxquant.algorithms.auto.tail_model import Estimates, TailModel, fit_tail
from jaxquant.algorithms.auto.window_model import Hyperparameters
from jaxquant.algorithms.core.store import Store
from jaxquant.task.space import Space

_FIRST_STEPS, _LATER_STEPS = 30, 8  # of a fit; later fits start from the one before


class MeasureModel(PyTree):
    """Each part of `local`, the centre and the gap, has a window of its own near the best point."""

    local: TailModel
    overview: TailModel  # the last model whose windows held every point
    growth: Float[Array, " parts"]  # the factor by which each window should widen
    rows: Int[Array, " window"]  # the store's rows in the first window
    finite: Bool[Array, " window"]  # which of them are points with an estimate below infinity

    @staticmethod
    def blank(smoother: Smoother, space: Space, window: int, crn: bool) -> "MeasureModel":
        parts, dimension = smoother.parts, space.dimension
        zeros = jnp.zeros((parts, window))
        x = jnp.zeros((parts, window, dimension))
        nothing = Estimates(x, zeros, zeros, zeros, zeros > 0, zeros[0])
        typical = Hyperparameters.typical(parts, dimension)
        fit = partial(fit_tail, crn=crn, categorical=space.categorical, tied=space.tied)
        shapes = jax.eval_shape(
            lambda: fit(nothing, smoother, expected_gaps=zeros, start=typical, steps=jnp.int32(0))
        )
        model = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        whole_box = model.parts.window.replace(width=jnp.ones((parts, dimension)))
        model = model.replace(parts=model.parts.replace(hyperparameters=typical, window=whole_box))
        rows = jnp.zeros(window, jnp.int32)
        return MeasureModel(model, model, jnp.zeros(parts), rows, rows > 0)

    def refit(
        self,
        smoother: Smoother,
        probes: Probes,
        store: Store,
        space: Space,
        focus: windows.Focus,
        crn: bool,
    ) -> "MeasureModel":
        """Move the windows to the `focus`, and fit them again."""
        parts, size = self.local.parts, len(self.rows)
        rows = windows.choose_rows(
            store, probes.rough, focus, parts.window.width, self.growth, size
        )
        estimates, infinite = windows.gather(store, probes, space.to_unit(store.x), rows, smoother)
        local = fit_tail(
            estimates,
            smoother,
            expected_gaps=self.local.gaps(estimates.x.reshape(rows.size, -1)).reshape(rows.shape),
            start=parts.hyperparameters,
            steps=jnp.where(focus.first, _FIRST_STEPS, _LATER_STEPS).astype(jnp.int32),
            crn=crn,
            categorical=space.categorical,
            tied=space.tied,
        )
        sees_all = (store.size <= size) | focus.first
        overview = jax.lax.cond(sees_all, lambda: local, lambda: self.overview)
        finite = estimates.placed[0] & ~infinite[0]
        return MeasureModel(local, overview, windows.growth(local), rows[0], finite)
