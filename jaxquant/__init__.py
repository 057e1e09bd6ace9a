"""Find the decision with the lowest tail quantile of a noisy simulator."""

from jaxquant import estimators, kriging, plot, problems, search, surfaces
from jaxquant.algorithms.auto.settings import auto
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.core.status import Status
from jaxquant.algorithms.etsso.constructors import etsso_q, etsso_qml, tsso_qml
from jaxquant.algorithms.gradient.settings import gradient
from jaxquant.algorithms.qfei.settings import qfei
from jaxquant.runners.compiled.replicate import replicate
from jaxquant.runners.compiled.run import run, step
from jaxquant.runners.external import external
from jaxquant.runners.failures import SimulationError
from jaxquant.runners.host.comparing.compare import compare
from jaxquant.runners.host.frontier import frontier
from jaxquant.runners.host.optimize import maximize, minimize
from jaxquant.runners.host.study import Study
from jaxquant.task.choice import Choice
from jaxquant.task.measures import CVaR, Mean, Quantile
from jaxquant.task.parameters import Integer, Real

__version__ = "0.3.0"

__all__ = [
    "Algorithm",
    "CVaR",
    "Choice",
    "Integer",
    "Mean",
    "Quantile",
    "Real",
    "Requests",
    "Result",
    "SimulationError",
    "Status",
    "Study",
    "auto",
    "compare",
    "estimators",
    "etsso_q",
    "etsso_qml",
    "external",
    "frontier",
    "gradient",
    "kriging",
    "maximize",
    "minimize",
    "plot",
    "problems",
    "qfei",
    "replicate",
    "run",
    "search",
    "step",
    "surfaces",
    "tsso_qml",
]
