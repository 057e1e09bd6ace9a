"""The treatment centre of Monks, Harper and Heather, a SimPy model. It needs `treat-sim`."""

import functools

import numpy as np

import jaxquant as jq
from benchmarks.case import Case

LEVEL = 0.9
# Each resource's count in the package's base case, its field of results, and the longest wait.
STATIONS = {
    "n_triage": (1, "01a_triage_wait", 15),
    "n_reg": (1, "02a_registration_wait", 15),
    "n_exam": (3, "03a_examination_wait", 15),
    "n_cubicles_1": (1, "04a_treatment_wait(non_trauma)", 15),
    "n_trauma": (2, "06a_trauma_wait", 5),
    "n_cubicles_2": (1, "07a_treatment_wait(trauma)", 15),
}
BEST = 2, 2, 6, 3, 7, 2
WAITS = [name.removeprefix("n_") + "_wait" for name in STATIONS]
LONGEST = np.array([longest for *_, longest in STATIONS.values()])
JUDGING_BATCH, MOST_JUDGING_RUNS, CLEAR = 200, 4_000, 3.5  # the last in standard errors


def simulator(rng: np.random.Generator, plan: dict, n: int) -> dict[str, np.ndarray]:
    """Each station's mean wait on each of n days."""
    from treat_sim import model

    scenario, days = model.Scenario(**{name: int(plan[name]) for name in STATIONS}), []
    for seed in rng.integers(2**62, size=n).tolist():
        day = model.single_run(scenario, random_no_set=seed)
        days.append([day[field].item() for _, field, _ in STATIONS.values()])
    units = np.full(n, float(sum(plan.values())))
    return {"units": units} | dict(zip(WAITS, np.transpose(days), strict=True))


@functools.cache
def _judged(*counts: int) -> list[float]:
    """Estimates from fresh days, which are added until the plan is clearly feasible or not."""
    plan, rng = dict(zip(STATIONS, counts, strict=True)), np.random.default_rng(2**63)
    waits = np.empty((0, len(WAITS)))
    while len(waits) < MOST_JUDGING_RUNS:
        days = simulator(rng, plan, JUDGING_BATCH)
        waits = np.vstack([waits, np.column_stack([days[name] for name in WAITS])])
        least_met = np.mean(waits <= LONGEST[None], axis=0).min()
        if abs(least_met - LEVEL) > CLEAR * np.sqrt(LEVEL * (1 - LEVEL) / len(waits)):
            break
    return [sum(counts), *np.quantile(waits, LEVEL, axis=0, method="inverted_cdf")]


def treatment() -> Case:
    """The fewest staff and rooms that keep each station's mean wait short on nine days in ten."""
    return Case(
        simulator,
        lambda plan: _judged(*(plan[name] for name in STATIONS)),
        dict.fromkeys(STATIONS, jq.Integer(1, 10)),
        2_000,
        jq.Mean("units"),
        [jq.Quantile(name, LEVEL) <= most for name, most in zip(WAITS, LONGEST, strict=True)],
        x0={name: count for name, (count, *_) in STATIONS.items()},
        optimum=sum(BEST),
        external=True,
    )


CASES = {"treatment": treatment}
