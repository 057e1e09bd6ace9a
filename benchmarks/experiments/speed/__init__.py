"""Times of compiled optimizations and their parts, on the device that JAX finds.

Leave the machine idle. A speed ratio is the peer's time over jaxquant's.
"""

import importlib
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.experiments import Part
from benchmarks.tables import markdown
from benchmarks.timing import CORES, in_new_process

# Each is ("module.function", *arguments).
MEASUREMENTS = {
    "etsso": ("ours.etsso_experiment2", 1_000),
    "numpy": ("numpy_etsso.measure", 400),
    "auto-experiment2": ("ours.auto", "experiment2", 200),
    "auto-l3": ("ours.auto", "L3", 10),
    "quantiles": ("quantiles.measure",),
    "quantile-batch": ("quantiles.measure_batch",),
    "botorch-experiment2": ("botorch_runs.measure", "experiment2", 5),
    "botorch-l3": ("botorch_runs.measure", "L3", 1),
    "kriging": ("kriging.measure",),
}
# The work and the peer, each with its measurement.
OPTIMIZATIONS = [
    ("eTSSO-QML, Experiment 2", "etsso", "the same algorithm in NumPy and SciPy", "numpy"),
    ("eTSSO-QML, Experiment 2", "etsso", "BoTorch", "botorch-experiment2"),
    ("`auto`, Experiment 2", "auto-experiment2", "BoTorch", "botorch-experiment2"),
    ("`auto`, L3 with 10⁶ runs", "auto-l3", "BoTorch, capped at {points} points", "botorch-l3"),
]


def measure(function: str, *arguments: Any) -> dict:
    """In processes of their own, so that this one holds no accelerator."""
    device = f"{CORES} CPU cores, {in_new_process(_call, 'ours.accelerator')}"
    return in_new_process(_call, function, *arguments) | {"device": device}


PARTS = {
    name: Part(partial(measure, *call), peer=("botorch", "torch") if "botorch" in name else ())
    for name, call in MEASUREMENTS.items()
}


def report(figures: dict[str, Any]) -> str:
    """The rows whose measurements are all there."""
    header = ["work", "compiling", "time", "against", "its time", "speed ratio"]
    whole = markdown("Whole optimizations:", header, *_optimizations(figures))
    regrets = markdown("eTSSO-QML's answers:", ["in", "median regret", "worst"], *_regrets(figures))
    parts = markdown("Parts:", header, *_quantiles(figures), *_kriging(figures))
    memory = markdown("Peak memory:", ["work", "compiling", "optimizing"], *_memory(figures))
    devices = " and ".join(dict.fromkeys(each["device"] for each in figures.values()))
    return "\n\n".join([f"Measured on {devices}.", whole, regrets, parts, memory])


def _call(function: str, *arguments: Any) -> Any:
    module, name = function.split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)(*arguments)


def _time(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def _against(work: str, ours: dict, peer: str, seconds: float) -> list[str]:
    ratio = seconds / ours["run_seconds"]
    times = _time(ours["compile_seconds"]), _time(ours["run_seconds"])
    return [work, *times, peer, _time(seconds), f"{ratio:,.{0 if ratio >= 100 else 1}f}"]


def _optimizations(figures: dict[str, Any]) -> Iterator[list[str]]:
    for work, our_name, peer, their_name in OPTIMIZATIONS:
        if (ours := figures.get(our_name)) and (theirs := figures.get(their_name)):
            points = 10**6 // theirs.get("settings", {}).get("replications", 1)
            yield _against(work, ours, peer.format(points=points), theirs["run_seconds"])


def _regrets(figures: dict[str, Any]) -> Iterator[list[str]]:
    """The other rows' regrets are the comparison's, which has more keys."""
    for library, name in (("jaxquant", "etsso"), ("NumPy and SciPy", "numpy")):
        if own := figures.get(name):
            median = f"{own['median_regret']:.2g} of {own['runs']:,}"
            yield [library, median, f"{own['worst_regret']:.2g}"]


def _quantiles(figures: dict[str, Any]) -> Iterator[list[str]]:
    works = {"9 quantiles of 10⁶ float64 values": figures.get("quantiles")}
    for levels, both in figures.get("quantile-batch", {}).get("levels", {}).items():
        works[f"{levels} quantiles of each row of a 1,000 x 1,000 batch"] = both
    for work, both in works.items():
        if both:
            yield _against(work, both, "`numpy.quantile`", both["numpy_seconds"])


def _kriging(figures: dict[str, Any]) -> Iterator[list[str]]:
    if both := figures.get("kriging"):
        for settings, ours, starts, smt in (
            ("SMT's choices", both, "ten starts", both["smt"]),
            ("SMT's choices", both, "one start", both["smt_one_start"]),
            ("its own defaults", both["defaults"], "ten starts", both["smt"]),
        ):
            work = f"co-kriging with {settings} (error {ours['rmse']:.2f})"
            peer = f"SMT with {starts} (error {smt['rmse']:.2f})"
            yield _against(work, ours, peer, smt["run_seconds"])


def _memory(figures: dict[str, Any]) -> Iterator[list[str]]:
    for work, name in dict.fromkeys(row[:2] for row in OPTIMIZATIONS):
        if ours := figures.get(name):
            yield [work, *(f"{ours[peak]:,.0f} MB" for peak in ("compile_peak_mb", "run_peak_mb"))]
