"""The limits' results in a few arrays, so that a program does not grow with their number."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxquant._checks import is_traced
from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.algorithms.core.result import LimitResult, Surface
from jaxquant.task.goal import Goal


class AlikeModels(PyTree):
    """The models, with their levels, of some `limits` that differ only in their numbers.

    An array that all of them share is held once, and each other is `stacked`.
    """

    models: tuple[Any, Leaf]
    limits: tuple[int, ...] = static()
    stacked: tuple[bool, ...] = static()

    @staticmethod
    def of(models: Sequence[tuple[Any, Array]], goals: Sequence[Goal]) -> tuple["AlikeModels", ...]:
        groups: dict[object, dict[int, list[Leaf]]] = defaultdict(dict)
        for index, (model, goal) in enumerate(zip(models, goals, strict=True)):
            leaves, structure = jax.tree.flatten(tuple(model))
            groups[structure, goal.length, *map(jax.typeof, leaves)][index] = leaves
        return tuple(_together(models[min(group)], group) for group in groups.values())

    def pick(self, place: Int[Array, ""] | int, batch_axes: int = 0) -> tuple[Any, Leaf]:
        leaves, structure = jax.tree.flatten(self.models)
        index = (slice(None),) * batch_axes + (place,)
        own = zip(leaves, self.stacked, strict=True)
        return jax.tree.unflatten(structure, [_cut(a, index) if cut else a for a, cut in own])


class LimitTable(PyTree):
    """What `LimitResult` holds, with a row for each limited element.

    Attributes:
        goals: The limits without their numbers.
    """

    value: Float[Leaf, "*optimizations elements"]
    interval: Float[Leaf, "*optimizations elements 2"]
    met: Bool[Leaf, "*optimizations elements"]
    threshold: Float[Leaf, "*optimizations elements"]
    caveat: Int[Leaf, "*optimizations elements"]
    models: tuple[AlikeModels, ...]
    goals: tuple[Goal, ...]

    def split(self, like: Surface) -> tuple[LimitResult, ...]:
        """A result for each limit, whose surface has the box and units of `like`."""
        batch = (slice(None),) * (np.ndim(self.value) - 1)
        models = {
            limit: group.pick(place, len(batch))
            for group in self.models
            for place, limit in enumerate(group.limits)
        }
        results, begin = [], 0
        for index, goal in enumerate(self.goals):
            rows = *batch, begin if goal.length is None else slice(begin, begin + goal.length)
            met, (model, levels) = _cut(self.met, rows), models[index]
            surface = like.replace(model=model, levels=levels, sign=goal.sign, length=goal.length)
            results.append(
                LimitResult(
                    value=_cut(self.value, rows),
                    interval=_cut(self.interval, rows),
                    met=met if goal.length is None else met.all(axis=-1),
                    threshold=_cut(self.threshold, rows),
                    surface=surface,
                    side="<=" if goal.sign > 0 else ">=",
                    risk=goal.risk,
                    output=goal.output,
                    caveat=_cut(self.caveat, rows),
                )
            )
            begin += goal.length or 1
        return tuple(results) if is_traced(self) else jax.device_put(tuple(results))


def _together(like: tuple[Any, Array], leaves: dict[int, list[Leaf]]) -> AlikeModels:
    columns = list(zip(*leaves.values(), strict=True))
    stacked = tuple(any(leaf is not column[0] for leaf in column) for column in columns)
    joined = (
        (jnp if is_traced(column) else np).asarray(column) if differs else column[0]
        for column, differs in zip(columns, stacked, strict=True)
    )
    models = jax.tree.unflatten(jax.tree.structure(tuple(like)), joined)
    return AlikeModels(models, tuple(leaves), stacked)


def _cut(array: Leaf, index: tuple[Array | int | slice, ...]) -> Leaf:
    """Outside a program NumPy does it, since JAX would compile for each shape."""
    return (jnp if is_traced(array, index[-1]) else np).asarray(array)[index]
