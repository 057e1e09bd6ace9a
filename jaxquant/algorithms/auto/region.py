"""Trust regions of the unit cube: the candidates in one, and the points that inform its model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import Leaf, PyTree, select
from jaxquant.search.acquisition import climb
from jaxquant.task.space import Space

_FIRST_STEP = 0.1  # of a climb, in widths of its region


class Region(PyTree):
    centre: Float[Array, " d"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]

    @staticmethod
    def around(centre: Float[Array, " d"], radius: Float[Array, " d"]) -> "Region":
        return Region(centre, jnp.maximum(centre - radius, 0), jnp.minimum(centre + radius, 1))

    def local(self, unit: Float[Array, "q d"]) -> Float[Array, "q d"]:
        """Places in the coordinates that run from -1 to 1 across the region."""
        span = (self.upper - self.lower)[None]
        return (2 * unit - (self.lower + self.upper)[None]) / jnp.where(span > 0, span, jnp.inf)

    def place(self, local: Float[Array, "q #d"]) -> Float[Array, "q d"]:
        return self.lower[None] + (local + 1) / 2 * (self.upper - self.lower)[None]

    def holding(self, held: Bool[Array, " d"], at: Float[Array, " d"]) -> "Region":
        """The slice in which the coordinates `held` are as they are `at` a point."""
        return jax.tree.map(lambda side: jnp.where(held, at, side), self)

    def scatter(
        self, key: Key[Array, ""], count: int, unordered: Bool[Leaf, " d"] | None = None
    ) -> Float[Array, "count d"]:
        """In turn: anywhere; nearer to the centre; off the centre in only a few coordinates.

        An `unordered` coordinate has no nearer values: it moves anywhere, or not at all.
        """
        dimension = len(self.centre)
        draws = jax.random.uniform(key, (count, 2 * dimension + 1), self.centre.dtype)
        place, lot, strength = jnp.split(draws, [dimension, 2 * dimension], axis=1)
        kind = jnp.arange(count)[:, None] % 3
        length = jnp.where(kind == 1, 16.0**-strength, 1)
        if unordered is not None:
            length = jnp.where(jnp.asarray(unordered)[None], lot < length, length)
        chance = jnp.where(kind == 2, dimension**-strength / 2, 1)
        moves = lot <= jnp.maximum(chance, lot.min(axis=1, keepdims=True))
        step = (self.lower - self.centre)[None] + place * (self.upper - self.lower)[None]
        return self.centre[None] + jnp.where(moves, length * step, 0)

    def climb(
        self, objective: Callable[[Array], Array], start: Float[Array, " d"], steps: int
    ) -> Float[Array, " d"]:
        """Ascend `objective` from `start` without leaving the region."""
        span = self.upper - self.lower
        inner = (start - self.lower) / jnp.where(span > 0, span, 1)
        unknown = jnp.full((), -jnp.inf, start.dtype)
        best, _ = climb(lambda place: objective(self.lower + place * span), inner, unknown, steps)
        return self.lower + best * span

    def climb_within(
        self, space: Space, objective: Callable[[Array], Array], start: Array, steps: int
    ) -> Float[Array, " d"]:
        """`climb` along linear constraints, with the step lengths of Barzilai and Borwein."""
        span = self.upper - self.lower

        def step(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, value, slope, rate = carry
            trial = space.project_between(x + rate * slope, self.lower, self.upper)
            trial_value, trial_slope = jax.value_and_grad(objective)(trial)
            trial_slope = jnp.where(jnp.isfinite(trial_slope) & (span > 0), trial_slope, 0)
            move, better = trial - x, (trial_value > value) | (index == 0)
            secant = jnp.sum(move**2) / jnp.sum((slope - trial_slope) * move)
            secant = jnp.where(secant > 0, secant, jnp.inf)
            rate = jnp.minimum(secant, jnp.where(better, 4 * rate, rate / 2))
            first = _FIRST_STEP * span.max() / jnp.maximum(jnp.linalg.norm(trial_slope), 1e-6)
            kept = select(better, (trial, trial_value, trial_slope), (x, value, slope))
            return *kept, jnp.where(index == 0, first, rate)

        # Step 0 stays in place and takes the first gradient, so that the gradient is traced once.
        zero = jnp.zeros((), start.dtype)
        return lax.fori_loop(0, steps + 1, step, (start, zero, jnp.zeros_like(start), zero))[0]


def remoteness(
    offsets: Float[Array, "n d"], width: Float[Array, " d"], growth: Float[Array, ""]
) -> Float[Array, " n"]:
    """How ill points at `offsets` from the best one suit a window that is to change its size.

    Distance is 1 for a typical point of the present window, and `growth` suits best. A point
    further in counts as one further out, since it says little about slopes.
    """
    distance = jnp.sqrt(12 * jnp.mean((offsets / width[None]) ** 2, axis=1))
    return growth + abs(distance - growth)


def lowest(values: Float[Array, "*batch n"], count: int) -> Int[Array, "*batch count"]:
    """The indices of the lowest values, the lowest first; NaN counts as the highest."""
    # Measured from the least, float32 tells them apart, and only in it is top_k fast on a CPU.
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    least = values.min(axis=-1, keepdims=True)
    below = jnp.where(jnp.isfinite(least), least, 0) - values
    # Without the barrier XLA merges the slices that follow into it, and then sorts everything.
    return lax.optimization_barrier(lax.top_k(below.astype(jnp.float32), count))[1]
