"""The rows of the speed table: what each measures, and the lines that it prints.

A line is the work, its compile time, its run time, the reference, the ratio and the target.
"""

import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from benchmarks.speed.timing import CORES, in_new_process

Lines = Iterator[list[str]]


class Row(NamedTuple):
    """`jobs` names each of the row's measurements, as `("module.function", *arguments)`."""

    jobs: dict[str, tuple]
    lines: Callable[..., Lines]

    def measure(self) -> dict:
        return {name: measure(*job) for name, job in self.jobs.items()}


@functools.cache  # rows share measurements
def measure(function: str, *arguments: Any) -> Any:
    return in_new_process(_call, function, *arguments)


def _call(function: str, *arguments: Any) -> Any:
    module, name = function.split(".")
    return getattr(importlib.import_module(f"benchmarks.speed.{module}"), name)(*arguments)


def _time(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def _times(figures: dict) -> list[str]:
    return [_time(figures["compile_seconds"]), _time(figures["run_seconds"])]


def _verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else '**missed**'}"


def _faster(ours: float, peer: str, theirs: float, least: float) -> list[str]:
    ratio = theirs / ours
    figure = f"{ratio:,.{0 if ratio >= 100 else 1}f} times as fast"
    return [f"{peer}: {_time(theirs)}", figure, _verdict(f"≥ {least}", ratio >= least)]


def _longer(ours: float, peer: str, theirs: float, most: float) -> list[str]:
    ratio = ours / theirs
    figure = f"{ratio:.2f} times its time"
    return [f"{peer}: {_time(theirs)}", figure, _verdict(f"≤ {most}", ratio <= most)]


def _against(work: str, ours: dict, peer: str, theirs: dict, least: float) -> list[str]:
    peer = f"{peer}, {theirs['runs']:,} runs"
    ratio = _faster(ours["run_seconds"], peer, theirs["run_seconds"], least)
    return [f"{work}, {ours['runs']:,} runs", *_times(ours), *ratio]


def _memory(work: str, figures: dict) -> list[str]:
    figure = (
        f"the process holds {figures['run_peak_mb']:,.0f} MB, of which running adds "
        f"{figures['added_mb']:,.0f}; while compiling, {figures['compile_peak_mb']:,.0f} MB"
    )
    return [f"{work}: peak memory", "", "", "", figure]


def _botorch(ours: list, botorch: dict) -> Lines:
    yield _against("eTSSO-QML, Experiment 2", ours[0], "BoTorch", botorch, 200)
    yield [*_memory("the same", ours[0]), ""]


def _numpy(float32: list, float64: list, numpy: dict) -> Lines:
    yield _against("eTSSO-QML, Experiment 2", float32[0], "NumPy and SciPy", numpy, 10)
    yield _against("the same in float64", float64[0], "NumPy and SciPy", numpy, 10)


def _auto_experiment2(ours: dict, botorch: dict) -> Lines:
    yield _against("`auto`, Experiment 2", ours, "BoTorch", botorch, 20)


def _auto_l3(ours: dict, botorch: dict) -> Lines:
    peer = f"BoTorch (capped, {10**6 // botorch['settings']['replications']} points)"
    yield _against("`auto`, L3 at 10⁶", ours, peer, botorch, 5)


def _quickstart(ours: dict, botorch: float) -> Lines:
    for work, seconds, most in (
        ("the quickstart in a new process", ours["cold_seconds"], 2),
        ("the same from the compilation cache", ours["cached_seconds"], 0.5),
    ):
        ratio = _longer(seconds, "BoTorch in a new process", botorch, most)
        yield [work, "included", _time(seconds), *ratio]


def _quantiles(both: dict) -> Lines:
    ratio = _longer(both["run_seconds"], "`numpy.quantile`", both["numpy_seconds"], 2)
    yield ["nine quantiles of 10⁶ float64 values", *_times(both), *ratio]


def _kriging(both: dict) -> Lines:
    work = f"fit and predict, 2 levels, 100 points, 5 dimensions (RMSE {both['rmse']:.3f})"
    for name, starts in (("smt", "its ten starts"), ("smt_one_start", "one start")):
        smt = both[name]
        peer = f"SMT with {starts} (RMSE {smt['rmse']:.3f})"
        *ratio, _ = _faster(both["run_seconds"], peer, smt["run_seconds"], 10)
        met = smt["speedup"] >= 10 and both["rmse"] <= smt["rmse"]
        yield [work, *_times(both), *ratio, _verdict("≥ 10, error no larger", met)]
        work = "the same"


def _budget(small: list, large: list) -> Lines:
    ratio = _longer(large[0]["run_seconds"], "at 10⁵", small[0]["run_seconds"], 12)
    yield ["eTSSO-QML, ten points, a budget of 10⁶", *_times(large[0]), *ratio]
    tenth, few, many = (figures["added_mb"] for figures in (small[0], *large))
    yield [
        f"memory that {large[0]['runs']} such runs add",
        *["", "", f"at 10⁵: {tenth:.0f} MB", f"{few:.0f} MB"],
        _verdict("≤ 12 times", few <= 12 * tenth),
    ]
    yield [
        f"memory that {large[1]['runs']} such runs add",
        *["", "", f"{large[0]['runs']} runs: {few:.0f} MB", f"{many:.0f} MB"],
        _verdict("≤ 2 times", many <= 2 * few),
    ]


def _runs(ours: list) -> Lines:
    few, many = (figures["runs"] * figures["run_seconds"] for figures in ours)
    ratio = _longer(many, f"{ours[0]['runs']:,} runs", few, 12)
    yield [f"eTSSO-QML, Experiment 2, all of {ours[1]['runs']:,} runs", "", _time(many), *ratio]


def _l3(whole: dict, stages: dict) -> Lines:
    shares = (f"{stage} {seconds / sum(stages.values()):.1%}" for stage, seconds in stages.items())
    yield ["eTSSO-QML, L3 at 10⁶, nine levels, 1 run", *_times(whole), "", ", ".join(shares), ""]
    yield [*_memory("the same", whole), _verdict("under 1 GB, running", whole["run_peak_mb"] < 1e3)]


_ETSSO = "ours.etsso_experiment2", "float32", 200, 2_000
_BOTORCH = "botorch_runs.measure", "experiment2", 2
ROWS = {
    "botorch": Row({"ours": _ETSSO, "botorch": _BOTORCH}, _botorch),
    "numpy": Row(
        {
            "float32": _ETSSO,
            "float64": ("ours.etsso_experiment2", "float64", 200),
            "numpy": ("numpy_etsso.measure", 200),
        },
        _numpy,
    ),
    "auto-experiment2": Row(
        {"ours": ("ours.auto", "experiment2", 100), "botorch": _BOTORCH}, _auto_experiment2
    ),
    "auto-l3": Row(
        {"ours": ("ours.auto", "L3", CORES), "botorch": ("botorch_runs.measure", "L3", 1)}, _auto_l3
    ),
    "quickstart": Row(
        {"ours": ("ours.quickstart",), "botorch": ("botorch_runs.first_run",)}, _quickstart
    ),
    "quantiles": Row({"both": ("quantiles.measure",)}, _quantiles),
    "kriging": Row({"both": ("kriging.measure",)}, _kriging),
    "budget": Row(
        {"small": ("ours.fixed_points", 10**5, 2), "large": ("ours.fixed_points", 10**6, 2, 20)},
        _budget,
    ),
    "runs": Row({"ours": _ETSSO}, _runs),
    "l3": Row({"whole": ("ours.nine_levels",), "stages": ("ours.nine_levels_by_stage",)}, _l3),
}
