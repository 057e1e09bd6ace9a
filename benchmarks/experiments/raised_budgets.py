"""How often a limit that nothing meets is called met, if the budget is raised until it is."""

import tempfile
from pathlib import Path

import numpy as np

import jaxquant as jq
from benchmarks.experiments import Part
from benchmarks.tables import markdown, share_cell

BUDGETS = 400, 600, 800, 1_024
CHANCE, ALLOWED = 0.202, 0.2


def measure(key: int) -> dict[str, int]:
    """The first budget at which the answer was called feasible, or 0."""
    goals = {"objective": jq.Mean("cost"), "subject_to": [jq.Mean("failed") <= ALLOWED]}
    study = jq.Study([(0, 1)], budget=BUDGETS[0], validation_runs=160, key=key, **goals)
    with tempfile.TemporaryDirectory() as folder:
        for budget in BUDGETS:
            study.save(path := Path(folder, "study.npz"))
            study = jq.Study.load(path, budget=budget)
            while not study.done:
                for request in study.ask():
                    failed = np.random.default_rng(request.seed).random(request.n) < CHANCE
                    study.tell(request, {"cost": request.x[0], "failed": failed})
            if study.result().feasible:
                return {"budget": budget}
    return {"budget": 0}


PARTS = {"auto": Part(measure, keys=400)}


def report(stored: dict) -> str:
    first = np.array([each["budget"] for each in stored["auto"]])
    rows = [
        [budget, share_cell(np.count_nonzero((first > 0) & (first <= budget)), len(first))]
        for budget in BUDGETS
    ]
    title = f"A chance of {CHANCE} under a limit of {ALLOWED}, in {len(first)} studies"
    return markdown(title, ["budget", "wrongly called feasible by then"], *rows)
