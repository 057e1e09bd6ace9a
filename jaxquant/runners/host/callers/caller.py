"""What all callers share."""

import abc
import collections
from collections.abc import Iterable
from pathlib import Path

from jaxquant.runners.host.record.entries import Entry, Part, Record
from jaxquant.task.task import Task

# Whoever drives a caller gets a turn this often, for the bar, the checkpoint and the time limit.
TURN_SECONDS = 0.1


class Caller(abc.ABC):
    """Fills the entries that it is given, some at each call of `advance`. Use it in a `with`."""

    overlaps = False  # whether its runs go on while the caller's user does something else
    is_quick = False  # whether the runs take less time than compiling does
    gives_jax = False  # whether the simulator's user expects JAX's arrays

    def __init__(self, task: Task, record: Record) -> None:
        self.task, self.record = task, record
        self.waiting: collections.deque[Part] = collections.deque()
        self.last_error: BaseException | None = None
        self.bools: frozenset[str | None] = frozenset()
        # The runs finished, the workers' time for them, and the longest that a worker was held.
        self.runs, self.seconds, self.longest = 0, 0.0, 0.0

    def __enter__(self) -> "Caller":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.waiting.clear()

    @property
    def workers(self) -> int:
        return 1

    @property
    def busy(self) -> bool:
        return bool(self.waiting)

    @property
    def hungry(self) -> bool:
        """Whether a worker will soon have nothing to do."""
        return not self.waiting

    @abc.abstractmethod
    def advance(self) -> None:
        """Work for a short while. Raises if a run fails."""

    def submit(self, entries: Iterable[Entry]) -> None:
        self.waiting.extend(entry.whole() for entry in entries)

    def send(self) -> None:  # noqa: B027
        """Start what can run meanwhile."""

    def warm_up(self) -> None:  # noqa: B027
        """Compile, so that the first round's time is that of its runs."""

    def check_record(self, path: Path) -> None:  # noqa: B027
        """Refuse a checkpoint of another simulator, where that costs no run of the user's."""

    def withdraw(self) -> list[Entry]:
        """Take back the requests of the search that have not begun."""
        entries = [p.entry for p in self.waiting if p.n == p.entry.n and not p.entry.validates]
        self.waiting = collections.deque(p for p in self.waiting if p.entry not in entries)
        return entries

    def stop(self) -> None:
        """Begin nothing more, and wait for the runs that are under way."""
        self.waiting.clear()

    def latency(self, runs: int) -> float:
        """The seconds for which the other workers may wait for the end of a request."""
        return 0.0

    def _count(self, runs: int, seconds: float) -> None:
        self.runs += runs
        self.seconds += seconds
        self.longest = max(self.longest, seconds)
