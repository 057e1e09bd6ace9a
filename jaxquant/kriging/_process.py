"""The prior of co-kriging and of the joint model: outputs that mix independent processes."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquant._pytree import PyTree, static
from jaxquant.kriging.kernels import correlation


class Mixture(PyTree):
    """Output l is Σ_c loadings[l, c] δ_c(x), for independent processes δ_c of unit variance."""

    loadings: Float[Array, "m c"]
    lengthscales: Float[Array, "c d"]
    kernel: str = static()

    def variances(self) -> Float[Array, "m"]:
        return jnp.sum(self.loadings**2, axis=1)

    def covariance(
        self, a: Float[Array, "q d"], b: Float[Array, "n d"], outputs: Array | slice = slice(None)
    ) -> Float[Array, "k q m n"]:
        """Between some `outputs` at the points `a` and all outputs at the points `b`."""
        products = self.loadings[outputs][:, None, :] * self.loadings[None, :, :]
        correlations = correlation(self.kernel, a, b, self.lengthscales)
        if len(correlations) <= 3:  # a short sum fuses with its neighbours, and a product does not
            pairs = zip(products.transpose(2, 0, 1), correlations, strict=True)
            return reduce(jnp.add, (p[:, None, :, None] * c[None, :, None] for p, c in pairs))
        return jnp.einsum("kmc,cqn->kqmn", products, correlations, precision="highest")

    def weighted_sum(
        self, a: Float[Array, "q d"], b: Float[Array, "n d"], weights: Float[Array, "m n"]
    ) -> Float[Array, "m q"]:
        """The covariance times the weights, without forming it."""
        shares = jnp.sum(self.loadings[:, :, None] * weights[:, None, :], axis=0)
        correlations = correlation(self.kernel, a, b, self.lengthscales)
        processes = jnp.sum(correlations * shares[:, None, :], axis=-1)
        return jnp.sum(self.loadings[:, :, None] * processes[None], axis=1)
