"""Many independent optimizations: in batches, on every core, and across devices."""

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

from jaxquant._checks import Count, JaxSimulator, KeyLike, as_count, as_key, needs_key
from jaxquant._tracing import is_tracing, jitted
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.compiling import compiler_options, for_compiling, program
from jaxquant.algorithms.core.conclusion import Conclusion
from jaxquant.algorithms.core.result import Result
from jaxquant.runners.compiled import threads
from jaxquant.runners.compiled.run import optimize
from jaxquant.runners.compiled.simulation import paired
from jaxquant.runners.failures import hand_over
from jaxquant.runners.progress import Bar
from jaxquant.task.labels import Labels

# An accelerator's default batch: at most so many optimizations, with states of so many bytes.
BATCH_SIZE, BATCH_BYTES = 256, 2**28
# A call costs the host about as much as a small optimization, so on a CPU it makes as many as have
# this budget between them.
BUDGET_OF_A_CALL = 2**15


@needs_key
def replicate(
    algorithm: Algorithm,
    simulator: JaxSimulator,
    key: KeyLike,
    runs: Count,
    *,
    batch_size: Count | None = None,
    mesh: Mesh | None = None,
    workers: Count | None = None,
    progress: bool | None = None,
) -> Result:
    """Macro-replications: a `Result` with a leading axis, whose row i has key `fold_in(key, i)`.

    An optimization gets the same random numbers however it is batched or placed, and one that
    fails says so in its own `status`. Under `jit` or `vmap` the whole is one program, with no
    threads or bar.

    Args:
        algorithm: from `auto`, `etsso_qml` or another constructor.
        simulator: a JAX function `simulator(key, x)`.
        key: an int or a JAX key.
        runs: the number of optimizations. It need not divide into batches or devices.
        batch_size: how many of them a device takes together under `vmap`, which bounds the working
            memory. By default 1 on a CPU, where that is fastest, and up to 256 on an accelerator.
        mesh: a `jax.sharding.Mesh` whose devices share them. If it spans several processes,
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
    algorithm, snapshot = paired(algorithm, simulator)
    job = for_compiling(algorithm), snapshot, as_key(key)
    share, labels = -(-runs // devices), algorithm.task.space.labels
    if batch_size is None:
        batch_size = 1 if on_cpu else _accelerator_batch(algorithm, share)
    batch_size = min(as_count("batch_size", batch_size), share)
    stride, count = devices * batch_size, 1
    if on_cpu and mesh is None and batch_size == 1:
        count = max(BUDGET_OF_A_CALL // algorithm.task.room, 1)
        stride = int(np.clip(runs // (8 * workers), 1, count))  # keeps the workers even
    arguments = *job, (np.int32(stride) if count > 1 else None)
    layout = {"batch_size": batch_size, "mesh": mesh, "count": count}

    if is_tracing():
        layout["count"] = -(-share // batch_size)
        results = program(_batches)(*job, None, 0, **layout, gather=True)
        return _first(results, runs).opened(labels)

    batch = jitted(_batches, (*arguments, np.int32(0)), layout, compiler_options(algorithm))
    starts = map(np.int32, range(stride, runs, stride))
    with threads.one_blas_thread():
        opening = batch(*arguments, np.int32(0))
        if on_cpu and mesh is None and workers > 1:
            traced = batch.trace(*arguments, np.int32(0))
            compiled = partial(traced.lower().compile(), *arguments)
            workers = threads.safe_workers(traced, workers)
            parts = threads.on_threads(opening, compiled, starts, workers)
        else:
            parts = _on_devices(opening, partial(batch, *arguments), starts)
        with contextlib.closing(parts), Bar(progress, runs) as bar:
            return _collect(parts, runs, stride, bar, labels)


def _batches(
    *arguments: Any, batch_size: int, mesh: Any, count: int = 1, gather: bool = False
) -> Conclusion:
    """`count` batches on each device, of consecutive optimizations from number `start`.

    Unless `wanted` is None, only that many are made, and the other rows hold zeros.
    """

    def on_device(
        algorithm: Algorithm, simulator: Any, key: Any, wanted: Any, start: Any
    ) -> Conclusion:
        def one(number: Any) -> Conclusion:
            return optimize(algorithm, simulator, jax.random.fold_in(key, number))

        def one_if_wanted(number: Any) -> Conclusion:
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


def _on_devices(opening: Conclusion, batch: Callable[..., Any], starts: Any) -> Any:
    for part in threads.ahead(opening, map(batch, starts)):
        jax.block_until_ready(part)  # a collective that waits for a long call would time out
        local = part.result.fun.is_fully_addressable
        yield jax.device_get(part) if local else process_allgather(part, tiled=True)


def _collect(
    parts: Iterable[Conclusion], runs: int, stride: int, bar: Bar, labels: Labels
) -> Result:
    """Join the parts of `stride` rows on the host as they come, without their padding."""
    whole, done = None, 0
    try:
        for part in parts:
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((runs, *a.shape[1:]), a.dtype), part)
            count = min(stride, runs - done)
            for column, rows in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                column[done : done + count] = rows[:count]
            done += count
            bar.describe(float(part.result.fun[0]), float(part.result.history.level[0, -1]))
            bar.add(count)
    except KeyboardInterrupt as error:
        hand_over(error, _first(whole, done).opened(labels) if done else None, None)
        raise
    return jax.device_put(whole).opened(labels)


def _first(results: Any, runs: int) -> Conclusion:
    return jax.tree.map(lambda leaf: leaf[:runs], results)


def _accelerator_batch(algorithm: Algorithm, runs: int) -> int:
    """The size of the fewest equal batches within the limits."""
    state = jax.eval_shape(algorithm.init, 0).replace(key=None)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    batches = -(-runs // int(np.clip(BATCH_BYTES // size, 1, BATCH_SIZE)))
    return -(-runs // batches)
