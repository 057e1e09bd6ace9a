"""Tables 3, 4 and 6 of Wang, Ng and Haskell (2019), measured again and printed beside theirs.

Intervals are at 95%: Wilson's for shares, Student's for means, and order statistics for medians.
"""

import functools
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import jaxquant as jq
from benchmarks.cases import paper
from benchmarks.experiments import Part
from benchmarks.tables import markdown, mean_and_error, mean_cell, share_cell

RUNS = 1_000
DESIGN = np.linspace(0, 1, 6)  # of Experiment 2; the 2018 paper gives it


def sharing_a_program(problems: dict[str, jq.problems.Problem]) -> dict[str, jq.problems.Problem]:
    """The same problems, with simulators that differ only in an array, and so compile once."""
    simulators = [problem.simulator for problem in problems.values()]
    return {
        name: problem.replace(simulator=Partial(_simulate, simulators, jnp.int32([index])))
        for index, (name, problem) in enumerate(problems.items())
    }


def _simulate(simulators: list, index: jax.Array, key: jax.Array, x: jax.Array) -> jax.Array:
    return jax.lax.switch(index[0], simulators, key, x)


def for_experiment1() -> Any:
    return jq.etsso_qml((0, 1), level=0.95, budget=1_000, design=6, reps=50)


def for_experiment2(build: Callable = jq.etsso_qml, **options: Any) -> Any:
    """The default ladder at level 0.95 is the paper's: 0.6 and 0.95."""
    return build((0, 1), level=0.95, budget=1_000, **{"design": DESIGN, "reps": 20} | options)


@functools.cache
def readings() -> dict[str, jq.problems.Problem]:
    """Experiment 2, with its v(x) read as a variance and as a standard deviation."""
    return sharing_a_program({name: jq.problems.experiment2(name) for name in READINGS})


@functools.cache
def multimodal(shifted: bool) -> dict[str, jq.problems.Problem]:
    """L1 to L3 in the paper's box, or in the comparison's, whose centres are far from optimal."""
    builds = paper.MULTIMODAL.items()
    return sharing_a_program(
        {name: paper.shifted(name) if shifted else build() for name, build in builds}
    )


READINGS = "variance", "deviation"
# Each with the papers' true selections of 100. TSSO-QML's are in Table 2 of the 2018 paper.
TABLE_4 = {
    "eTSSO-QML": (for_experiment2, "91%"),
    "eTSSO-QML, largest C₀, raised": (
        partial(for_experiment2, tolerance="largest", effort="adaptive"),
        "91%",
    ),
    "eTSSO-QML, default design": (partial(for_experiment2, design=None, reps=None), ""),
    "eTSSO-Q": (partial(for_experiment2, jq.etsso_q), "70%"),
    "TSSO-QML": (partial(for_experiment2, jq.tsso_qml), "91%"),
}
FIRST_MODEL_ERRORS = {0.6: 7.373, 0.95: 17.98}
WARPS = {
    "eTSSO-QML": jq.etsso_qml,
    "eTSSO-QML, log": partial(jq.etsso_qml, warp="log"),
}
MEDIANS = ("G", ".3f"), ("new_points", ".0f"), ("at_lower_levels", ",.0f")
MEDIAN_NAMES = "regret", "worst regret", "G", "new points", "runs at lower levels"


def run_keys(runs: int) -> jax.Array:
    """Those of `jq.replicate(..., key=0)`."""
    return jax.vmap(partial(jax.random.fold_in, jax.random.key(0)))(np.arange(runs))


def trace_experiment1() -> dict:
    """All answers in summary, and the first optimization's runs after each iteration."""
    problem, algorithm = jq.problems.experiment1(), for_experiment1()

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


def table_3(trace: dict) -> str:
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


def select(reading: str, method: str) -> dict:
    problem = readings()[reading]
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
    x, grid = DESIGN[:, None], (np.arange(1_000)[:, None] + 0.5) / 1_000
    simulate = jax.vmap(jax.vmap(problem.simulator, (0, None)))

    def error(key: jax.Array) -> jax.Array:
        y, noise = jq.estimators.sectioning(simulate(jax.random.split(key, (6, 20)), x), level)
        model = jq.kriging.fit_cokriging(x, y, noise, bounds=(0, 1), kernel="gaussian")
        return ((model.predict_mean(grid, 0) - problem.quantile(grid, level)) ** 2).mean()

    return jax.lax.map(error, keys)


def first_model(reading: str, level: float) -> dict:
    return {"error": mean_and_error(first_model_errors(readings()[reading], level, run_keys(RUNS)))}


def table_4(figures: dict) -> str:
    selections, errors = [], []
    for reading in READINGS:
        for method, (_, theirs) in TABLE_4.items():
            if ours := figures.get(f"{reading}, {method}"):
                cells = [share_cell(ours["hits"], RUNS), mean_cell(*ours["regret"])]
                means = f"{ours['points']:.1f}", f"{ours['at_lower_levels']:.0f}"
                selections.append([reading, method, theirs, *cells, *means])
        for level, theirs in FIRST_MODEL_ERRORS.items():
            if ours := figures.get(f"{reading}, first model, {level}"):
                errors.append([reading, level, theirs, mean_cell(*ours["error"])])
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


def converge(name: str, method: str, shifted: bool, key: int) -> dict:
    """G is the share of the regret of the design's truly best point that the answer removes."""
    problem = multimodal(shifted)[name]
    algorithm = WARPS[method](problem.bounds, level=problem.level, budget=10**6)
    result = jax.device_get(jq.run(algorithm, problem.simulator, run_keys(key + 1)[key]))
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


def _medians(made: list[dict]) -> list[str]:
    regrets = [each["regret"] for each in made]
    low, high = stats.quantile_test(regrets).confidence_interval()
    others = (format(np.median([each[field] for each in made]), style) for field, style in MEDIANS)
    return [f"{np.median(regrets):.3g} [{low:.3g}, {high:.3g}]", f"{max(regrets):.3g}", *others]


def table_6(figures: dict) -> str:
    rows = []
    for name, method in itertools.product(paper.MULTIMODAL, WARPS):
        if made := figures.get(f"{name}, {method}"):
            needed = [each["S"] for each in made if each["G"] >= paper.CLOSE_ENOUGH]
            theirs = "{:.1%}, {:,}".format(*paper.TABLE_6[name])
            mean = f", {np.mean(needed):,.0f}" if needed else ""
            ours = share_cell(len(needed), len(made)) + mean
            rows.append([name, method, len(made), theirs, ours, *_medians(made)])
    return markdown(
        "Table 6: the share of optimizations that end with G ≥ 0.99 and their mean S, then medians",
        ["loss", "method", "optimizations", "the paper", "here", *MEDIAN_NAMES],
        *rows,
    )


def table_shifted(figures: dict) -> str:
    rows = [
        [name, "eTSSO-QML, log", len(made), *_medians(made)]
        for name in paper.MULTIMODAL
        if (made := figures.get(f"{name}, shifted"))
    ]
    header = ["loss", "method", "optimizations", *MEDIAN_NAMES]
    return markdown("L1 to L3 in shifted boxes: medians", header, *rows)


PARTS = {
    "Experiment 1": Part(trace_experiment1),
    **{
        f"{reading}, {method}": Part(partial(select, reading, method))
        for reading, method in itertools.product(READINGS, TABLE_4)
    },
    **{
        f"{reading}, first model, {level}": Part(partial(first_model, reading, level))
        for reading, level in itertools.product(READINGS, FIRST_MODEL_ERRORS)
    },
    **{
        f"{name}, {method}": Part(partial(converge, name, method, False), keys=10)
        for name, method in itertools.product(paper.MULTIMODAL, WARPS)
    },
    **{
        f"{name}, shifted": Part(partial(converge, name, "eTSSO-QML, log", True), keys=20)
        for name in paper.MULTIMODAL
    },
}


def report(figures: dict) -> str:
    first = [table_3(figures["Experiment 1"])] if "Experiment 1" in figures else []
    return "\n\n".join([*first, table_4(figures), table_6(figures), table_shifted(figures)])
