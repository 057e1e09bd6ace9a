import jax.numpy as jnp
import numpy as np

from jaxquant.algorithms.auto.batch import choose_batch


def choose(mean, covariance, size, noise=0.1, allowed=None):
    count = len(mean)
    allowed = jnp.ones(count, bool) if allowed is None else jnp.array(allowed)
    posterior = jnp.array(mean), jnp.array(covariance)[None], jnp.full((1, count), noise)
    chosen, real = choose_batch(
        *posterior, allowed, jnp.eye(count, dtype=bool), size, jnp.array(True)
    )
    return chosen[real].tolist()


def test_the_lead_is_followed_by_its_closest_rivals():
    assert choose([9.0, 0.5, 0.0, 2.0], np.eye(4), 3) == [2, 1, 3]


def test_an_uncertain_rival_comes_before_a_known_one():
    assert choose([0.0, 0.5, 1.0], np.diag([0.01, 0.01, 4]), 2) == [0, 2]


def test_an_unknown_slope_is_measured_far_away():
    x = np.array([0, 0.1, -0.1, 3])
    assert choose(x**2, np.outer(x, x) + 1e-6 * np.eye(4), 2, noise=1.0) == [0, 3]


def test_only_allowed_candidates_are_chosen_and_each_once():
    assert choose([0.0, 1.0, 2.0], np.eye(3), 3, allowed=[False, True, True]) == [1, 2]
