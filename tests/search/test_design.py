import jax
import numpy as np
import pytest
from scipy import stats

from jaxquant.search import latin_hypercube, passes_cross_validation


def test_latin_hypercubes_are_stratified_and_uniform(precision):
    keys = jax.random.split(jax.random.key(0), 300)
    designs = np.asarray(jax.jit(jax.vmap(lambda key: latin_hypercube(key, 7, 3)))(keys))
    assert designs.dtype == precision
    assert (np.sort(np.floor(7 * designs), axis=1) == np.arange(7)[:, None]).all()
    assert stats.kstest(designs[:, 0, 0], "uniform").pvalue > 0.001
    assert abs(np.corrcoef(designs[..., 0].ravel(), designs[..., 1].ravel())[0, 1]) < 0.1


def test_an_empty_design_is_refused():
    with pytest.raises(ValueError, match="points must be an integer of at least 1, got 0"):
        latin_hypercube(jax.random.key(0), 0, 2)


def test_cross_validation_allows_three_standard_deviations():
    passes, where = jax.jit(passes_cross_validation), np.array([True, True, False])
    assert passes(np.array([5.9, 0, np.nan]), 0.0, np.array([4.0, 0, 1]), where)
    assert not passes(np.array([-6.1, 0, 0]), 0.0, np.array([4.0, 0, 1]), where)
