"""A thousand optimizations by eTSSO-QML on its paper's Experiment 2, with one compiled program."""

import numpy as np

import jaxquant as jq

problem = jq.problems.experiment2()
algorithm = jq.etsso_qml(
    problem.bounds,
    level=problem.level,
    budget=1_000,
    lower_levels=(0.6,),
    design=np.linspace(0, 1, 6),
    reps=20,
)
results = jq.replicate(algorithm, problem.simulator, key=0, runs=1_000)
print(results)

# Every field has a leading axis of optimizations, and the problem knows the true quantiles.
selected = np.abs(results.x[:, 0] - 0.765) < 0.035
print(f"\nanswers within 0.035 of the optimum: {selected.mean():.1%}")

history = results.history
regret = problem.regret(history.x)
print("\niteration  runs used  guided by 0.95  mean regret")
for k in range(int(results.nit.max()) + 1):
    runs, guided = history.nfev[:, k].mean(), (history.level[:, k] > 0.9).mean()
    print(f"{k:9}  {runs:9.0f}  {guided:14.0%}  {regret[:, k].mean():11.3f}")
