"""One point's descent: Adam in the unit cube, with a step size that the slopes choose.

The step size grows after a step that ends downhill, and shrinks after one that overshot.
"""

import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxquant._pytree import PyTree, select
from jaxquant.task.task import Task

# A racer must reach the bottom of its basin in a few steps, so it forgets fast. The winner starts
# as nimble, and settles over its first steps into a long memory, which averages the noise out.
_RACING_MOMENTUM, _RACING_MEMORY, _RACING_CAUTION = 0.3, 0.8, 3.0
_MOMENTUM, _MEMORY, _CAUTION, _EARLY_CAUTION = 0.9, 0.95, 0.87, 0.8
_MOMENTUM_WITH_LIMITS = 0.5  # with more, the point and its multipliers swing about each other
_FIRST_GAIN, _LAST_GAIN = 0.25, 0.1  # in the logarithm of the step size
_SETTLING, _MOMENTUM_SETTLING = 12.0, 6.0  # steps
_LONGEST, _SHORTEST = 0.25, 1e-6
_BLOCKED = 8.0  # how much longer a step may be where constraints take most of it away
_STEEPEST = 1e12  # in first gradients; its square must not overflow


class Descent(PyTree):
    """At `place`, about to move by `-rate * direction`."""

    place: Float[Array, "*racers d"]
    direction: Float[Array, "*racers d"]
    rate: Float[Array, "*racers"]
    unit: Float[Array, "*racers"]  # of the gradient
    adam: optax.ScaleByAdamState

    @staticmethod
    def at(place: Float[Array, " d"], rate: ArrayLike) -> "Descent":
        rate, adam = jnp.asarray(rate, place.dtype), optax.scale_by_adam().init(place)
        return Descent(place, jnp.zeros_like(place), rate, jnp.ones_like(rate), adam)

    @property
    def age(self) -> Int[Array, "*racers"]:
        """The gradients that it has seen."""
        return self.adam.count

    def target(self, cooling: Array) -> Float[Array, "*racers d"]:
        return self.place - cooling * self.rate[..., None] * self.direction

    def step(
        self, place: Array, gradient: Array, racing: Array, renew: Array, task: Task
    ) -> tuple["Descent", Bool[Array, ""]]:
        """Arrive at `place`, and say whether that overshot. Without a gradient, try half as far."""
        adam = select(renew, optax.scale_by_adam().init(place), self.adam)
        age = adam.count.astype(place.dtype)
        overshot = ~(jnp.sum(gradient / self.unit * (place - self.place)) < 0)
        rate = self.rate * jnp.exp(_change(overshot, age, racing))
        longest = (
            _LONGEST
            * jnp.maximum(abs(place).max(), 1)
            * (_BLOCKED if task.space.constrained else 1)
        )

        # In the race only directions count, since slopes change by orders of magnitude on the way.
        size = abs(gradient).max()
        unit = jnp.where((racing | (age == 0)) & (size > 0), size, self.unit)
        momentum = (age + 1) / (age + 1 + _MOMENTUM_SETTLING)
        most = _MOMENTUM_WITH_LIMITS if task.limits else _MOMENTUM
        momentum = jnp.minimum(momentum, jnp.where(racing, _RACING_MOMENTUM, most))
        memory = jnp.where(racing, _RACING_MEMORY, _MEMORY).astype(place.dtype)
        optimizer = optax.scale_by_adam(momentum, memory, eps=1 / _STEEPEST)
        direction, adam = optimizer.update(jnp.clip(gradient / unit, -_STEEPEST, _STEEPEST), adam)
        if (
            task.space.constrained
        ):  # projected steps stop at the optimum only if all coordinates scale alike
            direction *= jnp.sqrt(adam.nu / (adam.nu.mean() + _STEEPEST**-2))

        arrived = Descent(place, direction, jnp.clip(rate, _SHORTEST, longest), unit, adam)
        stayed = self.replace(rate=self.rate / 2)
        return select(jnp.isfinite(gradient).all(), arrived, stayed), overshot


def _change(overshot: Array, age: Array, racing: Array) -> Array:
    """Of the logarithm of the step size. Caution is how much more it shrinks than it grows."""
    youth = jnp.where(racing, 1, 1 / (1 + age / _SETTLING))
    gain = jnp.maximum(_FIRST_GAIN * youth, _LAST_GAIN)
    caution = jnp.where(racing, _RACING_CAUTION, _CAUTION + _EARLY_CAUTION * youth**2)
    return jnp.where(overshot, -caution * gain, gain) * (age > 0)
