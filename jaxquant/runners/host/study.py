"""Ask and tell, for simulators that run outside Python."""

import dataclasses
from typing import Any

import numpy as np

from jaxquant._checks import as_key as as_points
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.methods import DEFAULT_METHOD
from jaxquant.runners.failures import as_numbers, as_outputs, failure
from jaxquant.runners.host import checkpoint
from jaxquant.runners.host.experiment import Experiment
from jaxquant.runners.host.record import Request, added_round, inside
from jaxquant.runners.host.settings import Settings


class Study:
    """An optimization that hands out requests, and takes their outputs whenever they are ready.

    The arguments are those of `minimize`. Pass `direction="maximize"` to maximize.

    >>> study = Study([(0, 1)], level=0.9, budget=1_000, key=0)
    >>> while not study.done:
    ...     for request in study.ask():
    ...         noise = np.random.default_rng(request.seed).normal(size=request.n)
    ...         study.tell(request, 50 * (request.x[0] - 0.3) ** 2 + noise)
    >>> print(study.result().x.round(1))
    [0.3]
    """

    def __init__(
        self,
        bounds: Any,
        *,
        level: Any,
        budget: Any,
        key: Any,
        method: Any = DEFAULT_METHOD,
        **options: Any,
    ) -> None:
        options |= {"level": level, "budget": budget}
        self._experiment = Experiment(Settings.checked(method, bounds, key, options), [])

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask."""
        return self._experiment.started and self._experiment.open_round() is None

    def ask(self) -> list[Request]:
        """The requests that wait for outputs. New ones come when these have all been told."""
        batch = self._experiment.open_round()
        return [] if batch is None else [batch.request(index) for index in batch.pending()]

    def tell(self, request: Any, outputs: Any) -> None:
        """Take the `request.n` outputs of a request. After an error the study is unchanged."""
        if not isinstance(request, Request):
            raise TypeError(f"request must be one of those that ask returned, got {request!r:.200}")
        for batch in reversed(self._experiment.rounds):
            if (index := batch.find(request)) is not None:
                break
        else:
            raise ValueError(f"{request} is unknown: this study has not asked for it")
        places = batch.places(index)
        if batch.finished[places].all():
            raise ValueError(f"{request} has already been told")
        outputs = as_outputs(outputs, request.n)
        if self._refuses(outputs):
            error = failure("returned NaN or None", batch.x[index], request.seed)
            error.study, error.result = self, self.result()
            raise error
        batch.fill(places.start, outputs)

    def add(self, x: Any, outputs: Any) -> None:
        """Bring in runs that you already have, before the first `ask`. They cost no budget.

        Give `x[runs, d]` with `outputs[runs]`, such as columns of a table, or `x[points, d]` with
        `outputs[points, runs]`, or one point with its outputs. Equal points are pooled.
        """
        experiment = self._experiment
        if experiment.started:
            raise ValueError("add must come before the first ask")
        if experiment.algorithm.shares_randomness:
            raise ValueError("add cannot be used with crn: your runs lack its random numbers")
        bounds = experiment.settings.bounds
        points = inside(as_points("x", x, bounds), bounds)
        values = np.atleast_1d(as_numbers("outputs", outputs))
        if values.ndim > 2 or not values.size or len(points) not in (1, len(values)):
            raise ValueError(
                f"outputs must have an entry or a row for each of the {len(points)} points in x, "
                f"got shape {values.shape}"
            )
        points, values = np.repeat(points, values.size // len(points), axis=0), values.ravel()
        if self._refuses(values):
            raise ValueError(
                f"outputs has a missing value at x={points[np.isnan(values)][0].tolist()}: "
                "pass on_failure='worst' to count such runs as the worst loss"
            )
        rounds = [*experiment.rounds, added_round(points, values)]
        self._experiment = Experiment(experiment.settings, rounds)

    def result(self) -> Result:
        """The outcome of all runs told so far, in float64."""
        if self._experiment.started:
            self._experiment.open_round()  # the status must agree with `done`
        return self._experiment.result()

    def save(self, path: Any) -> None:
        """Write a checkpoint. The file at `path` is replaced in one step, or not at all."""
        self._experiment.save(path)

    @staticmethod
    def load(path: Any, *, on_failure: Any = None, **functions: Any) -> "Study":
        """Go on from a checkpoint. Options that are functions must be passed again."""
        settings, rounds, cache = checkpoint.read(path)
        if missing := sorted(name for name in settings.functions if functions.get(name) is None):
            raise TypeError(
                f"checkpoint {path} was made with the function {missing[0]!r}, which a file "
                f"cannot hold: call Study.load(path, {missing[0]}=...)"
            )
        if unknown := sorted(functions.keys() - settings.functions.keys()):
            raise TypeError(f"checkpoint {path} was made without a function {unknown[0]!r}")
        options = settings.options | ({} if on_failure is None else {"on_failure": on_failure})
        settings = dataclasses.replace(settings, options=options, functions=functions)
        return study_of(Experiment(settings, rounds, cache))

    def __repr__(self) -> str:
        settings, runs = self._experiment.settings, self._experiment.runs
        return f"<Study by {settings.method}: {runs:,} of {int(settings.options['budget']):,} runs>"

    def _refuses(self, outputs: np.ndarray) -> bool:
        raises = self._experiment.algorithm.task.on_failure == "raise"
        return raises and bool(np.isnan(outputs).any())


def study_of(experiment: Experiment) -> Study:
    study = object.__new__(Study)
    study._experiment = experiment
    return study
