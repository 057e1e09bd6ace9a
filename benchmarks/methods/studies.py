"""`auto` in a `Study`: going on with a larger budget, and asking while requests are out."""

import heapq
import tempfile
from pathlib import Path

import numpy as np

import jaxquant as jq
from benchmarks.case import Case
from benchmarks.experiments.workers import WORKERS, run_time

FEWEST_SENT = 1.25  # `minimize` asks for more once at most so many runs a worker are out


def raised(case: Case, key: int) -> tuple[np.ndarray, dict]:
    """A fifth of the budget is spent as if it were all, and then the study gets the rest."""
    with tempfile.TemporaryDirectory() as folder:
        _finish(case, _study(case, key, case.budget // 5)).save(path := Path(folder, "study.npz"))
        return _finish(case, jq.Study.load(path, budget=case.budget)).result().x, {}


def asynchronous(case: Case, key: int) -> tuple[np.ndarray, dict]:
    """On a simulated clock. More is asked for whenever `minimize` would ask for it."""
    study, rng = _study(case, key, case.budget), np.random.default_rng(key)
    now, free, ends, out = 0.0, [0.0] * WORKERS, [], {}
    while True:
        while len(ends) <= FEWEST_SENT * WORKERS and (requests := study.ask(more=True)):
            for request in requests:
                out[request.seed] = [request, request.n]
                for _ in range(request.n):
                    end = max(heapq.heappop(free), now) + run_time(rng)
                    heapq.heappush(free, end)
                    heapq.heappush(ends, (end, request.seed))
        if not ends:
            return study.result().x, {}
        while True:  # until a request is back, or there is room for more
            now, seed = heapq.heappop(ends)
            out[seed][1] -= 1
            if not out[seed][1]:
                request = out.pop(seed)[0]
                study.tell(request, {"loss": case.sample(request.seed, request.x, request.n)})
            if seed not in out or len(ends) == FEWEST_SENT * WORKERS:
                break


def _study(case: Case, key: int, budget: int) -> jq.Study:
    objective = jq.Quantile("loss", case.objective.level)
    return jq.Study(case.space, objective=objective, budget=budget, key=key)


def _finish(case: Case, study: jq.Study) -> jq.Study:
    while requests := study.ask():
        for request in requests:
            study.tell(request, {"loss": case.sample(request.seed, request.x, request.n)})
    return study
