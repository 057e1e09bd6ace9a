"""Ask and tell, for simulators that run outside Python."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxquant._checks import ArrayLike, Count, KeyLike, Scalar, as_count, as_flag, needs_key
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.methods import DEFAULT_METHOD
from jaxquant.runners.failures import failure
from jaxquant.runners.host.checkpoint import saving
from jaxquant.runners.host.checkpoint.format import read
from jaxquant.runners.host.engine.experiment import Experiment
from jaxquant.runners.host.gradients import needs_jax
from jaxquant.runners.host.record.entries import Entry
from jaxquant.runners.host.record.settings import FUNCTION, Settings, as_plain_bounds
from jaxquant.runners.host.record.table import runs_at, runs_in, table_of
from jaxquant.runners.outputs import as_outputs, failed_runs
from jaxquant.task.choice import Described
from jaxquant.task.constraints import ConstraintLike
from jaxquant.task.labels import PointsLike
from jaxquant.task.measures import Limit, Measure
from jaxquant.task.parameters import SpaceLike

# Numbers, None for a failed run, a dict of such columns, or a data frame.
OutputsLike = ArrayLike | Sequence[object] | Mapping[str, object] | None


@dataclasses.dataclass(frozen=True)
class Request:
    """Run the simulator `n` times at `x`, with random numbers that depend only on `seed`.

    Attributes:
        x: The decision as a float64 vector, with a choice as its index.
        n: The number of runs.
        seed: An int below 2**31.
        start: The number of the first run in its stream of random numbers. Usually that is the
            number of runs that `x` has before these.
        params: The decision as a dict if the parameters have names, and otherwise `x`.
    """

    x: np.ndarray = dataclasses.field(compare=False)
    n: int
    seed: int
    start: int
    _point: bytes = dataclasses.field(repr=False)  # x as it was: a simulator may write to x
    params: Any = dataclasses.field(default=None, compare=False, repr=False)

    def __repr__(self) -> str:
        point = f"params={self.params}" if isinstance(self.params, dict) else f"x={self.x!r}"
        return f"Request({point}, n={self.n}, seed={self.seed}, start={self.start})"


class Study:
    """An optimization that hands out requests, and takes their outputs whenever they are ready.

    The arguments are those of `minimize`. Pass `direction="maximize"` to maximize.

    Examples:
        >>> study = Study([(0, 1)], level=0.9, budget=2_000, key=0)
        >>> while not study.done:
        ...     for request in study.ask():
        ...         noise = np.random.default_rng(request.seed).normal(size=request.n)
        ...         study.tell(request, (request.x[0] - 0.3) ** 2 + noise / 1_000)
        >>> print(study.result().success, len(study.table()["output"]))
        True 2000
    """

    _asynchronous: bool | None = None  # how new requests were asked for, once some have been

    @needs_key
    def __init__(
        self,
        bounds: SpaceLike,
        *,
        level: Scalar | None = None,
        budget: Count,
        key: KeyLike,
        objective: Measure | None = None,
        subject_to: Sequence[Limit] | Limit | None = (),
        confidence: Scalar = 0.95,
        constraint: ConstraintLike | None = None,
        x0: PointsLike | None = None,
        crn: bool = False,
        validation_runs: Count | None = None,
        on_failure: Literal["raise", "worst"] = "raise",
        method: str = DEFAULT_METHOD,
        direction: Literal["minimize", "maximize"] = "minimize",
        **options: object,
    ) -> None:
        options |= {"level": level, "budget": budget, "objective": objective, "x0": x0, "crn": crn}
        options |= {"subject_to": subject_to, "confidence": confidence, "constraint": constraint}
        options |= {"validation_runs": validation_runs, "on_failure": on_failure}
        settings = Settings.of(method, bounds, key, options | {"direction": direction})
        _require_open(settings)
        self._experiment = Experiment.new(settings)

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask, and nothing is out."""
        return self._current().done()

    def ask(self, *, more: bool = False) -> list[Request]:
        """The requests that wait for outputs. New ones come when these have all been told.

        Args:
            more: return new requests only, chosen in view of those that are out. There are none
                when the budget is all handed out, or validation has to wait for those.
        """
        _require_open(self._experiment.settings)
        experiment = self._current()
        if as_flag("more", more):
            experiment.require_asynchronous("more=True")
        new = experiment.ask(more)
        if new:
            self._asynchronous = more
            self._prepare()
        return [self._request(entry) for entry in (new if more else experiment.out())]

    def tell(self, request: Request, outputs: OutputsLike) -> None:
        """Take the `request.n` outputs of a request, or a dict with so many for each name.

        An array comes as `[request.n, length]`. After an error the study is unchanged.
        """
        entry, task = self._entry(request), self._experiment.task
        self._check_unchanged(request, entry)
        given = as_outputs(outputs, entry.n, task.outputs, task.on_failure == "worst")
        if task.on_failure == "raise" and failed_runs(given.columns, entry.n, task.outputs).any():
            error = failure("returned NaN or None", task.space.labels, entry.x, entry.seed)
            error.study, error.result = self, self.result()
            raise error
        self._experiment.tell(entry, given)
        self._prepare()

    def abandon(self, request: Request) -> None:
        """Give up a request that was lost. Its runs return to the budget, and none is a failure.

        Do not abandon requests for being slow if slow runs are bad ones: that hides the tail.
        """
        self._experiment.abandon([self._entry(request)])

    def add(self, x: PointsLike, outputs: OutputsLike = None) -> None:
        """Bring in runs that you already have, at any time. They cost no budget.

        Give `x[runs, d]` with `outputs[runs]`, or `x[points, d]` with `outputs[points, runs]`, or
        one point with its outputs. Named parameters and outputs come in dicts. Or give only a
        table such as `table` returns, whose rows outside the bounds or the constraint are left
        out with a warning. Equal points are pooled. An array has its elements on a further, last
        axis.
        """
        _require_open(self._experiment.settings)
        experiment, task = self._current(), self._experiment.task
        if experiment.replayer.algorithm.shares_randomness:
            raise ValueError("add cannot be used with crn: your runs lack its random numbers")
        bounds, catalog = experiment.points.bounds, experiment.record.catalog
        if outputs is None:
            points, (columns, bools) = runs_in(x, task, bounds)
        else:
            points, (columns, bools) = runs_at(x, outputs, task, bounds, catalog)
        failed = failed_runs(columns, len(points), task.outputs)
        if task.on_failure == "raise" and failed.any():
            where = task.space.labels.describe(points[failed][0])
            raise ValueError(
                f"outputs has a missing value at x={where}: "
                "pass on_failure='worst' to count such runs as the worst loss"
            )
        if len(points):
            experiment.add(points, columns, bools)

    def result(self) -> Result:
        """The outcome of all runs told so far, in float64."""
        self._current().done()  # the status must agree with it
        return self._experiment.result()

    def table(self) -> dict[str, np.ndarray]:
        """A row for each finished run, as a dict of columns that pandas and polars accept.

        The columns are the parameters (x0, x1 and so on in a plain box), the outputs (`output`, if
        there is one without a name), and `stage`: "search", "validation" or "added". An array has
        a column for each element: `wait[0]`, `wait[1]` and so on.
        """
        return table_of(self._experiment.record, self._experiment.task)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. The file at `path` is replaced in one step, or not at all.

        If another copy of this study has saved there meanwhile, both copies' runs are kept. Where
        they contradict each other, this raises `RuntimeError` and changes nothing.
        """
        if warning := saving.save(self._experiment, Path(path).resolve(), merge=True):
            warnings.warn(warning, RuntimeWarning, stacklevel=2)

    @staticmethod
    def load(
        path: str | os.PathLike[str],
        *,
        budget: Count | None = None,
        on_failure: Literal["raise", "worst"] | None = None,
        bounds: SpaceLike | None = None,
        **functions: object,
    ) -> "Study":
        """Go on from a checkpoint.

        Args:
            path: a file from `save`, or from `minimize`.
            budget: a larger budget than the file's, with which even a finished study goes on.
            on_failure: another policy than the file's.
            bounds: the same space again, if a `Choice` has objects that a file cannot hold.
            **functions: the options that are functions, such as `constraint`, passed again.
        """
        saved = read(path := Path(path).resolve())
        options = saved.settings.options
        for name in sorted(options):
            if options[name] is FUNCTION and functions.get(name) is None:
                raise TypeError(
                    f"checkpoint {path} was made with the function {name!r}, which a file "
                    f"cannot hold: call Study.load(path, {name}=...)"
                )
        for name in sorted(functions):
            if options.get(name) is not FUNCTION and not (
                name == "constraint" and options.get(name)
            ):
                raise TypeError(f"checkpoint {path} was made without a function {name!r}")
        changes = functions | ({} if on_failure is None else {"on_failure": on_failure})
        if budget is not None:
            changes["budget"] = as_count("budget", budget, least=saved.settings.budget)
        settings = _with_bounds(saved.settings, bounds, path).replace(options=options | changes)
        return study_of(Experiment.resume(path, saved, settings, after_timeout=budget is not None))

    def __repr__(self) -> str:
        settings, runs = self._experiment.settings, self._experiment.record.runs
        return f"<Study by {settings.method}: {runs:,} of {settings.budget:,} runs>"

    def _current(self) -> Experiment:
        """The experiment, with the user's functions as they are now."""
        self._experiment.replayer.refresh()
        return self._experiment

    def _prepare(self) -> None:
        """Compile in the background while the first requests are out."""
        if self._asynchronous is not None:
            self._experiment.prepare(self._asynchronous)

    def _request(self, entry: Entry) -> Request:
        params = self._experiment.task.space.labels.decode(x := entry.x.copy())
        return Request(x, entry.n, entry.seed, entry.start, x.tobytes(), params)

    def _entry(self, request: Any) -> Entry:
        """The entry of a request that is out."""
        if not isinstance(request, Request):
            raise TypeError(f"request must be one of those that ask returned, got {request!r:.200}")
        entries = reversed(self._experiment.record.entries)
        entry = next(
            (e for e in entries if e.seed == request.seed and self._request(e) == request), None
        )
        if entry is None:
            raise ValueError(f"{request} is unknown: this study has not asked for it")
        if entry.abandoned:
            raise ValueError(f"{request} was abandoned: if all its runs came after all, add them")
        if not entry.out:
            raise ValueError(f"{request} has already been told")
        return entry

    def _check_unchanged(self, request: Request, entry: Entry) -> None:
        """Refuse outputs that may belong to another point than the one that was asked for."""
        asked, x = self._request(entry), np.asarray(request.x, float)
        lower, upper = self._experiment.points.bounds.T
        # Far outside the box is no rounding: the simulator has used x as scratch space.
        scratch = x.shape == entry.x.shape and not (abs(x - entry.x) <= 1 + upper - lower).all()
        moved = not scratch and not np.array_equal(x, entry.x)
        if isinstance(request.params, dict) and isinstance(asked.params, dict):
            choices = self._experiment.task.space.labels.choices
            for (name, value), choice in zip(asked.params.items(), choices, strict=True):
                given: Any = request.params.get(name, value)
                opaque = choice is not None and choice.index(given) is None
                moved |= not opaque and given is not value and not np.array_equal(given, value)
        if moved:
            raise ValueError(
                f"the request for x={self._experiment.task.space.labels.describe(entry.x)} was "
                "changed. If you ran another point, add its runs and abandon the request. If the "
                "simulator only wrote to x, give it a copy, and get the request again from ask."
            )


def _require_open(settings: Settings) -> None:
    """The gradient method's study, from a checkpoint or an error, can only be read and saved."""
    if settings.uses_gradients:
        raise needs_jax("a Study")


def _with_bounds(saved: Settings, bounds: SpaceLike | None, path: Path) -> Settings:
    """The settings with the objects of each choice in the place of their descriptions."""
    if bounds is None:
        for name, choice in zip(
            saved.parameters.names or (), saved.parameters.choices, strict=False
        ):
            if choice is not None and isinstance(choice.values[0], Described):
                raise TypeError(
                    f"checkpoint {path} was made with the objects {name}={choice}, which a file "
                    "cannot hold: call Study.load(path, bounds=...)"
                )
        return saved
    settings = saved.replace(bounds=as_plain_bounds(bounds))
    if differences := settings.differences(saved):
        raise ValueError(f"checkpoint {path} was made for another space: {'; '.join(differences)}")
    return settings


def study_of(experiment: Experiment) -> Study:
    study = object.__new__(Study)
    study._experiment = experiment
    return study
