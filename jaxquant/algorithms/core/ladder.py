"""The ladder: decisions tested on fresh runs, from safe to cheap, each for as long as it needs.

A rung stakes a part of the chance of error, and gets it back if it passes. So the stakes of all
rungs that break a limit add up to at most the whole, however the rungs were chosen. This is
fixed-sequence testing with a fallback, after Wiens (2003). A rung passes only if every limit does,
so the number of limits needs no correction. Its runs double from look to look, and the looks share
its stake by Bonferroni's inequality.

Without limits the ladder has one rung and one look.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.core.evidence import Evidence, fewest_runs
from jaxquant.algorithms.core.kinds import Kinds
from jaxquant.algorithms.core.requests import Requests
from jaxquant.task.task import Task

RUNGS = 8
_ROUNDINGS = 4
# Of the chance of error that is left: what a ladder takes, so that the budget can still be raised.
FIRST_LADDER, _LATER_LADDER = 0.8, 0.5
_STAKE = 0.9  # of a ladder's chance of error; the rest is for a safer try
_FIRST_LOOK = 0.2  # of a stake
_DECAY = 1.2  # the power of the runs by which the rest dwindles; slowly, since plans are rough
PLANNED_LOOK = 0.8  # about the share of a stake that a rung's last look can have
_SMALLEST_ROUND = 32  # keeps many workers busy
# A rung is left when its chance to pass falls below this: with an answer in hand, and without.
_HOPELESS, _DOUBTFUL = 0.1, 0.5


class Ladder(PyTree):
    """The rungs in the order of their first runs, and all fresh runs. An unused rung has none.

    Attributes:
        first: The runs of a rung's first look.
        evidence: The look that counts: the latest, unless an earlier one passed and still stands.
        owner: The rung of each row of `outputs`, or -1.
        latest: The rung of the latest runs.
    """

    x: Float[Array, "rungs d"]
    runs: Int[Array, " rungs"]
    first: Int[Array, " rungs"]
    stakes: Float[Array, " rungs"]
    passed: Bool[Array, " rungs"]
    evidence: Evidence
    outputs: Float[Array, "runs outputs"]
    owner: Int[Array, " runs"]
    latest: Int[Array, ""]

    @staticmethod
    def blank(task: Task) -> "Ladder":
        rungs, room = rung_count(task), task.validation_room
        none = jnp.zeros(rungs, jnp.int32)
        return Ladder(
            x=jnp.zeros((rungs, task.dimension), task.dtype),
            runs=none,
            first=none,
            stakes=jnp.zeros(rungs, task.dtype),
            passed=none > 0,
            evidence=jax.tree.map(lambda a: jnp.repeat(a[None], rungs, 0), Evidence.blank(task)),
            outputs=jnp.zeros((room, task.columns), task.dtype),
            owner=jnp.full(room, -1, jnp.int32),
            latest=jnp.int32(0),
        )

    @property
    def spent(self) -> Int[Array, "*optimizations"]:
        return self.runs.sum(axis=-1, dtype=jnp.int32)

    @property
    def begun(self) -> Bool[Array, "*optimizations"]:
        return self.spent > 0

    @property
    def answer(self) -> Int[Array, ""]:
        """The last rung that passed and is not `dearer`. If none has, the one that came nearest."""
        slack = jnp.min(self.evidence.limits.slack, axis=1, initial=jnp.inf)
        nearness = jnp.where(self.runs > 0, slack, -jnp.inf)
        merit = jnp.where(self.passed.any(), self.passed & ~self.dearer, nearness)
        return (len(merit) - 1 - jnp.argmax(merit[::-1])).astype(jnp.int32) * self.begun

    @property
    def dearer(self) -> Bool[Array, " rungs"]:
        """Which rungs have an objective that is plainly worse than that of one that passed."""
        lower, upper = self.evidence.interval.T
        return lower > jnp.min(upper, where=self.passed, initial=jnp.inf)

    def evidence_of(self, rung: Array) -> Evidence:
        return jax.tree.map(lambda column: column[rung], self.evidence)

    def tested(self, x: Float[Array, "q d"]) -> Bool[Array, " q"]:
        """The host may have moved a rung by a few roundings, onto its linear constraints."""
        sizes = abs(self.x).max(axis=0) + jnp.ptp(self.x, axis=0)
        rounding = _ROUNDINGS * jnp.finfo(x.dtype).eps * sizes
        alike = (abs(x[:, None] - self.x[None]) <= rounding[None, None]).all(axis=2)
        return (alike & (self.runs > 0)[None]).any(axis=1)

    def takes(self, requests: Requests) -> Bool[Array, ""]:
        """Whether these runs have not been told before, and there is room for them."""
        has_rung = self._is_at(requests.x[0]).any() | (self.runs[-1] == 0)
        has_room = self.spent + requests.n.sum() <= len(self.owner)
        return has_rung & has_room & (requests.start[0] >= self.spent)

    def stake(self, task: Task, kinds: Kinds) -> Float[Array, ""]:
        """The chance of error with which a new rung would be tested."""
        return _STAKE * self._wealth(task, kinds)

    def first_look(self, task: Task, kinds: Kinds) -> Float[Array, ""]:
        """The fewest runs with which a new rung could pass at once."""
        fewest = fewest_runs(task, kinds, _FIRST_LOOK * self.stake(task, kinds))
        return jnp.maximum(fewest, _SMALLEST_ROUND)

    def goes_on(self, task: Task, left: Array) -> Bool[Array, ""]:
        """Whether the latest rung is undecided, and may well pass with the runs that are `left`.

        That chance is the test's predictive power (Spiegelhalter, Freedman and Blackburn, 1986).
        """
        rung, runs = self.latest, self.runs[self.latest]
        seen = runs / (runs + left)
        score = self.evidence.limits.slack[rung] * jnp.sqrt(runs)
        scores = (
            score + ndtri(self.stakes[rung] * _unspent(self.first[rung], runs)) * jnp.sqrt(seen)
        ) / jnp.sqrt(1 - seen)
        least = jnp.where(self.passed.any() | task.has_fallback, _HOPELESS, _DOUBTFUL)
        undecided = (runs > 0) & ~self.passed[rung] & ~self.dearer[rung]
        return undecided & (log_ndtr(scores).sum() > jnp.log(least))

    def doubled(self, left: Array) -> Requests:
        """The next look at the latest rung."""
        return _round(self.x[self.latest], self.runs[self.latest], left)

    def climbed(self, task: Task, kinds: Kinds, finalists: Requests, left: Array) -> Requests:
        """The first look at the first finalist that is new, or else the answer's next look."""
        x, planned, stake = jnp.asarray(finalists.x), finalists.n, self.stake(task, kinds)
        new = (planned > 0) & ~self.tested(x)
        has_room = (self.runs[-1] == 0) & (left >= fewest_runs(task, kinds, stake))
        fewest = jnp.minimum(self.first_look(task, kinds), left).astype(jnp.int32)
        rung = jnp.argmax(new)
        first = _round(x[rung], jnp.maximum(planned[rung] // 2, fewest), left)
        # Until a rung has passed, the sizes of its looks must not depend on its own runs.
        again = jnp.where(self.passed.any(), left, self.runs[self.answer])
        climbs = ~self.begun | (new.any() & has_room)
        return select(climbs, first, _round(self.x[self.answer], again, left))

    def after(
        self, task: Task, kinds: Kinds, requests: Requests, outputs: Array, left: Array
    ) -> "Ladder":
        """Take a round of fresh runs, of which so many were `left` before it."""
        x, n = jnp.asarray(requests.x), jnp.asarray(requests.n)
        place = jnp.arange(len(self.owner), dtype=jnp.int32) - self.spent
        rows = jnp.where((place >= 0)[:, None], outputs[jnp.maximum(place, 0)], self.outputs)
        count = jnp.count_nonzero(n).astype(jnp.int32) if task.limits else 1

        def look(row: Array, ladder: Ladder) -> Ladder:
            # A round with several rungs, as checkpoints of format 2 hold, is their only look.
            is_last = (count > 1) | (n[row] >= left) | (not task.limits)
            return ladder._look(task, kinds, x[row], n[row], is_last)

        return lax.fori_loop(jnp.int32(0), count, look, self.replace(outputs=rows))

    def _look(self, task: Task, kinds: Kinds, x: Array, n: Array, is_last: Array) -> "Ladder":
        is_at = self._is_at(x)
        rung = jnp.argmax(jnp.where(is_at.any(), is_at, self.runs == 0)).astype(jnp.int32)
        before, is_new = self.runs[rung], ~is_at.any()
        first = jnp.where(is_new, n, self.first[rung])
        # A rung that takes the last runs leaves none for a safer try.
        stake = self._wealth(task, kinds) * jnp.where(is_last, 1, _STAKE)
        stake = jnp.where(is_new, stake, self.stakes[rung])

        share = _unspent(first, before) - jnp.where(is_last, 0, _unspent(first, before + n))
        place = jnp.arange(len(self.owner)) - self.spent
        owner = jnp.where((place >= 0) & (place < n), rung, self.owner)
        now = Evidence.of(task, kinds, self.outputs, owner == rung, stake, share.astype(task.dtype))
        stands = self.evidence_of(rung).met(task, kinds).all() & ~now.met(task, kinds).all()
        stands &= (before > 0) & jnp.all((now.limits.slack > 0) & ~now.limits.skewed)
        now = select(stands, self.evidence_of(rung), now)
        evidence = jax.tree.map(lambda column, cell: column.at[rung].set(cell), self.evidence, now)
        return Ladder(
            x=self.x.at[rung].set(x),
            runs=self.runs.at[rung].add(n),
            first=self.first.at[rung].set(first),
            stakes=self.stakes.at[rung].set(stake),
            # A large loss at a later rung can undo the pass of an earlier one.
            passed=jax.vmap(lambda each: each.met(task, kinds).all() & (each.runs > 0))(evidence),
            evidence=evidence,
            outputs=self.outputs,
            owner=owner,
            latest=rung,
        )

    def _is_at(self, x: Float[Array, " d"]) -> Bool[Array, " rungs"]:
        return (self.x == x[None]).all(axis=1) & (self.runs > 0)

    def _wealth(self, task: Task, kinds: Kinds) -> Float[Array, ""]:
        lost = jnp.sum(self.stakes, where=~self.passed)
        return jnp.maximum(allowance(task, kinds.typed) - lost, 0)


def rung_count(task: Task) -> int:
    return RUNGS if task.limits else 1


def allowance(task: Task, bools: Bool[Array, " outputs"]) -> Float[Array, ""]:
    """A ladder's chance of error. It takes more than usual if it could not pass otherwise."""
    elements, left = task.elements, task.error_left
    chance = jnp.nan_to_num(elements.allowed_chance(bools[elements.column]), nan=1)
    flawless = jnp.exp(task.validation_runs * jnp.log1p(-jnp.min(chance, initial=1)))
    usual = left * jnp.where(task.error_spent > 0, _LATER_LADDER, FIRST_LADDER)
    return jnp.where(flawless <= left, jnp.clip(1.001 * flawless, usual, left), usual)


def _unspent(first: Array, runs: Array) -> Array:
    """The share of a stake that is left after so many runs."""
    return jnp.where(runs > 0, (1 - _FIRST_LOOK) * (first / runs) ** _DECAY, 1)


def _round(x: Array, n: Array, left: Array) -> Requests:
    """About `n` runs, or all that are `left` if the rest would be too few for another round."""
    n = jnp.maximum(n, _SMALLEST_ROUND)
    n = jnp.where(left - n < jnp.maximum(n // 2, _SMALLEST_ROUND), left, n)
    return Requests(x[None], n.astype(jnp.int32)[None])
