"""Limits, by an augmented Lagrangian that measures each excess against its usual size.

A multiplier rises while its limit is broken and falls while it is slack. The pull on a step adds a
part for the batch's own excess, which holds a racer to the boundary. No output's units matter.
"""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.gradient.batches import Measures
from jaxquant.task.task import Task

_ASSURANCE = 2.5  # standard errors, beyond those that the test on fresh runs takes
_RACING_FORGETTING, _FORGETTING = 0.5, 0.15
_RACING_RISE, _RACING_FALL, _GAIN, _STIFFNESS = 0.8, 0.35, 0.12, 1.2
LEAST, _MOST = 0.03, 1e6  # of a multiplier's scale, in first guesses
_STRONGEST = 4.0  # excess that counts, in usual ones
_AVERAGED = 0.25  # about this share of the search's runs decides the answer

PerLimit = Float[Array, "racers limits"]


class Multipliers(PyTree):
    value: PerLimit
    guess: PerLimit  # from the first round; 0 before it
    deviation: PerLimit  # of each measure, for one run
    swing: PerLimit  # the usual size of each excess

    def step(
        self, task: Task, measures: Measures, racing: Array
    ) -> tuple["Multipliers", PerLimit, Float[Array, " racers"]]:
        """The multipliers after a round, their pulls in it, and each racer's penalty."""
        first = self.guess == 0
        guess = jnp.where(first, _first_guess(measures.value)[None], self.guess)
        value = jnp.where(first, guess, self.value)
        forgetting = jnp.where(first, 1, jnp.where(racing, _RACING_FORGETTING, _FORGETTING))
        excess = self._excess(task, measures)
        swing = self.swing + forgetting * (abs(excess) - self.swing)
        deviation = self.deviation + forgetting * (measures.deviation[:, 1:] - self.deviation)
        known = jnp.isfinite(excess + deviation)

        usual = jnp.where(racing | first, swing, self.swing)
        signal = jnp.clip(excess / jnp.where(usual > 0, usual, 1), -_STRONGEST, _STRONGEST)
        scale = jnp.maximum(value, LEAST * guess)
        pull = jnp.where(known, jnp.maximum(value + _STIFFNESS * scale * signal, 0), 0)
        # A racer has few steps to get back within its limits, so there it errs on the high side.
        gain = jnp.where(racing, jnp.where(signal > 0, _RACING_RISE, _RACING_FALL), _GAIN)
        value += gain * scale * signal
        moved = Multipliers(jnp.clip(value, 0, _MOST * guess), guess, deviation, swing)
        penalty = 2 * jnp.maximum(value, guess) * jnp.maximum(excess, 0)
        return select(known, moved, self), pull, penalty.sum(axis=1)

    def _excess(self, task: Task, measures: Measures) -> PerLimit:
        """How far each measure is above the value that is all but sure to pass on fresh runs."""
        thresholds = jnp.array([[goal.loss_threshold for goal in task.limits]], task.dtype)
        fresh = self.deviation / jnp.sqrt(jnp.maximum(task.validation_runs, 1))
        own = self.swing * jnp.sqrt(measures.n[:, None] / (_AVERAGED * task.search_budget))
        margin = ndtri(task.confidence) * fresh + _ASSURANCE * jnp.hypot(fresh, own)
        rounding = 16 * jnp.finfo(task.dtype).eps * abs(thresholds)
        return measures.value[:, 1:] - thresholds + margin + rounding


def _first_guess(values: Float[Array, "racers goals"]) -> Float[Array, " limits"]:
    """The multipliers at which each limit varies among the racers as much as the objective."""
    known = jnp.isfinite(values)
    centre = jnp.mean(values, axis=0, where=known, keepdims=True)
    spread = jnp.mean(abs(values - centre), axis=0, where=known)
    spread = jnp.where(spread > 0, spread, jnp.where(abs(centre[0]) > 0, abs(centre[0]), 1))
    return spread[0] / spread[1:]
