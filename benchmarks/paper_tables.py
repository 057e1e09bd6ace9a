"""Tables 3, 4 and 6 of Wang, Ng and Haskell (2019), measured again and printed beside theirs.

python -m benchmarks.paper_tables              # print the stored runs; make any missing
python -m benchmarks.paper_tables 3 4 --again  # measure these tables anew

Intervals are at 95%: Wilson's for shares, and Student's for means.
"""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxquant as jq
from benchmarks import paper, report
from benchmarks.tables import RESULTS, Figures, markdown, mean_and_error, mean_cell, share_cell

RUNS = 1_000
BUILDERS = {"eTSSO-QML": jq.etsso_qml, "eTSSO-Q": jq.etsso_q, "TSSO-QML": jq.tsso_qml}
# The paper's true selections of 100 runs. TSSO-QML's are in Table 2 of the 2018 paper.
TABLE_4 = {"eTSSO-QML": 91, "eTSSO-Q": 70, "TSSO-QML": 91}
FIRST_MODEL_ERRORS = {0.6: 7.373, 0.95: 17.98}
# The paper's share of 40 runs with G >= 0.99, and their mean S.
TABLE_6 = {
    "eTSSO-QML": report.TABLE_6,
    "eTSSO-Q": {"L1": (0.85, 743_257), "L2": (0.95, 713_404), "L3": (0.75, 511_465)},
}
SPREADS = {"G": ".3f", "regret": ".1f", "new_points": ".0f", "at_lower_levels": ",.0f"}


def run_keys(runs: int) -> jax.Array:
    """Those of `jq.replicate(..., key=0)`."""
    return jax.vmap(partial(jax.random.fold_in, jax.random.key(0)))(np.arange(runs))


def trace_experiment1() -> dict:
    """All runs' answers in summary, and the first run's replications after each iteration."""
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
        f"Table 3: the runs added at each point in one run of Experiment 1, which ends at "
        f"{trace['answer']:.3f} (the paper's run: 0.259)",
        ["iteration", "level", *(f"{x:.3f}" for x in trace["design"])],
        *([*name, *map(str, row)] for name, row in zip(names, trace["added"], strict=True)),
    )
    near, (low, median, high) = share_cell(trace["near"], RUNS), trace["quartiles"]
    return (
        f"{table}\n\nOf {RUNS:,} runs, {near} end within 0.035 of 0.258. "
        f"The median answer is {median:.3f} (quartiles {low:.3f} and {high:.3f}), and the mean "
        f"regret {mean_cell(*trace['regret'])}."
    )


def select(method: str, problem: jq.problems.Problem, precision: str) -> dict:
    with jax.enable_x64(precision == "float64"):
        results = jq.replicate(paper.for_experiment2(BUILDERS[method]), problem.simulator, 0, RUNS)
        assert results.success.all() and results.x.dtype == precision
        return {
            "hits": int(paper.selects_truly(results.x).sum()),
            "regret": mean_and_error(problem.regret(results.x)),
            "points": np.count_nonzero(results.replications) / RUNS,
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
    cells = [(method, "float32") for method in BUILDERS]
    cells.insert(1, ("eTSSO-QML", "float64"))
    for name, problem in list(paper.one_dimensional().items())[1:]:
        reading = name.removeprefix("Experiment 2, v a ")
        for method, precision in cells:
            if (entry := f"{name}, {method}, {precision}") not in stored:
                stored[entry] = select(method, problem, precision)
            ours = stored[entry]
            figures = [share_cell(ours["hits"], RUNS), mean_cell(*ours["regret"])]
            theirs, points = f"{TABLE_4[method]}%", f"{ours['points']:.1f}"
            selections.append([reading, method, precision, theirs, *figures, points])
        for level, theirs in FIRST_MODEL_ERRORS.items():
            if (entry := f"{name}, first model, {level}") not in stored:
                stored[entry] = mean_and_error(first_model_errors(problem, level, run_keys(RUNS)))
            errors.append([reading, str(level), str(theirs), mean_cell(*stored[entry])])
    header = ["v(x) as a", "method", "precision", "the papers", "here", "mean regret", "points"]
    return "\n\n".join(
        [
            markdown(
                f"Table 4: true selections in Experiment 2, {RUNS:,} runs a row (the papers: 100)",
                header,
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
    """G is the share that is gone of the regret of the design's truly best point."""
    algorithm = paper.for_multimodal(BUILDERS[method])
    result = jax.device_get(jq.run(algorithm, problem.simulator, key))
    assert result.success
    start = float(problem.regret(result.design[: algorithm.design_size]).min())
    regrets, spent = np.asarray(problem.regret(result.history.x), float), result.history.nfev
    reached = spent[regrets <= 0.01 * start]
    return {
        "G": 1 - regrets[-1] / start,
        "S": int(reached[0]) if len(reached) else None,
        "regret": regrets[-1],
        "new_points": int(np.count_nonzero(result.replications)) - algorithm.design_size,
        "at_lower_levels": int(np.diff(spent)[result.history.level[:-1] < 0.98].sum()),
    }


def _median_and_range(values: list, style: str) -> str:
    low, median, high = (format(value, style) for value in np.quantile(values, [0, 0.5, 1]))
    return low if low == high else f"{median} ({low} to {high})"


def table_6(stored: Figures, runs: int) -> str:
    rows = []
    for method, published in TABLE_6.items():
        for name, problem in paper.multimodal().items():
            entries = [f"{name}, {method}, run {run}" for run in range(runs)]
            for entry, key in zip(entries, run_keys(runs), strict=True):
                if entry not in stored:
                    stored[entry] = converge(method, problem, key)
            made = [stored[entry] for entry in entries]
            needed = [run["S"] for run in made if run["G"] >= 0.99]
            theirs = "{:.1%}, {:,}".format(*published[name])
            ours = share_cell(len(needed), runs) + (f", {np.mean(needed):,.0f}" if needed else "")
            spreads = (
                _median_and_range([run[field] for run in made], style)
                for field, style in SPREADS.items()
            )
            rows.append([name, method, theirs, ours, *spreads])
    return markdown(
        f"Table 6: the share of runs that end with G ≥ 0.99 and their mean S, of {runs} runs a row "
        "(the paper: 40), then medians with ranges",
        [
            "loss",
            "method",
            "the paper",
            "here",
            "G",
            "regret",
            "new points",
            "runs at lower levels",
        ],
        *sorted(rows, key=lambda row: row[0]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tables", nargs="*", type=int, default=[3, 4, 6], help="of 3, 4 and 6")
    parser.add_argument("--again", action="store_true", help="forget these tables' stored runs")
    parser.add_argument("--runs", type=int, default=10, help="in each row of Table 6")
    options = parser.parse_args()
    tables = {3: table_3, 4: table_4, 6: partial(table_6, runs=options.runs)}
    if not set(options.tables) <= tables.keys() or options.runs < 1:
        parser.error("the tables are 3, 4 and 6, and --runs must be at least 1")
    for number in options.tables:
        stored = Figures(RESULTS / f"paper_table_{number}.json")
        if options.again:
            stored.clear()
        print(tables[number](stored), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
