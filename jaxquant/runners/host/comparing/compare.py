"""The front door: check the input, and make the runs."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxquant._checks import (
    Count,
    JaxSimulator,
    KeyLike,
    Scalar,
    as_count,
    as_key,
    as_named,
    needs_key,
)
from jaxquant.algorithms.core.requests import SHARED
from jaxquant.runners.external import External
from jaxquant.runners.failures import SimulationError
from jaxquant.runners.host.callers.caller import Caller
from jaxquant.runners.host.callers.choice import caller_for
from jaxquant.runners.host.callers.traced import Batch
from jaxquant.runners.host.comparing.comparison import Comparison
from jaxquant.runners.host.comparing.statistics import compared, goal_of
from jaxquant.runners.host.record.entries import Entry, Record
from jaxquant.runners.progress import Bar
from jaxquant.task.choice import Choice
from jaxquant.task.measures import Limit, Measure
from jaxquant.task.space import as_space
from jaxquant.task.task import Task, make_task

_OWN_NUMBERS = 2  # folded into the key, so that no run is one of an optimization with that key
_REQUESTS = 16  # for each decision, so that workers share a batched simulator
_FEWEST_A_REQUEST = 32
_MOST_BATCHED = 2**14  # runs of a JAX simulator in one call


@needs_key
def compare(
    simulator: JaxSimulator | External,
    decisions: Mapping[str, object],
    measures: Sequence[Measure | Limit] | Measure | Limit,
    *,
    runs: Count,
    key: KeyLike,
    confidence: Scalar = 0.95,
    on_failure: Literal["raise", "worst"] = "raise",
    progress: bool | None = None,
) -> Comparison:
    """Run some decisions on the same fresh random numbers, and set each beside the first.

    Args:
        simulator: as for `minimize`.
        decisions: a name for each decision, which is a dict or a vector as the simulator takes it.
        measures: measures or limits. Without a limit's side, a CVaR takes the nearer tail.
        runs: the runs of each decision.
        key: an int or a JAX key. An optimization with the same key has other random numbers.
        confidence: that of each interval.
        on_failure: "raise", or "worst" to count a failed run as infinitely high; and as infinitely
            low under a limit `>=` and in a CVaR of the lower tail.
        progress: whether to show a bar. By default, in a terminal or a notebook.

    Returns:
        The comparison, which prints as a table and has `table()`.

    Raises:
        SimulationError: if a run fails.

    Examples:
        >>> import jaxquant as jq
        >>> def day(rng, plan):
        ...     return {"wait": rng.exponential(60 / plan["nurses"])}
        >>> plans = {"today": {"nurses": 3}, "new": {"nurses": 5}}
        >>> limit = jq.Quantile("wait", 0.9) <= 35
        >>> compare(jq.external(day), plans, [limit], runs=2_000, key=0).table()["met"].tolist()
        [False, True]
    """
    runs, wanted = as_count("runs", runs, least=2), _as_measures(measures)
    if not isinstance(decisions, Mapping) or not decisions:
        raise TypeError(
            "decisions must be a dict from names to decisions, such as "
            f"{{'today': today, 'new': result.params}}, got {decisions!r:.200}"
        )
    names, plans = list(map(str, decisions)), list(map(_as_decision, decisions.values()))
    key = jax.random.fold_in(as_key(key), _OWN_NUMBERS)
    words, record = np.asarray(jax.random.key_data(key)).tolist(), Record()
    record.entries = _requests(len(plans), runs)
    record.address(record.entries, words, stored=False)
    if isinstance(simulator, External):
        at = functools.partial(_at, simulator.function, dict(zip(names, plans, strict=True)))
        simulator, decision = dataclasses.replace(simulator, function=at), Choice(names)
    else:
        simulator, decision = _by_index(simulator, plans), Choice(range(len(names)))
    task = _task(decision, wanted, runs, confidence, on_failure)
    batch = Batch(_REQUESTS, min(task.room, _MOST_BATCHED), {})
    caller = caller_for(simulator, task, key, record, batch)
    with Bar(progress, runs * len(plans)) as bar, caller:
        _make_runs(caller, bar, decisions)
    record.bools = caller.bools
    return compared(names, wanted, task, record, np.random.default_rng(words))


def _make_runs(caller: Caller, bar: Bar, decisions: Mapping[str, object]) -> None:
    caller.submit(caller.record.entries)
    try:
        while caller.busy:
            before = caller.runs
            caller.advance()
            bar.add(caller.runs - before)
    except SimulationError as error:
        if error.x is not None:
            name, error.params = list(decisions.items())[int(error.x[0])]
            error.add_note(f"That was the decision {name!r}.")
        raise


def _as_measures(given: object) -> list[Measure | Limit]:
    measures: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not measures or not all(isinstance(each, Measure | Limit) for each in measures):
        raise TypeError(
            "measures must be a list of measures or limits, such as [jq.Mean('cost'), "
            f"jq.Quantile('wait', 0.95) <= 20], got {given!r:.200}"
        )
    return measures


def _as_decision(given: object) -> dict[str, Any] | np.ndarray:
    if (named := as_named(given)) is not None:
        return named
    try:
        return np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        raise TypeError(
            f"a decision must be a dict or a vector, such as result.params, got {given!r:.200}"
        ) from None


def _requests(decisions: int, runs: int) -> list[Entry]:
    """All decisions get the same stretches of one stream."""
    size = max(-(-runs // _REQUESTS), _FEWEST_A_REQUEST)
    stretches = [(min(size, runs - start), start) for start in range(0, runs, size)]
    return [
        Entry.blank(np.array([index], float), n, start, SHARED)
        for n, start in stretches
        for index in range(decisions)
    ]


def _task(
    decision: Choice, wanted: list[Measure | Limit], runs: int, confidence: Scalar, on_failure: str
) -> Task:
    """What a caller needs to know. There is no objective, so every output may be an array."""
    outputs = tuple(dict.fromkeys(goal_of(each, 0).output for each in wanted))
    if None in outputs and len(outputs) > 1:
        raise ValueError(f"beside named outputs every measure needs a name, got {wanted}")
    options = {"budget": runs, "risk": "mean", "confidence": confidence, "on_failure": on_failure}
    task = make_task(as_space({"decision": decision}), **options)  # type: ignore[arg-type]
    unnamed = task.objective.replace(output="")
    return task.replace(objective=unnamed, outputs=outputs, lengths=(None,) * len(outputs))


def _at(function: Callable[..., Any], plans: dict[str, Any], rng: Any, at: Any, *n: int) -> Any:
    return function(rng, copy.deepcopy(plans[at["decision"]]), *n)


def _by_index(simulator: JaxSimulator, plans: list[Any]) -> JaxSimulator:
    if not callable(simulator):
        raise TypeError(f"simulator must be a function simulator(key, x), got {simulator!r}")
    try:
        columns = jax.tree.map(lambda *values: jax.device_put(np.stack(values)), *plans)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "for a JAX simulator, all decisions must be numbers of the same names and shapes. For "
            f"any other function, use jaxquant.external(fn). Got {plans!r:.200}"
        ) from error

    def by_index(key: jax.Array, at: Any) -> Any:
        return simulator(key, jax.tree.map(lambda each: jnp.asarray(each)[at["decision"]], columns))

    return by_index
