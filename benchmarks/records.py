"""The comparison's stored runs: a file for each method, a line of JSON for each run.

A run names the packages that made it in `version`, and one of jaxquant's has the digest of the code
in `source`. A run from before these were kept has at most `stored_in`, the commit that stored it.
"""

import json
import subprocess
from pathlib import Path

import numpy as np

from benchmarks import suite
from jaxquant.problems import Problem

FOLDER = Path(__file__).parent / "results" / "comparison"


def read(method: str, case: str | None = None, commit: str | None = None) -> list[dict]:
    """A method's runs, now or at a commit. Those that chose its settings have negative numbers."""
    path = FOLDER / f"{method}.jsonl"
    if commit is None:
        text = path.read_text() if path.exists() else ""
    else:
        text = _git("show", f"{commit}:./{path.name}") if _git("ls-tree", commit, path.name) else ""
    return [row for row in map(json.loads, text.splitlines()) if case in (None, row["case"])]


def add(
    method: str, case: str, run: int, settings: dict, x: np.ndarray, seconds: float, **facts: object
) -> dict:
    """Judge the answer `x`, and store it with the CPU time that it took, and any other facts."""
    problem = suite.load(case).problem
    facts["quantile"] = _rounded(problem.quantile(x))
    if isinstance(problem, Problem):
        facts["regret"] = _rounded(problem.regret(x))
    return append(method, case, run, settings, x, seconds, **facts)


def append(
    method: str, case: str, run: int, settings: dict, x: np.ndarray, seconds: float, **facts: object
) -> dict:
    row = {"case": case, "run": run, "settings": settings, "seconds": round(seconds, 2)} | facts
    row["x"] = [_rounded(value) for value in x]
    FOLDER.mkdir(parents=True, exist_ok=True)
    with (FOLDER / f"{method}.jsonl").open("a") as file:
        file.write(_line(row))
    return row


def find(method: str, case: str, run: int, settings: dict) -> dict | None:
    rows = (row for row in read(method, case) if (row["run"], row["settings"]) == (run, settings))
    return next(rows, None)


def origin(rows: list[dict]) -> str:
    """What is known of the code that made these runs."""
    known = {row["version"] for row in rows if "version" in row}
    known |= {f"source {row['source']}" for row in rows if "source" in row}
    if commits := sorted({row["stored_in"] for row in rows if "stored_in" in row}):
        known.add(f"versions unrecorded for the runs stored in {', '.join(commits)}")
    return "; ".join(sorted(known)) or "unrecorded"


def forget(method: str, case: str) -> None:
    if read(method, case):
        kept = [row for row in read(method) if row["case"] != case]
        (FOLDER / f"{method}.jsonl").write_text("".join(map(_line, kept)))


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=FOLDER, text=True)


def _line(row: dict) -> str:
    return json.dumps(row, separators=(",", ":")) + "\n"


def _rounded(value: float) -> float:
    return float(f"{float(value):.6g}")
