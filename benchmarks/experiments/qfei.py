"""QFEI on the maintenance problem, under the protocol of Browne et al., section 4.2.

Repetition i starts from the same 200 candidates in every part but `auto`, which has the same
budget and the whole grid of plans.
"""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxquant as jq
from benchmarks import records
from benchmarks.experiments import Part
from benchmarks.tables import markdown
from jaxquant.surfaces.emulator import cell_widths

PROBLEM = jq.problems.maintenance()
CANDIDATES = PROBLEM.candidates(5_000, seed=0)
START, ITERATIONS, REPS = 200, 50, 10_000
BUDGET = (START + ITERATIONS) * REPS
FINALISTS, JUDGING_RUNS = 100, 10**6
JUDGING_KEY, RUN_KEY, BASELINE_KEY = jax.random.split(jax.random.key(0), 3)

Rows = dict[str, dict[str, float]]  # row, then column


@partial(jax.jit, static_argnums=2)
def simulate(keys: jax.Array, plans: jax.Array, runs: int) -> jax.Array:
    """`runs` outputs of each plan, from its own key."""
    draw = jax.vmap(PROBLEM.simulator, (0, None))
    return jax.lax.map(lambda row: draw(jax.random.split(row[0], runs), row[1]), (keys, plans))


@partial(jax.jit, static_argnums=1)
def judge(plans: jax.Array, runs: int) -> jax.Array:
    """Each plan's quantile, on common random numbers that no method has seen."""

    def one(plan: jax.Array) -> jax.Array:
        outputs = simulate(JUDGING_KEY[None], plan[None], runs)[0]
        return jq.estimators.quantile(outputs, PROBLEM.level)

    return jax.lax.map(one, plans)


@cache
def true_values() -> np.ndarray:
    """All candidates screened with 10^4 runs, and the best hundred judged with 10^6."""
    path = records.FOLDER / "qfei-truth.npy"
    if not path.exists():
        values = np.array(judge(CANDIDATES, REPS))
        finalists = np.argsort(-values)[:FINALISTS]
        values[finalists] = judge(CANDIDATES[finalists], JUDGING_RUNS)
        np.save(path, values)
    return np.load(path)


def score(plan: Any) -> dict[str, float]:
    """The plan's rank among the candidates, and how far it falls short of the best one."""
    values, plan = true_values(), np.asarray(plan, float)
    known = values[(plan == CANDIDATES).all(axis=1)]
    value = known[0] if len(known) else float(judge(plan[None], JUDGING_RUNS)[0])
    return {"rank": 1 + int(np.sum(values > value)), "regret": float(values.max() - value)}


def random_plans(repetition: int) -> np.ndarray:
    """The starting points, and then as many more as QFEI adds."""
    return np.random.default_rng(repetition).permutation(CANDIDATES)[: START + ITERATIONS]


def run_qfei(repetition: int) -> Rows:
    algorithm = jq.qfei(
        PROBLEM.bounds,
        level=PROBLEM.level,
        budget=BUDGET,
        direction="maximize",
        candidates=CANDIDATES,
        design=random_plans(repetition)[:START],
        reps=REPS,
    )
    result = jq.run(algorithm, PROBLEM.simulator, jax.random.fold_in(RUN_KEY, repetition))
    early = np.asarray(result.history.x)[10]
    return {"QFEI": score(result.x), "QFEI, after 10 iterations": score(early)}


def run_auto(repetition: int) -> Rows:
    algorithm = jq.auto(
        PROBLEM.bounds, level=PROBLEM.level, budget=BUDGET, direction="maximize", integer=[True] * 5
    )
    result = jq.run(algorithm, PROBLEM.simulator, jax.random.fold_in(RUN_KEY, repetition))
    return {"auto, on all 100,000 plans": score(result.x)}


def sample(plans: np.ndarray, repetition: int) -> np.ndarray:
    keys = jax.random.split(jax.random.fold_in(BASELINE_KEY, repetition), len(plans))
    return np.asarray(simulate(keys, plans, REPS))


def run_sampling(repetition: int) -> Rows:
    # No other candidate comes near winning an exhaustive search, so twenty stand in for them all.
    leaders = CANDIDATES[np.argsort(-true_values())[:20]]
    plans = np.concatenate([random_plans(repetition), leaders])
    seen = np.quantile(sample(plans, repetition), PROBLEM.level, axis=1, method="inverted_cdf")
    bought = START + ITERATIONS
    return {
        "best starting point": score(plans[seen[:START].argmax()]),
        "50 more random points": score(plans[seen[:bought].argmax()]),
        "every candidate simulated": score(leaders[seen[bought:].argmax()]),
    }


def run_emulators(repetition: int) -> Rows:
    plans, rows = random_plans(repetition), {}
    samples = sample(plans, repetition)
    for transform in ("none", "log", "principal"):
        emulator = jq.surfaces.fit_emulator(plans[:START], samples[:START], transform=transform)
        row = assess_emulator(emulator, plans[START:], samples[START:])
        rows[f"emulator alone, {transform}"] = row
    return rows


def assess_emulator(emulator: Any, plans: np.ndarray, samples: np.ndarray) -> dict[str, float]:
    """Direct optimization, relative L2 errors, and eq. 28's error at the objective level."""
    truth = true_values()
    predicted = np.asarray(emulator.predict_quantiles(CANDIDATES, PROBLEM.level))[:, 0]
    curves = jq.estimators.quantile(samples, emulator.levels)
    squares = jnp.stack([emulator.predict_quantiles(plans) - curves, curves]) ** 2
    error, size = squares @ cell_widths(emulator.levels)
    return score(CANDIDATES[predicted.argmax()]) | {
        "projection": float(np.median(emulator.projection_error)),
        "prediction": float(np.median(np.sqrt(error / size))),
        "level": float(np.mean(abs(predicted - truth)) / np.ptp(truth)),
    }


PARTS = {
    "qfei": Part(run_qfei, keys=50),
    "sampling": Part(run_sampling, keys=50),
    "emulators": Part(run_emulators, keys=10),
    "auto": Part(run_auto, keys=10),
}


def report(figures: dict) -> str:
    answers, errors = [], []
    for repetitions in figures.values():
        for name in repetitions[0]:
            row = {key: [each[name][key] for each in repetitions] for key in repetitions[0][name]}
            ranks = np.array(row["rank"])
            hits = f"{np.sum(ranks <= 5)} of {len(ranks)}"
            answers.append(
                [name, hits, f"{np.median(ranks):g}", ranks.max(), f"{np.mean(row['regret']):.2f}"]
            )
            if "projection" in row:
                kinds = "projection", "prediction", "level"
                errors.append([name, *(f"{np.mean(row[kind]):.1%}" for kind in kinds)])
    header = ["method", "among the best five", "median rank", "worst", "mean regret"]
    emulators = markdown(
        "Errors", ["emulator", "projection", "prediction", "at level 0.4"], *errors
    )
    return markdown("Answers", header, *answers) + "\n\n" + emulators
