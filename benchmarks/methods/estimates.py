"""Estimates of measures from one point's runs, for the baselines."""

import functools
import math

import numpy as np
from scipy import stats

from benchmarks.case import sign_of
from benchmarks.methods.objective import bootstrap_weights
from jaxquant.task.measures import Limit, Measure

CONFIDENCE = 0.95
Z = stats.norm.ppf(CONFIDENCE)


def estimate(measure: Measure, outputs: dict[str, np.ndarray]) -> tuple[float, float]:
    """A measure of a sample, and the variance of that estimate. A CVaR is of the upper tail."""
    values = np.sort(outputs[measure.output])
    n = len(values)
    if measure.risk == "mean":
        # A sample without failures does not show that their chance is zero.
        padded = np.append(values, [0, 1]) if _binary(values) else values
        return values.mean(), padded.var(ddof=1) / n
    rank = math.ceil(measure.level * n - 1e-9)
    if measure.risk == "var":
        weights = bootstrap_weights(n, rank)
        quantile = np.quantile(values, measure.level, method="median_unbiased")
        return quantile, weights @ (values - weights @ values) ** 2
    terms = values[rank - 1] + np.maximum(values - values[rank - 1], 0) / (1 - measure.level)
    return terms.mean(), terms.var(ddof=1) / n


def safe_bound(limit: Limit, outputs: dict[str, np.ndarray]) -> float:
    """The 95% bound on the limit's bad side: exact for a quantile or a chance, otherwise normal."""
    measure, sign = limit.measure, sign_of(limit)
    losses = np.sort(sign * outputs[measure.output])
    if measure.risk == "var":
        return sign * losses[safe_rank(limit, len(losses)) - 1]
    if measure.risk == "mean" and sign > 0 and _binary(losses):
        failures, n = losses.sum(), len(losses)
        return stats.beta.ppf(CONFIDENCE, failures + 1, n - failures) if failures < n else 1.0
    value, variance = estimate(measure, outputs)
    return value + sign * Z * np.sqrt(variance)


@functools.cache
def safe_rank(limit: Limit, n: int) -> int:
    """The order statistic that bounds a limit's quantile. It is n + 1 if n runs are too few."""
    level = limit.measure.level if sign_of(limit) > 0 else 1 - limit.measure.level
    return int(stats.binom.ppf(CONFIDENCE, n, level)) + 1


def _binary(values: np.ndarray) -> bool:
    return bool(np.all((values == 0) | (values == 1)))
