"""Tables 3, 4 and 6 of Wang, Ng and Haskell (2019), measured again and printed beside theirs.

python -m benchmarks.paper_tables              # print the stored figures; make any missing
python -m benchmarks.paper_tables 3 4 --again  # measure these tables anew

Intervals are at 95%: Wilson's for shares, Student's for means, and order statistics for medians.
"""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxquant as jq
from benchmarks import paper, report
from benchmarks.tables import RESULTS, Figures, markdown, mean_and_error, mean_cell, share_cell

RUNS = 1_000
# Each with the papers' true selections of 100. TSSO-QML's are in Table 2 of the 2018 paper.
TABLE_4 = {
    "eTSSO-QML": (paper.for_experiment2, "91%"),
    "eTSSO-QML, largest C₀, raised": (
        partial(paper.for_experiment2, tolerance="largest", effort="adaptive"),
        "91%",
    ),
    "eTSSO-QML, default design": (partial(paper.for_experiment2, design=None, reps=None), ""),
    "eTSSO-Q": (partial(paper.for_experiment2, jq.etsso_q), "70%"),
    "TSSO-QML": (partial(paper.for_experiment2, jq.tsso_qml), "91%"),
}
FIRST_MODEL_ERRORS = {0.6: 7.373, 0.95: 17.98}
# The paper's share of 40 optimizations with G >= 0.99, and their mean S.
TABLE_6 = {
    "eTSSO-QML": report.TABLE_6,
    "eTSSO-Q": {"L1": (0.85, 743_257), "L2": (0.95, 713_404), "L3": (0.75, 511_465)},
}
MULTIMODAL = {
    "eTSSO-QML": jq.etsso_qml,
    "eTSSO-QML, log": partial(jq.etsso_qml, warp="log"),
}
# The number of optimizations in each row.
IN_THE_PAPERS_BOX = dict.fromkeys(MULTIMODAL, 10)
IN_SHIFTED_BOXES = {"eTSSO-QML, log": 20}
MEDIANS = ("G", ".3f"), ("new_points", ".0f"), ("at_lower_levels", ",.0f")
MEDIAN_NAMES = "regret", "G", "new points", "runs at lower levels"


def run_keys(runs: int) -> jax.Array:
    """Those of `jq.replicate(..., key=0)`."""
    return jax.vmap(partial(jax.random.fold_in, jax.random.key(0)))(np.arange(runs))


def trace_experiment1() -> dict:
    """All answers in summary, and the first optimization's runs after each iteration."""
    problem, algorithm = jq.problems.experiment1(), paper.for_experiment1()

    def step(state: Any, _: None) -> tuple:
        state, _ = jq.step(algorithm, problem.simulator, state)
        return state, algorithm.result(state).replications

    def run(key: jax.Array) -> tuple:
        steps = algorithm.sizes.iterations + 1
        state, held = jax.lax.scan(step, algorithm.init(key), length=steps)
        return algorithm.result(state).replace(surface=None), held

    results, held = jax.device_get(jax.lax.map(run, run_keys(RUNS)))
    assert results.success.all()
    used, steps = results.replications[0] > 0, results.nit[0] + 1
    return {
        "design": results.design[0, used, 0].tolist(),
        "added": np.diff(held[0, :steps][:, used], axis=0, prepend=0).tolist(),
        "levels": results.history.level[0, : steps - 1].tolist(),
        "answer": float(results.x[0, 0]),
        "near": int(np.sum(np.abs(results.x - 0.258) < 0.035)),
        "quartiles": np.quantile(results.x, [0.25, 0.5, 0.75]).tolist(),
        "regret": mean_and_error(problem.regret(results.x)),
    }


def table_3(stored: Figures) -> str:
    if "Experiment 1" not in stored:
        stored["Experiment 1"] = trace_experiment1()
    trace = stored["Experiment 1"]
    names = [["design", ""], *([str(k), f"{h:.2g}"] for k, h in enumerate(trace["levels"], 1))]
    table = markdown(
        f"Table 3: the runs added at each point in one optimization of Experiment 1, which ends at "
        f"{trace['answer']:.3f} (the paper's: 0.259)",
        ["iteration", "level", *(f"{x:.3f}" for x in trace["design"])],
        *([*name, *map(str, row)] for name, row in zip(names, trace["added"], strict=True)),
    )
    near, (low, median, high) = share_cell(trace["near"], RUNS), trace["quartiles"]
    return (
        f"{table}\n\nOf {RUNS:,} optimizations, {near} end within 0.035 of 0.258. "
        f"The median answer is {median:.3f} (quartiles {low:.3f} and {high:.3f}), and the mean "
        f"regret {mean_cell(*trace['regret'])}."
    )


def at_lower_levels(results: jq.Result, level: float) -> np.ndarray:
    """The runs of the iterations that a lower level guided."""
    history = results.history
    return np.sum(np.diff(history.nfev), where=history.level[..., :-1] < level - 1e-6, axis=-1)


def select(method: str, problem: jq.problems.Problem) -> dict:
    results = jax.device_get(jq.replicate(TABLE_4[method][0](), problem.simulator, 0, RUNS))
    assert results.success.all()
    return {
        "hits": int(paper.selects_truly(results.x).sum()),
        "regret": mean_and_error(problem.regret(results.x)),
        "points": np.count_nonzero(results.replications) / RUNS,
        "at_lower_levels": float(at_lower_levels(results, problem.level).mean()),
    }


@jax.jit
def first_model_errors(problem: jq.problems.Problem, level: float, keys: jax.Array) -> jax.Array:
    """The mean squared error over the box of one level's model of the initial design."""
    x, grid = paper.DESIGN[:, None], (np.arange(1_000)[:, None] + 0.5) / 1_000
    simulate = jax.vmap(jax.vmap(problem.simulator, (0, None)))

    def error(key: jax.Array) -> jax.Array:
        y, noise = jq.estimators.sectioning(simulate(jax.random.split(key, (6, 20)), x), level)
        model = jq.kriging.fit_cokriging(x, y, noise, bounds=(0, 1), kernel="gaussian")
        return ((model.predict_mean(grid, 0) - problem.quantile(grid, level)) ** 2).mean()

    return jax.lax.map(error, keys)


def table_4(stored: Figures) -> str:
    selections, errors = [], []
    for name, problem in list(paper.one_dimensional().items())[1:]:
        reading = name.removeprefix("Experiment 2, v a ")
        for method, (_, theirs) in TABLE_4.items():
            if (entry := f"{name}, {method}") not in stored:
                stored[entry] = select(method, problem)
            ours = stored[entry]
            figures = [share_cell(ours["hits"], RUNS), mean_cell(*ours["regret"])]
            means = f"{ours['points']:.1f}", f"{ours['at_lower_levels']:.0f}"
            selections.append([reading, method, theirs, *figures, *means])
        for level, theirs in FIRST_MODEL_ERRORS.items():
            if (entry := f"{name}, first model, {level}") not in stored:
                stored[entry] = mean_and_error(first_model_errors(problem, level, run_keys(RUNS)))
            errors.append([reading, str(level), str(theirs), mean_cell(*stored[entry])])
    header = ["v(x) as a", "method", "the papers", "here", "mean regret", "points"]
    return "\n\n".join(
        [
            markdown(
                f"Table 4: true selections in Experiment 2, {RUNS:,} optimizations a row",
                [*header, "runs at lower levels"],
                *selections,
            ),
            markdown(
                f"Table 4: mean squared error of the initial design's model, over {RUNS:,} designs",
                ["v(x) as a", "level", "the paper", "here"],
                *errors,
            ),
        ]
    )


def converge(method: str, problem: jq.problems.Problem, key: jax.Array) -> dict:
    """G is the share of the regret of the design's truly best point that the answer removes."""
    algorithm = MULTIMODAL[method](problem.bounds, level=problem.level, budget=10**6)
    result = jax.device_get(jq.run(algorithm, problem.simulator, key))
    assert result.success
    start = float(problem.regret(result.design[: algorithm.design_size]).min())
    regrets, spent = np.asarray(problem.regret(result.history.x), float), result.history.nfev
    reached = spent[regrets <= 0.01 * start]
    return {
        "G": round(1 - regrets[-1] / start, 5),
        "S": int(reached[0]) if len(reached) else None,
        "regret": round(regrets[-1], 4),
        "new_points": int(np.count_nonzero(result.replications)) - algorithm.design_size,
        "at_lower_levels": int(at_lower_levels(result, problem.level)),
    }


def _converged(stored: Figures, method: str, name: str, problem: Any, runs: int) -> list[dict]:
    entries = [f"{name}, {method}, {number}" for number in range(runs)]
    for entry, key in zip(entries, run_keys(runs), strict=True):
        if entry not in stored:
            stored[entry] = converge(method, problem, key)
    return [stored[entry] for entry in entries]


def _medians(made: list[dict]) -> list[str]:
    regrets = [each["regret"] for each in made]
    low, high = stats.quantile_test(regrets).confidence_interval()
    others = (format(np.median([each[field] for each in made]), style) for field, style in MEDIANS)
    return [f"{np.median(regrets):.3g} [{low:.3g}, {high:.3g}]", *others]


def table_6(stored: Figures) -> str:
    rows = []
    for name, problem in paper.multimodal().items():
        for method, runs in IN_THE_PAPERS_BOX.items():
            made = _converged(stored, method, name, problem, runs)
            needed = [each["S"] for each in made if each["G"] >= 0.99]
            theirs = "{:.1%}, {:,}".format(*TABLE_6[method.partition(",")[0]][name])
            ours = share_cell(len(needed), runs) + (f", {np.mean(needed):,.0f}" if needed else "")
            rows.append([name, method, str(runs), theirs, ours, *_medians(made)])
    return markdown(
        "Table 6: the share of optimizations that end with G ≥ 0.99 and their mean S, then medians",
        ["loss", "method", "optimizations", "the paper", "here", *MEDIAN_NAMES],
        *rows,
    )


def table_shifted(stored: Figures) -> str:
    rows = [
        [name, method, str(runs), *_medians(_converged(stored, method, name, problem, runs))]
        for name, problem in paper.shifted().items()
        for method, runs in IN_SHIFTED_BOXES.items()
    ]
    header = ["loss", "method", "optimizations", *MEDIAN_NAMES]
    return markdown("L1 to L3 in shifted boxes: medians", header, *rows)


def main() -> None:
    tables = {"3": table_3, "4": table_4, "6": table_6, "shifted": table_shifted}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tables", nargs="*", default=list(tables), help=f"of {', '.join(tables)}")
    parser.add_argument("--again", action="store_true", help="forget these tables' stored figures")
    options = parser.parse_args()
    if not set(options.tables) <= tables.keys():
        parser.error(f"the tables are {', '.join(tables)}")
    for name in options.tables:
        stored = Figures(RESULTS / f"paper_table_{name}.json")
        if options.again:
            stored.clear()
        print(tables[name](stored), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
