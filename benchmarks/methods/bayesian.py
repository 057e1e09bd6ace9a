"""Peers with a Gaussian process: BoTorch's qLogNEI and log EI, and Optuna's GPSampler."""

import math
import warnings

import numpy as np
import optuna
import torch
from botorch.acquisition import LogExpectedImprovement, PosteriorMean, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.methods.objective import Objective

ROUNDS = 20
torch.set_num_threads(1)


def botorch(
    objective: Objective, replications: int, log: bool = False, plain: bool = False
) -> np.ndarray:
    """qLogNEI on the sample quantile and its variance.

    To be affordable it takes at most `ROUNDS` batches, with warm fits and a short search for each.
    `plain` lifts these caps: one point at a time, and a new fit for each.
    """
    torch.manual_seed(objective.seed())
    total = objective.remaining // replications
    initial = min(total // 2, max(2 * objective.dimension + 4, total // 5))
    rounds = total - initial if plain else min(total - initial, ROUNDS)
    sobol = torch.quasirandom.SobolEngine(objective.dimension, True, objective.seed())

    def observe(points: torch.Tensor) -> torch.Tensor:
        rows = [objective.with_variance(point, replications, log) for point in points.numpy()]
        return torch.tensor(rows, dtype=torch.float64)

    x = sobol.draw(initial, dtype=torch.float64)
    observed, model = observe(x), None
    with warnings.catch_warnings(action="ignore"):
        for batch in np.array_split(range(total - initial), rounds):
            model = _fit(x, *observed.split(1, dim=1), previous=None if plain else model)
            points = _propose(model, x, len(batch), plain)
            x, observed = torch.cat([x, points]), torch.cat([observed, observe(points)])
        return _lowest_mean(_fit(x, *observed.split(1, dim=1)), x)


def botorch_mean(objective: Objective, replications: int) -> np.ndarray:
    """Log EI on the sample mean, one point at a time, with the noise's variance fitted.

    It improves on the best posterior mean, since the best observation is mostly luck. Each fit
    starts from the last one, but for every tenth.
    """
    torch.manual_seed(objective.seed())
    total = objective.remaining // replications
    sobol = torch.quasirandom.SobolEngine(objective.dimension, True, objective.seed())

    def observe(points: torch.Tensor) -> torch.Tensor:
        rows = [[objective.mean(point, replications)] for point in points.numpy()]
        return torch.tensor(rows, dtype=torch.float64)

    x = sobol.draw(max(2 * objective.dimension + 4, total // 5), dtype=torch.float64)
    y, model = observe(x), None
    search = {"num_restarts": 4, "raw_samples": 256, "retry_on_optimization_warning": False}
    options = {"maxiter": 30, "sample_around_best": True}
    with warnings.catch_warnings(action="ignore"):
        for step in range(total - len(x)):
            model = _fit(x, y, previous=model if step % 10 else None)
            acquisition = LogExpectedImprovement(model, model.posterior(x).mean.max().detach())
            point, _ = optimize_acqf(acquisition, _cube(x), 1, options=options, **search)
            x, y = torch.cat([x, point]), torch.cat([y, observe(point)])
        return _lowest_mean(_fit(x, y), x)


def optuna_gp(objective: Objective, replications: int, log: bool = False) -> np.ndarray:
    """GPSampler with its defaults.

    Optuna's own answer is the luckiest trial, and its model is private, so the answer comes from
    a Gaussian process fitted to its trials.
    """
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    names = [f"x{axis:02}" for axis in range(objective.dimension)]
    total = objective.remaining // replications

    def evaluate(trial: optuna.Trial) -> float:
        point = np.array([trial.suggest_float(name, 0, 1) for name in names])
        return objective.quantile(point, replications, log)

    with warnings.catch_warnings(action="ignore"):
        startup = min(10, math.ceil(total / 2))
        sampler = optuna.samplers.GPSampler(seed=objective.seed(), n_startup_trials=startup)
        study = optuna.create_study(sampler=sampler)
        study.optimize(evaluate, n_trials=total)
        rows = [[*(trial.params[name] for name in names), trial.value] for trial in study.trials]
        x, y = torch.tensor(rows, dtype=torch.float64).split([len(names), 1], dim=1)
        torch.manual_seed(objective.seed())
        return _lowest_mean(_fit(x, y), x)


def _fit(
    x: torch.Tensor,
    y: torch.Tensor,
    variance: torch.Tensor | None = None,
    previous: SingleTaskGP | None = None,
) -> SingleTaskGP:
    model = SingleTaskGP(x, -y, variance)  # BoTorch maximizes
    likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
    if previous is None:
        fit_gpytorch_mll(likelihood)
    else:
        model.covar_module.load_state_dict(previous.covar_module.state_dict())
        model.mean_module.load_state_dict(previous.mean_module.state_dict())
        if variance is None:
            model.likelihood.load_state_dict(previous.likelihood.state_dict())
        fit_gpytorch_mll_scipy(likelihood, options={"maxiter": 10})
    return model.eval()


def _propose(model: SingleTaskGP, x: torch.Tensor, count: int, plain: bool) -> torch.Tensor:
    if plain:
        acquisition = qLogNoisyExpectedImprovement(model, x)
        return optimize_acqf(acquisition, _cube(x), count, num_restarts=10, raw_samples=512)[0]
    acquisition = qLogNoisyExpectedImprovement(model, x, SobolQMCNormalSampler(torch.Size([64])))
    search = {"num_restarts": 4, "raw_samples": 64, "retry_on_optimization_warning": False}
    options = {"maxiter": 30, "sample_around_best": True}
    return optimize_acqf(acquisition, _cube(x), count, options=options, **search)[0]


def _lowest_mean(model: SingleTaskGP, x: torch.Tensor) -> np.ndarray:
    """Descend the posterior mean from the observed point where it is lowest."""
    mean = PosteriorMean(model)
    start = x[mean(x[:, None]).argmax()][None, None]
    best, _ = optimize_acqf(mean, _cube(x), 1, num_restarts=1, batch_initial_conditions=start)
    return best[0].detach().numpy()


def _cube(x: torch.Tensor) -> torch.Tensor:
    return torch.stack([torch.zeros_like(x[0]), torch.ones_like(x[0])])
