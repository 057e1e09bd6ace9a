import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxquant.search import maximize_acquisition

CANDIDATES = np.random.default_rng(0).random((63, 3))


@jax.jit
def peak_of_bowl(centre, scale):
    def bowl(x):
        return -scale * jnp.sum(jnp.array([1, 3, 9]) * (x - centre) ** 2)

    return maximize_acquisition(bowl, CANDIDATES, steps=30)[0]


@pytest.mark.parametrize("centre", [[0.3, 0.6, 0.9], [0.3, 1.5, 0.2], [-1.0, 2.0, -3.0]])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_finds_peaks_inside_on_a_face_and_in_a_corner(precision, centre, scale):
    found = peak_of_bowl(np.array(centre), scale)
    np.testing.assert_allclose(found, np.clip(centre, 0, 1), atol=1e-3)


def test_finds_the_highest_of_many_peaks():
    def waves(x):
        return x[0] * jnp.sin(40 * x[0])

    grid = np.linspace(0, 1, 100_001)
    x, value = jax.jit(lambda c: maximize_acquisition(waves, c))(CANDIDATES[:, :1])
    assert abs(x[0] - grid[np.argmax(grid * np.sin(40 * grid))]) < 1e-3
    assert value == pytest.approx(waves(x))


def test_never_steps_into_nan():
    def cliff(x):
        return x[0] + 0.01 * jnp.sqrt(0.5 - x[0])

    x, value = jax.jit(lambda c: maximize_acquisition(cliff, c))(CANDIDATES[:, :1])
    assert 0.49 < x[0] <= 0.5 and np.isfinite(value)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="candidates must have shape"):
        maximize_acquisition(jnp.sum, np.ones(3))
    with pytest.raises(ValueError, match="starts must be"):
        maximize_acquisition(jnp.sum, CANDIDATES, starts=0)
