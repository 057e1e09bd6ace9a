"""The tables of searches. Each shows the worst answer beside the median.

Intervals are at 95%: the percentile bootstrap's for medians and means, and Wilson's for shares.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from benchmarks.cases import paper
from benchmarks.methods import PEERS
from benchmarks.records import Record, column
from benchmarks.reports.stored import Shown, made_by, title
from benchmarks.tables import digits, estimate, markdown, share_cell

Cases = dict[str, Shown]
Table = tuple[str, list[str], list[list[str]]]  # a title, the header and the rows

INDEPENDENT = "auto", "botorch", "optuna", "cma-es", "random", "botorch-mean"
# A method and its peers, and the methods of which a case must have one to get a row.
CONTESTS = {
    "independent noise": ((*INDEPENDENT, "optuna-tpe", "optuna-gp"), ("auto", *INDEPENDENT)),
    "twice BoTorch's cap": (("auto", "botorch", "botorch-320"), ("botorch-320",)),
    "BoTorch's two loops": (("auto", "botorch", "botorch-plain"), ("botorch-plain",)),
    "gradients": (("gradient", "adam"), ("gradient", "adam")),
    "common random numbers": (("auto-crn", "cma-es-crn", "random-crn"), ("cma-es-crn",)),
}


def tables(cases: Cases, details: bool = False, above: float = 0.5) -> str:
    plain, limited = having(cases, "regret"), having(cases, "truly_feasible")
    refused = _each(having(cases, "refused"))
    found = [
        *(_contest(plain, name, *contest) for name, contest in CONTESTS.items()),
        _variants(plain),
        _limits(limited),
        _experiment_2(plain),
        _table_6(having(cases, "G")),
        (
            "Refused",
            ["case", "method", "error"],
            [[*r, o[0].figures["refused"]] for *r, o in refused],
        ),
        _details(cases, above) if details else _origins(cases),
    ]
    texts = [markdown(name, header, *rows) for name, header, rows in found if rows]
    if missing := [name for name, shown in cases.items() if not shown]:
        texts.append(f"No stored result: {', '.join(missing)}.")
    return "\n\n".join(texts)


def having(cases: Cases, figure: str) -> Cases:
    return {
        name: {method: own for method, own in shown.items() if figure in own[0].figures}
        for name, shown in cases.items()
    }


def regret_cell(own: list[Record]) -> str:
    regrets = column(own, "regret")
    return f"{estimate(regrets, np.median)} ({len(own)}), worst {digits(regrets.max())}"


def against_best_peer(shown: Shown, ours: str, peers: list[str]) -> list[str]:
    """A win or a loss is a two-sided Mann-Whitney test at 5%, against the lowest median."""
    if not (peers := [peer for peer in peers if peer in shown]) or ours not in shown:
        return ["", ""]
    best = min(peers, key=lambda peer: np.median(column(shown[peer], "regret")))
    own = column(shown[ours], "regret")
    theirs = column(shown[best], "regret")
    test = stats.mannwhitneyu(own, theirs)
    if test.pvalue < 0.05:
        word = "**win**" if test.statistic < len(own) * len(theirs) / 2 else "**loss**"
    else:
        word = "ahead" if np.median(own) < np.median(theirs) else "behind"
    return [title(best), f"{word} (p = {test.pvalue:.2g})"]


def limit_cells(own: list[Record]) -> list[str]:
    """The costs are those of all answers, feasible or not."""
    count, first, truly = len(own), own[0].figures, column(own, "truly_feasible")
    claims, excess = ["", ""], ["", "", ""]
    if "feasible" in first:
        called = column(own, "feasible")
        claims = [share_cell(called.sum(), count), share_cell((called & ~truly).sum(), count)]
    costs = column(own, "objective")
    order = column(own, "excess") if "excess" in first else costs
    tail = np.argsort(order)[[int(np.ceil(0.9 * count)) - 1, -1]]
    if "excess" in first:
        excess = [estimate(100 * order, np.median), *map(digits, 100 * order[tail])]
    objective = " / ".join(digits(cost, 4) for cost in (np.median(costs), *costs[tail]))
    return [str(count), *claims, share_cell(truly.sum(), count), *excess, objective]


def _each(cases: Cases) -> Iterator[tuple[str, str, list[Record]]]:
    return ((name, title(m), own) for name, shown in cases.items() for m, own in shown.items())


def _contest(cases: Cases, name: str, methods: tuple, needed: tuple) -> Table:
    cases = {case: shown for case, shown in cases.items() if shown.keys() & needed}
    ours, *peers = methods
    present = [method for method in methods if any(method in shown for shown in cases.values())]
    rows = [
        [
            case,
            *(regret_cell(shown[method]) if method in shown else "" for method in present),
            *against_best_peer(shown, ours, peers),
        ]
        for case, shown in cases.items()
    ]
    header = ["case", *map(title, present), "best peer", f"{title(ours)} against it"]
    return f"Median regret [95% interval] (keys) and the worst: {name}", header, rows


def _variants(cases: Cases) -> Table:
    rows = []
    for name, shown in cases.items():
        others = [method for method in shown if method not in ("auto", "gradient", *PEERS)]
        for method in others:
            cells = ["", ""]
            if "auto" in shown:
                pair = [column(shown[each], "regret") for each in (method, "auto")]
                rng = np.random.default_rng(0)
                own, base = (np.median(rng.choice(r, (4_000, len(r))), axis=1) for r in pair)
                low, high = np.quantile(own / base, [0.025, 0.975])
                ratio = f"{np.median(pair[0]) / np.median(pair[1]):.2f} [{low:.2f}, {high:.2f}]"
                cells = [ratio, f"{stats.mannwhitneyu(*pair).pvalue:.2g}"]
            rows.append([name, title(method), regret_cell(shown[method]), *cells])
    return "Variants", ["case", "method", "median regret", "times auto's", "Mann-Whitney p"], rows


def _limits(cases: Cases) -> Table:
    header = ["case", "method", "keys", "called feasible", "called so, but wrongly"]
    header += ["truly feasible", "median % above the optimum", "90th percentile", "worst"]
    header += ["objective: median / 90th / worst"]
    return "With limits", header, [[*row, *limit_cells(own)] for *row, own in _each(cases)]


def _experiment_2(cases: Cases) -> Table:
    rows = []
    for name, method, own in _each(cases):
        if name.startswith("experiment2"):
            hits = share_cell(paper.selects_truly(column(own, "x")).sum(), len(own))
            rows.append([name, method, estimate(column(own, "regret"), np.mean), hits])
    return "Experiment 2", ["case", "method", "mean regret", "true selections"], rows


def _table_6(cases: Cases) -> Table:
    """As in the paper, S is averaged over the optimizations that end with G >= 0.99."""
    rows = []
    for name, method, own in _each(cases):
        needed = column(own, "S")[column(own, "G") >= paper.CLOSE_ENOUGH]
        mean = f"{needed.mean():,.0f}" if len(needed) else ""
        theirs = "{:.1%}, {:,}".format(*paper.TABLE_6[name])
        rows.append([name, method, f"{len(needed) / len(own):.1%}", mean, theirs])
    header = ["case", "method", "G ≥ 0.99 at the end", "mean S", "the paper's eTSSO-QML"]
    return "Table 6 of the 2019 paper", header, rows


def _origins(cases: Cases) -> Table:
    names: dict[tuple, list[str]] = {}
    for name, method, own in _each(cases):
        if own[0].method not in PEERS:
            names.setdefault((method, made_by(own[0])), []).append(name)
    rows = [[*made, ", ".join(each)] for made, each in names.items()]
    return "What made jaxquant's results", ["method", "made by", "cases"], rows


def _details(cases: Cases, above: float) -> Table:
    rows = []
    for name, method, own in _each(cases):
        cells = ["", ""]
        if "regret" in own[0].figures:
            regrets = column(own, "regret")
            cells = [estimate(regrets, np.mean), f"{np.sum(regrets > above)} of {len(own)}"]
        settings = ", ".join(f"{key} {value}" for key, value in own[0].settings.items())
        seconds = [record.seconds for record in own if record.seconds is not None]
        origins = "; ".join(dict.fromkeys(f"{r.packages}, {made_by(r)}" for r in own))
        time = f"{np.median(seconds):.2f}" if seconds else ""
        rows.append([name, method, *cells, settings, time, origins])
    header = ["case", "method", "mean regret", f"regret above {above:g}", "settings"]
    return "Details", [*header, "median CPU seconds", "made by"], rows
