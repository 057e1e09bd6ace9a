"""Markdown tables, and their cells. Intervals are at 95%."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats


def markdown(title: str, header: list, *rows: list) -> str:
    lines = (f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])
    return "\n".join([title, "", *lines])


def share_cell(hits: int, runs: int) -> str:
    """A share, with Wilson's 95% interval."""
    low, high = stats.binomtest(int(hits), runs).proportion_ci(method="wilson")
    return f"{hits / runs:.1%} [{100 * low:.1f}, {100 * high:.1f}]"


def mean_and_error(values: Any) -> list[float]:
    """The mean and its 95% margin of error."""
    values = np.asarray(values, float)
    return [float(values.mean()), float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))]


def mean_cell(mean: float, error: float) -> str:
    decimals = max(1 - int(np.floor(np.log10(error))), 0) if error > 0 else 3
    return f"{mean:,.{decimals}f} ± {error:,.{decimals}f}"


def digits(value: float, count: int = 2) -> str:
    return np.format_float_positional(value, count, unique=False, fractional=False, trim="-")


def interval(values: np.ndarray, statistic: Callable) -> np.ndarray:
    """The percentile bootstrap's."""
    resamples = np.random.default_rng(0).choice(values, (4_000, len(values)))
    return np.quantile(statistic(resamples, axis=1), [0.025, 0.975])


def estimate(values: np.ndarray, statistic: Callable) -> str:
    return "{} [{}, {}]".format(*map(digits, (statistic(values), *interval(values, statistic))))
