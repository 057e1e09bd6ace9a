"""What some of auto's ideas are worth: the regret on one case with that one idea taken out.

python -m benchmarks.ablation

The whole algorithm's figures are the comparison's stored runs. Each other cell is saved in
benchmarks/results/ablation.json as it finishes. A star marks a difference in a Mann-Whitney test
at 5%.
"""

from typing import Any, NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np

import jaxquant as jq
from benchmarks import report, suite
from benchmarks.tables import RESULTS, Figures, markdown, star


class Idea(NamedTuple):
    name: str
    case: str
    optimizations: int
    target: str  # in jaxquant.algorithms.auto
    stand_in: Any


IDEAS = (
    Idea("rivals that are alike share one weight", "wells", 40, "batch._twins", lambda *_: 1.0),
    Idea(
        "runs beyond a cliff are drawn in",
        "cliff",
        20,
        "smoother.Smoother._drawn_in",
        lambda smoother, values, farthest: values,
    ),
    Idea(
        "noise follows the gap",
        "dose",
        100,
        "tail_model._noise_profile",
        lambda estimates, warp, gaps: jnp.ones_like(gaps),
    ),
)


def regrets_without(idea: Idea) -> list[float]:
    """Each idea has a case of its own shape, so no program that was compiled before can serve."""
    case = suite.load(idea.case)
    problem = case.problem
    with mock.patch(f"jaxquant.algorithms.auto.{idea.target}", idea.stand_in):
        algorithm = jq.auto(problem.bounds, level=problem.level, budget=case.budget)
        results = jq.replicate(algorithm, problem.simulator, 0, idea.optimizations, progress=False)
    return [float(f"{regret:.4g}") for regret in problem.regret(results.x)]


def cell(regrets: Any) -> str:
    return f"{np.median(regrets):.2g} / {np.mean(regrets):.2g} ({len(regrets)})"


def main() -> None:
    stored, rows = Figures(RESULTS / "ablation.json"), []
    for idea in IDEAS:
        source = report.current_source("auto", idea.case)
        if stored.get(idea.name, {}).get("source") != source:
            stored[idea.name] = {"source": source, "regrets": regrets_without(idea)}
    for idea in IDEAS:
        whole = report.regrets(report.load(idea.case, "float32")["auto"])
        without = stored[idea.name]["regrets"]
        rows.append([idea.name, idea.case, cell(whole), cell(without) + star(without, whole)])
    header = ["idea", "case", "with it", "without it"]
    print(markdown("Median / mean regret (optimizations)", header, *rows))


if __name__ == "__main__":
    main()
