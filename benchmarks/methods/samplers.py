"""Optuna's samplers on the mixed cases.

A trial's value is the logarithm of a sample quantile. Optuna's own answer is its luckiest trial, so
each study gives two more.
"""

import math
import warnings

import numpy as np
import optuna
import torch
from botorch.models import MixedSingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood

import jaxquant as jq
from benchmarks.case import Case

SAMPLERS = {"TPE": optuna.samplers.TPESampler, "GP": optuna.samplers.GPSampler}
_MODELLED = 100  # the last trials, to which the model for an answer is fitted
_RUNOFF_SHARE, _RUNOFF_RIVALS = 0.2, 5
torch.set_num_threads(1)


def solve(case: Case, key: int, sampler: str, trials: int) -> tuple[np.ndarray, dict]:
    """The best trial, and the regrets of three answers, each of which is within the budget."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rng = np.random.default_rng(seed := key % 2**32)

    def vector(p: dict) -> np.ndarray:  # each choice's values are its indices
        return np.array([p[name] for name in case.space], float)

    def value(p: dict, runs: int) -> float:
        losses = np.sort(case.sample(rng.integers(2**32), vector(p), runs))
        return math.log(losses[math.ceil(case.objective.level * runs - 1e-9) - 1])

    with warnings.catch_warnings(action="ignore"):
        search = optuna.create_study(sampler=SAMPLERS[sampler](seed=seed))
        search.optimize(lambda trial: value(_suggest(trial, case), case.budget // trials), trials)
        early = search.trials[: round(trials * (1 - _RUNOFF_SHARE))]
        rivals = [trial.params for trial in sorted(early, key=lambda t: t.value)[:_RUNOFF_RIVALS]]
        runs = int(case.budget * _RUNOFF_SHARE / _RUNOFF_RIVALS)
        answers = {
            "best trial": search.best_params,
            "runoff": min(rivals, key=lambda p: value(p, runs)),
            "model": _lowest_mean(case, search.trials[-_MODELLED:]),
        }
    regrets = {way: case.judge(vector(p))["regret"] for way, p in answers.items()}
    return vector(search.best_params), {"regrets": regrets}


def _suggest(trial: optuna.Trial, case: Case) -> dict:
    def suggest(name: str, each: jq.Real | jq.Integer | jq.Choice) -> float:
        if isinstance(each, jq.Choice):
            return trial.suggest_categorical(name, list(each.values))
        if isinstance(each, jq.Integer):
            return trial.suggest_int(name, int(each.lower), int(each.upper), log=each.log)
        return trial.suggest_float(name, each.lower, each.upper, log=each.log)

    return {name: suggest(name, each) for name, each in case.space.items()}


def _lowest_mean(case: Case, trials: list) -> dict:
    """The trial that a Gaussian process for mixed spaces predicts to be best."""

    def place(value: float, each: jq.Real | jq.Integer | jq.Choice) -> float:
        if isinstance(each, jq.Choice):
            return value
        scale = math.log if each.log else float
        return (scale(value) - scale(each.lower)) / (scale(each.upper) - scale(each.lower))

    space = case.space
    rows = [[*(place(t.params[name], space[name]) for name in space), t.value] for t in trials]
    x, y = torch.tensor(rows, dtype=torch.float64).split([len(space), 1], dim=1)
    choices = [axis for axis, each in enumerate(space.values()) if isinstance(each, jq.Choice)]
    model = MixedSingleTaskGP(x, y, choices)
    fit_gpytorch_mll_scipy(
        ExactMarginalLogLikelihood(model.likelihood, model), options={"maxiter": 40}
    )
    return trials[int(model.posterior(x).mean.argmin())].params
