"""Running one compiled program on several CPU cores at once, without configuring JAX.

XLA runs the programs of one thread in turn, and those of different threads side by side.
"""

import collections
import contextlib
import functools
import math
import os
import re
import threading
import weakref
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be found)
from threadpoolctl import ThreadpoolController

# Calls started ahead on each thread or device, so that a slow one keeps no other waiting.
AHEAD = 4
# From this many operations on, jaxlib spreads a batch of matrices over its pool of threads.
SPREAD_OPERATIONS = 200_000
# Upper bounds on a LAPACK routine's operations, for each entry and each row of a matrix.
_COSTS, _HIGHEST_COST = {"potrf": 1, "trsm": 1, "getrf": 1, "geqrf": 4, "orgqr": 4}, 30

_waits: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _OneBlasThread(contextlib.ContextDecorator):
    """The limit is the whole process's, so the last of overlapping callers restores it."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    @functools.cached_property
    def _blas(self) -> Any:
        return ThreadpoolController().select(user_api="blas")  # finding them takes milliseconds

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._blas.limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


@functools.cache
def one_blas_thread() -> _OneBlasThread:
    """OpenBLAS lets one caller at a time use its threads, which spin while they wait."""
    return _OneBlasThread()


def safe_workers(traced: Any, wanted: int) -> int:
    """How many copies of a traced program can run at once.

    An FFT, or LAPACK on a large batch, can hold a thread of XLA's pool while it waits for the
    others. With such an operation on every thread the process hangs, so half are kept free.
    """
    if traced.jaxpr not in _waits:
        text = traced.lower().as_text()
        calls = re.findall(r"@lapack_\w(\w+?)_ffi\(.* : \((.*)\) ->", text)
        _waits[traced.jaxpr] = "stablehlo.fft" in text or any(_is_spread(*call) for call in calls)
    return min(wanted, max(cores() // 2, 1)) if _waits[traced.jaxpr] else wanted


def _is_spread(routine: str, operands: str) -> bool:
    shapes = [list(map(int, re.findall(r"(\d+)x", tensor))) for tensor in operands.split(",")]
    work = max(map(math.prod, shapes)) * max(shapes[0][-2:], default=1)
    is_batch = math.prod(shapes[0][:-2]) > 1
    return is_batch and work * _COSTS.get(routine, _HIGHEST_COST) >= SPREAD_OPERATIONS


def on_threads(opening: Any, program: Any, inputs: Iterable[Any], workers: int) -> Any:
    """Host copies of `opening`, which is under way, and of `program(input)` for each input.

    `program` must be compiled already, since other threads do not see JAX's context managers.
    """
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def finish(argument: Any) -> Any:
        with jax.enable_x64(x64):
            return jax.device_get(program(argument))

    pool = ThreadPoolExecutor(workers)
    try:
        opened = pool.submit(jax.device_get, opening)
        futures = (pool.submit(finish, argument) for argument in inputs)
        for future in ahead(opened, futures, AHEAD * workers):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def ahead(first: Any, others: Iterable[Any], count: int = AHEAD) -> Iterator[Any]:
    """All the items in order, with `count` of them made before they are needed."""
    waiting = collections.deque([first])
    for item in others:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting
