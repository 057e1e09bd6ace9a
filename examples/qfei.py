"""Choose a maintenance plan: maximize the 0.4 quantile of its net present value with QFEI."""

import matplotlib.pyplot as plt
import numpy as np

import jaxquant as jq

problem = jq.problems.maintenance()
algorithm = jq.qfei(
    problem.bounds,
    level=problem.level,
    budget=60_000,
    direction="maximize",
    candidates=problem.candidates(2_000, seed=0),
    design=30,
    reps=1_000,
    transform="principal",
)
result = jq.run(algorithm, problem.simulator, 0)
print(result)

# The run's last emulator knows the whole distribution, not only the level that it optimized.
emulator = result.surface.model.emulator
plans = np.stack([result.history.x[0], result.x])
print(f"P(NPV < 40), at the start and at the end: {1 - emulator.exceedance(plans, 40.0)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.step(result.history.nfev, result.history.fun, where="post")
left.set(xlabel="simulator runs", ylabel="0.4 quantile of the NPV", title="The best plan so far")
levels = np.linspace(0.02, 0.98, 97)
names = [f"{name}: {plan.astype(int)}" for name, plan in zip(("start", "end"), plans, strict=True)]
right.plot(levels, emulator.predict_quantiles(plans, levels).T, label=names)
right.set(xlabel="level", ylabel="NPV", title="Emulated quantile functions")
right.legend()
figure.savefig("qfei.png", dpi=110)
