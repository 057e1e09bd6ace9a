"""Where a step may end, beside a bound and away from it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from jaxquant.algorithms.auto.local.trust import TrustRegion


@pytest.mark.parametrize(
    ("nears_bounds", "lower", "upper"),
    [
        (False, [0.03, 0.36, 0.745], [0.17, 0.64, 0.955]),
        (True, [0, 0.36, 0.745], [0.17, 0.64, 0.97]),
    ],
)
def test_a_step_keeps_clear_of_a_bound_or_may_near_it(nears_bounds, lower, upper):
    space, x = jq.auto([(0, 1)] * 3, level=0.9, budget=1_000).task.space, jnp.array([0, 0.5, 0.9])
    stride = TrustRegion(x, x, jnp.full(3, 0.2), 0 * x).stride(space, nears_bounds)
    np.testing.assert_allclose([stride.lower, stride.upper], [lower, upper], atol=1e-6)
