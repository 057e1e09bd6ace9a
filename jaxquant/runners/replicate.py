"""Many independent runs in one call."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxquant.algorithms.arguments import as_count, as_key
from jaxquant.algorithms.base import Algorithm
from jaxquant.algorithms.result import Result
from jaxquant.runners.compiled import run
from jaxquant.runners.traced import as_pytree


def replicate(algorithm: Algorithm, simulator: Any, key: Any, runs: Any) -> Result:
    """Macro-replications: a `Result` with a leading axis, whose run i has key `fold_in(key, i)`."""
    numbers = jnp.arange(as_count("runs", runs))
    return _replicate(algorithm, as_pytree(simulator), as_key(key), numbers)


@jax.jit
def _replicate(algorithm: Algorithm, simulator: Any, key: Any, numbers: Any) -> Result:
    return lax.map(lambda i: run(algorithm, simulator, jax.random.fold_in(key, i)), numbers)
