"""Many independent runs: in batches, on every core, and across devices."""

import contextlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, PartitionSpec

from jaxquant._checks import as_count, as_key
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.compiling import SMALL_BUDGET, program
from jaxquant.algorithms.core.result import Result
from jaxquant.runners.compiled import threads
from jaxquant.runners.compiled.run import run
from jaxquant.runners.compiled.simulation import as_pytree
from jaxquant.runners.failures import hand_over
from jaxquant.runners.progress import Bar

# An accelerator's default batch: at most this many runs, whose states take at most these bytes.
BATCH_RUNS, BATCH_BYTES = 256, 2**28
# A call costs the host about as much as a small run, so on a CPU it makes up to this many in turn.
RUNS_A_CALL = 8


@threads.one_blas_thread()
def replicate(
    algorithm: Algorithm,
    simulator: Any,
    key: Any,
    runs: Any,
    *,
    batch_size: Any = None,
    mesh: Any = None,
    workers: Any = None,
    progress: Any = None,
) -> Result:
    """Macro-replications: a `Result` with a leading axis, whose run i has key `fold_in(key, i)`.

    A run gets the same random numbers however it is batched or placed, and a run that fails says
    so in its own `status`. Under `jit` or `vmap` the whole is one program, with no threads or bar.

    Args:
        algorithm: from `auto`, `etsso_qml` or another constructor.
        simulator: a JAX function `simulator(key, x)`.
        key: an int or a JAX key.
        runs: the number of runs. It need not divide into batches or devices.
        batch_size: the runs that a device takes together under `vmap`, which bounds the working
            memory. By default 1 on a CPU, where that is fastest, and up to 256 on an accelerator.
        mesh: a `jax.sharding.Mesh` whose devices share the runs. If it spans several processes,
            each must make the same call, and each gets the whole result.
        workers: the most batches under way at once on a CPU without a mesh. By default one a
            core.
        progress: whether to show a bar. By default, in a terminal or a notebook.
    """
    runs = as_count("runs", runs)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), 'runs'), "
            f"got {mesh!r:.200}"
        )
    devices = 1 if mesh is None else mesh.size
    on_cpu = (jax.default_backend() if mesh is None else mesh.devices.flat[0].platform) == "cpu"
    workers = threads.cores() if workers is None else as_count("workers", workers)
    job, share = (algorithm, as_pytree(simulator), as_key(key)), -(-runs // devices)
    if batch_size is None:
        batch_size = 1 if on_cpu else _accelerator_batch(algorithm, share)
    batch_size = min(as_count("batch_size", batch_size), share)
    stride, count = devices * batch_size, 1
    if on_cpu and mesh is None and batch_size == 1 and algorithm.task.budget <= SMALL_BUDGET:
        stride = int(np.clip(runs // (8 * workers), 1, RUNS_A_CALL))  # keeps the workers even
        count = RUNS_A_CALL
    arguments = *job, (np.int32(stride) if count > 1 else None)
    layout = {"batch_size": batch_size, "mesh": mesh, "count": count}

    # Only an output tells whether JAX is tracing, since the simulator may close over a tracer.
    opening = _batches(*arguments, np.int32(0), **layout)
    if isinstance(opening.fun, jax.core.Tracer):
        layout["count"] = -(-share // batch_size)
        return _first(_batches(*job, None, 0, **layout, gather=True), runs)

    starts = map(np.int32, range(stride, runs, stride))
    if on_cpu and mesh is None and workers > 1:
        traced = _batches.jitted(algorithm).trace(*arguments, np.int32(0), **layout)
        batch = partial(traced.lower().compile(), *arguments)
        parts = threads.on_threads(opening, batch, starts, threads.safe_workers(traced, workers))
    else:
        parts = _on_devices(opening, partial(_batches, *arguments, **layout), starts)
    with contextlib.closing(parts), Bar(progress, runs) as bar:
        return _collect(parts, runs, stride, bar)


@partial(program, static_argnames=("batch_size", "mesh", "count", "gather"))
def _batches(
    *arguments: Any, batch_size: int, mesh: Any, count: int = 1, gather: bool = False
) -> Result:
    """`count` batches on each device, of consecutive runs from number `start`.

    Unless `wanted` is None, only that many runs are made, and the other rows hold zeros.
    """

    def on_device(
        algorithm: Algorithm, simulator: Any, key: Any, wanted: Any, start: Any
    ) -> Result:
        def one(number: Any) -> Result:
            return run(algorithm, simulator, jax.random.fold_in(key, number))

        def one_if_wanted(number: Any) -> Result:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, number))
            return lax.cond(number < start + wanted, one, lambda _: blank, number)

        place = 0 if mesh is None else lax.axis_index(mesh.axis_names)
        numbers = start + place * count * batch_size + jnp.arange(count * batch_size)
        results = lax.map(
            one if wanted is None else one_if_wanted,
            numbers,
            batch_size=batch_size if batch_size > 1 else None,  # vmap takes both sides of a cond
        )
        if mesh is not None and gather:
            return lax.all_gather(results, mesh.axis_names, tiled=True)
        return results

    if mesh is None:
        return on_device(*arguments)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=whole, out_specs=whole if gather else split, check_vma=False
    )(*arguments)


def _on_devices(opening: Result, batch: Callable[..., Any], starts: Any) -> Any:
    for part in threads.ahead(opening, map(batch, starts)):
        jax.block_until_ready(part)  # a collective that waits for a long run would time out
        local = part.fun.is_fully_addressable
        yield jax.device_get(part) if local else process_allgather(part, tiled=True)


def _collect(parts: Iterable[Result], runs: int, stride: int, bar: Bar) -> Result:
    """Join the parts of `stride` runs on the host as they come, without their padding."""
    whole, done = None, 0
    try:
        for part in parts:
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((runs, *a.shape[1:]), a.dtype), part)
            count = min(stride, runs - done)
            for column, rows in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                column[done : done + count] = rows[:count]
            done += count
            bar.describe(float(part.fun[0]), float(part.history.level[0, -1]))
            bar.add(count)
    except KeyboardInterrupt as error:
        hand_over(error, _first(whole, done) if done else None, None)
        raise
    return jax.device_put(whole)


def _first(results: Any, runs: int) -> Result:
    return jax.tree.map(lambda leaf: leaf[:runs], results)


def _accelerator_batch(algorithm: Algorithm, runs: int) -> int:
    """The size of the fewest equal batches within the limits."""
    state = jax.eval_shape(algorithm.init, 0).replace(key=None)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    batches = -(-runs // int(np.clip(BATCH_BYTES // size, 1, BATCH_RUNS)))
    return -(-runs // batches)
