"""Whether a change made a method worse: its records beside a baseline's, paired by key."""

import numpy as np
from scipy import stats

from benchmarks.methods import METHODS
from benchmarks.records import Record, column
from benchmarks.reports import stored
from benchmarks.tables import digits, markdown

# Each test is one-sided. A set has some dozens, so at 5% most unchanged searches would fail one.
SIGNIFICANCE = 0.005
TIE = 0.01  # rounding moves a loss by up to about this share, though the search takes the same path
WRONGLY = 0.05  # the share of answers that may be called feasible wrongly


def table(names: list[str], method: str, code: str | None, baseline: str) -> tuple[str, list[str]]:
    """The table, and the cases that are worse or that lack records of the code."""
    code, rows, failed = code or METHODS[method].code(), [], []
    for name in names:
        before, after = (_by_key(name, method, each) for each in (baseline, code))
        keys = sorted(before.keys() & after.keys())
        if keys:
            before, after = ({key: each[key] for key in keys} for each in (before, after))
        before, after = list(before.values()), list(after.values())
        if not after:
            verdict = "**not measured, or refused**"
        else:
            verdict = compare(before, after) if keys else "no baseline"
        failed += [name] * verdict.startswith("**")
        rows.append([name, str(len(after)), _cell(before), _cell(after), verdict])
    title = (
        f"{method}: the median regret and the worst. With limits, the median, 90th percentile and "
        "worst % above the optimum"
    )
    return markdown(title, ["case", "keys", baseline, code, "verdict"], *rows), failed


def compare(before: list[Record], after: list[Record]) -> str:
    """Tests for a shift of most answers, for a few far worse ones, and of the claims."""
    old, new = _losses(before), _losses(after)
    new = np.where(np.isclose(new, old, rtol=TIE, atol=0), old, new)
    worse = {"typical answer": _shift(old, new), "worst answers": _tail(old, new)}
    better = {"typical answer": _shift(new, old), "worst answers": _tail(new, old)}
    if "feasible" in after[0].figures:
        was, now = column(before, "feasible"), column(after, "feasible")
        lost, gained = np.sum(was & ~now), np.sum(now & ~was)
        worse["called feasible"] = stats.binom.sf(lost - 1, lost + gained, 0.5)
        better["called feasible"] = stats.binom.sf(gained - 1, lost + gained, 0.5)
        worse["wrongly feasible"] = stats.binom.sf(_wrong(after) - 1, len(after), WRONGLY)
    for word, tests in ("**worse**", worse), ("better", better):
        if found := [f"{name} (p = {p:.1g})" for name, p in tests.items() if p < SIGNIFICANCE]:
            return f"{word}: {', '.join(found)}"
    return f"no change shown (higher on {np.sum(new > old)} keys, lower on {np.sum(new < old)})"


def _by_key(name: str, method: str, code: str) -> dict[int, Record]:
    own = stored.of_case(name, code).get(method, [])
    return {record.key: record for record in own if "refused" not in record.figures}


def _losses(own: list[Record]) -> np.ndarray:
    figure = next(name for name in ("regret", "excess", "objective") if name in own[0].figures)
    return column(own, figure)


def _shift(old: np.ndarray, new: np.ndarray) -> float:
    """Wilcoxon's signed-rank test that the new losses are higher."""
    if not len(differences := (new - old)[new != old]):
        return 1.0
    return stats.wilcoxon(differences, alternative="greater").pvalue


def _tail(old: np.ndarray, new: np.ndarray) -> float:
    """The chance that so many of the highest losses would all be new ones, if nothing changed."""
    beyond = int(np.sum(new > old.max()))
    return stats.hypergeom.sf(beyond - 1, len(old) + len(new), len(new), beyond)


def _wrong(own: list[Record]) -> int:
    return int(np.sum(column(own, "feasible") & ~column(own, "truly_feasible")))


def _cell(own: list[Record]) -> str:
    if not own:
        return ""
    losses = _losses(own)
    if "feasible" not in own[0].figures:
        return f"{digits(np.median(losses))}, worst {digits(losses.max())}"
    scale, unit = (100, "%") if "excess" in own[0].figures else (1, "")
    high = np.quantile(losses, 0.9, method="inverted_cdf")
    figures = (digits(scale * each, 3) + unit for each in (np.median(losses), high, losses.max()))
    claims = f"{column(own, 'feasible').mean():.0%} feasible, {_wrong(own) / len(own):.0%} wrongly"
    return "{}, {}, worst {}; {}".format(*figures, claims)
