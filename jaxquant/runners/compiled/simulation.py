"""Simulators that JAX can trace: checking them, making a round's runs, and differentiating them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key

from jaxquant._checks import as_named, is_traced
from jaxquant._tracing import Snapshot, as_bytes, snapshot
from jaxquant.algorithms.core.algorithm import Algorithm, with_lengths
from jaxquant.algorithms.core.requests import Gradients, Requests, stream_key
from jaxquant.algorithms.core.reserve import require_evidence
from jaxquant.algorithms.core.rounds import as_round
from jaxquant.algorithms.core.state import State
from jaxquant.runners.external import External
from jaxquant.runners.outputs import wrong_shape
from jaxquant.task.task import Task

Outputs = Array | dict[str, Array]

_MOST_COPIED = 64  # coordinates
_SHARING_BLOCK, _GRADIENT_BLOCK = 64, 32  # runs

USE_EXTERNAL = (
    "If it is NumPy, SimPy or plain Python code, pass jaxquant.external(fn), "
    "where fn(rng, x) draws from the NumPy generator rng."
)


def paired(algorithm: Algorithm, simulator: object) -> tuple[Algorithm, Snapshot]:
    """The simulator as it is now, and the algorithm for the lengths of its outputs."""
    traced = as_simulator(simulator, algorithm.task)
    return with_lengths(algorithm, lengths_of(traced, algorithm.task)), traced


def lengths_of(simulator: Snapshot, task: Task) -> dict[str | None, int | None]:
    outputs = zip(task.outputs, task.select_outputs(simulator.trace.outputs), strict=True)
    return {name: like.shape[0] if like.shape else None for name, like in outputs}


def bools_of(simulator: Snapshot) -> frozenset[str | None]:
    outputs = named(simulator.trace.outputs)
    return frozenset(name for name, like in outputs.items() if like.dtype == bool)


def named(outputs: Any) -> dict[str | None, Any]:
    return outputs if isinstance(outputs, dict) else {None: outputs}


def as_simulator(simulator: Any, task: Task) -> Snapshot:
    """The simulator as it is now, from a key and a vector to a float or a dict of outputs."""
    if isinstance(simulator, External):
        raise TypeError(
            "run, step and replicate compile the simulator, so they cannot take an external one: "
            "call minimize or maximize, once for each key, or use a Study"
        )
    if not callable(simulator):
        raise TypeError(f"simulator must be a function simulator(key, x), got {simulator!r}")
    task.space.labels.require_resolved()
    task.space.labels.require_numbers()
    traced = _trace_or_explain(simulator, task)
    task.select_outputs(outputs := traced.trace.outputs)
    for name, output in named(outputs).items():
        if output.ndim > (name is not None) or not output.size:
            raise wrong_shape(name, output.shape)
    if task.limits and not is_traced(task):
        require_evidence(task, bools_of(traced))
    if not _uses_key(traced) and _identity(traced) != _identity(_trace(simulator, task)):
        raise TypeError(
            "the simulator draws random numbers without its key, so compiling would freeze them. "
            + USE_EXTERNAL
        )
    return traced


def simulate(
    algorithm: Algorithm, simulator: Snapshot, key: Key[Array, ""], requests: Requests
) -> Outputs:
    """The flat outputs of an algorithm's round."""
    return simulate_runs(algorithm.task, simulator, key, requests, algorithm.round_runs)


def simulate_runs(
    task: Task, simulator: Snapshot, key: Key[Array, ""], requests: Requests, most: int
) -> Outputs:
    """The flat outputs of at `most` so many runs, made in blocks, so that few are padding."""
    size = _SHARING_BLOCK if _shares_points(task) else int(np.clip(task.room // 512, 64, 1024))
    size = min(size, most)
    runs = _batched_runs(key, requests)

    def enter(outputs: Outputs, request: Array, places: Array, real: Array) -> Outputs:
        # A block's padding is overwritten by the next block.
        values = runs(simulator, requests.x[request], request, places)
        write = partial(lax.dynamic_update_slice_in_dim, start_index=places[0], axis=0)
        return jax.tree.map(write, outputs, values)

    blank = jax.tree.map(
        lambda like: jnp.zeros((most + size, *like.shape), like.dtype), simulator.trace.outputs
    )
    return _over_blocks(task, requests.n, size, enter, blank)


def differentiate(
    algorithm: Algorithm, simulator: Snapshot, state: State, requests: Requests, outputs: Outputs
) -> Gradients | None:
    """The gradients that the algorithm weighs, if it uses any."""
    task = algorithm.task
    weights = algorithm.weigh(state, requests, as_round(task, requests, outputs, None).outputs)
    if weights is None:
        return None

    def add(values: Array, request: Array, weighted_sum: Callable[..., Array]) -> Array:
        gradient = reverse_mode(lambda x: weighted_sum(simulator, x), requests.x[request])
        return values.at[request].add(gradient)

    return Gradients(*over_weighted_runs(task, state.key, requests, weights, add, 0 * requests.x))


def over_weighted_runs(
    task: Task,
    key: Key[Array, ""],
    requests: Requests,
    weights: Float[Array, "runs outputs"],
    add: Callable[..., Any],
    total: Any,
) -> tuple[Any, Int[Array, " requests"]]:
    """Make the runs that have a weight again; return `total` and how many each request had.

    Each block calls `add(total, request, weighted_sum)`, where `weighted_sum(simulator, x)` makes
    its runs at `x`, which is shaped like `requests.x[request]`.
    """
    picked = jnp.any(weights != 0, axis=1)
    count = jnp.cumsum(picked, dtype=jnp.int32)
    slots, every = jnp.where(picked, count - 1, len(count)), lax.iota(jnp.int32, len(count))
    picks = jnp.zeros_like(count).at[slots].set(every, mode="drop")
    counts = jnp.diff(jnp.pad(count, (1, 0)).at[jnp.cumsum(requests.n)].get(mode="clip"), prepend=0)
    runs = _batched_runs(key, requests)

    def enter(total: Any, request: Array, slots: Array, real: Array) -> Any:
        def weighted_sum(simulator: Snapshot, x: Array) -> Array:
            columns = task.select_outputs(runs(simulator, x, request, picks[slots]))
            _require_floats(task, columns)
            return jnp.sum(jnp.stack(columns, axis=1) * (real[:, None] * weights[picks[slots]]))

        return add(total, request, weighted_sum)

    counts = counts.astype(jnp.int32)
    return _over_blocks(task, counts, _GRADIENT_BLOCK, enter, total), counts


def reverse_mode(function: Callable[[Any], Array], at: Any) -> Any:
    """`jax.grad`, with an error that says what to do about a simulator that has none."""
    try:
        return jax.grad(function)(at)
    except (ValueError, NotImplementedError) as error:
        cause = str(error).partition(chr(10))[0].partition(". ")[0]
        raise TypeError(
            f"JAX cannot differentiate the simulator in reverse ({cause}). Write a while_loop as "
            "a lax.scan of fixed length, or use method='auto', which needs no gradient."
        ) from error


def _require_floats(task: Task, columns: list[Array]) -> None:
    for name, column in zip(task.outputs, columns, strict=True):
        if column.dtype == bool:
            raise TypeError(
                f"the simulator's output{f' {name!r}' if name else ''} is a bool, which has no "
                "gradient. Return the number behind it and use a Quantile, as in "
                "Quantile('wait', 0.95) <= 30 for a 5% chance of more, or use method='auto'."
            )


def _shares_points(task: Task) -> bool:
    """Whether a block has only one request, which spares a copy of a long x for each run."""
    return task.dimension > _MOST_COPIED


def _over_blocks(task: Task, n: Array, size: int, enter: Callable[..., Any], total: Any) -> Any:
    """Call `enter(total, request, places, real)` for each block of the `n.sum()` flat places.

    `request` is one for the block or one for each place. Padding repeats the last real place.
    """
    ends = jnp.cumsum(n, dtype=jnp.int32)

    def next_block(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        begin, total = carry
        end = ends[jnp.sum(ends <= begin)] if _shares_points(task) else ends[-1]
        places = begin + lax.iota(jnp.int32, size)
        real, places = places < end, jnp.minimum(places, end - 1)
        wanted = begin if _shares_points(task) else places
        request = jnp.searchsorted(ends, wanted, side="right", method="compare_all")
        return jnp.minimum(begin + size, end), enter(total, request, places, real)

    return lax.while_loop(lambda carry: carry[0] < ends[-1], next_block, (jnp.int32(0), total))[1]


def _batched_runs(key: Key[Array, ""], requests: Requests) -> Callable[..., Outputs]:
    """A function that makes the runs at some flat places, each with its own random numbers."""
    stream_keys = jax.vmap(stream_key, (None, 0))(key, requests.stream)
    shifts = requests.start - jnp.cumsum(requests.n, dtype=jnp.int32) + requests.n

    def runs(simulator: Snapshot, x: Array, request: Array, places: Array) -> Outputs:
        def one_run(key: Array, number: Array, x: Array) -> Outputs:
            return simulator(jax.random.fold_in(key, number), x)

        axis = 0 if request.ndim else None
        return jax.vmap(one_run, (axis, 0, axis))(stream_keys[request], shifts[request] + places, x)

    return runs


def _trace(simulator: Callable[..., Any], task: Task) -> Snapshot:
    def of_vector(key: Array, x: Array) -> Outputs:
        outputs = simulator(key, task.space.labels.present(x))
        if (named := as_named(outputs)) is None:
            return _as_output(outputs, x.dtype)
        notes = [
            n for n, value in named.items() if isinstance(value, str) and n not in task.outputs
        ]
        return {name: _as_output(named[name], x.dtype) for name in named if name not in notes}

    key = jax.eval_shape(_default_key)
    return snapshot(of_vector, key, jax.ShapeDtypeStruct((task.dimension,), task.dtype))


def _default_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def _as_output(value: Any, dtype: Any) -> Array:
    """A float, or a bool, which is kept so that a probability can be told from other means."""
    output = jnp.asarray(value)
    output = output if output.dtype == bool else jnp.asarray(output, dtype)
    return output.reshape(()) if output.size == 1 else output


def _trace_or_explain(simulator: Callable[..., Any], task: Task) -> Snapshot:
    try:
        return _trace(simulator, task)
    except Exception as error:
        names = task.space.labels.names
        x = f"x of shape ({task.dimension},)" if names is None else f"x a dict of {list(names)}"
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        message = f"JAX could not trace simulator(key, x) with {x} ({cause}). {USE_EXTERNAL}"
        if _traces(lambda key, x: simulator(x, key), task):
            message = (
                "the simulator's arguments seem to be in the wrong order: write simulator(key, x)"
            )
        raise TypeError(message) from error


def _traces(simulator: Callable[..., Any], task: Task) -> bool:
    try:
        _trace(simulator, task)
    except Exception:
        return False
    return True


def _uses_key(simulator: Snapshot) -> bool:
    jaxpr = simulator.trace.jaxpr
    key = jaxpr.invars[-2]  # from the end, since JAX 0.12 lists the constants first
    return any(used is key for equation in jaxpr.eqns for used in equation.invars)


def _identity(simulator: Snapshot) -> list[bytes]:
    """The concrete numbers that a trace has captured."""
    jaxpr = simulator.trace.jaxpr
    atoms = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    values = [atom.val for atom in atoms if hasattr(atom, "val")] + simulator.constants
    return [as_bytes(value) for value in values if not isinstance(value, jax.core.Tracer)]
