"""What `concurrent.futures.Executor` has no public way to say or do.

Only this module looks inside an executor. One that it does not know works all the same, but its
workers are counted as they answer, and it is not replaced if it breaks.
"""

import contextlib
import inspect
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, InvalidStateError
from typing import Any

_POOLS = "concurrent.futures.process", "loky.process_executor"


def submit(executor: Executor, function: Callable[..., Any], *arguments: Any) -> Future:
    """`executor.submit`, but a Dask executor's client is asked in its place.

    That executor answers a repeated call from its cache, even with an error. And its future never
    ends if a result is lost with its worker, and making it again fails.
    """
    if (client := _dask_client(executor)) is None:
        return executor.submit(function, *arguments)
    remote = client.submit(function, *arguments, **vars(executor)["_kwargs"] | {"pure": False})
    future: Future = Future()
    future.add_done_callback(lambda _: future.cancelled() and remote.cancel())

    async def relay() -> None:
        with contextlib.suppress(InvalidStateError):  # it was cancelled meanwhile
            try:
                answer = await remote
            except BaseException as error:  # whatever it is, the future must end
                future.set_exception(error)
            else:
                future.set_result(answer)

    client.loop.add_callback(relay)
    return future


def count_workers(executor: Executor) -> int | None:
    if (client := _dask_client(executor)) is None:
        return getattr(executor, "_max_workers", None)
    with contextlib.suppress(OSError):
        return sum(client.nthreads().values())
    return None


def is_death(error: BaseException) -> bool:
    """Whether a future failed because a worker ended."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


def successor(pool: Executor) -> Executor | None:
    """A new pool of processes for one of Python's or loky's, which break when a worker dies.

    It must have the old one's initializer and start method, or its runs might all fail. Neither
    library can restart a pool or tell its arguments, but both keep each as `_<its name>`.
    """
    kinds = (each for each in type(pool).__mro__ if each.__module__.endswith(_POOLS))
    if (kind := next(kinds, None)) is None or not {"_initializer", "_initargs"} <= set(vars(pool)):
        return None
    kept = {name: vars(pool).get(f"_{name}") for name in inspect.signature(kind).parameters}
    return kind(**{name: value for name, value in kept.items() if value is not None})


def _dask_client(executor: Executor) -> Any:
    dask = sys.modules.get("distributed.cfexecutor")
    is_dask = dask is not None and type(executor) is dask.ClientExecutor
    return vars(executor).get("_client") if is_dask and "_kwargs" in vars(executor) else None
