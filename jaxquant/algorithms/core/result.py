"""What an optimization returns."""

import operator
from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxquant._checks import ArrayLike, as_named, is_traced
from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.core import printing
from jaxquant.algorithms.core.candidates import Candidates, beside
from jaxquant.algorithms.core.messages import message_of
from jaxquant.algorithms.core.notes import notes_of
from jaxquant.algorithms.core.status import Status
from jaxquant.task.goal import Goal
from jaxquant.task.labels import Labels
from jaxquant.task.measures import Limit, measure_of
from jaxquant.task.task import element_name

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
        length: For a limit on an array, its number of elements. A prediction then has a column
            for each element, all at the limit's level.
    """

    model: Any
    levels: Values
    bounds: Values
    offset: Values
    sign: int = static()
    scale: Values | float = 1.0
    labels: Labels = Labels()
    length: int | None = static(default=None)

    def predict(self, x: ArrayLike | dict[str, Any]) -> tuple[Values, Values]:
        """The posterior mean and variance, each `[q, levels]`, at `x[q, d]` or named columns."""
        if self.model is None:
            raise TypeError("this method fits no model, so its result has no surface to predict")
        if not is_traced(x) and (self.labels.names or self.labels.origin or as_named(x)):
            x = self.labels.inward(self.labels.encode(x))
        elif any(self.labels.steps):
            x = self.labels.inward(x)
        mean, variance = self.model.predict(x)
        offset, scale = self.offset, self.scale
        is_exact = isinstance(offset, np.ndarray | np.generic) and offset.dtype == np.float64
        if is_exact and not isinstance(mean, jax.core.Tracer):
            mean, variance = np.asarray(mean, float), np.asarray(variance, float)
        if self.length is not None:
            mean, variance = per_element(mean, self.length), per_element(variance, self.length)
            offset, scale = np.reshape(offset, (1, -1)), np.reshape(scale, (1, -1))
        return self.sign * scale * mean + offset, scale * variance * scale

    def predict_quantiles(self, x: ArrayLike | dict[str, Any]) -> Values:
        """The posterior means, rearranged so that a higher level never lies below a lower one."""
        mean, ranks = self.predict(x)[0], jnp.argsort(jnp.argsort(self.levels))
        if self.length is not None:
            return mean
        return (np if isinstance(mean, np.ndarray) else jnp).sort(mean, axis=-1)[:, ranks]


def per_element(prediction: Values, length: int) -> Values:
    """A column for each element. Of a model with other columns, the last stands for them all."""
    if prediction.shape[1] == length:
        return prediction
    return prediction[:, -1:].repeat(length, axis=1)


class LimitResult(PyTree):
    """The evidence on one limit at the answer. Until that is validated, it is the model's guess.

    For a limit on an array, `value`, `interval` and `threshold` have a row for each element.

    Attributes:
        value: The estimate of the limit's measure.
        interval: A lower and an upper bound on it. Each holds with at least the `confidence`.
        met: Whether fresh runs put the whole interval within the limit, for every element.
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
    caveat: Values | int = 0  # a code for `Result.message` and `Result.notes`

    @property
    def limit(self) -> Limit:
        """The limit as it was written. Thresholds that are all equal become one."""
        level = float(str(np.asarray(self.surface.levels).flat[0]))
        numbers = [
            float(str(each)) for each in np.asarray(self.threshold).flat[: self.surface.length or 1]
        ]
        measure = measure_of(self.risk, self.output, level)
        threshold = numbers if len(set(numbers)) > 1 else numbers[0]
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
        timed_out: Whether `timeout` has cut the budget.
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
    timed_out: Values | bool = False
    _objective: Goal | None = None
    _tested: Candidates | None = None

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
        if not np.ndim(self.status):
            return message_of(self)
        batch, messages = jax.device_get(self), np.empty(np.shape(self.status), object)
        for index in np.ndindex(messages.shape):
            messages[index] = message_of(jax.tree.map(operator.itemgetter(index), batch))
        return messages

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what the answer rests on, or may lack. They are printed with the result."""
        self._require_one("notes")
        return notes_of(self)

    @property
    def candidates(self) -> dict[str, np.ndarray]:
        """A row for each decision that the fresh runs tested, in their order, as a dict of columns.

        After the parameters come `runs`, the estimate `fun` of the objective, and the `verdict`:
        "passed", "failed" if a limit was shown to be broken, or else "undecided".
        """
        self._require_one("candidates")
        return {} if self._tested is None else self._tested.table(self.surface.labels)

    def table(self) -> dict[str, np.ndarray]:
        """A row for each point simulated, as a dict of columns that pandas and polars accept.

        After the parameters come `runs`, the last model's `estimate` of the objective, and its
        estimate of each limit's measure. For an array those are `wait[0]`, `wait[1]` and so on, or
        `Mean('wait')[0]` if several measures take it. A column whose name a parameter has gets an
        underscore.
        """
        self._require_one("table")
        used = np.asarray(self.replications) > 0
        design = np.asarray(self.design, float)
        columns = self.surface.labels.columns(design[used])
        further = {"runs": np.asarray(self.replications)[used]}
        if self.surface.model is not None:
            further["estimate"] = np.asarray(self.surface.predict(design)[0], float)[used, -1]
        measures = {each.limit.measure: each.surface for each in self.limits}
        uses = Counter(measure.output for measure in measures)
        for measure, surface in measures.items():
            if surface.model is None:
                continue
            estimates = np.asarray(surface.predict(design)[0], float)[used].T
            if surface.length is None:
                further[str(measure)] = estimates[-1]
            else:
                name = measure.output if uses[measure.output] == 1 else str(measure)
                further |= {element_name(name, i): each for i, each in enumerate(estimates)}
        return beside(columns, further)

    def _require_one(self, what: str) -> None:
        if np.ndim(self.fun):
            raise ValueError(
                f"{what} takes one optimization: choose it with "
                "jax.tree.map(lambda a: a[i], results)"
            )

    def __repr__(self) -> str:
        return printing.result_text(self)
