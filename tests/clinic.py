"""A toy problem with named parameters, several outputs and limits, for the host's tests."""

import numpy as np

import jaxquant as jq

SPACE = {
    "nurses": jq.Integer(1, 4),
    "rule": jq.Choice(["fifo", "triage"]),
    "recall": jq.Real(1e-3, 1, log=True),
}
CLINIC = {
    "objective": jq.Mean("cost"),
    # Every plan meets these with room to spare, so any answer is shown to be feasible.
    "subject_to": [jq.Quantile("wait", 0.9) <= 32, jq.Mean("late") <= 0.85],
    "budget": 503,
    "key": 0,
    "method": "toy",
    "validation_runs": 60,
}


def days(rng, p, n):
    wait = rng.exponential(size=n) * (4 if p["rule"] == "fifo" else 3) / p["nurses"]
    return {"cost": p["nurses"] + p["recall"], "wait": wait, "late": wait > 3, "twice": 2 * wait}


def day(rng, p):
    return {name: np.ravel(values)[0] for name, values in days(rng, p, 1).items()}
