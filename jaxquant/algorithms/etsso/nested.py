"""TSSO-QML: Algorithm 2 of Wang, Ng and Haskell (2018), where it differs from eTSSO-QML."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquant.algorithms.core.state import State
from jaxquant.algorithms.etsso.algorithm import ETSSO, Memory


class TSSO(ETSSO):
    """Built by `tsso_qml`. Level l is modelled only on its design set D_l, which never shrinks."""

    def after_search(self, state: State) -> Memory:
        """Lines 11 and 12 put the new point in its sets."""
        sets = self.accurate_sets(state, state.memory.tolerance)
        return super().after_search(state).replace(sets=sets)

    def judged(self, state: State) -> Bool[Array, " n"]:
        """Line 14: B_k follows the noise in the guiding level's set."""
        return state.memory.sets[:, state.memory.guiding]

    def accurate_sets(self, state: State, tolerance: Float[Array, ""]) -> Bool[Array, "n m"]:
        """Line 16. D_1 holds every point, and the others are empty until the design has run."""
        sets = state.memory.sets | super().accurate_sets(state, tolerance)
        return (sets & (state.memory.iteration > 0)).at[:, 0].set(state.store.used)

    def modelled_estimates(
        self, state: State, sets: Bool[Array, "n m"], guiding: Int[Array, ""]
    ) -> Bool[Array, "n m"]:
        """Line 19."""
        return sets

    def best_point(self, state: State) -> Int[Array, ""]:
        """Line 23: the best of D_m, or of all points while that is empty."""
        accurate = state.memory.sets[:, -1]
        return state.estimates.lowest(jnp.where(accurate.any(), accurate, state.store.used))
