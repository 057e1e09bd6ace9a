"""What a run returns."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxquant._pytree import PyTree, static


class Status(enum.IntEnum):
    """The values of `Result.status`."""

    FINISHED = 0
    RUNNING = 1
    NAN_OUTPUT = 2
    NOT_FINITE = 3
    NO_ROOM = 4
    INFEASIBLE = 5
    STOPPED = 6


MESSAGES = {
    Status.FINISHED: "The budget is spent.",
    Status.RUNNING: "The run is not finished: this is the best point so far.",
    Status.NAN_OUTPUT: "The simulator failed or returned NaN. Mend it, or pass on_failure='worst' "
    "to count such runs as the worst loss.",
    Status.NOT_FINITE: "The estimate at the best point is infinite. Try other bounds, or a level "
    "further from the runs that are infinite.",
    Status.NO_ROOM: "tell got more runs than the budget or its outputs hold, or more points than "
    "the capacity, and took none of them. Raise budget or capacity.",
    Status.INFEASIBLE: "No point that satisfies the constraint was found. Pass one as x0, or "
    "tighten the bounds around the feasible region.",
    Status.STOPPED: "The callback stopped the run: this is the best point so far.",
}


class History(PyTree):
    """The best point `x`, its estimate `fun`, the runs used `nfev` and the guiding `level`.

    `step` returns one such record. In a `Result` there is a row for the design and one for each
    iteration, and the rows after row `nit` repeat it.
    """

    x: Any
    fun: Any
    nfev: Any
    level: Any


class Surface(PyTree):
    """The run's last model of the quantiles at `levels`, in the user's units.

    `model` predicts losses, which are `sign * (output - offset) / scale`. Where outputs needed an
    offset or a scale to fit into JAX's precision, predictions are NumPy arrays in float64.
    """

    model: Any
    levels: Any
    bounds: Any
    offset: Any
    sign: int = static()
    scale: Any = 1.0

    def predict(self, x: Any) -> tuple[Any, Any]:
        """The posterior mean and variance at `x[q, d]`, each of shape `[q, levels]`."""
        mean, variance = self.model.predict(x)
        if isinstance(self.offset, np.float64) and not isinstance(mean, jax.core.Tracer):
            mean, variance = np.asarray(mean, float), np.asarray(variance, float)
        return self.sign * self.scale * mean + self.offset, self.scale * variance * self.scale

    def predict_quantiles(self, x: Any) -> Any:
        """The posterior means, rearranged so that a higher level never lies below a lower one."""
        mean, ranks = self.predict(x)[0], jnp.argsort(jnp.argsort(self.levels))
        return (np if isinstance(mean, np.ndarray) else jnp).sort(mean, axis=-1)[:, ranks]


class Result(PyTree):
    """The outcome of a run, in the user's units. From `replicate`, with a leading axis of runs.

    Attributes:
        x: The best decision found.
        fun: The estimate of its quantile (or CVaR).
        interval: Lower and upper end of a 95% confidence interval for that quantile.
        validated: Whether `fun` and `interval` come from fresh runs. If not, the interval is
            nominal: it ignores that `x` was chosen for looking best.
        nfev: Simulator runs used.
        nit: Iterations after the initial design.
        status: A `Status` code; see also `success` and `message`.
        design: The points simulated.
        replications: The runs at each of them; 0 marks a padded row.
        history: The best point after each iteration.
        surface: The last model, with `predict`.
    """

    x: Any
    fun: Any
    interval: Any
    validated: Any
    nfev: Any
    nit: Any
    status: Any
    design: Any
    replications: Any
    history: History
    surface: Surface
    risk: str = static(default="var")

    @property
    def success(self) -> Any:
        return self.status == Status.FINISHED.value

    @property
    def message(self) -> Any:
        """What the status means and what to try; an array of strings for a batch of runs."""
        messages = np.vectorize(self._explain, otypes=[object])
        return messages(np.asarray(self.status), np.isfinite(self.interval).all(axis=-1))[()]

    @staticmethod
    def _explain(status: Any, bounded: Any) -> str:
        if status == Status.FINISHED and not bounded:
            return (
                f"{MESSAGES[Status.FINISHED]} The runs at x are too few to bound its quantile on "
                "both sides: raise budget or validation_runs."
            )
        return MESSAGES[Status(status)]

    def __repr__(self) -> str:
        try:
            lines = self._describe_run() if np.ndim(self.fun) == 0 else self._describe_batch()
        except (TypeError, ValueError, KeyError):  # leaves that are tracers, shapes or axes
            return f"Result(x={self.x!r}, fun={self.fun!r}, ...)"
        return "\n".join(f"{name:>8}: {text}" for name, text in lines.items())

    def _describe_run(self) -> dict[str, str]:
        lower, upper = np.asarray(self.interval, dtype=float)
        digits = _digits(float(self.fun), float(upper) - float(lower))
        exact = "exact" if self.risk == "var" else "asymptotic"
        kind = f"{exact}, from fresh runs" if self.validated else "nominal"
        return {
            "x": np.array2string(np.asarray(self.x), precision=4, prefix=" " * 10),
            "fun": f"{float(self.fun):.{digits}g}",
            "interval": f"[{lower:.{digits}g}, {upper:.{digits}g}] (95%, {kind})",
            "nfev": f"{int(self.nfev):,} runs at {np.count_nonzero(self.replications):,} points",
            "nit": str(int(self.nit)),
            "message": self.message,
        }

    def _describe_batch(self) -> dict[str, str]:
        x = np.asarray(self.x).reshape(-1, np.shape(self.x)[-1])
        low, median, high = np.quantile(self.fun, [0.25, 0.5, 0.75], method="inverted_cdf")
        return {
            "runs": f"{len(x):,}, of which {np.count_nonzero(self.success):,} succeeded",
            "x": f"median {np.array2string(np.median(x, axis=0), precision=4)}",
            "fun": f"median {median:.5g}, quartiles {low:.5g} and {high:.5g}",
            "nfev": f"at most {int(np.max(self.nfev)):,}",
        }


def _digits(value: float, width: float) -> int:
    """Enough significant digits to tell the ends of an interval apart."""
    ratio = abs(value) / width if 0 < width < np.inf else 0.0
    return min(3 + int(np.log10(ratio)), 15) if 100 < ratio < np.inf else 5
