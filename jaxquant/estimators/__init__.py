"""From replications to estimates and their noise."""

from jaxquant.estimators.intervals import cvar_interval, fewest_runs, quantile_interval
from jaxquant.estimators.noise import cvar_sectioning, sectioning
from jaxquant.estimators.risk import cvar, quantile, smooth_quantile, smoothed_quantile

__all__ = [
    "cvar",
    "cvar_interval",
    "cvar_sectioning",
    "fewest_runs",
    "quantile",
    "quantile_interval",
    "sectioning",
    "smooth_quantile",
    "smoothed_quantile",
]
