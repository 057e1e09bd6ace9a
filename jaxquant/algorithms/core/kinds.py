"""What kind of number each output is, decided once from its type and from all runs so far."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxquant._pytree import PyTree
from jaxquant.algorithms.core.requests import Round
from jaxquant.task.task import Task

_BLOCK = 1024  # runs are read in blocks, so that a round's padding costs nothing


class Kinds(PyTree):
    """An output is a bool, a known number or a noisy number.

    Attributes:
        typed: Whether the simulator returned it as a bool.
        binary: Whether it has only been 0 or 1.
        varied: Whether two runs of one request have differed.
        jump: For each limited element, the widest range of losses within a request of which at
            least one run was within the limit. A decision that looks good can lose so much.
    """

    typed: Bool[Array, " outputs"]
    binary: Bool[Array, " outputs"]
    varied: Bool[Array, " outputs"]
    jump: Float[Array, " elements"]

    @staticmethod
    def blank(task: Task) -> "Kinds":
        no = jnp.zeros(task.columns, bool)
        return Kinds(no, ~no, no, jnp.zeros(len(task.elements), task.dtype))

    @property
    def is_bool(self) -> Bool[Array, " outputs"]:
        return self.binary & (self.typed | self.varied)

    @property
    def is_known(self) -> Bool[Array, " outputs"]:
        return ~self.varied & ~self.is_bool

    def after(self, task: Task, told: Round) -> "Kinds":
        if not task.limits and task.objective.risk != "mean":
            return self  # nothing depends on them
        low, high, binary = _ranges(told)
        elements = task.elements
        best = jnp.where(
            elements.sign[None] > 0, low[:, elements.column], -high[:, elements.column]
        )
        looks_good = best <= elements.threshold[None]
        jump = jnp.max((high - low)[:, elements.column], axis=0, where=looks_good, initial=0)
        return Kinds(
            typed=self.typed | told.bools,
            binary=self.binary & binary,
            varied=self.varied | (high > low).any(axis=0),
            jump=jnp.maximum(self.jump, jump),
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
