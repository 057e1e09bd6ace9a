"""Optuna's samplers on the mixed problems. Run it again to resume. It needs the `bench` extra.

python -m benchmarks.mixed.peers --runs 10

A trial's value is the logarithm of a sample quantile. The number of trials is chosen on seeds that
are not reported. Optuna's own answer is its luckiest trial, so each study gives two more.
"""

import argparse
import itertools
import math
import time
import warnings

import jax
import numpy as np
import optuna
import torch
from botorch.models import MixedSingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood

import jaxquant as jq
from benchmarks.mixed.problems import PROBLEMS, MixedProblem
from benchmarks.tables import RESULTS, Figures

SAMPLERS = {"TPE": optuna.samplers.TPESampler, "GP": optuna.samplers.GPSampler}
TRIALS = {"TPE": (100, 200, 400), "GP": (50, 100)}  # a Gaussian process's cost is in its points
TUNING_SEEDS = {"TPE": range(100, 105), "GP": range(100, 103)}
WITHOUT_PILOTS = {"reactor"}  # these take the most trials
_MODELLED = 100  # the last trials, to which the model for an answer is fitted
_RUNOFF_SHARE, _RUNOFF_RIVALS = 0.2, 5
_loss = jax.jit(MixedProblem.loss, static_argnums=0)


def study(problem: MixedProblem, sampler: str, trials: int, seed: int) -> dict[str, float]:
    """The regrets of three answers, each of which is within the budget, and the CPU time."""
    rng, start = np.random.default_rng(seed), time.process_time()

    def value(p: dict, runs: int) -> float:
        losses = np.sort(_loss(problem, p, rng.uniform(1e-7, 1 - 1e-7, runs)))
        return math.log(losses[math.ceil(problem.level * runs - 1e-9) - 1])

    search = optuna.create_study(sampler=SAMPLERS[sampler](seed=seed))
    search.optimize(lambda trial: value(_suggest(trial, problem), problem.budget // trials), trials)
    seconds = time.process_time() - start
    early = search.trials[: round(trials * (1 - _RUNOFF_SHARE))]
    rivals = [trial.params for trial in sorted(early, key=lambda t: t.value)[:_RUNOFF_RIVALS]]
    runs = int(problem.budget * _RUNOFF_SHARE / _RUNOFF_RIVALS)
    answers = {
        "best trial": search.best_params,
        "runoff": min(rivals, key=lambda p: value(p, runs)),
        "model": _lowest_mean(problem, search.trials[-_MODELLED:]),
    }
    regrets = {rule: round(problem.regret(p), 6) for rule, p in answers.items()}
    return regrets | {"seconds": round(seconds, 1)}


def _suggest(trial: optuna.Trial, problem: MixedProblem) -> dict:
    def suggest(name: str, each: jq.Real | jq.Integer | jq.Choice) -> float:
        if isinstance(each, jq.Choice):
            return trial.suggest_categorical(name, list(each.values))
        if isinstance(each, jq.Integer):
            return trial.suggest_int(name, int(each.lower), int(each.upper), log=each.log)
        return trial.suggest_float(name, each.lower, each.upper, log=each.log)

    return {name: suggest(name, each) for name, each in problem.space.items()}


def _lowest_mean(problem: MixedProblem, trials: list) -> dict:
    """The trial that a Gaussian process for mixed spaces predicts to be best."""

    def place(value: float, each: jq.Real | jq.Integer | jq.Choice) -> float:
        if isinstance(each, jq.Choice):
            return value
        scale = math.log if each.log else float
        return (scale(value) - scale(each.lower)) / (scale(each.upper) - scale(each.lower))

    space = problem.space
    rows = [[*(place(t.params[name], space[name]) for name in space), t.value] for t in trials]
    x, y = torch.tensor(rows, dtype=torch.float64).split([len(space), 1], dim=1)
    choices = [axis for axis, each in enumerate(space.values()) if isinstance(each, jq.Choice)]
    model = MixedSingleTaskGP(x, y, choices)
    fit_gpytorch_mll_scipy(
        ExactMarginalLogLikelihood(model.likelihood, model), options={"maxiter": 40}
    )
    return trials[int(model.posterior(x).mean.argmin())].params


def measure(figures: Figures, name: str, sampler: str, runs: int) -> None:
    def stored(trials: int, seed: int) -> dict[str, float]:
        entry = f"{name}/{sampler}/{trials}/{seed}"
        if entry not in figures:
            figures[entry] = study(PROBLEMS[name], sampler, trials, seed)
        return figures[entry]

    def score(trials: int) -> float:
        rows = [stored(trials, seed) for seed in TUNING_SEEDS[sampler]]
        return min(np.mean([row[rule] for row in rows]) for rule in rows[0].keys() - {"seconds"})

    trials = max(TRIALS[sampler]) if name in WITHOUT_PILOTS else min(TRIALS[sampler], key=score)
    rows = [stored(trials, seed) for seed in range(runs)]
    done = figures.get(f"{name}/{sampler}", {"runs": 0})["runs"]
    figures[f"{name}/{sampler}"] = {"trials": trials, "runs": max(runs, done)}
    print(name, sampler, trials, {key: np.median([row[key] for row in rows]) for key in rows[0]})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=10)
    runs = parser.parse_args().runs
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    torch.set_num_threads(1)
    figures = Figures(RESULTS / "mixed_peers.json")
    figures["versions"] = {"optuna": optuna.__version__, "torch": torch.__version__}
    with warnings.catch_warnings(action="ignore"):
        for sampler, count, name in itertools.product(SAMPLERS, range(1, runs + 1), PROBLEMS):
            measure(figures, name, sampler, count)


if __name__ == "__main__":
    main()
