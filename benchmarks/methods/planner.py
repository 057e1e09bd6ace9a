"""What a planner would do: start low, simulate, add one wherever a limit fails, and repeat."""

import numpy as np

from benchmarks.case import Case


def solve(case: Case, key: int, runs: int) -> tuple[np.ndarray, dict]:
    """Limited element i, a quantile, belongs to parameter i. It makes no claim of feasibility."""
    rng, (lower, upper) = np.random.default_rng(key), case.bounds.T
    x = lower if case.x0 is None else np.array([case.x0[name] for name in case.space], float)
    for _ in range(case.budget // runs):
        outputs = case.sample(rng.integers(2**32), x, runs)
        seen = [
            np.quantile(outputs[each.output], each.level, axis=0, method="inverted_cdf")
            for each in case.measures[1:]
        ]
        raised = np.minimum(x + (case.slacks(x, [None, *seen]) < 0), upper)
        if np.array_equal(raised, x):
            break
        x = raised
    return x, {}
