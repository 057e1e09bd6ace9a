"""Clocks, new processes and memory."""

import ctypes
import math
import multiprocessing
import os
import platform
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
SPAWN = multiprocessing.get_context("spawn")
SEES_MEMORY = platform.system() == "Linux" and platform.libc_ver()[0] == "glibc"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    outcome = work()
    return time.perf_counter() - start, outcome


def in_new_process(function: Callable, *arguments: Any) -> Any:
    """Call a function where nothing is compiled or cached yet, and no memory is taken."""
    with (
        mock.patch.dict(os.environ, JAX_ENABLE_COMPILATION_CACHE="false"),
        ProcessPoolExecutor(1, SPAWN) as pool,
    ):
        return pool.submit(function, *arguments).result()


def on_every_core(run: Callable[[int], Any], runs: int, warm_up: Callable) -> tuple[float, list]:
    """Seconds a run, and the outcomes, with a warmed-up process of one thread on each core."""
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}
    with (
        mock.patch.dict(os.environ, settings),
        ProcessPoolExecutor(CORES, SPAWN, _prepare, (warm_up, SPAWN.Barrier(CORES))) as pool,
    ):
        list(pool.map(abs, range(CORES)))  # starts the processes, and waits until all are ready
        chunk = max(runs // (20 * CORES), 1)
        seconds, outcomes = timed(lambda: list(pool.map(run, range(runs), chunksize=chunk)))
    return seconds / runs, outcomes


def _prepare(warm_up: Callable, barrier: Any) -> None:
    warm_up()
    barrier.wait()


def peak_megabytes() -> float:
    """The process's highest resident memory since `restart_peak`; NaN except on GNU/Linux."""
    status = Path("/proc/self/status").read_text() if SEES_MEMORY else ""
    found = re.search(r"VmHWM:\s*(\d+)", status)
    return int(found[1]) * 1024 / 1e6 if found else math.nan


def restart_peak() -> float:
    """Give freed memory back, so that it hides no growth, and return the megabytes still held."""
    if SEES_MEMORY:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return peak_megabytes()
