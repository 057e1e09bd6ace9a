"""The optimizers that are measured on the cases: jaxquant's methods, and their peers."""

import dataclasses
import importlib
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import versions
from benchmarks.case import Case
from benchmarks.cases import CASES, expand
from benchmarks.methods import choices, objective, ours, studies


@dataclasses.dataclass(frozen=True)
class Method:
    """`solve(case, key, **settings)` gives a decision, and figures such as a claim of `feasible`.

    Attributes:
        title: its name in a table.
        cases: those that it applies to.
        packages: those whose versions its records name.
        code: the digest of its code as it is now.
        choices: for a peer, `choices(name, case)`: the values to try for each setting.
        pilots: for a peer, how many keys choose among those values.
    """

    title: str
    solve: Callable[..., tuple[np.ndarray, dict]]
    cases: Collection[str]
    packages: Iterable[str] = ("jaxquant", "jax")
    code: Callable[[], str] = partial(versions.of_library, "etsso", "gradient", "qfei")
    choices: Callable[[str, Case], dict[str, list]] | None = None
    pilots: int = 3

    @property
    def is_peer(self) -> bool:
        return self.choices is not None


def _late(path: str, **fixed: Any) -> Callable:
    """A function that is imported when it is called, since its packages may be missing."""
    module, name = path.split(".")

    def call(*arguments: Any, **settings: Any) -> Any:
        function = getattr(importlib.import_module(f"{__name__}.{module}"), name)
        return function(*arguments, **fixed, **settings)

    return call


def _peer(title: str, solve: Callable, cases: str, packages: str, *tuning: Any) -> Method:
    return Method(
        title, solve, expand(*cases.split()), packages.split(), versions.of_peers, *tuning
    )


def _on_quantiles(path: str, shared: bool = False) -> Callable:
    return partial(objective.solve, _late(path), shared)


_TORCH, _MULTIMODAL = "botorch gpytorch torch", "L1 L2 L3"
_RANDOM, _CMA = "direct.random_search", "direct.cma_es"
_BOTORCH, _SIMOPT = _on_quantiles("bayesian.botorch"), _late("simopt_solvers.solve")

METHODS = {
    "auto": Method("auto", ours.solve, CASES),
    "auto-crn": Method("auto, crn", partial(ours.solve, crn=True), CASES),
    "auto-float64": Method("auto, float64", ours.in_float64, CASES),
    "auto-tenfold": Method("auto, ten times the budget", ours.tenfold, ["clinic", "reactor"]),
    "auto-raised": Method("auto, a fifth of the budget first", studies.raised, ["trap-10000"]),
    "auto-asynchronous": Method("auto, asynchronous", studies.asynchronous, ["trap-10000"]),
    "gradient": Method(
        "gradient",
        partial(ours.solve, method="gradient"),
        expand("smooth"),
        code=partial(versions.of_library, "etsso", "qfei"),
    ),
    "etsso-qml": Method(
        "eTSSO-QML",
        partial(ours.solve, method="etsso-qml"),
        expand("comparison"),
        code=partial(versions.of_library, "auto", "gradient", "qfei"),
    ),
    "botorch": _peer("BoTorch", _BOTORCH, "comparison", _TORCH, choices.botorch),
    # BoTorch sits at its cap on these three.
    "botorch-320": _peer(
        "BoTorch, 320 points", _BOTORCH, "L3 valley banana", _TORCH, choices.botorch_doubled
    ),
    # BoTorch's ordinary loop, without the caps. The speed table times this loop.
    "botorch-plain": _peer(
        "BoTorch, one point at a time",
        _BOTORCH,
        "experiment2",
        _TORCH,
        choices.fixed(**choices.PLAIN_BOTORCH),
    ),
    "optuna": _peer(
        "Optuna",
        _on_quantiles("bayesian.optuna_gp"),
        "comparison",
        "optuna botorch torch",
        choices.optuna,
    ),
    "cma-es": _peer("CMA-ES", _on_quantiles(_CMA), "comparison", "cma", choices.cma_es),
    "cma-es-crn": _peer(
        "CMA-ES, crn", _on_quantiles(_CMA, shared=True), _MULTIMODAL, "cma", choices.cma_es
    ),
    "random": _peer("random search", _on_quantiles(_RANDOM), "comparison", "numpy", choices.random),
    "random-crn": _peer(
        "random search, crn",
        _on_quantiles(_RANDOM, shared=True),
        _MULTIMODAL,
        "numpy",
        choices.random,
    ),
    "botorch-mean": _peer(
        "BoTorch on the mean",
        _on_quantiles("bayesian.botorch_mean"),
        "scarce",
        _TORCH,
        choices.fixed(replications=3),
    ),
    "adam": _peer("Adam", _on_quantiles("direct.adam"), "smooth", "jax optax", choices.fixed()),
    "optuna-tpe": _peer(
        "Optuna's TPE",
        _late("samplers.solve", sampler="TPE"),
        "mixed",
        "optuna torch",
        choices.trials(100, 200, 400),
        5,
    ),
    "optuna-gp": _peer(
        "Optuna's GP sampler",
        _late("samplers.solve", sampler="GP"),
        "mixed",
        "optuna torch",
        choices.trials(50, 100),
    ),
    "cobyla": _peer("COBYLA", _late("cobyla.solve"), "limits", "scipy", choices.cobyla, 10),
    "botorch-constrained": _peer(
        "constrained BoTorch", _late("constrained.solve"), "limits", _TORCH, choices.constrained
    ),
    "planner": _peer(
        "the planner's rule", _late("planner.solve"), "service", "numpy", choices.fixed(runs=100)
    ),
    "fcsa": _peer("FCSA", _SIMOPT, "simopt-limits", "simoptlib", choices.fixed(solver="FCSA")),
    "fcsa-best": _peer("FCSA, best iterate", _SIMOPT, "simopt-limits", "simoptlib", choices.fcsa),
    "simopt-random": _peer(
        "random search", _SIMOPT, "simopt-limits", "simoptlib", choices.fixed(solver="RNDSRCH")
    ),
    "simopt-random-200": _peer(
        "random search, 200 runs a point",
        _SIMOPT,
        "simopt-limits",
        "simoptlib",
        choices.fixed(solver="RNDSRCH", sample_size=200),
    ),
}
PEERS = [name for name, method in METHODS.items() if method.is_peer]
