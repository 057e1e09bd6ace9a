"""QFEI on the maintenance problem, under the protocol of Browne et al., section 4.2.

    python -m benchmarks.qfei                        # print the stored tables
    python -m benchmarks.qfei sampling emulators     # measure some parts again, and store them
    python -m benchmarks.qfei qfei --resume          # add the repetitions that are missing
    python -m benchmarks.qfei auto --repetitions 10

Repetition i starts from the same 200 candidates in every part but `auto`, which has the same
budget and the whole grid of plans.
"""

import argparse
import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxquant as jq
from jaxquant.surfaces.emulator import cell_widths

RESULTS = Path(__file__).parent / "results" / "qfei"
PROBLEM = jq.problems.maintenance()
CANDIDATES = PROBLEM.candidates(5_000, seed=0)
START, ITERATIONS, REPS = 200, 50, 10_000
BUDGET = (START + ITERATIONS) * REPS
FINALISTS, JUDGING_RUNS = 100, 10**6
JUDGING_KEY, RUN_KEY, BASELINE_KEY = jax.random.split(jax.random.key(0), 3)

Record = dict[str, dict[str, float]]  # row, then column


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
    path = RESULTS / "truth.npy"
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


def run_qfei(repetition: int) -> Record:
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


def run_auto(repetition: int) -> Record:
    algorithm = jq.auto(
        PROBLEM.bounds, level=PROBLEM.level, budget=BUDGET, direction="maximize", integer=[True] * 5
    )
    result = jq.run(algorithm, PROBLEM.simulator, jax.random.fold_in(RUN_KEY, repetition))
    return {"auto, on all 100,000 plans": score(result.x)}


def sample(plans: np.ndarray, repetition: int) -> np.ndarray:
    keys = jax.random.split(jax.random.fold_in(BASELINE_KEY, repetition), len(plans))
    return np.asarray(simulate(keys, plans, REPS))


def run_sampling(repetition: int) -> Record:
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


def run_emulators(repetition: int) -> Record:
    plans, record = random_plans(repetition), {}
    samples = sample(plans, repetition)
    for transform in ("none", "log", "principal"):
        emulator = jq.surfaces.fit_emulator(plans[:START], samples[:START], transform=transform)
        row = assess_emulator(emulator, plans[START:], samples[START:])
        record[f"emulator alone, {transform}"] = row
    return record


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


PARTS: dict[str, Callable[[int], Record]] = {
    "qfei": run_qfei,
    "sampling": run_sampling,
    "emulators": run_emulators,
    "auto": run_auto,
}


def stored(part: str) -> dict[str, dict[str, list[float]]]:
    path = RESULTS / f"{part}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def measure(part: str, repetitions: int, resume: bool) -> None:
    """Store each row's columns, a value a repetition, as they come."""
    rows = stored(part) if resume else {}
    done = min((len(row["rank"]) for row in rows.values()), default=0)
    for repetition in range(done, repetitions):
        for name, cells in PARTS[part](repetition).items():
            for column, value in cells.items():
                rows.setdefault(name, {}).setdefault(column, []).append(round(value, 5))
        (RESULTS / f"{part}.json").write_text(json.dumps(rows) + "\n")


def report() -> None:
    rows = {name: row for part in PARTS for name, row in stored(part).items()}
    print("| method | among the best five | 95% interval | median rank | mean regret |")
    print("| --- | --- | --- | --- | --- |")
    for name, row in rows.items():
        hits, runs = sum(rank <= 5 for rank in row["rank"]), len(row["rank"])
        low, high = stats.binomtest(hits, runs).proportion_ci()
        print(
            f"| {name} | {hits} of {runs} | {low:.0%} to {high:.0%} "
            f"| {np.median(row['rank']):g} | {np.mean(row['regret']):.2f} |"
        )
    print("\n| emulator | projection error | prediction error | error at level 0.4 |")
    print("| --- | --- | --- | --- |")
    for name, row in rows.items():
        if "projection" in row:
            cells = [f"{np.mean(row[key]):.1%}" for key in ("projection", "prediction", "level")]
            print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--repetitions", type=int, default=50)
    parser.add_argument("--resume", action="store_true", help="keep the stored repetitions")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)!r}; expected any of {', '.join(PARTS)}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for part in arguments.parts:
        measure(part, arguments.repetitions, arguments.resume)
    report()
