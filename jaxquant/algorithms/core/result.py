"""What an optimization returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxquant._checks import ArrayLike
from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.core import printing
from jaxquant.algorithms.core.status import CAVEATS, MESSAGES, Caveat, Status
from jaxquant.task.labels import Labels
from jaxquant.task.measures import Limit, measure_of

# The compiled runners return JAX arrays, and `minimize` and `Study` NumPy's, in float64.
Values = jax.Array | np.ndarray


class History(PyTree):
    """The course of an optimization. `step` returns one such record.

    In a `Result` there is a row for the design and one for each iteration, and the rows after row
    `nit` repeat it.

    Attributes:
        x: The best decision so far.
        fun: The estimate of its objective.
        nfev: The runs used.
        level: The level that guides the search; NaN for a mean.
    """

    x: Values
    fun: Values
    nfev: Values
    level: Values


class Surface(PyTree):
    """An optimization's last model of a measure, in the user's units.

    `model` predicts losses, which are `sign * (output - offset) / scale`. Where outputs needed an
    offset or a scale to fit into JAX's precision, predictions are NumPy arrays in float64.

    Attributes:
        levels: The level of each column of a prediction.
        bounds: The box that was searched.
    """

    model: Any
    levels: Values
    bounds: Values
    offset: Values
    sign: int = static()
    scale: Values | float = 1.0
    labels: Labels = Labels()

    def predict(self, x: ArrayLike | dict[str, Any]) -> tuple[Values, Values]:
        """The posterior mean and variance, each `[q, levels]`, at `x[q, d]` or named columns."""
        if self.model is None:
            raise TypeError("this method fits no model, so its result has no surface to predict")
        if not isinstance(x, jax.core.Tracer) and (self.labels.names or self.labels.origin):
            x = self.labels.encode(x) - np.array(self.labels.origin or 0)
        mean, variance = self.model.predict(x)
        if isinstance(self.offset, np.float64) and not isinstance(mean, jax.core.Tracer):
            mean, variance = np.asarray(mean, float), np.asarray(variance, float)
        return self.sign * self.scale * mean + self.offset, self.scale * variance * self.scale

    def predict_quantiles(self, x: ArrayLike | dict[str, Any]) -> Values:
        """The posterior means, rearranged so that a higher level never lies below a lower one."""
        mean, ranks = self.predict(x)[0], jnp.argsort(jnp.argsort(self.levels))
        return (np if isinstance(mean, np.ndarray) else jnp).sort(mean, axis=-1)[:, ranks]


class LimitResult(PyTree):
    """The evidence on one limit at the answer. Until that is validated, it is the model's guess.

    Attributes:
        value: The estimate of the limit's measure.
        interval: A lower and an upper bound on it. Each holds with at least the `confidence`.
        met: Whether fresh runs put the whole interval within the limit.
        threshold: The limit's number.
        surface: The last model of the measure, with `predict`.
        side: "<=" or ">=".
    """

    value: Values
    interval: Values
    met: Values
    threshold: Values
    surface: Surface
    side: str = static()
    risk: str = static()
    output: str | None = static()
    caveat: Values | int = 0  # a code for `Result.message`

    @property
    def limit(self) -> Limit:
        """The limit as it was written."""
        level, threshold = (
            float(str(np.asarray(each).flat[0])) for each in (self.surface.levels, self.threshold)
        )
        measure = measure_of(self.risk, self.output, level)
        return measure <= threshold if self.side == "<=" else measure >= threshold

    def __repr__(self) -> str:
        return printing.limit_text(self)


class Result(PyTree):
    """An optimization's outcome, in the user's units. From `replicate`, with a leading axis.

    Attributes:
        x: The best decision found, as a vector with a choice as its index.
        fun: The estimate of its objective.
        interval: Lower and upper end of a 95% confidence interval for that objective.
        validated: Whether `fun`, `interval` and `limits` come from fresh runs. If not, the
            intervals are nominal: they ignore that `x` was chosen for looking best.
        nfev: Simulator runs used.
        nit: Iterations after the initial design.
        status: A `Status` code; see also `success` and `message`.
        design: The points simulated.
        replications: The runs at each of them; 0 marks a padded row.
        history: The best point after each iteration.
        surface: The last model of the objective, with `predict`.
        risk: The objective's kind: "var" for a quantile, "cvar" or "mean".
        feasible: Whether fresh runs show that `x` meets every limit. True without limits.
        limits: The evidence on each limit, in the order of `subject_to`.
        njev: How many of the `nfev` runs were differentiated.
    """

    x: Values
    fun: Values
    interval: Values
    validated: Values
    nfev: Values
    nit: Values
    status: Values
    design: Values
    replications: Values
    history: History
    surface: Surface
    risk: str = static(default="var")
    feasible: Values | bool = True
    limits: tuple[LimitResult, ...] = ()
    njev: Values | int = 0

    @property
    def params(self) -> Any:
        """The best decision as the simulator takes it: a dict if the parameters have names."""
        return self.surface.labels.decode(self.x)

    @property
    def success(self) -> Any:
        """Whether the status is `FINISHED`."""
        return self.status == Status.FINISHED.value

    @property
    def message(self) -> Any:
        """What the status means and what to try; an array of strings for a batch."""
        status = np.asarray(self.status)
        messages = np.empty(status.shape, object)
        bounded = np.asarray(np.isfinite(self.interval).all(axis=-1))
        limits = [(each, np.asarray(each.met), printing.is_beyond(each)) for each in self.limits]
        for index in np.ndindex(status.shape):
            code = Status(int(status[index]))
            unmet = [
                str(each.limit)
                for each, met, beyond in limits
                if not met[index] and (code != Status.LIMIT_UNMET or beyond[index])
            ]
            messages[index] = MESSAGES[code].format(limits=" and ".join(unmet))
            if code == Status.FINISHED and not bounded[index]:
                messages[index] += (
                    " The runs at x are too few to bound its objective on both sides: raise budget "
                    "or validation_runs."
                )
            messages[index] = " ".join([messages[index], *self._caveats(index)])
        return messages[()]

    def _caveats(self, index: tuple[int, ...]) -> list[str]:
        """Why a limit is not met, or what its being met rests on."""
        # A loss of this chance shows in so many runs 19 times in 20.
        rarity = max(int(np.asarray(self.nfev)[index]) // 3, 1)
        sentences = []
        for each in self.limits:
            caveat = Caveat(int(np.asarray(each.caveat)[index]))
            if caveat and np.asarray(each.met)[index] == (caveat == Caveat.NEVER_VARIED):
                sentences.append(CAVEATS[caveat].format(limit=each.limit, rarity=rarity))
        return sentences

    def table(self) -> dict[str, np.ndarray]:
        """A row for each point simulated, as a dict of columns that pandas and polars accept.

        After the parameters come `runs`, the last model's `estimate` of the objective, and its
        estimate of each limit's measure. A column whose name a parameter has gets an underscore.
        """
        if np.ndim(self.fun):
            raise ValueError(
                "table takes one optimization: choose it with jax.tree.map(lambda a: a[i], results)"
            )
        used = np.asarray(self.replications) > 0
        design = np.asarray(self.design, float)
        columns = self.surface.labels.columns(design[used])
        further = {"runs": np.asarray(self.replications)[used]}
        surfaces = {str(each.limit.measure): each.surface for each in self.limits}
        for name, surface in ({"estimate": self.surface} | surfaces).items():
            if surface.model is not None:
                further[name] = np.asarray(surface.predict(design)[0], float)[used, -1]
        return columns | {name + "_" * (name in columns): each for name, each in further.items()}

    def __repr__(self) -> str:
        return printing.result_text(self)
