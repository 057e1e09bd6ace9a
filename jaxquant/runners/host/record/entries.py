"""The record of an optimization: every request, its raw outputs, and the order of the tells."""

import collections
import dataclasses
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from operator import ne
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxquant.algorithms.core.requests import ADDED, SHARED, VALIDATION, Requests
from jaxquant.runners.host.record.catalog import Catalog
from jaxquant.runners.outputs import Columns, blank, length_of
from jaxquant.task.space import Space
from jaxquant.task.task import Task


@dataclasses.dataclass(eq=False)
class Entry:
    """The runs numbered `start` to `start + n` of a stream, at one point in the user's units."""

    x: Float[np.ndarray, " d"]
    n: int
    start: int
    stream: int
    seed: int
    finished: Bool[np.ndarray, " n"]
    outputs: Columns = dataclasses.field(default_factory=dict)
    row: int = 0  # its place in its round
    abandoned: bool = False
    retired: bool = False  # it validated the answer of a smaller budget
    gradient: Float[np.ndarray, " d"] | None = None
    differentiated: int = 0  # further runs, which the gradient took

    @staticmethod
    def blank(x: np.ndarray, n: int, start: int, stream: int, row: int = 0) -> "Entry":
        """A new request, which gets its seed from `Record.address`."""
        return Entry(x, n, start, stream, -1, np.zeros(n, bool), row=row)

    @property
    def out(self) -> bool:
        return not self.abandoned and not self.finished.all()

    @property
    def charged(self) -> int:
        """Its finished runs, with those that the gradient took."""
        return int(np.count_nonzero(self.finished)) + self.differentiated

    @property
    def validates(self) -> bool:
        return self.stream == VALIDATION and not self.retired and not self.abandoned

    @property
    def source(self) -> Any:
        """What numbers its runs. Under common random numbers each point counts for itself."""
        return self.x.tobytes() if self.stream == SHARED else self.stream

    def fill(self, places: Any, outputs: Columns) -> None:
        """Safe on any thread. An interrupt in between leaves no false output."""
        for name, values in outputs.items():
            if name not in self.outputs:
                self.outputs.setdefault(name, blank(self.n, length_of(values)))
            self.outputs[name][places] = values
        self.finished[places] = True

    def refill(self, outputs: Columns) -> None:
        """Take all the runs, in the place of any that `minimize` has left."""
        self.outputs, self.finished = dict(outputs), np.ones(self.n, bool)

    def reopen(self, places: slice) -> None:
        """Forget some runs, so that they are made again."""
        self.finished[places] = False
        for values in self.outputs.values():
            values[places] = np.nan

    def column(self, name: str | None, length: int | None = None) -> Float[np.ndarray, "n ..."]:
        """An output's values, NaN where it is missing. None names the only output."""
        if name is None and self.outputs:
            name = next(iter(self.outputs))
        return self.outputs[name] if name in self.outputs else blank(self.n, length)

    def first_runs(self) -> "Part":
        """The runs before the first unfinished one. Later ones may be there for being quick."""
        return Part(self, 0, int(np.argmin(np.append(self.finished, False))))

    def whole(self) -> "Part":
        return Part(self, 0, self.n)


class Part(NamedTuple):
    """The runs of an entry from place `first` up to `end`."""

    entry: Entry
    first: int
    end: int

    @property
    def n(self) -> int:
        return self.end - self.first

    def column(self, name: str | None, length: int | None) -> Float[np.ndarray, "n ..."]:
        return self.entry.column(name, length)[self.first : self.end]


@dataclasses.dataclass(eq=False)
class Record:
    """A tell lists the entries that the algorithm learnt together, and is empty for an idle round.

    Both lists only grow, so another thread can copy them at any moment.
    """

    entries: list[Entry] = dataclasses.field(default_factory=list)
    tells: list[tuple[int, ...]] = dataclasses.field(default_factory=list)
    asks: int = 0  # numbers below this have picked the random key of a round
    timed_out: bool = False  # a time limit has cut the budget
    jax_version: str | None = None  # whose random numbers a JAX simulator's first runs had
    bools: frozenset[str | None] = frozenset()  # the outputs that came as bools
    fresh_runs: int = 0  # those that validation has in all, once it has begun
    error_spent: float = 0.0  # the chance of error that retired validations have taken
    whole_error: bool = False  # its validation keeps no chance of error for a larger budget
    catalog: Catalog = dataclasses.field(default_factory=Catalog)

    def admit(self, outputs: Columns, task: Task) -> Columns:
        """Outputs as an entry may hold them. One that the whole design lacked is a mistake."""
        self.catalog, columns = self.catalog.admit(outputs, task, patient=not self.tells)
        return columns

    def untold(self) -> list[int]:
        """The entries that are out, or are back and wait for the rest of their round."""
        untold = set(range(len(self.entries))).difference(*self.tells)
        return [index for index in sorted(untold) if not self.entries[index].abandoned]

    def kept(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.abandoned]

    def charged(self) -> list[Entry]:
        return [entry for entry in self.kept() if entry.stream != ADDED]

    def validating(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.validates]

    def added(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.stream == ADDED]

    @property
    def runs(self) -> int:
        """The finished runs that count against the budget."""
        return sum(entry.charged for entry in self.charged())

    @property
    def committed(self) -> int:
        """Those runs, and the runs that are out."""
        return sum(entry.n + entry.differentiated for entry in self.charged())

    def bool_mask(self, task: Task) -> Bool[np.ndarray, " outputs"]:
        """Which of a task's columns came as bools."""
        bools = [bool(self.bools) if name is None else name in self.bools for name in task.outputs]
        return np.repeat(bools, task.widths)

    def address(self, entries: Sequence[Entry], key_words: Sequence[int], stored: bool) -> None:
        """Move new entries past the numbers that their streams have given out, and seed them.

        The algorithm knows nothing of requests that are out, abandoned or retired. One that has
        `stored` no runs gives its own addresses in the search, and may repeat them on purpose.
        """
        unused: dict[Any, int] = collections.defaultdict(int)
        moving = [entry for entry in entries if stored or entry.stream == VALIDATION]
        if moving and (added := self.added()):
            # They may be the validation runs of an earlier study with the same key.
            unused[VALIDATION] = _digest(*(each.column(None).tobytes() for each in added)) % 2**30
        for entry in self.entries if moving else ():
            if entry.stream != SHARED or not entry.abandoned:
                unused[entry.source] = max(unused[entry.source], entry.start + entry.n)
        for entry in moving:
            entry.start = max(entry.start, unused[entry.source])
            unused[entry.source] = entry.start + entry.n
        for entry in entries:
            entry.seed = _digest(*key_words, entry.stream, entry.start) % 2**31

    def merge(self, other: "Record") -> bool:
        """Take in what another copy has learnt, unless the two have gone different ways."""
        pairs = list(zip(self.entries, other.entries, strict=False))
        if not self.catalog.agrees_with(other.catalog) or any(map(ne, self.tells, other.tells)):
            return False
        lengths = self.catalog.lengths | other.catalog.lengths
        if not all(_agree(*pair, lengths) for pair in pairs):
            return False
        self.catalog = Catalog(self.catalog.names | other.catalog.names, lengths)
        for ours, theirs in pairs:
            if ours.out and theirs.finished.all():
                ours.refill(theirs.outputs)
            elif (news := theirs.finished & ~ours.finished).any():
                ours.fill(news, _rows(theirs.outputs, news))
            ours.abandoned |= theirs.abandoned
        self.entries += other.entries[len(self.entries) :]
        self.tells += other.tells[len(self.tells) :]
        self.asks, self.bools = max(self.asks, other.asks), self.bools | other.bools
        self.fresh_runs = self.fresh_runs or other.fresh_runs
        return True


def added_entries(x: Float[np.ndarray, "runs d"], outputs: Columns) -> list[Entry]:
    """Runs that the user brought, pooled by point. They have no seed."""
    points, point, counts = np.unique(x + 0.0, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(point.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    return [
        Entry(x, len(runs), 0, ADDED, -1, np.ones(len(runs), bool), _rows(outputs, runs))
        for x, runs in zip(points, groups, strict=True)
    ]


def in_pieces(parts: Iterable[Part], rows: int, runs: int) -> Iterator[list[Part]]:
    """The parts in at least one list, each of at most so many `rows` and `runs`."""
    piece: list[Part] = []
    room = runs
    for entry, first, end in parts:
        while first < end:
            if len(piece) == rows or not room:
                yield piece
                piece, room = [], runs
            piece.append(Part(entry, first, min(end, first + room)))
            first, room = piece[-1].end, room - piece[-1].n
    yield piece


def as_requests(
    parts: Sequence[Part], space: Space, rows: int, places: Sequence[int] | None = None
) -> Requests:
    """The parts as a program takes them: in so many `rows`, at these `places` or the first."""
    x = np.tile(np.clip(0, *np.asarray(space.bounds).T), (rows, 1))
    n, start, stream = np.zeros((3, rows), np.int32)
    if parts:
        at = list(places or range(len(parts)))
        points = space.inward(np.array([part.entry.x for part in parts]))
        x[:], stream[:] = points[0], parts[0].entry.stream
        columns = [(part.n, part.entry.start + part.first, part.entry.stream) for part in parts]
        x[at], (n[at], start[at], stream[at]) = points, np.transpose(columns)
    return Requests(x, n, start, stream)


def distinct_points(entries: Iterable[Entry]) -> set[bytes]:
    return {entry.x.tobytes() for entry in entries}


def joined(parts: Sequence[Part], name: str | None, length: int | None) -> np.ndarray:
    """An output's values in all the parts."""
    return np.concatenate([blank(0, length), *(part.column(name, length) for part in parts)])


def as_matrix(parts: Sequence[Part], task: Task) -> Float[np.ndarray, "runs outputs"]:
    """The outputs that the measures take, with a row for each run."""
    outputs = zip(task.outputs, task.lengths, strict=True)
    return np.column_stack([joined(parts, name, length) for name, length in outputs])


def first_seed(key_words: Sequence[int], stream: int) -> int:
    """The seed of a stream's run 0. Run `i` has this seed plus `i`."""
    return _digest(*key_words, stream) % 2**62


def _agree(a: Entry, b: Entry, lengths: dict[str | None, int | None]) -> bool:
    """Whether two copies of an entry are the same request, and neither contradicts the other."""
    if any(getattr(a, name) != getattr(b, name) for name in ("n", "seed", "stream", "retired")):
        return False
    if a.abandoned != b.abandoned and (a.finished.all() or b.finished.all()):
        return False
    both = a.finished & b.finished & (a.out == b.out)  # a whole request replaces a half-done one
    return np.array_equal(a.x, b.x) and all(
        np.array_equal(
            a.column(name, lengths.get(name))[both],
            b.column(name, lengths.get(name))[both],
            equal_nan=True,
        )
        for name in a.outputs.keys() | b.outputs.keys()
    )


def _rows(outputs: Columns, rows: np.ndarray) -> Columns:
    return {name: values[rows] for name, values in outputs.items()}


def _digest(*parts: int | bytes) -> int:
    text = b" ".join(part if isinstance(part, bytes) else b"%d" % part for part in parts)
    return int.from_bytes(hashlib.sha256(text).digest()[:8], "big")
