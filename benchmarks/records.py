"""The comparison's stored runs: a file for each method, a line of JSON for each run."""

import json
from pathlib import Path

import numpy as np

from benchmarks import suite
from jaxquant.problems import Problem

FOLDER = Path(__file__).parent / "results" / "comparison"


def read(method: str, case: str | None = None) -> list[dict]:
    """A method's runs. Those that chose its settings have negative numbers."""
    path = FOLDER / f"{method}.jsonl"
    rows = map(json.loads, path.read_text().splitlines()) if path.exists() else []
    return [row for row in rows if case in (None, row["case"])]


def add(
    method: str, case: str, run: int, settings: dict, x: np.ndarray, seconds: float, **facts: object
) -> dict:
    """Judge the answer `x`, and store it with the CPU time that it took, and any other facts."""
    problem = suite.load(case).problem
    row = {"case": case, "run": run, "settings": settings, "seconds": round(seconds, 2)} | facts
    row["quantile"] = _rounded(problem.quantile(x))
    if isinstance(problem, Problem):
        row["regret"] = _rounded(problem.regret(x))
    row["x"] = [_rounded(value) for value in x]
    FOLDER.mkdir(parents=True, exist_ok=True)
    with (FOLDER / f"{method}.jsonl").open("a") as file:
        file.write(_line(row))
    return row


def forget(method: str, case: str) -> None:
    if read(method, case):
        kept = [row for row in read(method) if row["case"] != case]
        (FOLDER / f"{method}.jsonl").write_text("".join(map(_line, kept)))


def _line(row: dict) -> str:
    return json.dumps(row, separators=(",", ":")) + "\n"


def _rounded(value: float) -> float:
    return float(f"{float(value):.6g}")
