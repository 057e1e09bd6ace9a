"""Test problems whose quantiles and optima are known exactly."""

from jaxquant.problems.multimodal import ackley, levy, rastrigin
from jaxquant.problems.one_dimensional import experiment1, experiment2, figure1
from jaxquant.problems.problem import Problem
from jaxquant.problems.queue import mm1
from jaxquant.problems.upkeep import maintenance

__all__ = [
    "Problem",
    "ackley",
    "experiment1",
    "experiment2",
    "figure1",
    "levy",
    "maintenance",
    "mm1",
    "rastrigin",
]
