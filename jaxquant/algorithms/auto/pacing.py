"""How the budget is spread over points and rounds."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

LEAST_REPS = 8
_ANCHOR_TAIL_RUNS = 100
_HASTE = 4.0
_HASTE_RUNS, _HASTE_POINTS = 0.125, 0.75  # shares of the search and of a window that come first


class Pacing(NamedTuple):
    """A new point gets `first_reps` runs, doubled whenever the runs spent have doubled.

    So the points in the `window` always hold about half of all the runs, while the number of
    points grows only with the logarithm of the budget. All counts of runs are stages: `first_reps`
    times a power of two.
    """

    runs: int
    window: int
    batch: int
    design: int
    points: int
    first_reps: int
    last_reps: int
    anchor_reps: int

    def reps(self, spent: Array, points: Array, shared: Array) -> Int[Array, ""]:
        """Noise that is `shared` falls only with the runs of one point, so those grow faster."""
        searched = (spent > _HASTE_RUNS * self.runs) & (points > _HASTE_POINTS * self.window)
        haste = jnp.where(shared & searched, _HASTE, 1)
        stage = jnp.round(jnp.log2(haste * spent / (self.window * self.first_reps)))
        last = (self.last_reps // self.first_reps).bit_length() - 1
        return self.first_reps << jnp.clip(stage, 0, last).astype(jnp.int32)

    def in_stages(self, held: Int[Array, " q"], wanted: Int[Array, " q"]) -> Int[Array, "q stages"]:
        """Requests that take points from `held` runs to `wanted`, or else to their next stage.

        Simulators that are seeded once a request share their random numbers only if all points
        grow through the same stages. Past the last, they grow in steps of `last_reps`.
        """
        count = (self.last_reps // self.first_reps).bit_length()
        stages = jnp.asarray(self.first_reps * 2 ** np.arange(count), jnp.int32)[None]
        held, last = held[:, None], self.last_reps
        following = jnp.where(stages > held, stages, (held // last + 1) * last)
        target = jnp.maximum(following.min(axis=1, keepdims=True), wanted[:, None])
        ends = jnp.concatenate([held, jnp.clip(stages[:, :-1], held, target), target], axis=1)
        return jnp.diff(ends)


def plan(dimension: int, level: float, runs: int, crn: bool) -> Pacing:
    """The pacing for a search of so many `runs`."""
    window = min(32 + 16 * dimension, 82 + 6 * dimension, 240)
    reaches_tail = round(1 / min(level, 1 - level))
    first_reps = max(LEAST_REPS, min(reaches_tail, int(runs / (1.2 * window))))
    doublings = max(0, round(math.log2(runs / (window * first_reps)))) + 1
    anchor = max(first_reps, min(_ANCHOR_TAIL_RUNS * reaches_tail, runs / 5))
    anchor_doublings = int(math.log2(anchor / first_reps))
    return Pacing(
        runs=runs,
        window=window,
        batch=max(3, window // 14),
        design=max(2 * dimension + 2, min(window // 2, runs // first_reps // 4)),
        points=2 * min(runs // first_reps, window * (2 + doublings)) + 1,
        first_reps=first_reps,
        last_reps=first_reps << (max(doublings + 2, anchor_doublings) if crn else doublings),
        anchor_reps=first_reps << anchor_doublings,
    )


def least_runs(dimension: int, level: float) -> int:
    """Enough for a design and as many points again, and for two runs in the tail."""
    return max(2 * (2 * dimension + 2) * LEAST_REPS, round(2 / min(level, 1 - level)))
