"""Find the decision with the lowest tail quantile of a noisy simulator."""

from jaxquant import estimators, kriging, plot, problems, search, surfaces
from jaxquant.algorithms.auto import auto
from jaxquant.algorithms.etsso_settings import etsso_q, etsso_qml, tsso_qml
from jaxquant.algorithms.qfei import qfei
from jaxquant.algorithms.requests import Requests
from jaxquant.algorithms.result import Result, Status
from jaxquant.runners.compiled import run, step
from jaxquant.runners.external import external
from jaxquant.runners.failures import SimulationError
from jaxquant.runners.optimize import maximize, minimize
from jaxquant.runners.replicate import replicate
from jaxquant.runners.study import Study

__all__ = [
    "Requests",
    "Result",
    "SimulationError",
    "Status",
    "Study",
    "auto",
    "estimators",
    "etsso_q",
    "etsso_qml",
    "external",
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
