"""What each of auto's ideas is worth: the regret with that one idea taken out.

python -m benchmarks.ablation

Each cell is saved in benchmarks/results/ablation.json as it finishes; delete the file to measure
anew. A star marks a difference from the whole algorithm in a Mann-Whitney test at 5%.
"""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxquant as jq
from benchmarks import suite
from benchmarks.tables import RESULTS, Figures, markdown, star
from jaxquant.algorithms.auto.algorithm import Auto
from jaxquant.algorithms.auto.pacing import Pacing, plan
from jaxquant.algorithms.auto.region import lowest
from jaxquant.algorithms.auto.tail_model import Warp

_update = Auto._update


def linear_forward(warp: Warp, values: Array, errors: Array) -> tuple[Array, Array]:
    return (values - warp.low[:, None]) / warp.knee[:, None], errors / warp.knee[:, None]


def linear_backward(warp: Warp, mean: Array, gain: Array) -> tuple[Array, Array]:
    slope = jnp.broadcast_to(warp.knee[:, None], mean.shape)
    return warp.low[:, None] + slope * mean, slope


def even_pacing(*arguments: Any) -> Pacing:
    """One window of points with equal runs."""
    pacing = plan(*arguments)
    reps = max(pacing.first_reps, pacing.runs // pacing.window)
    return pacing._replace(first_reps=reps, last_reps=reps, anchor_reps=reps)


def lowest_bounds(
    mean: Array, covariance: Array, _: Array, allowed: Array, same: Array, size: int, first: Array
) -> tuple[Array, Array]:
    """The candidates whose mean less two standard deviations is lowest."""
    allowed &= ~jnp.tril(same, -1).any(axis=1)
    bound = mean - 2 * jnp.sqrt(jnp.maximum(jnp.diag(covariance.sum(axis=0)), 0))
    lead = jnp.argmin(jnp.where(allowed, mean, jnp.inf))
    bound = bound.at[lead].add(jnp.where(first, -jnp.inf, 0))
    chosen = lowest(jnp.where(allowed, bound, jnp.inf), size)
    return chosen, allowed[chosen]


def best_sample(algorithm: Auto, state: Any, key: Array) -> tuple:
    """Answer with the lowest sample quantile among the points that have the most runs, or half."""
    memory, verdict = _update(algorithm, state, key)
    runs = state.store.replications
    quantiles = jnp.where(2 * runs >= runs.max(), state.estimates.rough, jnp.inf)
    return memory, verdict.replace(row=jnp.argmin(quantiles).astype(verdict.row.dtype))


WHOLE = "nothing"
INDEPENDENT = {
    WHOLE: {},
    "the centre and gap: one model of the quantile": {"algorithms.auto._NEAR_THE_MEDIAN": 1},
    "the warps": {
        "kriging.tail.Warp.forward": linear_forward,
        "kriging.tail.Warp.backward": linear_backward,
    },
    "smoothed order statistics and pooled noise": {
        "estimators.smooth._WEIGHTS": np.eye(17)[8],
        "kriging.tail._POOLED_RUNS": 1e-6,
    },
    "the additive and quadratic terms": {"kriging.window._VARIANCES": (0.5, *[1e-9] * 4, 0.003)},
    "the lengthscale prior: five times as wide": {
        "kriging.window._LENGTH_SPREAD": 4.0,
        "kriging.window._RELEVANCE_SPREAD": 2.5,
    },
    "trust regions: windows never narrow": {
        "algorithms.auto.algorithm._REACH": 1e6,
        "algorithms.auto.windows._LEAST_GROWTH": 1.5,
    },
    "pacing: equal runs at every point": {"algorithms.auto.plan": even_pacing},
    "the contest: batches by lowest bound": {
        "algorithms.auto.algorithm.choose_batch": lowest_bounds
    },
    "the posterior's answer: the best sample": {
        "algorithms.auto.algorithm.Auto._update": best_sample
    },
}
SHARED = {
    WHOLE: {},
    "the anchor": {"algorithms.auto.pacing._ANCHOR_TAIL_RUNS": 0},
    "the faster growth of runs": {"algorithms.auto.pacing._HASTE": 1.0},
}
STUDIES = (
    (False, INDEPENDENT, {"experiment2-deviation": 200, "trap": 40, "L2": 12, "L3": 12}),
    (True, SHARED, {"L1": 12, "outage": 20}),
)


@contextlib.contextmanager
def changed(changes: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(mock.patch(f"jaxquant.{name}", value))
        jax.clear_caches()  # or a program traced before the change would serve
        yield


def regrets(name: str, runs: int, crn: bool, changes: dict[str, Any]) -> list[float]:
    case = suite.load(name)
    problem = case.problem
    with changed(changes):
        algorithm = jq.auto(problem.bounds, level=problem.level, budget=case.budget, crn=crn)
        results = jq.replicate(algorithm, problem.simulator, key=1, runs=runs, progress=False)
    return [float(f"{regret:.4g}") for regret in problem.regret(results.x)]


def cell(found: list[float], whole: list[float]) -> str:
    return f"{np.median(found):.2g} / {np.mean(found):.2g}{star(found, whole)}"


def main() -> None:
    stored = Figures(RESULTS / "ablation.json")

    def measured(crn: bool, idea: str, changes: dict, name: str, runs: int) -> list[float]:
        label = f"{name}, crn={crn}, without {idea}"
        if label not in stored:
            stored[label] = regrets(name, runs, crn, changes)
        return stored[label]

    for crn, ideas, cases in STUDIES:
        rows = [["taken out", *(f"{name} ({runs} runs)" for name, runs in cases.items())]]
        whole = [measured(crn, WHOLE, {}, *case) for case in cases.items()]
        for idea, changes in ideas.items():
            found = [measured(crn, idea, changes, *case) for case in cases.items()]
            rows.append([idea, *map(cell, found, whole)])
        print(markdown(f"Median / mean regret, with `crn={crn}`", *rows), end="\n\n")


if __name__ == "__main__":
    main()
