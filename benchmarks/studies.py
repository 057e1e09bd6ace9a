"""The regret of going on with a larger budget, and of asking while other requests are out.

python -m benchmarks.studies [keys]      adds to benchmarks/results/studies.json
"""

import heapq
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxquant as jq
from benchmarks import suite
from benchmarks.cases import Case
from benchmarks.tables import RESULTS, Figures, markdown
from benchmarks.workers import WORKERS, run_time
from jaxquant.runners.host.pool import FEWEST_SENT

CASES, FIRST_BUDGET, BUDGET = ("trap",), 2_000, 10_000
WAYS = {
    "plain": "10,000 from the start",
    "raised": "2,000, then 10,000",
    "asynchronous": f"10,000, with `ask(more=True)` for {WORKERS} workers",
}


def new_study(case: Case, key: int, budget: int = BUDGET) -> jq.Study:
    objective = jq.Quantile("loss", case.problem.level)
    return jq.Study(case.problem.bounds, objective=objective, budget=budget, key=key)


def plain(case: Case, key: int, study: jq.Study | None = None) -> jq.Study:
    study = study or new_study(case, key)
    while requests := study.ask():
        for request in requests:
            study.tell(request, {"loss": case.sample(request.seed, request.x, request.n)})
    return study


def raised(case: Case, key: int) -> jq.Study:
    with tempfile.TemporaryDirectory() as folder:
        plain(case, key, new_study(case, key, FIRST_BUDGET)).save(path := Path(folder, "study.npz"))
        return plain(case, key, jq.Study.load(path, budget=BUDGET))


def asynchronous(case: Case, key: int) -> jq.Study:
    """On a simulated clock. More is asked for whenever `minimize` would ask for it."""
    study, rng = new_study(case, key), np.random.default_rng(key)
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
            return study
        while True:  # until a request is back, or there is room for more
            now, seed = heapq.heappop(ends)
            out[seed][1] -= 1
            if not out[seed][1]:
                request = out.pop(seed)[0]
                study.tell(request, {"loss": case.sample(request.seed, request.x, request.n)})
            if seed not in out or len(ends) == FEWEST_SENT * WORKERS:
                break


def measure(figures: Figures, keys: int) -> None:
    for key in range(keys):
        for name in CASES:
            case = suite.load(name)
            for way in plain, raised, asynchronous:
                if len(regrets := figures.get(row := f"{name} {way.__name__}", [])) == key:
                    regret = case.problem.regret(way(case, key).result().x)
                    figures[row] = [*regrets, float(f"{regret:.4g}")]


def table(figures: Figures) -> str:
    """Medians, and their ratios with a 95% bootstrap interval."""

    def cell(name: str, way: str) -> str:
        pair = [np.array(figures[f"{name} {each}"]) for each in (way, "plain")]
        if way == "plain":
            return f"{np.median(pair[0]):.2g}"
        rng = np.random.default_rng(0)
        ours, base = (np.median(rng.choice(each, (4_000, len(each))), axis=1) for each in pair)
        low, high = np.quantile(ours / base, [0.025, 0.975])
        ratio = np.median(pair[0]) / np.median(pair[1])
        return f"{np.median(pair[0]):.2g}: {ratio:.2f} times [{low:.2f}, {high:.2f}]"

    title = f"Median regret over {min(map(len, figures.values()))} keys"
    rows = ([text, *(cell(name, way) for name in CASES)] for way, text in WAYS.items())
    return markdown(title, ["budget", *CASES], *rows)


if __name__ == "__main__":
    results = Figures(RESULTS / "studies.json")
    measure(results, int(sys.argv[1]) if sys.argv[1:] else 40)
    print(table(results))
