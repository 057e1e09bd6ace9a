"""BoTorch's constrained log EI, with a Gaussian process for the objective and for each limit."""

import warnings

import numpy as np
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

from benchmarks.case import Case, sign_of
from benchmarks.methods.estimates import CONFIDENCE, estimate

CANDIDATES = 1_000  # of each kind: over the box, and near the best point
torch.set_num_threads(1)


def solve(case: Case, key: int, points: int) -> tuple[np.ndarray, dict]:
    """The best posterior mean with a 95% chance of meeting all limits, or else the likeliest point.

    It takes one point at a time. Candidates stand in for gradient ascent, so that integers and the
    known constraint are kept exactly.
    """
    rng, dimension = np.random.default_rng(key), case.dimension
    # The model sees the objective to maximize, and then each limit's excess, to keep below zero.
    signs = np.array([-case.sign, *map(sign_of, case.limits)])
    thresholds = np.array([0, *(limit.threshold for limit in case.limits)])
    limits = dict.fromkeys(range(1, len(signs)), (None, 0.0))

    def observe(point: torch.Tensor) -> torch.Tensor:
        x, n = case.decision(point.numpy()), case.budget // points
        outputs = case.sample(rng.integers(2**32), x, n)
        values, variances = np.transpose([estimate(m, outputs) for m in case.measures])
        return torch.tensor(np.array([[signs * (values - thresholds), variances]]))

    design = stats.qmc.Sobol(dimension, seed=rng).random(256)
    x = _allowed(case, design)[: max(2 * dimension + 4, points // 4)]
    observed, model = torch.cat([observe(point) for point in x]), None
    with warnings.catch_warnings(action="ignore"):
        while len(x) < points:
            model = _fit(x, *observed.unbind(1), previous=model if len(x) % 10 else None)
            best, mean, chance = _best(model, x, 0.5)
            # Until a point seems feasible, any would be an improvement.
            incumbent = mean if chance >= 0.5 else observed[:, 0, 0].min()
            acquisition = LogConstrainedExpectedImprovement(model, incumbent, 0, limits)
            candidates = _candidates(case, best, rng)
            with torch.no_grad():
                point = candidates[acquisition(candidates[:, None]).argmax()]
            x, observed = torch.cat([x, point[None]]), torch.cat([observed, observe(point)])
        model = _fit(x, *observed.unbind(1), previous=None)
        best, _, chance = _best(model, x, CONFIDENCE)
        for _ in range(10):
            candidates = torch.cat([best[None], _candidates(case, best, rng)])
            best, _, chance = _best(model, candidates, CONFIDENCE)
    return case.decision(best.numpy()), {"feasible": bool(chance >= CONFIDENCE)}


def _fit(
    x: torch.Tensor, y: torch.Tensor, variance: torch.Tensor, previous: SingleTaskGP | None
) -> SingleTaskGP:
    model = SingleTaskGP(x, y, variance + 1e-6 * y.var(0))  # a known cost has no noise
    if previous is not None:
        model.covar_module.load_state_dict(previous.covar_module.state_dict())
        model.mean_module.load_state_dict(previous.mean_module.state_dict())
    likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll_scipy(likelihood, options={"maxiter": 100 if previous is None else 5})
    return model.eval()


@torch.no_grad()
def _best(model: SingleTaskGP, points: torch.Tensor, confidence: float) -> tuple:
    """The best of the points that are feasible with this confidence, its mean and its chance."""
    posterior = model.posterior(points[:, None])
    mean, deviation = posterior.mean[:, 0], posterior.variance[:, 0].sqrt()
    log_chance = torch.special.log_ndtr(-mean / deviation)[:, 1:].sum(1)
    safe = log_chance.exp() >= confidence
    index = (mean[:, 0].where(safe, -torch.inf) if safe.any() else log_chance).argmax()
    return points[index], mean[index, 0], log_chance[index].exp()


def _candidates(case: Case, best: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    shape = CANDIDATES, len(best)
    steps = np.geomspace(0.002, 0.3, CANDIDATES)[:, None] * rng.normal(size=shape)
    return _allowed(case, np.vstack([rng.random(shape), best.numpy() + steps]))


def _allowed(case: Case, points: np.ndarray) -> torch.Tensor:
    """The points of the unit cube, rounded where they must be, that meet the known constraint."""
    x, (lower, upper) = case.decision(points), np.transpose(case.bounds)
    if case.constraint is not None:
        x = x[case.constraint(x.T) <= 0]
    return torch.tensor((x - lower) / (upper - lower))
