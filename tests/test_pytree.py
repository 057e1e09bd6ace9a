import jax
import jax.numpy as jnp
import pytest
from jaxtyping import Array, Float

from jaxquant._pytree import PyTree, static


class Scaled(PyTree):
    value: Float[Array, " d"]
    power: int = static(default=2)


def test_static_fields_are_structure_and_the_rest_are_leaves():
    batch = jax.vmap(lambda v: Scaled(v, 3))(jnp.ones((4, 2)))
    assert [leaf.shape for leaf in jax.tree.leaves(batch)] == [(4, 2)]
    assert batch.replace(value=2 * batch.value).power == 3


def test_trees_are_frozen_and_replace_names_an_unknown_field():
    tree = Scaled(jnp.ones(2))
    with pytest.raises(AttributeError):
        tree.power = 1
    with pytest.raises(TypeError, match="no field 'valeu'"):
        tree.replace(valeu=1)
