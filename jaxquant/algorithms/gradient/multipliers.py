"""Limits, as Lagrange multipliers that rise while a limit is broken and fall while it is slack."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.gradient.batches import Measures
from jaxquant.task.task import Task

_ASSURANCE = 2.5  # standard errors, beyond those that the test on fresh runs takes
_FORGETTING = 0.2
_RACING_GAIN, _GAIN, _PUSH = 0.4, 0.1, 0.3
_LEAST, _MOST = 0.03, 1e6  # of a multiplier's scale, in first guesses


class Multipliers(PyTree):
    """One point's multipliers. `pull` adds to `value` a part for the latest excess, as a damper."""

    value: Float[Array, "*racers limits"]
    pull: Float[Array, "*racers limits"]
    deviation: Float[Array, "*racers limits"]  # of each measure, for one run
    swing: Float[Array, "*racers limits"]  # the usual size of each excess

    @staticmethod
    def of(value: Array) -> "Multipliers":
        return Multipliers(value, value, jnp.zeros_like(value), jnp.zeros_like(value))

    def excess(self, task: Task, measures: Measures, n: Array) -> Float[Array, " limits"]:
        """How far each measure of a batch is above the value that would pass on fresh runs."""
        thresholds = jnp.array([goal.loss_threshold for goal in task.limits], task.dtype)
        fresh = self.deviation / jnp.sqrt(jnp.maximum(task.validation_runs, 1))
        own = self.swing * jnp.sqrt(n / (task.search_budget / 4))
        margin = ndtri(task.confidence) * fresh + _ASSURANCE * jnp.hypot(fresh, own)
        rounding = 16 * jnp.finfo(task.dtype).eps * abs(thresholds)
        return measures.value[1:] - thresholds + margin + rounding

    def step(self, excess: Array, measures: Measures, guess: Array, racing: Array) -> "Multipliers":
        """Move by the excess in units of its usual size, so that no output's units matter."""
        rate = jnp.where(self.swing > 0, jnp.where(racing, 0.5, _FORGETTING), 1)
        swing = self.swing + rate * (abs(excess) - self.swing)
        slow = jnp.where(racing, rate, _FORGETTING / 2)
        deviation = self.deviation + slow * (measures.deviation[1:] - self.deviation)
        usual = jnp.where(racing | (self.swing == 0), swing, self.swing)
        signal = jnp.clip(excess / jnp.where(usual > 0, usual, 1), -4, 4)
        move = jnp.maximum(self.value, _LEAST * guess) * signal
        value = jnp.clip(
            self.value + jnp.where(racing, _RACING_GAIN, _GAIN) * move, 0, _MOST * guess
        )
        moved = Multipliers(value, jnp.maximum(value + _PUSH * move, 0), deviation, swing)
        return select(jnp.isfinite(excess + deviation), moved, self)


def first_guess(values: Float[Array, "racers goals"]) -> Float[Array, " limits"]:
    """The multipliers at which each limit varies among the starts as much as the objective."""
    known = jnp.isfinite(values)
    centre = jnp.mean(values, axis=0, where=known, keepdims=True)
    spread = jnp.mean(abs(values - centre), axis=0, where=known)
    spread = jnp.where(spread > 0, spread, jnp.where(abs(centre[0]) > 0, abs(centre[0]), 1))
    return spread[0] / spread[1:]
