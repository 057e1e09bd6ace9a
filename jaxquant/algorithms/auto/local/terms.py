"""The terms of a quadratic in a trust region: one design matrix for all outputs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.region import Region
from jaxquant.task.space import Space

LINEAR, CHOICE, BOWL, SQUARE, PRODUCT = KINDS = range(5)
_MOST_PRODUCTS = 200  # more would take too long to fit
_FARTHEST = 8.0  # keeps the terms of points that do not count finite


class Terms(NamedTuple):
    """`values` has each coordinate's number of values if it is a choice, and otherwise 0."""

    values: tuple[int, ...]

    @staticmethod
    def of(space: Space) -> "Terms":
        choices = space.labels.choices or [None] * space.dimension
        return Terms(tuple(len(choice.values) if choice else 0 for choice in choices))

    @property
    def ordered(self) -> np.ndarray:
        return np.flatnonzero(np.equal(self.values, 0))

    @property
    def groups(self) -> np.ndarray:
        """Each term's kind. The bowl is the sum of the squares, which may show before any does."""
        counts = len(self.ordered), sum(self.values), 1, len(self.ordered), len(self._pairs[0])
        return np.repeat(KINDS, counts)

    @property
    def first_order(self) -> int:
        return len(self.ordered) + sum(self.values)

    def slopes(self, coefficients: Float[Array, "*fits terms"]) -> Float[Array, "*fits ordered"]:
        return coefficients[..., : len(self.ordered)]

    def squares(self, coefficients: Float[Array, "*fits terms"]) -> Float[Array, "*fits ordered"]:
        bowl = self.first_order
        return (
            coefficients[..., bowl + 1 : bowl + 1 + len(self.ordered)]
            + coefficients[..., bowl, None]
        )

    def at(self, region: Region, unit: Float[Array, "q d"]) -> Float[Array, "q terms"]:
        ordered = jnp.clip(region.local(unit)[:, self.ordered], -_FARTHEST, _FARTHEST)
        chosen = [
            jnp.floor(unit[:, index, None] * count) == np.arange(count)[None]
            for index, count in enumerate(self.values)
            if count
        ]
        first = jnp.concatenate([ordered, *chosen], axis=1, dtype=unit.dtype)
        left, right = self._pairs
        bowl = jnp.sum(ordered**2, axis=1, keepdims=True)
        return jnp.concatenate([first, bowl, ordered**2, first[:, left] * first[:, right]], axis=1)

    def nearness(self, region: Region, unit: Float[Array, "q d"]) -> Float[Array, " q"]:
        """How far a point counts: fully within the region, and less and less outside.

        The more coordinates, the likelier that a point lies outside in one, so the reach grows.
        """
        reach = tuning.REACH * max(len(self.ordered), 1) ** 0.25
        distances = jnp.minimum(abs(region.local(unit)[:, self.ordered]) / reach, 10)
        return 1 / (1 + jnp.sum(distances**8, axis=1))

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Products of an ordered coordinate with another or with a choice, if they are few."""
        left, right = np.triu_indices(self.first_order, 1)
        for kept in left < len(self.ordered), right < len(self.ordered):
            if kept.sum() <= _MOST_PRODUCTS:
                return left[kept], right[kept]
        return left[:0], right[:0]
