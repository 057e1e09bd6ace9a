"""Simulators that JAX cannot trace."""

import dataclasses
import inspect
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

# Names of a third argument that counts runs, and is not the simulator's data.
_COUNTS = {"n", "m", "N", "size", "count", "runs", "reps", "replications", "n_runs", "n_samples"}


@dataclasses.dataclass(frozen=True)
class External:
    """A Python simulator; see `external`. Calling it calls the function."""

    function: Callable[..., Any]
    batched: bool
    executor: Executor | None

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def external(
    fn: Callable[..., object], *, batched: bool = False, executor: Executor | None = None
) -> External:
    """Mark a NumPy, SimPy or plain Python function as a simulator for `minimize` and `maximize`.

    Args:
        fn: `fn(rng, x)` returns the output of one run. Each call gets a `numpy.random.Generator`
            of its own, and a float64 copy of the point, or a dict if the parameters have names.
            The output is a number, or a dict of numbers and one-dimensional arrays.
        batched: whether `fn(rng, x, n)` returns the outputs of `n` runs instead.
        executor: a `concurrent.futures.Executor` that makes the calls in parallel. The result
            does not depend on it.

    Examples:
        >>> simulator = external(lambda rng, x: x[0] + rng.exponential())
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function fn(rng, x), got {fn!r}")
    if not isinstance(batched, bool):
        raise TypeError(f"batched must be True or False, got {batched!r}")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r}; "
            "for a Dask client pass client.get_executor()"
        )
    _check_signature(fn, batched)
    return External(fn, batched, executor)


def _check_signature(fn: Callable[..., Any], batched: bool) -> None:
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):  # compiled extensions may have none
        return
    expected = ("rng", "x", "n") if batched else ("rng", "x")
    call = f"fn({', '.join(expected)})"
    try:
        names = list(signature.bind(*expected).arguments)
    except TypeError:
        hint = _hint(signature, len(expected))
        raise TypeError(f"fn{signature} cannot be called as {call}: {hint}") from None
    if names[0] == "x" or "rng" in names[1:]:
        raise TypeError(f"the arguments of fn{signature} are in the wrong order: write {call}")


def _hint(signature: inspect.Signature, given: int) -> str:
    """What to do about a function that cannot take `given` arguments."""
    parameters = [each for each in signature.parameters.values() if "VAR" not in each.kind.name]
    missing = [each.name for each in parameters[given:] if each.default is each.empty]
    missing += [each.name for each in parameters[:given] if each.kind is each.KEYWORD_ONLY]
    if given == 2 and len(missing) == 1 and missing[0] in _COUNTS:
        return "fn(rng, x, n) needs batched=True"
    if missing:
        bound = ", ".join(f"{name}=..." for name in missing)
        return (
            "the whole decision comes as one argument, which is a dict if the parameters have "
            f"names. Give it further data with functools.partial(fn, {bound})"
        )
    if len(parameters) == 2:
        return "fn(rng, x) needs batched=False"
    return "it must take a NumPy generator, from which it draws, and then the decision"
