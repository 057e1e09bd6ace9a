import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, Matern

from jaxquant.kriging.kernels import correlation

SCALES = np.array([0.5, 2.0])
# Each kernel in scikit-learn, and minus its second derivative in r at zero.
ORACLES = {
    "gaussian": (RBF(SCALES), 1),
    "matern32": (Matern(SCALES, nu=1.5), 3),
    "matern52": (Matern(SCALES, nu=2.5), 5 / 3),
}


@pytest.mark.parametrize("kernel", ORACLES)
def test_values_and_derivatives_down_to_zero_distance(kernel, float64):
    oracle, curvature = ORACLES[kernel]
    origin, point, steps = np.zeros((1, 2)), np.array([0.3, -1.0]), 1e-6 * np.eye(2)

    def k(a):
        return correlation(kernel, a[None], jnp.asarray(origin), jnp.asarray(SCALES))[0, 0]

    derivatives = jax.jit(lambda a: (k(a), jax.grad(k)(a), jax.hessian(k)(a)))
    value, slope, _ = derivatives(point)
    differences = (oracle(point + steps, origin) - oracle(point - steps, origin))[:, 0] / 2e-6
    np.testing.assert_allclose(value, oracle(point[None], origin).item())
    np.testing.assert_allclose(slope, differences, rtol=1e-6)

    value, slope, hessian = derivatives(origin[0])
    assert value == 1 and not np.any(slope)
    np.testing.assert_allclose(hessian, -curvature * np.diag(SCALES**-2))
