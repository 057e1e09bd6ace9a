"""The optimizer's programs: compiled once, in the background if possible, and kept on disk.

They hold no simulator, so a few of them serve all optimizations of one shape.
"""

import collections
import contextlib
import dataclasses
import functools
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

import jax

from jaxquant.algorithms.core.compiling import compiler_options
from jaxquant.runners.compiled.threads import one_blas_thread
from jaxquant.runners.host.engine import disk

MOST_PROGRAMS = 48  # in memory; an optimization has five or six


class Signature(NamedTuple):
    """All that a program depends on."""

    function: Callable[..., Any]
    structure: Any
    shapes: tuple[Any, ...]
    options: tuple[Any, ...]
    configuration: str


class Program(NamedTuple):
    """From leaves to leaves, with the `structure` of its outputs."""

    compiled: Any
    structure: Any
    file: Path | None = None  # that it was loaded from


_programs: collections.OrderedDict[Signature, Future] = collections.OrderedDict()
_lock = threading.Lock()


def call(function: Callable[..., Any], algorithm: Any, *arguments: Any) -> Any:
    """`function(algorithm, *arguments)`, compiled. The algorithm has been `for_compiling`."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return function(algorithm, *arguments)
    program = prepare(function, algorithm, *arguments)
    try:
        return _run(program, algorithm, *arguments)
    except jax.errors.JaxRuntimeError:
        if program.file is None:
            raise
    # Some faults of a stored program show only when it runs.
    disk.condemn(program.file)
    _forget(lambda future: future.done() and future.result() is program)
    return _run(prepare(function, algorithm, *arguments), algorithm, *arguments)


def prepare(
    function: Callable[..., Any], algorithm: Any, *arguments: Any, traced: Event | None = None
) -> Program:
    """If it has to be compiled, `traced` is set when Python's share of that work is done."""
    leaves, structure = jax.tree.flatten((algorithm, *arguments))
    kinds = (leaf if hasattr(leaf, "dtype") else jax.typeof(leaf) for leaf in leaves)
    in_precision = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    shapes = tuple((kind.shape, in_precision(kind.dtype)) for kind in kinds)
    options = tuple(sorted(compiler_options(algorithm, holds_simulator=False).items()))
    signature = Signature(function, structure, shapes, options, _configuration())
    while True:
        mine: Future = Future()
        with _lock:
            future = _programs.setdefault(signature, mine)
            _programs.move_to_end(signature)
            while len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
        if future is mine:
            _fulfil(mine, signature, traced or Event())
        if (program := future.result()) is not None:
            return program


def output_shapes(function: Callable[..., Any], algorithm: Any, *arguments: Any) -> Any:
    """Prepare a program, and return what stands for its outputs in preparing others."""
    compiled, structure, _ = prepare(function, algorithm, *arguments)
    shapes = (jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in compiled.out_info)
    return jax.tree.unflatten(structure, shapes)


def in_background(steps: Callable[[], Iterator[Any]]) -> None:
    """Prepare programs on another thread. It gives up between steps if the process is ending."""
    x64, configuration = jax.config.jax_enable_x64, _configuration()  # type: ignore[attr-defined]

    def work() -> None:
        # An error comes again, and is raised, when the program is needed.
        with jax.enable_x64(x64), contextlib.suppress(Exception):
            if _configuration() == configuration:  # JAX's other contexts stay in their thread
                for _ in steps():
                    if not threading.main_thread().is_alive():
                        return

    # Not a daemon, since a process that ends in the middle of XLA's work crashes.
    threading.Thread(target=work, name="jaxquant-compiler", daemon=False).start()


def _run(program: Program, *arguments: Any) -> Any:
    with one_blas_thread():
        leaves = jax.block_until_ready(program.compiled(*jax.tree.leaves(arguments)))
    return jax.tree.unflatten(program.structure, leaves)


def _forget(is_stale: Callable[[Future], bool]) -> None:
    with _lock:
        for signature in [key for key, future in _programs.items() if is_stale(future)]:
            del _programs[signature]


def _configuration() -> str:
    return repr(list(jax.config.values.values()))


def _fulfil(future: Future, signature: Signature, traced: Event) -> None:
    """After an error or Ctrl-C, those who wait get None, and try for themselves."""
    program = None
    try:
        program = _load_or_compile(signature, traced)
    finally:
        if program is None:
            _forget(lambda each: each is future)
        future.set_result(program)


def _load_or_compile(signature: Signature, traced: Event) -> Program:
    traces: list[Any] = []
    name, settings = signature.function.__name__, jax.config.values
    try:
        path = disk.locate(repr(_describe(signature, traces)))
    except _Foreign:
        path = None
    if path is None:
        return _compile(signature, traced, name)
    device = settings["jax_default_device"]
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    if path not in disk.condemned and (stored := disk.load(path, traces, [device])) is not None:
        return Program(*stored, path)
    # A program that comes out of JAX's own cache cannot be stored whole. A new name misses it.
    if settings["jax_compilation_cache_dir"]:
        name += "_" + uuid.uuid4().hex
    program = _compile(signature, traced, name)
    disk.store(path, traces, program.compiled, program.structure)
    return program


def _compile(signature: Signature, traced: Event, name: str) -> Program:
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        outputs = signature.function(*jax.tree.unflatten(signature.structure, leaves))
        structures.append(jax.tree.structure(outputs))
        return jax.tree.leaves(outputs)

    flat.__name__ = name
    lowered = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*shape) for shape in signature.shapes))
    traced.set()
    return Program(lowered.compile(dict(signature.options)), structures[0])


class _Foreign(Exception):
    """Code from outside jaxquant, which may change without a sign that a file's name could hold."""


def _describe(value: Any, traces: list[Any]) -> Any:
    """Plain data that is equal in all processes. The user's functions go by their `traces`."""
    if value is None or isinstance(value, bool | int | float | str | bytes):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.num_leaves, _describe((value.node_data(), value.children()), traces)
    if isinstance(value, tuple | list):
        return [_describe(part, traces) for part in value]
    if hasattr(value, "digest") and not isinstance(value, type):
        if value.unseen:
            raise _Foreign
        traces.append(value)
        return value.digest
    if hasattr(value, "__qualname__"):
        package = str(value.__module__).partition(".")[0]
        if package not in ("jaxquant", "jax", "builtins") or "<" in value.__qualname__:
            raise _Foreign
        return value.__module__, value.__qualname__
    if dataclasses.is_dataclass(value):
        return _describe((type(value), list(vars(value).values())), traces)
    if hasattr(value, "itemsize"):  # a dtype, or a NumPy number
        return repr(value)
    raise _Foreign


def _forget_other_threads() -> None:
    """A forked process has none of its parent's threads, and must not wait for them."""
    global _lock
    _lock = threading.Lock()
    _forget(lambda future: not future.done())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
