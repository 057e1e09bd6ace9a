"""Predict a simulator's whole output distribution at a point where it never ran."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxquant as jq


def law(x: np.ndarray) -> stats.rv_continuous:
    """A loss whose location, spread and skewness all change with x."""
    return stats.gamma(2 + 4 * x, loc=2 * np.sin(4 * x) - 4, scale=0.5 + x / 2)


design = np.linspace(0, 1, 15)[:, None]
emulator = jq.surfaces.fit_emulator(design, law(design).rvs((15, 4_000), random_state=0))

new = np.array([[0.45]])
truth = law(new[0, 0])
value, variance = emulator.predict(new, 0.95)
print(
    f"0.95 quantile {value[0, 0]:.2f} ± {2 * variance[0, 0] ** 0.5:.2f}, true {truth.ppf(0.95):.2f}"
)
print(f"mean {emulator.mean(new)[0]:.2f}, true {truth.mean():.2f}")
print(f"P(loss > 3) {emulator.exceedance(new, 3.0)[0]:.3f}, true {truth.sf(3):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
x, levels = np.linspace(0, 1, 200)[:, None], [0.95, 0.5, 0.05]
left.plot(x, emulator.predict_quantiles(x, levels), label=[f"level {level}" for level in levels])
left.plot(x, law(x).ppf(levels), "k--", lw=0.8)
left.set(xlabel="x", ylabel="loss", title="Emulated quantiles (dashed: true)")
left.legend()
losses = np.linspace(-3, 8, 200)
right.hist(
    np.asarray(emulator.sample(jax.random.key(0), new, 20_000))[0], losses[::4], density=True
)
right.plot(losses, truth.pdf(losses), "k--", lw=0.8)
right.set(xlabel="loss", ylabel="density", title="Draws from the emulator at x = 0.45")
figure.savefig("emulator.png", dpi=110)
