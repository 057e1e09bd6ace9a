"""Differentiate log EI through samples, quantiles and co-kriging; check by finite differences."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxquant as jq

jax.config.update("jax_enable_x64", True)  # finite differences need the digits

LEVELS = np.array([0.6, 0.95])
design = jnp.linspace(0, 1, 8)[:, None]
normals = jax.random.normal(jax.random.key(0), (len(design), 200))


def estimates(centre: jax.Array, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The quantiles of a simulator with two parameters, and their covariance."""
    samples = 8 * (design - centre) ** 2 + spread * (1.2 - design) * normals
    return jq.estimators.sectioning(samples, LEVELS)


# Fit once. The hyperparameters are then held fixed, on both sides of the comparison.
fitted = jq.kriging.fit_cokriging(design, *estimates(0.3, 1.0)).hyperparameters


@jax.jit
def log_improvement(inputs: jax.Array) -> jax.Array:
    """Log EI of the 0.95 quantile at x."""
    centre, spread, x = inputs
    model = jq.kriging.cokriging(design, *estimates(centre, spread), fitted)
    mean, variance = model.predict(x.reshape(1, 1), output=1)
    best = model.predict_mean(design, output=1).min()
    return jq.search.log_expected_improvement(mean[0], jnp.sqrt(variance[0]), best)


inputs, step = np.array([0.3, 1.0, 0.5]), 1e-6
gradient = jax.jit(jax.grad(log_improvement))(inputs)
differences = [
    (log_improvement(inputs + shift) - log_improvement(inputs - shift)) / (2 * step)
    for shift in step * np.eye(3)
]
for name, exact, difference in zip(["centre", "spread", "x"], gradient, differences, strict=True):
    print(f"d log EI / d {name:6} = {exact:11.6f}, by finite differences {difference:11.6f}")
np.testing.assert_allclose(gradient, differences, rtol=1e-5)
