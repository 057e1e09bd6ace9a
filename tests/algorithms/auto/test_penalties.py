import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxquant.algorithms.auto.penalties import as_infinite
from jaxquant.algorithms.auto.smoother import Probes


@pytest.mark.parametrize(
    ("estimates", "infinite"),
    [
        ([*range(12), 1e6, 1e6, 2e6, np.inf], 4),
        (2.0 ** np.arange(16), 0),  # a wide range without a jump
        ([-100, -99.9, *range(14)], 0),  # two points in a deep well
        ([*np.linspace(0, 1e-6, 8), *np.geomspace(1e-3, 1, 8)], 0),  # a search that has closed in
        ([0] * 12 + [1] * 4, 0),
    ],
)
def test_only_points_beyond_a_wide_jump_count_as_infinite(estimates, infinite):
    values = jnp.broadcast_to(jnp.array(estimates, float)[:, None, None], (16, 2, 17))
    rough = jax.jit(as_infinite)(Probes(values, jnp.zeros((16, 2))), jnp.ones(16, bool)).rough
    np.testing.assert_array_equal(rough, [*values[: 16 - infinite, 0, 0], *[np.inf] * infinite])
