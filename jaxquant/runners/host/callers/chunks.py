"""A worker's job: calling a Python simulator some times, and converting what it returns."""

import os
import pickle
import signal
import socket
import threading
import time
import traceback
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxquant.runners.host.record.catalog import Catalog
from jaxquant.runners.outputs import Columns, as_outputs, blank, failed_runs


class Chunk(NamedTuple):
    """One call for each seed, or one batched call for `n` runs."""

    decision: Any
    seeds: range
    n: int | None
    wanted: tuple[str | None, ...]
    tolerant: bool


class Answer(NamedTuple):
    """The outputs of a chunk's first `runs` runs. If it `stopped`, the next call failed."""

    outputs: Columns
    runs: int
    stopped: bool = False
    error: BaseException | None = None  # the last one, even if it counted as the worst loss
    malformed: bool = False  # the error is about the form of what was returned
    bools: frozenset[str | None] = frozenset()
    seconds: float = 0.0
    worker: Hashable = None


def call(function: Callable[..., Any], chunk: Chunk) -> Answer:
    calls: list[Columns] = []
    catalog = Catalog()
    began, n, batch = time.perf_counter(), chunk.n or 1, [chunk.n] if chunk.n else []
    error: BaseException | None = None
    malformed, bools = False, frozenset[str | None]()
    for seed in chunk.seeds:
        try:
            returned = function(np.random.default_rng(seed), chunk.decision.copy(), *batch)
        except Exception as raised:
            returned, error = None, raised
            if _is_interrupt(raised):
                error = KeyboardInterrupt(f"Ctrl-C ended a run, which raised {raised!r}")
                break
        try:
            outputs = as_outputs(returned, n, chunk.wanted, chunk.tolerant)
            if not chunk.tolerant and failed_runs(outputs.columns, n, chunk.wanted).any():
                break
            catalog, columns = catalog.note(outputs.columns)
        except ValueError as raised:
            error, malformed = raised, True
            break
        calls.append(columns)
        bools |= outputs.bools
    stopped, seconds = len(calls) < len(chunk.seeds), time.perf_counter() - began
    columns = _joined(calls, n, catalog) if calls else {}
    return Answer(columns, n * len(calls), stopped, error, malformed, bools, seconds)


def call_remotely(function: Callable[..., Any], chunk: Chunk) -> Answer:
    """Tracebacks do not survive pickling, and some errors do not either, which breaks a pool."""
    worker = socket.gethostname(), os.getpid(), threading.get_ident()
    answer = call(function, chunk)._replace(worker=worker)
    if (error := answer.error) is None or answer.malformed:
        return answer
    note = "In the worker:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(note)
    return answer._replace(error=error)


def _joined(calls: list[Columns], n: int, catalog: Catalog) -> Columns:
    if len(calls) == 1 and len(calls[0]) == len(catalog.names):
        return calls[0]
    missing = {name: blank(n, catalog.lengths.get(name)) for name in catalog.names}
    return {
        name: np.concatenate([each.get(name, missing[name]) for each in calls]) for name in missing
    }


def _is_interrupt(error: Exception) -> bool:
    """Ctrl-C may arrive as the exit status of a program that the simulator has started."""
    return getattr(error, "returncode", None) == -signal.SIGINT or isinstance(
        error.__cause__, KeyboardInterrupt
    )
