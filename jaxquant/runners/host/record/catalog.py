"""The outputs that have been seen so far, to which later runs must keep."""

import dataclasses
import difflib

from jaxquant.runners.outputs import Columns, check_names, is_blank, length_of
from jaxquant.task.task import Task, length_changed

_ALIKE = 0.75  # difflib's ratio for a word of four letters with two of them swapped


@dataclasses.dataclass(eq=False)
class Catalog:
    """Any thread may add to it.

    Attributes:
        names: All names, as the keys, in the order in which they came.
        lengths: The length of each array, and None for a number. An output that has had no value
            yet may still turn out to be either.
    """

    names: dict[str | None, None] = dataclasses.field(default_factory=dict)
    lengths: dict[str | None, int | None] = dataclasses.field(default_factory=dict)

    def copy(self) -> "Catalog":
        return Catalog(self.names.copy(), self.lengths.copy())

    def agrees_with(self, other: "Catalog") -> bool:
        return self.lengths | other.lengths == other.lengths | self.lengths

    def lengths_for(self, task: Task) -> dict[str | None, int | None]:
        """By the task's names, in which None stands for the only output."""
        lengths = self.lengths.copy()
        if task.outputs == (None,):
            return {None: next(filter(None, lengths.values()), None)}
        return lengths

    def admit(self, outputs: Columns, task: Task, patient: bool) -> Columns:
        """`note` outputs that suit the task, and refuse others.

        Args:
            outputs: those of some runs.
            task: whose measures name outputs, which only a failed run may leave out.
            patient: whether an output that no run has had yet may still come.
        """
        if outputs:
            self._refuse_misspelt(outputs, task.outputs, patient)
        new = {name: values for name, values in outputs.items() if name not in self.lengths}
        if new:
            (trial := self.copy()).note(new)
            task.with_lengths(trial.lengths_for(task))
        return self.note(outputs)

    def note(self, outputs: Columns) -> Columns:
        """The outputs without those whose NaN may stand for an array. No length may change."""
        kept = {}
        for name, values in outputs.items():
            length = length_of(values)
            if self.lengths.get(name, -1) == length or not is_blank(values):
                if (before := self.lengths.setdefault(name, length)) != length:
                    raise length_changed(name, before, length)
                kept[name] = values
            self.names.setdefault(name)
        return kept

    def _refuse_misspelt(
        self, outputs: Columns, wanted: tuple[str | None, ...], patient: bool
    ) -> None:
        for name in wanted:
            if name is None or name in outputs:
                continue
            new = [each for each in outputs if each and each not in (*self.names.copy(), *wanted)]
            if difflib.get_close_matches(name, new, 1, _ALIKE) or not (
                patient or name in self.names
            ):
                check_names(outputs, [name], " If this run failed, give None as its value.")
