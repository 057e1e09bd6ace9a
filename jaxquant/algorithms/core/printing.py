"""A result as text."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxquant.task.labels import Labels
from jaxquant.task.task import element_name

# Leaves may be tracers, shapes or axes, which have no values to print.
_NO_VALUES = TypeError, ValueError, KeyError, IndexError
_MOST_NAMED = 8
_BINDING = 2.0  # a bound so many of its margins from the threshold, or nearer


class Summary(NamedTuple):
    """How a limit stands in each optimization.

    Attributes:
        beyond: Whether the whole interval of some element breaks the limit.
        element: The worst element: one that is beyond, or else the one whose bound is worst.
    """

    met: np.ndarray
    beyond: np.ndarray
    element: np.ndarray

    @staticmethod
    def of(limit: Any) -> "Summary":
        met, sign = np.asarray(limit.met), 1 if limit.side == "<=" else -1
        near, far = np.moveaxis(np.asarray(limit.interval), -1, 0)[::sign]
        value, near, far = (
            sign * np.reshape(each - np.asarray(limit.threshold), (*met.shape, -1))
            for each in (np.asarray(limit.value), near, far)
        )
        order = np.lexsort([value, far, np.fmax(near, 0)])
        return Summary(met, np.asarray((near > 0).any(axis=-1)), order[..., -1])


def result_text(result: Any) -> str:
    try:
        lines = _one(result) if np.ndim(result.fun) == 0 else _batch(result)
    except _NO_VALUES:
        return f"Result(x={result.x!r}, fun={result.fun!r}, ...)"
    return "\n".join(f"{name:>8}: {text}" for name, text in lines)


def limit_text(limit: Any) -> str:
    try:
        met, beyond, element = Summary.of(limit)
        if met.ndim:
            return f"{limit.limit}: met in {np.count_nonzero(met):,} of {met.size:,}"
        value, interval = estimate_text(
            np.asarray(limit.value).flat[int(element)],
            np.asarray(limit.interval).reshape(-1, 2)[element],
        )
        if length := limit.surface.length:
            value = f"the worst of {length}, {element_name(limit.output, int(element))}, is {value}"
        verdict = "met" if met else "seems broken" if beyond else "not shown to hold"
        verdict = "binding and met" if met and _binds(limit, int(element)) else verdict
        return f"{limit.limit}: {value} in {interval}, {verdict}"
    except _NO_VALUES:
        return f"LimitResult(value={limit.value!r}, ...)"


def limit_name(limit: Any, element: int) -> str:
    where = f" at {element_name(limit.output, element)}" if limit.surface.length else ""
    return f"{limit.limit}{where}"


def decision_text(labels: Labels, x: np.ndarray) -> str:
    digits = 5 if labels.origin is None else 13
    if labels.names is None:
        return np.array2string(x, precision=digits - 1, prefix=" " * 10, threshold=50)
    return ", ".join(
        f"{name}={value:.{digits}g}" if isinstance(value, float) else f"{name}={value!r}"
        for name, value in labels.decode(x).items()
    )


def table_text(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def first_few(texts: list[str], others: str) -> list[str]:
    """If there are many, the last are replaced by `others`, with their number filled in."""
    if len(texts) <= _MOST_NAMED:
        return texts
    return [*texts[: _MOST_NAMED - 1], others.format(len(texts) - _MOST_NAMED + 1)]


def _one(result: Any) -> list[tuple[str, str]]:
    fun, interval = estimate_text(result.fun, result.interval)
    exact = "exact" if result.risk == "var" else "asymptotic"
    kind = f"{exact}, from fresh runs" if result.validated else "nominal"
    estimate = [("fun", fun), ("interval", f"{interval} (95%, {kind})")]
    # Ties can close a quantile's interval, but only a number that never varies that of a mean.
    if result.validated and result.risk == "mean" and result.interval[0] == result.interval[1]:
        estimate = [("fun", f"{fun}, in every fresh run")]
    runs, labels = f"{int(result.nfev):,} runs", result.surface.labels
    if result.njev:
        runs += f", of which {int(result.njev):,} were differentiated"
    else:
        runs += f" at {np.count_nonzero(result.replications):,} points"
    return [
        *_goal(result),
        ("params" if labels.names else "x", decision_text(labels, np.asarray(result.x))),
        *estimate,
        *[("feasible", str(bool(result.feasible)))] * bool(result.limits),
        *[("limit", limit_text(limit)) for limit in result.limits],
        ("nfev", runs),
        ("nit", str(int(result.nit))),
        ("message", result.message),
        *[("note", note) for note in result.notes],
    ]


def _goal(result: Any) -> list[tuple[str, str]]:
    if (goal := result._objective) is None:
        return []
    level = f"{float(str(np.asarray(goal.level).flat[0])):.12g} "
    name = {"var": f"{level}quantile", "cvar": f"{level}CVaR", "mean": "mean"}[goal.risk]
    output = "" if goal.output is None else f" of {goal.output!r}"
    return [("goal", f"the {'lowest' if goal.sign > 0 else 'highest'} {name}{output}")]


def _binds(limit: Any, element: int) -> bool:
    """Whether the interval nearly reaches the threshold. A known number has no interval."""
    value = float(np.ravel(limit.value)[element])
    threshold = float(np.ravel(limit.threshold)[element])
    bound = float(np.reshape(limit.interval, (-1, 2))[element, int(limit.side == "<=")])
    return abs(threshold - bound) <= (_BINDING * abs(bound - value) or 0.01 * abs(threshold))


def _batch(result: Any) -> list[tuple[str, str]]:
    x = np.asarray(result.x).reshape(-1, np.shape(result.x)[-1])
    low, median, high = np.quantile(result.fun, [0.25, 0.5, 0.75], method="inverted_cdf")
    names = result.surface.labels.names
    order = f" ({', '.join(names)})" if names else ""
    return [
        *_goal(result),
        ("results", f"{len(x):,}, of which {np.count_nonzero(result.success):,} succeeded"),
        ("x", f"median {np.array2string(np.median(x, axis=0), precision=4, threshold=50)}{order}"),
        ("fun", f"median {median:.5g}, quartiles {low:.5g} and {high:.5g}"),
        *[("limit", limit_text(limit)) for limit in result.limits],
        ("nfev", f"at most {int(np.max(result.nfev)):,}"),
    ]


def estimate_text(value: Any, interval: Any, least_digits: int = 5) -> tuple[str, str]:
    """With enough significant digits to tell the ends of the interval apart."""
    value, lower, upper = map(float, (value, *np.asarray(interval)))
    ratio = abs(value) / (upper - lower) if 0 < upper - lower < np.inf else 0.0
    digits = min(3 + int(np.log10(ratio)), 15) if 100 < ratio < np.inf else least_digits
    return f"{value:.{digits}g}", f"[{lower:.{digits}g}, {upper:.{digits}g}]"
