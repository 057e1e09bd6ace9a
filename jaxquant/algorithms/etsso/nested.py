"""TSSO-QML: Algorithm 2 of Wang, Ng and Haskell (2018), where it differs from eTSSO-QML."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquant.algorithms.core.state import State
from jaxquant.algorithms.etsso.algorithm import ETSSO, lowest, remember


class TSSO(ETSSO):
    """Built by `tsso_qml`. Level l is modelled only on its design set D_l, which never shrinks."""

    def _update_budget(self, state: State) -> State:
        """Lines 11 and 12 put the new point in its sets, and line 14 updates B_k."""
        return super()._update_budget(remember(state, sets=self._sets(state)))

    def _raised_tolerance(self, state: State) -> Float[Array, ""]:
        return state.memory.tolerance

    def _sets(self, state: State) -> Bool[Array, "n m"]:
        """Line 16. D_1 holds every point, and the others are empty until the design has run."""
        sets = (state.memory.sets | super()._sets(state)) & (state.memory.iteration > 0)
        return sets.at[:, 0].set(state.store.used)

    def _observed(self, state: State) -> Bool[Array, "n m"]:
        """Line 19."""
        return state.memory.sets

    def _judged(self, state: State) -> Bool[Array, " n"]:
        return state.memory.sets[:, state.memory.guiding]

    def _best(self, state: State) -> Int[Array, ""]:
        """Line 23: the best of D_m, or of all points while that is empty."""
        accurate = state.memory.sets[:, -1]
        return lowest(state, jnp.where(accurate.any(), accurate, state.store.used))
