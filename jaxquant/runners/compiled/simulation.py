"""Simulators that JAX can trace: checking them, and making a round's runs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Key

from jaxquant._checks import is_traced
from jaxquant._tracing import Snapshot, as_bytes, snapshot
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import Gradients, Requests, stream_key
from jaxquant.algorithms.core.reserve import require_evidence
from jaxquant.algorithms.core.state import State
from jaxquant.runners.external import External
from jaxquant.task.task import Task

Outputs = Array | dict[str, Array]

USE_EXTERNAL = (
    "If it is NumPy, SimPy or plain Python code, pass jaxquant.external(fn), "
    "where fn(rng, x) draws from the NumPy generator rng."
)


def as_simulator(simulator: Any, task: Task) -> Snapshot:
    """The simulator as it is now, from a key and a vector to a float or a dict of floats."""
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
    for name, output in (outputs if isinstance(outputs, dict) else {None: outputs}).items():
        if output.shape:
            raise ValueError(
                f"the simulator must return one scalar for one run, got shape {output.shape}"
                + f" for {name!r}" * (name is not None)
                + ": reduce it to a single number"
            )
    if task.limits and not is_traced(task):
        named = outputs if isinstance(outputs, dict) else {None: outputs}
        require_evidence(task, [name for name, output in named.items() if output.dtype == bool])
    if not _uses_key(traced) and _identity(traced) != _identity(_trace(simulator, task)):
        raise TypeError(
            "the simulator draws random numbers without its key, so compiling would freeze them. "
            + USE_EXTERNAL
        )
    return traced


def simulate(
    algorithm: Algorithm, simulator: Snapshot, key: Key[Array, ""], requests: Requests
) -> Outputs:
    """The flat outputs of a round, in blocks, so that only the last block has padded runs."""
    size = min(int(np.clip(algorithm.task.room // 512, 64, 1024)), algorithm.round_runs)
    blocks = -(-algorithm.round_runs // size)
    total = requests.n.sum(dtype=jnp.int32)
    stream_keys = jax.vmap(stream_key, (None, 0))(key, requests.stream)

    def one_run(key: Array, number: Array, x: Array) -> Outputs:
        return simulator(jax.random.fold_in(key, number), x)

    def run_block(block: Array, outputs: Outputs) -> Outputs:
        place = jnp.minimum(block * size + jnp.arange(size, dtype=jnp.int32), total - 1)
        request, number = requests.owner(place)
        values = jax.vmap(one_run)(stream_keys[request], number, requests.x[request])
        return jax.tree.map(lambda column, cells: column.at[block].set(cells), outputs, values)

    blank = jax.tree.map(
        lambda like: jnp.zeros((blocks, size), like.dtype), simulator.trace.outputs
    )
    return jax.tree.map(jnp.ravel, lax.fori_loop(jnp.int32(0), -(-total // size), run_block, blank))


def differentiate(
    algorithm: Algorithm, simulator: Snapshot, state: State, requests: Requests, outputs: Outputs
) -> Gradients | None:
    """The gradients that the algorithm weighs, if it uses any."""
    return None


def _trace(simulator: Callable[..., Any], task: Task) -> Snapshot:
    def of_vector(key: Array, x: Array) -> Outputs:
        outputs = simulator(key, task.space.labels.present(x))
        if isinstance(outputs, Mapping):
            return {name: _as_output(value, x.dtype) for name, value in outputs.items()}
        return _as_output(outputs, x.dtype)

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
    return any(used is jaxpr.invars[0] for equation in jaxpr.eqns for used in equation.invars)


def _identity(simulator: Snapshot) -> list[bytes]:
    """The concrete numbers that a trace has captured."""
    jaxpr = simulator.trace.jaxpr
    atoms = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    values = [atom.val for atom in atoms if hasattr(atom, "val")] + simulator.constants
    return [as_bytes(value) for value in values if not isinstance(value, jax.core.Tracer)]
