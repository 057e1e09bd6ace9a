"""The decisions for the ladder: the descent's answer, and then cheaper or safer ones near it.

The descent aims well within the limits, so its answer usually passes on a part of the fresh runs.
Each later rung is one more projected step on the Lagrangian, with no multipliers after a pass, and
until then with doubled ones where slack is lacking. The slacks of earlier rungs give its length.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from jaxquant.algorithms.core.ladder import PLANNED_LOOK, Ladder
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.rounds import fresh_left
from jaxquant.algorithms.core.state import State
from jaxquant.algorithms.core.status import Status
from jaxquant.algorithms.gradient.multipliers import LEAST, Multipliers
from jaxquant.algorithms.gradient.slopes import Slopes
from jaxquant.task.space import Space
from jaxquant.task.task import Task

# Standard errors beyond those that the test takes. A cheaper rung that fails loses nothing. A safer
# try needs little more: it starts from a rung that was left for looking bad, perhaps by chance.
_CHEAPER_ASSURANCE, _SAFER_ASSURANCE = 0.5, 0.75
_SHORTEST, _LENGTHS = 1e-5, 64  # of the steps that are tried: each is a fifth longer than the last


def next_rung(task: Task, state: State, multipliers: Multipliers, slopes: Slopes) -> Requests:
    """A decision and its runs, which are none if nothing promises to be better than the answer."""
    left = fresh_left(task, state)

    def first() -> Requests:  # its looks are at a quarter, a half and all of the runs
        return Requests(state.incumbent.x[None], (left[None] + 1) // 2)

    def later() -> Requests:
        x, promising = _stepped(task, state, multipliers, slopes, left)
        gradient_holds = state.incumbent.status == Status.FINISHED.value
        return Requests(x[None], left[None] * (promising & gradient_holds))

    return lax.cond(state.ladder.begun, later, first)


def _stepped(
    task: Task, state: State, multipliers: Multipliers, slopes: Slopes, left: Int[Array, ""]
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """A step from the answer so far, and whether it is worth testing."""
    space, ladder, passed = task.space, state.ladder, state.ladder.passed.any()
    per_pull, deviation = slopes.per_pull(), multipliers.deviation
    centre, measured = _measured_slack(task, ladder, deviation)

    test = -ndtri(PLANNED_LOOK * ladder.stake(task, state.kinds)) / jnp.sqrt(left)
    doubt = jnp.sqrt(1 / left + 1 / ladder.spent)
    wanted = deviation * (test + jnp.where(passed, _CHEAPER_ASSURANCE, _SAFER_ASSURANCE) * doubt)
    # Slopes err too, so a safer try aims at least as far within a limit as the others were beyond.
    wanted = jnp.maximum(wanted, -measured)

    change = slopes.pull * jnp.where(passed, -1, measured < wanted)
    x = _steps(space, ladder.x[ladder.answer], slopes.gradient + change @ per_pull)
    moves = space.to_unit(x) - centre[None]
    spare = (measured - wanted)[None] - moves @ (per_pull / multipliers.guess[:, None]).T
    lack = jnp.max(-spare / multipliers.swing[None], axis=1, where=spare < 0, initial=0)
    lack = jnp.where(space.feasible(x) & ~jnp.isnan(spare).any(axis=1), lack, jnp.inf)

    # After a pass, the last step before one lacks slack. Until then, the first that lacks least.
    step = jnp.where(passed, jnp.maximum(jnp.argmax(lack > 0) - 1, 0), jnp.argmin(lack))
    # Where no limit holds the descent back, a step would only pass the objective's own minimum.
    binds = jnp.any(slopes.pull > LEAST)
    return x[step], (step > 0) & (~passed | binds)


def _measured_slack(
    task: Task, ladder: Ladder, deviation: Float[Array, " limits"]
) -> tuple[Float[Array, " d"], Float[Array, " limits"]]:
    """The mean place of the fresh runs, and how far within each limit it is, as a loss."""
    limits, share = ladder.evidence.limits, (ladder.runs / ladder.spent).astype(task.dtype)
    # The test's own slack says best what it will pass, but without noise it has no unit.
    noisy = (deviation[None] > 0) & (limits.span > 0)
    gap = task.elements.threshold[None] - limits.value
    slack = jnp.where(noisy, limits.slack * deviation[None], gap)
    tested = jnp.where(ladder.runs[:, None] > 0, ladder.x, ladder.x[:1])
    return share @ task.space.to_unit(tested), share @ slack


def _steps(space: Space, x: Float[Array, " d"], gradient: Array) -> Float[Array, "steps d"]:
    """`x`, and ever longer steps from it against the gradient, up to the width of the box."""
    lengths = jnp.pad(jnp.geomspace(_SHORTEST, 1, _LENGTHS, dtype=x.dtype), (1, 0))
    direction = jnp.nan_to_num(gradient / abs(gradient).max())
    return space.from_unit(space.project(space.to_unit(x)[None] - jnp.outer(lengths, direction)))
