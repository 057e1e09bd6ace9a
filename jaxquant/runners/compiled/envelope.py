"""The derivative of an optimal value with respect to the simulator's data.

By the envelope theorem it is the objective's derivative at the answer, with the answer held fixed.
So it needs only the validation runs, whichever algorithm found that answer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Key

from jaxquant._tracing import Snapshot
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import VALIDATION, Requests
from jaxquant.algorithms.core.rounds import as_round
from jaxquant.algorithms.gradient.batches import weigh
from jaxquant.runners.compiled.simulation import over_weighted_runs, reverse_mode, simulate


@jax.custom_jvp
def with_envelope(
    fun: Array, x: Array, algorithm: Algorithm, simulator: Snapshot, key: Key[Array, ""]
) -> Array:
    """`fun`, the objective at the answer `x`, with the optimal value's derivative."""
    return fun


@partial(with_envelope.defjvp, symbolic_zeros=True)
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    fun, x, algorithm, simulator, key = primals
    _require_envelope(algorithm, _varying(jax.tree.leaves(tangents[2])))
    changes = _varying(tangents[3].constants)
    slopes = _slopes(algorithm, simulator, key, x, list(changes))
    terms = (jnp.sum(slopes[index] * change) for index, change in changes.items())
    return fun, jnp.asarray(sum(terms), fun.dtype)


def _slopes(
    algorithm: Algorithm, simulator: Snapshot, key: Array, x: Float[Array, " d"], wanted: list[int]
) -> dict[int, Array]:
    """The objective's gradient at `x`, for each of the simulator's constants that is `wanted`."""
    task, zero = algorithm.task, jnp.zeros(1, jnp.int32)
    fresh = Requests(x[None], zero + task.validation_runs, zero, zero + VALIDATION)
    outputs = as_round(task, fresh, simulate(algorithm, simulator, key, fresh), None).outputs
    weights = weigh(task, fresh.n, outputs, jnp.full((1, 1), task.objective.sign, x.dtype))
    data = {index: jnp.asarray(simulator.constants[index]) for index in wanted}

    def with_data(data: dict[int, Array]) -> Snapshot:
        constants = [data.get(index, each) for index, each in enumerate(simulator.constants)]
        return simulator.replace(constants=constants)

    def add(slopes: Any, request: Array, weighted_sum: Callable[..., Array]) -> Any:
        more = reverse_mode(lambda data: weighted_sum(with_data(data), fresh.x[request]), data)
        return jax.tree.map(jnp.add, slopes, more)

    return over_weighted_runs(task, key, fresh, weights, add, jax.tree.map(jnp.zeros_like, data))[0]


def _varying(tangents: list[Any]) -> dict[int, Array]:
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def _require_envelope(algorithm: Algorithm, varying_settings: dict[int, Array]) -> None:
    if varying_settings:
        raise TypeError(
            "fun can be differentiated with respect to the simulator's data only, and not the "
            "bounds, a constraint or another setting of the algorithm"
        )
    if algorithm.task.limits:
        raise TypeError(
            "fun cannot be differentiated under subject_to, since the limits move the answer too: "
            "add them to the objective as penalties"
        )
    if not algorithm.task.validation_room:
        raise ValueError("fun's derivative comes from fresh runs: pass validation_runs above 0")
