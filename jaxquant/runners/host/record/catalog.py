"""The outputs that have been seen so far, to which later runs must keep."""

import dataclasses
import difflib

from jaxquant.runners.outputs import Columns, check_names, is_blank, length_of
from jaxquant.task.task import Task, length_changed

_ALIKE = 0.75  # difflib's ratio for a word of four letters with two of them swapped


@dataclasses.dataclass(frozen=True, eq=False)
class Catalog:
    """It never changes, so a refusal leaves it as it was, and any thread may read it.

    Attributes:
        names: All names, as the keys, in the order in which they came.
        lengths: The length of each array, and None for a number. An output that has had no value
            yet may still turn out to be either.
    """

    names: dict[str | None, None] = dataclasses.field(default_factory=dict)
    lengths: dict[str | None, int | None] = dataclasses.field(default_factory=dict)

    def agrees_with(self, other: "Catalog") -> bool:
        return self.lengths | other.lengths == other.lengths | self.lengths

    def lengths_for(self, task: Task) -> dict[str | None, int | None]:
        """By the task's names, in which None stands for the only output."""
        if task.outputs == (None,):
            return {None: next(filter(None, self.lengths.values()), None)}
        return self.lengths

    def admit(self, outputs: Columns, task: Task, patient: bool) -> tuple["Catalog", Columns]:
        """`note` outputs that suit the task, and refuse others.

        Args:
            outputs: those of some runs.
            task: whose measures name outputs, which only a failed run may leave out.
            patient: whether an output that no run has had yet may still come.
        """
        if outputs:
            self._refuse_misspelt(outputs, task.outputs, patient)
        after, kept = self.note(outputs)
        if after.lengths != self.lengths:
            task.with_lengths(after.lengths_for(task))
        return after, kept

    def note(self, outputs: Columns) -> tuple["Catalog", Columns]:
        """The next catalog, and the outputs without those whose NaN may stand for an array."""
        kept, lengths = {}, self.lengths.copy()
        for name, values in outputs.items():
            length = length_of(values)
            if lengths.get(name, -1) == length or not is_blank(values):
                if (before := lengths.setdefault(name, length)) != length:
                    raise length_changed(name, before, length)
                kept[name] = values
        return Catalog(self.names | dict.fromkeys(outputs), lengths), kept

    def _refuse_misspelt(
        self, outputs: Columns, wanted: tuple[str | None, ...], patient: bool
    ) -> None:
        for name in wanted:
            if name is None or name in outputs:
                continue
            new = [each for each in outputs if each and each not in (*self.names, *wanted)]
            if difflib.get_close_matches(name, new, 1, _ALIKE) or not (
                patient or name in self.names
            ):
                check_names(outputs, [name], " If this run failed, give None as its value.")
