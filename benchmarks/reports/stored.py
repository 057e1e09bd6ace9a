"""Choose the records that a report shows."""

import dataclasses

import numpy as np

from benchmarks import experiments, records, versions
from benchmarks.methods import METHODS, PEERS
from benchmarks.records import Record

Shown = dict[str, list[Record]]  # one case's records, by method


def of_case(name: str, code: str | None = None) -> Shown:
    """Each method's records, without pilots. jaxquant's are those of one version of the code."""
    measured, shown = [record for record in records.read(name) if record.key >= 0], {}
    # Where the optimum is unknown, the best stored answer stands in for it.
    best = min((r.figures["objective"] for r in measured if "objective" in r.figures), default=0)
    for method in dict.fromkeys([*METHODS, *(record.method for record in measured)]):
        own = [record for record in measured if record.method == method]
        if own and method not in PEERS:
            wanted = code or _latest(method, own)
            own = [record for record in own if wanted in (record.code, versions.label(record.code))]
        if own:
            shown[method] = _with_regrets(own, best)
    return shown


def of_experiment(name: str) -> str:
    module, stored, figures = experiments.load(name), records.read(name), {}
    for method, part in module.PARTS.items():
        if found := [record.figures for record in stored if record.method == method]:
            figures[method] = found if part.keys else found[0]
    notes = []
    if stored:
        made_by = {f"{r.packages}, {code_name(r.code, versions.of_library())}" for r in stored}
        notes += [module.report(figures), f"Made by {'; '.join(sorted(made_by))}."]
    if missing := [method for method in module.PARTS if method not in figures]:
        notes.append(f"{name} has no stored result for: {'; '.join(missing)}.")
    return "\n\n".join(notes)


def title(method: str) -> str:
    """A method that can no longer be run is known by its stored name."""
    return METHODS[method].title if method in METHODS else method


def made_by(record: Record) -> str:
    method = METHODS.get(record.method)
    return code_name(record.code, method.code() if method else None)


def code_name(code: str | None, today: str | None) -> str:
    label = versions.label(code)
    kind = "release" if label in versions.RELEASES else "code"
    return f"{kind} {label}" + " (today's)" * (code is not None and code == today)


def _latest(method: str, own: list[Record]) -> str:
    today = METHODS[method].code() if method in METHODS else None
    has_today = any(record.code == today for record in own)
    return versions.label(today if has_today else own[-1].code)


def _with_regrets(own: list[Record], best: float) -> list[Record]:
    """Of several ways to take an answer, a peer gets the one that did best on these very keys."""
    first = own[0].figures
    if "refused" in first or "truly_feasible" in first:
        return own
    if "regrets" in first:
        ways = ([record.figures["regrets"][way] for record in own] for way in first["regrets"])
        regrets = min(ways, key=np.median)
    elif "regret" in first:
        regrets = records.column(own, "regret")
    else:
        regrets = records.column(own, "objective") - best
    return [  # rounding can take a regret below zero
        dataclasses.replace(record, figures=record.figures | {"regret": max(regret, 0)})
        for record, regret in zip(own, regrets, strict=True)
    ]
