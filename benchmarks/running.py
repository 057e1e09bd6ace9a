"""Make the records that are not stored yet, and store each as it finishes."""

import time
import traceback
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import cases, experiments, records, versions
from benchmarks.case import Case
from benchmarks.methods import METHODS
from benchmarks.records import Record


def passes(job: Callable[[], None]) -> bool:
    """Print a failure and go on, so that a missing package for one job does not cost the others."""
    try:
        job()
    except Exception:
        traceback.print_exc()
        return False
    return True


def run_case(name: str, methods: list[str], keys: int | None, replace: bool = False) -> None:
    """A peer's records are dear, so they stand whatever has changed since."""
    case = cases.load(name)
    for method in methods:
        count, is_peer = keys or usual_keys(name, method), METHODS[method].is_peer
        if replace and not is_peer:
            stored = records.read(name, method)
            records.forget(
                name, [r for r in stored if versions.label(r.code) not in versions.RELEASES]
            )
        # BLAS's own threads would make the cases that run side by side take turns.
        with threadpool_limits(1):
            settings = _settings(name, method, case) if is_peer else {}
            made = _optimizations(name, method, settings, range(count))
        refusal = made[-1].figures.get("refused")
        outcome = f"refused: {refusal}" if refusal else f"{len(made)} keys are stored"
        print(f"{name}, {method}: {outcome}", flush=True)


def usual_keys(name: str, method: str) -> int:
    case = cases.load(name)
    if name in cases.GROUPS["evidence"]:
        return 400
    if case.external or case.budget >= 10**6:
        return 10
    if METHODS[method].is_peer and method not in ("cobyla", "planner"):
        return 40 if case.dimension == 1 else 10
    if case.limits:
        return 100
    return 200 if case.dimension == 1 else 40 if case.dimension <= 8 else 10


def run_experiment(name: str, parts: list[str], keys: int | None, replace: bool = False) -> None:
    """A part's new records take the place of those that other code made."""
    for method in parts:
        part, stored = experiments.load(name).PARTS[method], records.read(name, method)
        code = versions.of_peers() if part.peer else versions.of_library()
        old = [] if part.peer and not replace else [r for r in stored if replace or r.code != code]
        done = {record.key for record in stored if record not in old}
        for key in sorted(set(range((keys or part.keys) if part.keys else 1)) - done):
            figures, seconds = _timed(partial(part.measure, key) if part.keys else part.measure)
            packages = versions.of_packages("jaxquant", "jax", *part.peer)
            records.forget(name, old)  # only now, so that a failure loses nothing
            records.add(name, Record(method, key, {}, code, packages, seconds, figures))
            old = []
        print(f"{name}, {method}: stored", flush=True)


def _optimizations(name: str, method: str, settings: dict, keys: range) -> list[Record]:
    """The records of these keys. A refusal of the case is the only one."""
    case, optimizer, made = cases.load(name), METHODS[method], []
    stored = {
        record.key: record
        for record in records.read(name, method)
        if record.settings == settings and (optimizer.is_peer or record.code == optimizer.code())
    }
    # JAX can fail on a NumPy constant that it has met in the other precision.
    solved = cases.CASES[name]() if method.endswith("float64") else case
    for key in keys:
        if key not in stored:
            try:
                (x, figures), seconds = _timed(partial(optimizer.solve, solved, key, **settings))
            except (TypeError, ValueError) as error:
                if stored or optimizer.is_peer:  # then it is a fault, and no refusal
                    raise
                figures, seconds = {"refused": f"{type(error).__name__}: {error}"}, None
            else:
                figures |= _judged(name, case, x) | {"x": x}
            made_by = optimizer.code(), versions.of_packages(*optimizer.packages)
            stored[key] = Record(method, key, settings, *made_by, seconds, figures)
            records.add(name, stored[key])
        made.append(stored[key])
        if "refused" in stored[key].figures:
            break
    return made


def _judged(name: str, case: Case, x: np.ndarray) -> dict:
    """Judging the treatment centre can take a minute, and its answers repeat."""
    for record in records.read(name) if name == "treatment" else []:
        if np.array_equal(record.figures.get("x"), x):
            kept = "objective", "excess", "slack", "truly_feasible"
            return {figure: record.figures[figure] for figure in kept}
    return case.judge(x)


def _settings(name: str, peer: str, case: Case) -> dict:
    """Those that a peer was measured with, or else one after another by its pilots' answers."""
    if measured := [record for record in records.read(name, peer) if record.key >= 0]:
        return measured[-1].settings
    pilots = range(-METHODS[peer].pilots * (2 if case.dimension == 1 else 1), 0)

    def score(settings: dict) -> float:
        found = [record.figures for record in _optimizations(name, peer, settings, pilots)]
        if case.limits:
            return np.median([f["excess"] if f["truly_feasible"] else np.inf for f in found])
        if "regrets" in found[0]:  # of several ways to take an answer
            return np.mean([list(f["regrets"].values()) for f in found], axis=0).min()
        return np.mean([f["objective"] for f in found])

    choices = METHODS[peer].choices(name, case)
    best = {setting: values[0] for setting, values in choices.items()}
    for setting, values in choices.items():
        if len(values) > 1:
            best = min((best | {setting: value} for value in values), key=score)
    return best


def _timed(work: Callable) -> tuple:
    start = time.process_time()
    outcome = work()
    return outcome, round(time.process_time() - start, 2)
