"""What every algorithm is asked to do: the box, the level, the direction and the budget."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant._checks import as_bounds, as_choice, as_count, as_level
from jaxquant._pytree import PyTree, static


class SmallBudget(ValueError):
    """A budget below the `smallest` that works."""

    smallest: int


class Task(PyTree):
    """Algorithms minimize losses, which are `sign` times the simulator's outputs."""

    bounds: Float[Array, "d 2"]
    level: Float[Array, ""]
    budget: int = static()
    direction: str = static()
    validation_runs: int = static()
    on_failure: str = static()
    risk: str = static()

    @property
    def dimension(self) -> int:
        return self.bounds.shape[-2]

    @property
    def sign(self) -> int:
        return 1 if self.direction == "minimize" else -1

    @property
    def search_budget(self) -> int:
        return self.budget - self.validation_runs

    @property
    def free(self) -> Array:
        """Which coordinates can move."""
        return self.bounds[:, 1] > self.bounds[:, 0]

    def from_unit(self, unit: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        lower, upper = (jnp.broadcast_to(side, unit.shape) for side in self.bounds.T)
        return jnp.clip((1 - unit) * lower + unit * upper, lower, upper)

    def to_unit(self, x: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        """The place of `x` in the unit cube; 0 in a fixed coordinate."""
        lower, upper = (jnp.broadcast_to(side, x.shape) for side in self.bounds.T)
        return (x - lower) / jnp.where(upper > lower, upper - lower, 1)

    def require_budget(self, runs: int, purpose: str) -> None:
        """Refuse a budget that leaves the search fewer than `runs`."""
        if self.search_budget < runs:
            validation = f" and {self.validation_runs} validation runs" * (self.validation_runs > 0)
            error = SmallBudget(
                f"budget={self.budget} is too small for {purpose}{validation}: "
                f"the smallest budget that works is {runs + self.validation_runs}"
            )
            error.smallest = runs + self.validation_runs
            raise error


def make_task(
    bounds: Any,
    *,
    level: Any,
    budget: Any,
    direction: Any = "minimize",
    validation_runs: Any = 0,
    on_failure: Any = "raise",
    risk: Any = "var",
) -> Task:
    """Check the arguments that all algorithms share."""
    return Task(
        # Traced bounds have no values to check; they let a researcher map over boxes.
        bounds=bounds if isinstance(bounds, jax.core.Tracer) else _inside(as_bounds(bounds)),
        level=jnp.asarray(as_level("level", level), dtype=float),
        budget=as_count("budget", budget),
        direction=as_choice("direction", direction, ("minimize", "maximize")),
        validation_runs=as_count("validation_runs", validation_runs, least=0),
        on_failure=as_choice("on_failure", on_failure, ("raise", "worst")),
        risk=as_choice("risk", risk, ("var", "cvar")),
    )


def _inside(bounds: np.ndarray) -> Float[Array, "d 2"]:
    """The bounds in JAX's precision, rounded inwards so that no point leaves the user's box."""
    with np.errstate(over="ignore"):
        rounded = bounds.astype(jnp.result_type(float))
    lower, upper = rounded.T
    free = bounds[:, 0] < bounds[:, 1]
    inner_lower = np.where(free & (lower < bounds[:, 0]), np.nextafter(lower, upper), lower)
    inner_upper = np.where(free & (upper > bounds[:, 1]), np.nextafter(upper, lower), upper)
    lost = ~np.isfinite(rounded).all(axis=1) | (free & (inner_lower >= inner_upper))
    if lost.any():
        raise ValueError(
            f"bounds {bounds[lost][0].tolist()} cannot be resolved in {rounded.dtype}: "
            "shift or scale that coordinate, or switch on jax_enable_x64"
        )
    return jnp.asarray(np.stack([inner_lower, inner_upper], axis=1))
