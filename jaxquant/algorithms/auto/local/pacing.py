"""How the local search spreads its runs over rounds and points."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.basin.pacing import least_design
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.core.state import Sizes
from jaxquant.task.task import Task

_PAIR = 2  # the fewest runs of a point: with one, a rare loss would look like a bad point
_FEWEST_POINTS, _MOST_POINTS = 24, 200  # of a round, if the budget allows
_GIVEN_SHARE = 0.05  # of the search, for the points of x0
# Rounds are equal until they would grow, and each loses a little to rounding.
_MOST_ROUNDS = 4 + round(
    1 / tuning.GROWTH + math.log(tuning.GROWTH / tuning.FIRST_SHARE) / math.log1p(tuning.GROWTH)
)


class Pacing(NamedTuple):
    """A round has about a point for each term of the models, and the design has twice as many."""

    task: Task
    terms: Terms

    def sizes(self, given: int) -> Sizes:
        room, first, rounds = self.task.room, self._design_rows + given, _MOST_ROUNDS
        if not self.task.limits:  # it begins late, and without a design
            first, rounds = self._rows + 1, round(-math.log(tuning.BASIN_SHARE) / tuning.GROWTH)
        points = min(first + rounds * (self._rows + 1), first + room // _PAIR)
        return Sizes(points, first, room // 4 + _PAIR * first, 2 * rounds + 2)

    def design(
        self, given: int, capacity: int
    ) -> tuple[int, Int[Array, ""], Int[Array, " requests"]]:
        """The rows for new points, how many of them to fill, and the runs of all, `x0` first."""
        points = jnp.maximum(2 * self._points, least_design(self.task))
        points = jnp.minimum(points, capacity - given)
        each = self._each(jnp.int32(0))
        of_given = _GIVEN_SHARE * self.task.search_budget / max(given, 1)
        is_given = jnp.arange(given + self._design_rows) < given
        runs = jnp.where(is_given, jnp.maximum(of_given, each), each).astype(jnp.int32)
        return self._design_rows, points, runs

    def round(self, asked: Int[Array, ""]) -> Int[Array, " requests"]:
        """The runs of the current plan, and then of each scattered point."""
        each, share = self._each(asked), tuning.CENTRE_SHARE / (1 - tuning.CENTRE_SHARE)
        centre = jnp.maximum(share * each * self._points, each).astype(jnp.int32)
        return jnp.append(centre, each * (jnp.arange(self._rows) < self._points))

    def completes_round(self, points: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether so many told points are enough for a step. Workers may bring them one by one."""
        return 2 * points >= self._points

    @property
    def _rows(self) -> int:
        return 2 * (min(max(len(self.terms.groups) * 6 // 5, _FEWEST_POINTS), _MOST_POINTS) // 2)

    @property
    def _design_rows(self) -> int:
        return max(2 * self._rows, least_design(self.task))

    @property
    def _points(self) -> Int[Array, ""]:
        """Beyond the fewest, a larger budget buys more rounds as well: a wide box needs many."""
        affordable = (1 - tuning.CENTRE_SHARE) * self.task.search_budget / (_PAIR * tuning.ROUNDS)
        affordable = jnp.minimum(affordable, jnp.sqrt(_FEWEST_POINTS * affordable))
        return 2 * jnp.clip(affordable // 2, 1, self._rows // 2).astype(jnp.int32)

    def _each(self, asked: Array) -> Int[Array, ""]:
        runs = jnp.maximum(tuning.GROWTH * asked, tuning.FIRST_SHARE * self.task.search_budget)
        each = jnp.ceil((1 - tuning.CENTRE_SHARE) * runs / self._points)
        return jnp.maximum(each, _PAIR).astype(jnp.int32)
