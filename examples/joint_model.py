"""Model a noisy tail quantile together with the mean of the same runs."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxquant as jq


def law(x: np.ndarray) -> stats.rv_continuous:
    """The test function of Wang and Ng (2017)."""
    mean = (1 + x**2) * np.sin(2 * x * (5 * x + 5)) - x
    return stats.norm(mean, 6 - 5 * (x - 0.75) ** 2)


design, level = np.linspace(0, 1, 15)[:, None], 0.95
samples = law(design).rvs((15, 500), random_state=0)
y, noise = jq.estimators.sectioning(samples, level)
models = {
    "The quantile alone": jq.kriging.fit_cokriging(design, y, noise, kernel="gaussian"),
    "With the mean": jq.kriging.fit_joint(design, samples, level),
}

x = np.linspace(0, 1, 200)[:, None]
truth = law(x).ppf(level)[:, 0]
figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for panel, (name, model) in zip(panels, models.items(), strict=True):
    mean, variance = model.predict(x, output=0)
    title = f"{name}: error {np.sqrt(np.mean((mean - truth) ** 2)):.2f}"
    print(title)
    panel.plot(x, mean, label="predicted, ± 2 standard errors")
    panel.fill_between(x[:, 0], mean - 2 * variance**0.5, mean + 2 * variance**0.5, alpha=0.2)
    panel.plot(x, truth, "k--", lw=0.8, label="true")
    panel.plot(design, y, "k.", label="sample quantiles")
    panel.set(xlabel="x", title=title)
panels[0].set(ylabel="0.95 quantile")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig("joint_model.png", dpi=110)
