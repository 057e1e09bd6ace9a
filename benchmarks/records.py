"""The stored results: a file for each case or experiment, and a line of JSON for each record."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

FOLDER = Path(__file__).parent / "results"


@dataclasses.dataclass(frozen=True)
class Record:
    """One optimization, or one measurement of an experiment.

    Attributes:
        method: the optimizer, or the part of the experiment.
        key: the number of its random stream. Those that chose a peer's settings are negative.
        settings: what was chosen for a peer.
        code: the digest of the code that made it, or None where that was not kept.
        packages: the versions of the packages that made it.
        seconds: its CPU time. A first key's includes compiling.
        figures: the answer and how it was judged, or whatever was measured.
    """

    method: str
    key: int
    settings: dict
    code: str | None
    packages: str
    seconds: float | None
    figures: dict


def read(name: str, method: str | None = None) -> list[Record]:
    path = FOLDER / f"{name}.jsonl"
    lines = path.read_text("utf-8").splitlines() if path.exists() else []
    stored = (Record(**json.loads(line)) for line in lines)
    return [record for record in stored if method in (None, record.method)]


def add(name: str, record: Record) -> None:
    with (FOLDER / f"{name}.jsonl").open("a", encoding="utf-8") as file:
        file.write(_line(record))


def forget(name: str, unwanted: list[Record]) -> None:
    lines = set(map(_line, unwanted))
    if lines:
        path, kept = FOLDER / f"{name}.partial", map(_line, read(name))
        path.write_text("".join(line for line in kept if line not in lines), "utf-8")
        path.replace(path.with_suffix(".jsonl"))


def column(records: list[Record], figure: str) -> np.ndarray:
    return np.array([record.figures[figure] for record in records])


def _line(record: Record) -> str:
    return json.dumps(_plain(vars(record)), separators=(",", ":"), ensure_ascii=False) + "\n"


def _plain(value: Any) -> Any:
    """As JSON holds it, to seven digits."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return float(f"{value:.7g}") if isinstance(value, float) else value
