"""One frontier of several targets, against separate calls that share its budget."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxquant as jq
from benchmarks.case import Case
from benchmarks.cases import call_centre, limits, service, tutorial
from benchmarks.cases.optimum import with_optimum
from benchmarks.experiments import Part
from benchmarks.tables import markdown
from examples import portfolio

# The thresholds of the targets, and the budget of all. Those of the call centre are its example's.
THRESHOLDS = {
    "stations": (0.05, 0.1, 0.15, 0.25, 0.4, 0.6),
    "servers": (10.5, 11, 11.5, 12, 12.5, 13),
    "tutorial": (5, 10, 15, 20, 25, 30),
    "call-centre": (1, 2, 3, 5, 10),
}
BUDGETS = {"stations": 6_000, "servers": 100_000, "tutorial": 6_000, "call-centre": 10_000}
RISKS = 4, 5, 6, 8, 10, 12  # the portfolio's limits on its CVaR


@functools.cache
def cases(name: str) -> list[Case]:
    """One for each target, with its optimum."""
    if name == "stations":
        return [service.stations(longest) for longest in THRESHOLDS[name]]
    if name == "tutorial":
        return [tutorial.clinic(longest) for longest in THRESHOLDS[name]]
    if name == "call-centre":
        return [call_centre.staffing(longest) for longest in THRESHOLDS[name]]
    case = limits.servers()
    targets = ([case.limits[0].measure <= each] for each in THRESHOLDS[name])
    builds = (functools.partial(dataclasses.replace, case, limits=each) for each in targets)
    return list(map(with_optimum, builds))


def measure(name: str, key: int) -> dict:
    each, budget = cases(name), BUDGETS[name]
    first = each[0]
    simulator = jq.external(first.simulator, batched=True) if first.external else first.simulator
    problem = {"objective": first.objective, "bounds": first.space, "progress": False}
    targets = [case.limits for case in each]
    together = jq.frontier(simulator, **problem, targets=targets, budget=budget, key=key)
    keys, share = jax.random.split(jax.random.key(key), len(each)), budget // len(each)
    apart = [
        jq.minimize(simulator, **problem, subject_to=target, budget=share, key=own)
        for target, own in zip(targets, keys, strict=True)
    ]

    def judged(results: list[jq.Result]) -> list[dict]:
        pairs = zip(each, results, strict=True)
        return [case.judge(own.x) | {"feasible": bool(own.feasible)} for case, own in pairs]

    return {"frontier": judged(together), "separate calls": judged(apart)}


def most_return(sample: np.ndarray, risk: float) -> float:
    """By the dual of Rockafellar and Uryasev's linear program, with a limit on the CVaR."""
    count, assets = sample.shape
    tail = (1 - portfolio.LEVEL) * count

    def bound(price: float) -> float:
        weights = optimize.linprog(
            np.append(np.zeros(count), 1),
            A_ub=np.column_stack([price * sample.T / tail, -np.ones(assets)]),
            b_ub=-sample.mean(axis=0),
            A_eq=np.append(np.ones(count), 0)[None],
            b_eq=[tail],
            bounds=[(0, 1)] * count + [(None, None)],
            method="highs-ipm",
        )
        return weights.fun + price * risk

    return optimize.minimize_scalar(bound, bounds=(0, 0.5), options={"xatol": 1e-3}).fun


@functools.cache
def best_returns() -> list[float]:
    sample = portfolio.scenarios(20_000)
    return [most_return(sample - sample.mean(axis=0) + true_means(), risk) for risk in RISKS]


def true_means() -> np.ndarray:
    return portfolio.MEAN - 4 * 0.02 * portfolio.MARKET


def month(key: jax.Array, weights: jax.Array) -> dict:
    return {"return": jnp.asarray(true_means()) @ weights, "loss": portfolio.loss(key, weights)}


def efficient_frontier(key: int) -> dict:
    results = jq.frontier(
        month,
        [(0, 1)] * 10,
        objective=jq.Mean("return"),
        direction="maximize",
        targets=[jq.CVaR("loss", portfolio.LEVEL) <= risk for risk in RISKS],
        constraint=portfolio.FULLY_INVESTED,
        method="gradient",
        budget=600_000,
        key=key,
        progress=False,
    )
    sample = portfolio.scenarios(1_000_000)
    rows = [
        {
            "excess": float(1 - result.fun / best),
            "feasible": bool(result.feasible),
            "truly_feasible": bool(portfolio.cvar(sample, np.asarray(result.x)) <= risk),
        }
        for result, best, risk in zip(results, best_returns(), RISKS, strict=True)
    ]
    return {"frontier": rows}


PARTS = {name: Part(functools.partial(measure, name), keys=6) for name in THRESHOLDS}
PARTS["call-centre"] = PARTS["call-centre"]._replace(keys=60)
PARTS["portfolio"] = Part(efficient_frontier, keys=4)


def report(stored: dict) -> str:
    rows = []
    for name, optimizations in stored.items():
        for way in optimizations[0]:
            answers = [answer for each in optimizations for answer in each[way]]
            shown = [answer for answer in answers if answer["feasible"]]
            excess = 100 * np.array([answer["excess"] for answer in shown])
            wrong = sum(not answer["truly_feasible"] for answer in shown)
            figures = (f"{each(excess):.1f}" for each in (np.mean, np.median, np.max))
            rows.append([name, way, f"{len(shown)} of {len(answers)}", wrong, *figures])
    header = ["problem", "by", "called feasible", "wrongly", "mean", "median", "worst"]
    return markdown("The feasible answers' % from the optimum", header, *rows)
