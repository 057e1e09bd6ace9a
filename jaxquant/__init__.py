"""Find the decision with the lowest tail quantile of a noisy simulator."""

from jaxquant import estimators, kriging, plot, problems, search, surfaces
from jaxquant.algorithms.auto.settings import auto
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.result import Result, Status
from jaxquant.algorithms.etsso.settings import etsso_q, etsso_qml, tsso_qml
from jaxquant.algorithms.qfei.algorithm import qfei
from jaxquant.runners.compiled.replicate import replicate
from jaxquant.runners.compiled.run import run, step
from jaxquant.runners.external import external
from jaxquant.runners.failures import SimulationError
from jaxquant.runners.host.optimize import maximize, minimize
from jaxquant.runners.host.study import Study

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
