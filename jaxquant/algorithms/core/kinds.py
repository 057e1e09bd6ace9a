"""What kind of number each output is, decided once from its type and from all runs so far."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxquant._pytree import PyTree
from jaxquant.algorithms.core.requests import Round
from jaxquant.task.task import Task

_BLOCK = 1024  # runs are read in blocks, so that a round's padding costs nothing
_OCTAVES = 128
_GAP = 3.0  # noise that widens from point to point leaves no such factor between its ranges


class Kinds(PyTree):
    """An output is a bool, a known number or a noisy number.

    Attributes:
        typed: Whether the simulator returned it as a bool.
        binary: Whether it has only been 0 or 1.
        varied: Whether two runs of one request have differed.
        jumps: For each limited element, the ranges of the losses within those requests of which a
            run was within the limit: the least and the greatest range in each octave.
    """

    typed: Bool[Array, " outputs"]
    binary: Bool[Array, " outputs"]
    varied: Bool[Array, " outputs"]
    jumps: Float[Array, "2 elements octaves"]

    @staticmethod
    def blank(task: Task) -> "Kinds":
        no = jnp.zeros(task.columns, bool)
        none = jnp.zeros((len(task.elements), _OCTAVES), task.dtype)
        return Kinds(no, ~no, no, jnp.stack([none + jnp.inf, none]))

    @property
    def is_bool(self) -> Bool[Array, " outputs"]:
        return self.binary & (self.typed | self.varied)

    @property
    def is_known(self) -> Bool[Array, " outputs"]:
        return ~self.varied & ~self.is_bool

    def unexplained(self, span: Float[Array, " elements"]) -> Float[Array, " elements"]:
        """The greatest jump, if it stands apart from runs whose range is `span`, and otherwise 0.

        A decision that looks good can lose so much, and a few fresh runs may miss it.
        """
        least, greatest = self.jumps
        below = jnp.maximum(lax.cummax(jnp.pad(greatest, [(0, 0), (1, 0)]), axis=1), span[:, None])
        stands_apart = (greatest > 0) & (least > _GAP * below[:, :-1])
        return jnp.where(stands_apart.any(axis=1), greatest.max(axis=1), 0)

    def after(self, task: Task, told: Round) -> "Kinds":
        if not task.limits and task.objective.risk != "mean":
            return self  # nothing depends on them
        low, high, binary = _ranges(told)
        elements = task.elements
        best = jnp.where(
            elements.sign[None] > 0, low[:, elements.column], -high[:, elements.column]
        )
        looks_good = best <= elements.threshold[None]
        jump = (high - low)[:, elements.column]
        octave = jnp.clip(jnp.frexp(jump)[1] + _OCTAVES // 2, 0, _OCTAVES - 1)
        cell = jnp.arange(len(elements))[None], jnp.where(looks_good & (jump > 0), octave, _OCTAVES)
        least, greatest = self.jumps
        jumps = least.at[cell].min(jump, mode="drop"), greatest.at[cell].max(jump, mode="drop")
        return Kinds(
            typed=self.typed | told.bools,
            binary=self.binary & binary,
            varied=self.varied | (high > low).any(axis=0),
            jumps=jnp.stack(jumps),
        )


def _ranges(told: Round) -> tuple[Array, Array, Array]:
    """Each request's lowest and highest finite outputs, and which outputs are all 0 or 1."""
    outputs, runs = told.outputs, told.requests.n.sum(dtype=jnp.int32)
    block = jnp.arange(min(_BLOCK, len(outputs)), dtype=jnp.int32)

    def read(index: Array, seen: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, binary = seen
        places = index * len(block) + block
        values = jnp.where((places < runs)[:, None], outputs[places], jnp.nan)
        request, finite = told.requests.owner(places)[0], jnp.isfinite(values)
        return (
            low.at[request].min(jnp.where(finite, values, jnp.inf), mode="drop"),
            high.at[request].max(jnp.where(finite, values, -jnp.inf), mode="drop"),
            binary & jnp.all((values == 0) | (values == 1) | jnp.isnan(values), axis=0),
        )

    none = jnp.full((len(told.requests.n), outputs.shape[1]), jnp.inf, outputs.dtype)
    start = none, -none, jnp.ones(outputs.shape[1], bool)
    return lax.fori_loop(jnp.int32(0), -(-runs // len(block)), read, start)
