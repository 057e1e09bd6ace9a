"""A result as text."""

from typing import Any, NamedTuple

import numpy as np

from jaxquant.task.task import element_name

# Leaves may be tracers, shapes or axes, which have no values to print.
_NO_VALUES = TypeError, ValueError, KeyError, IndexError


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
        value, interval = _estimate(
            np.asarray(limit.value).flat[int(element)],
            np.asarray(limit.interval).reshape(-1, 2)[element],
        )
        if length := limit.surface.length:
            value = f"the worst of {length}, {element_name(limit.output, int(element))}, is {value}"
        verdict = "met" if met else "seems broken" if beyond else "not shown to hold"
        return f"{limit.limit}: {value} in {interval}, {verdict}"
    except _NO_VALUES:
        return f"LimitResult(value={limit.value!r}, ...)"


def limit_name(limit: Any, element: int) -> str:
    where = f" at {element_name(limit.output, element)}" if limit.surface.length else ""
    return f"{limit.limit}{where}"


def _one(result: Any) -> list[tuple[str, str]]:
    fun, interval = _estimate(result.fun, result.interval)
    exact = "exact" if result.risk == "var" else "asymptotic"
    kind = f"{exact}, from fresh runs" if result.validated else "nominal"
    runs = f"{int(result.nfev):,} runs"
    if result.njev:
        runs += f", of which {int(result.njev):,} were differentiated"
    else:
        runs += f" at {np.count_nonzero(result.replications):,} points"
    return [
        _decision(result),
        ("fun", fun),
        ("interval", f"{interval} (95%, {kind})"),
        *[("feasible", str(bool(result.feasible)))] * bool(result.limits),
        *[("limit", limit_text(limit)) for limit in result.limits],
        ("nfev", runs),
        ("nit", str(int(result.nit))),
        ("message", result.message),
    ]


def _decision(result: Any) -> tuple[str, str]:
    labels = result.surface.labels
    digits = 5 if labels.origin is None else 13
    if labels.names is None:
        x = np.asarray(result.x)
        return "x", np.array2string(x, precision=digits - 1, prefix=" " * 10, threshold=50)
    pairs = (
        f"{name}={value:.{digits}g}" if isinstance(value, float) else f"{name}={value!r}"
        for name, value in result.params.items()
    )
    return "params", ", ".join(pairs)


def _batch(result: Any) -> list[tuple[str, str]]:
    x = np.asarray(result.x).reshape(-1, np.shape(result.x)[-1])
    low, median, high = np.quantile(result.fun, [0.25, 0.5, 0.75], method="inverted_cdf")
    names = result.surface.labels.names
    order = f" ({', '.join(names)})" if names else ""
    return [
        ("results", f"{len(x):,}, of which {np.count_nonzero(result.success):,} succeeded"),
        ("x", f"median {np.array2string(np.median(x, axis=0), precision=4, threshold=50)}{order}"),
        ("fun", f"median {median:.5g}, quartiles {low:.5g} and {high:.5g}"),
        *[("limit", limit_text(limit)) for limit in result.limits],
        ("nfev", f"at most {int(np.max(result.nfev)):,}"),
    ]


def _estimate(value: Any, interval: Any) -> tuple[str, str]:
    """With enough significant digits to tell the ends of the interval apart."""
    value, lower, upper = map(float, (value, *np.asarray(interval)))
    ratio = abs(value) / (upper - lower) if 0 < upper - lower < np.inf else 0.0
    digits = min(3 + int(np.log10(ratio)), 15) if 100 < ratio < np.inf else 5
    return f"{value:.{digits}g}", f"[{lower:.{digits}g}, {upper:.{digits}g}]"
