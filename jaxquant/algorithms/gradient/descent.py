"""One point's descent: Adam in the unit cube, with a step size that the slopes choose."""

import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxquant._pytree import PyTree, select

_MOMENTUM, _MOMENTUM_AGE, _MEMORY = 0.85, 4.0, 0.95
_FIRST_GAIN, _GAIN_AGE, _LAST_GAIN = 0.25, 12.0, 0.1  # in the logarithm of the step size
_RACING_CAUTION, _CAUTION = 3.0, 1.15  # how much more a step size shrinks than it grows
_LONGEST, _SHORTEST = 0.25, 1e-6
_BLOCKED = 16  # constraints may take most of a step away


class Descent(PyTree):
    """At `place`, about to move by `-rate * direction`. `age` counts the steps that were taken."""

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
        return self.adam.count

    @property
    def target(self) -> Float[Array, "*racers d"]:
        return self.place - self.rate[..., None] * self.direction

    def overshot(self, place: Array, gradient: Array) -> Bool[Array, ""]:
        """Whether the step to `place` did not end downhill."""
        return ~(jnp.sum(gradient / self.unit * (place - self.place)) < 0)

    def step(self, place: Array, gradient: Array, racing: Array, constrained: bool) -> "Descent":
        """Arrive at `place`, or if its gradient is not finite, stay and try half as far."""
        age = self.age.astype(place.dtype)
        gain = jnp.maximum(_FIRST_GAIN / (1 + age / _GAIN_AGE * ~racing), _LAST_GAIN)
        caution = jnp.where(racing, _RACING_CAUTION, _CAUTION + _EARLY / (1 + age / _GAIN_AGE) ** 2)
        change = jnp.where(self.overshot(place, gradient), -caution * gain, gain) * (age > 0)
        longest = _LONGEST * jnp.maximum(abs(place).max(), 1) * (_BLOCKED if constrained else 1)
        rate = jnp.clip(self.rate * jnp.exp(change), _SHORTEST, longest)

        # In the race only directions count, since slopes change by orders of magnitude on the way.
        size = abs(gradient).max()
        unit = jnp.where((racing | (age == 0)) & (size > 0), size, self.unit)
        momentum = jnp.minimum(
            (age + 1) / (age + 1 + _MOMENTUM_AGE), jnp.where(racing, 0.3, _MOMENTUM)
        )
        optimizer = optax.scale_by_adam(momentum, jnp.where(racing, 0.8, _MEMORY), eps=1e-12)
        direction, adam = optimizer.update(jnp.clip(gradient / unit, -1e12, 1e12), self.adam)
        if constrained:  # projected steps stop at the optimum only if all coordinates scale alike
            direction *= jnp.sqrt(adam.nu / (adam.nu.mean() + 1e-30))
        arrived = Descent(place, direction, rate, unit, adam)
        return select(jnp.isfinite(gradient).all(), arrived, self.replace(rate=self.rate / 2))

    def renewed(self) -> "Descent":
        """Without a memory of earlier gradients."""
        return self.replace(adam=optax.scale_by_adam().init(self.place))


_EARLY = 0.7
