"""A state that begins before the lengths of its array outputs are known."""

from collections.abc import Mapping

import jax.numpy as jnp

from jaxquant._checks import is_traced
from jaxquant.algorithms.core.state import State
from jaxquant.algorithms.core.status import Status
from jaxquant.task.task import Task, length_changed


def known_lengths(task: Task, state: State) -> dict[str | None, int | None]:
    """The lengths of the arrays that the state has room for."""
    return {name: n for name, n in zip(task.outputs, state.lengths, strict=False) if n}


def lengths_in(task: Task, outputs: object) -> dict[str | None, int | None]:
    """The lengths in the outputs of a round. A round without runs says nothing."""
    shapes = (jnp.asarray(column).shape for column in task.select_outputs(outputs))
    return {
        name: shape[1] if len(shape) == 2 and shape[1] > 1 else None
        for name, shape in zip(task.outputs, shapes, strict=True)
        if len(shape) in (1, 2) and all(shape)
    }


def require_same(task: Task, state: State, lengths: Mapping[str | None, int | None]) -> None:
    """Refuse other lengths than those of the runs so far."""
    for name, before in zip(task.outputs, state.lengths, strict=False):
        changed = lengths.get(name, before) != before
        if changed and not is_traced(state.informed) and state.informed:
            raise length_changed(name, before, lengths[name])


def widened(state: State, blank: State) -> State:
    """A `blank` state for other lengths, in the place of one that must hold no run yet."""
    kept = "asked", "rounds", "idle_rounds", "steps"
    failure = jnp.where(state.informed, jnp.int32(Status.NO_ROOM), state.failure)
    return blank.replace(failure=failure, **{name: getattr(state, name) for name in kept})
