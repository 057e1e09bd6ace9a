"""From a posterior to a decision: where to sample, how much, and at which level."""

from jaxquant.search.acquisition import maximize_acquisition
from jaxquant.search.allocation import iteration_budget, minimum_replications, ocba
from jaxquant.search.design import latin_hypercube, passes_cross_validation
from jaxquant.search.improvement import expected_improvement, log_expected_improvement
from jaxquant.search.levels import (
    accurate_sets,
    default_levels,
    guiding_level,
    initial_tolerance,
    modelled_levels,
    raised_tolerance,
)

__all__ = [
    "accurate_sets",
    "default_levels",
    "expected_improvement",
    "guiding_level",
    "initial_tolerance",
    "iteration_budget",
    "latin_hypercube",
    "log_expected_improvement",
    "maximize_acquisition",
    "minimum_replications",
    "modelled_levels",
    "ocba",
    "passes_cross_validation",
    "raised_tolerance",
]
