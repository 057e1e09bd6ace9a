"""Simulators that JAX can trace: checking them, and running a round's requests."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Key

from jaxquant._pytree import as_argument
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import Requests, stream_key
from jaxquant.runners.external import External

USE_EXTERNAL = (
    "If it is NumPy, SimPy or plain Python code, pass jaxquant.external(fn), "
    "where fn(rng, x) draws from the NumPy generator rng."
)


def as_pytree(simulator: Any) -> Callable[..., Any]:
    """The simulator as an argument that `jit` accepts, and recognizes when it comes again."""
    if isinstance(simulator, External):
        raise TypeError(
            "run, step and replicate compile the simulator, so they cannot take an external one: "
            "call minimize or maximize, once for each key, or use a Study"
        )
    if not callable(simulator):
        raise TypeError(f"simulator must be a function simulator(key, x), got {simulator!r}")
    return as_argument(simulator)


def simulate(
    algorithm: Algorithm, simulator: Callable[..., Any], key: Key[Array, ""], requests: Requests
) -> Float[Array, " runs"]:
    """The flat outputs of a round, in blocks, so that only the last block has padded runs."""
    _check(simulator, key, requests.x[0])
    size = min(int(np.clip(algorithm.task.budget // 512, 64, 1024)), algorithm.round_runs)
    blocks = -(-algorithm.round_runs // size)
    total = requests.n.sum(dtype=jnp.int32)
    stream_keys = jax.vmap(stream_key, (None, 0))(key, requests.stream)

    def replication(key: Array, number: Array, x: Array) -> Array:
        output = simulator(jax.random.fold_in(key, number), x)
        return jnp.asarray(output, x.dtype).reshape(())

    def run_block(block: Array, outputs: Array) -> Array:
        place = jnp.minimum(block * size + jnp.arange(size, dtype=jnp.int32), total - 1)
        request, number = requests.owner(place)
        values = jax.vmap(replication)(stream_keys[request], number, requests.x[request])
        return outputs.at[block].set(values)

    outputs = jnp.zeros((blocks, size), requests.x.dtype)
    return lax.fori_loop(jnp.int32(0), -(-total // size), run_block, outputs).ravel()


def _check(simulator: Callable[..., Any], key: Array, x: Array) -> None:
    """Raise, while tracing, an error that names what is wrong with the simulator."""
    try:
        program = _trace(simulator, key, x)
    except Exception as error:
        if _traces(simulator, x, key):
            raise TypeError(
                "the simulator's arguments seem to be in the wrong order: write simulator(key, x)"
            ) from error
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise TypeError(
            f"JAX could not trace simulator(key, x) with x of shape {x.shape} ({cause}). "
            + USE_EXTERNAL
        ) from error
    shape = program.out_avals[0].shape
    if np.prod(shape) != 1:
        raise ValueError(
            f"the simulator must return one scalar for one replication, got shape {shape}: "
            "reduce it to a single loss"
        )
    if not _uses_key(program) and _constants(program) != _constants(_trace(simulator, key, x)):
        raise TypeError(
            "the simulator draws random numbers without its key, so compiling would freeze them. "
            + USE_EXTERNAL
        )


def _trace(simulator: Callable[..., Any], *arguments: Array) -> Any:
    # A new function each time, since JAX would answer for the same one from its cache.
    return jax.make_jaxpr(lambda *traced: jnp.asarray(simulator(*traced)))(*arguments)


def _traces(simulator: Callable[..., Any], *arguments: Array) -> bool:
    try:
        _trace(simulator, *arguments)
    except Exception:
        return False
    return True


def _uses_key(program: Any) -> bool:
    key = program.jaxpr.invars[0]
    return any(used is key for equation in program.jaxpr.eqns for used in equation.invars)


def _constants(program: Any) -> list[bytes]:
    """The concrete numbers that a traced program has captured."""
    atoms = [atom for equation in program.jaxpr.eqns for atom in equation.invars]
    values = [atom.val for atom in atoms + program.jaxpr.outvars if hasattr(atom, "val")]
    values += [value for value in program.consts if not isinstance(value, jax.core.Tracer)]
    return [np.asarray(value).tobytes() for value in values if "key" not in str(jax.typeof(value))]
