"""Measure auto on mixed spaces, selection and the portfolio, and print docs/spaces.md's tables.

python -m benchmarks.mixed                                   # the stored figures
python -m benchmarks.mixed --run training selection portfolio

Intervals are at 95%: the percentile bootstrap's for medians, and Wilson's for shares.
"""

import argparse

import jax
import numpy as np
from scipy import stats

import jaxquant as jq
from benchmarks.mixed import selection
from benchmarks.mixed.problems import PROBLEMS, MixedProblem
from benchmarks.report import estimate
from benchmarks.tables import RESULTS, Figures, markdown, share_cell
from examples import portfolio

OPTIMIZATIONS = {"mixed": 8, "selection": 80, "portfolio": 10}
ANSWERS = "best trial", "runoff", "model"  # of an Optuna study; see peers.py
_EQUAL_ALLOCATIONS = 2_000


def mixed(problem: MixedProblem) -> dict[str, list[float]]:
    """The regrets with each choice's values as listed, and in another order."""

    def regrets(space: dict, key: int) -> list[float]:
        algorithm = jq.auto(space, level=problem.level, budget=problem.budget)
        answers = jq.replicate(algorithm, problem.simulator, key, OPTIMIZATIONS["mixed"]).params
        rows = (dict(zip(answers, row, strict=True)) for row in zip(*answers.values(), strict=True))
        return [round(problem.regret(p), 6) for p in rows]

    # Odd places first: nearly every value gets other neighbours.
    reordered = {
        name: jq.Choice(each.values[1::2] + each.values[::2])
        for name, each in problem.space.items()
        if isinstance(each, jq.Choice)
    }
    return {
        "listed": regrets(problem.space, 100),
        "reordered": regrets(problem.space | reordered, 101),
    }


def selections() -> dict[str, dict[str, int]]:
    algorithm = jq.auto(selection.SPACE, level=selection.LEVEL, budget=selection.BUDGET)
    count, figures = OPTIMIZATIONS["selection"], {}
    for key, (name, each) in enumerate(selection.CONFIGURATIONS.items(), 100):
        chosen = jq.replicate(algorithm, each.simulator, key, count).params["system"]
        equal = each.equal_allocation(2 * selection.BUDGET, _EQUAL_ALLOCATIONS)
        hits = {"auto": int(each.is_best(chosen).sum()), "equal": int(each.is_best(equal).sum())}
        figures[name] = hits | {"optimizations": count}
    return figures


def portfolios() -> list[float]:
    """How far each answer's CVaR is above the linear program's, in per cent, on its sample."""
    goal = {"level": portfolio.LEVEL, "risk": "cvar", "budget": 100_000}
    algorithm = jq.auto([(0, 1)] * 10, constraint=portfolio.FULLY_INVESTED, **goal)
    answers = jq.replicate(algorithm, portfolio.loss, 100, OPTIMIZATIONS["portfolio"]).x
    sample = portfolio.scenarios(100_000)
    optimum = portfolio.least_cvar(sample)
    return [round(100 * (portfolio.cvar(sample, x) / optimum - 1), 3) for x in np.asarray(answers)]


def median_cell(values: list[float]) -> str:
    return f"{estimate(np.array(values), np.median)} ({len(values)})"


def mixed_row(name: str, ours: dict[str, list[float]], peers: Figures) -> list[str]:
    def regrets(sampler: str) -> list[float]:
        """By the rule for an answer that did best on these very studies."""
        setting = peers[f"{name}/{sampler}"]
        rows = [peers[f"{name}/{sampler}/{setting['trials']}/{n}"] for n in range(setting["runs"])]
        return min(([row[rule] for row in rows] for rule in ANSWERS), key=np.median)

    theirs, problem = [regrets("TPE"), regrets("GP")], PROBLEMS[name]
    test = stats.mannwhitneyu(ours["listed"] + ours["reordered"], min(theirs, key=np.median))
    cells = map(median_cell, [ours["listed"], ours["reordered"], *theirs])
    return [
        name + ", held out" * problem.held_out,
        f"{problem.budget:,}",
        *cells,
        f"{test.pvalue:.1g}",
    ]


def tables(figures: Figures) -> str:
    peers, excess = Figures(RESULTS / "mixed_peers.json"), figures["portfolio"]
    header = ["problem", "budget", "auto", "auto, values reordered", "TPE", "GP sampler", "p"]
    rows = [mixed_row(name, figures[name], peers) for name in PROBLEMS]
    shares = [
        [
            name,
            share_cell(hits["auto"], hits["optimizations"]),
            share_cell(hits["equal"], _EQUAL_ALLOCATIONS),
        ]
        for name, hits in figures["selection"].items()
    ]
    return "\n\n".join(
        [
            markdown("Median regret [95% interval] (optimizations)", header, *rows),
            markdown(
                "The best chosen", ["alternatives", "auto", "equal, twice the budget"], *shares
            ),
            f"Portfolio, % above the optimum: {median_cell(excess)}, at most {max(excess):.2}",
        ]
    )


def main() -> None:
    others = {"selection": selections, "portfolio": portfolios}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--run", nargs="+", default=[], choices=[*PROBLEMS, *others])
    figures = Figures(RESULTS / "mixed.json")
    for name in parser.parse_args().run:
        figures[name] = others[name]() if name in others else mixed(PROBLEMS[name])
        figures["versions"] = {"jax": jax.__version__, "jaxquant": jq.__version__}
    print(tables(figures))


if __name__ == "__main__":
    main()
