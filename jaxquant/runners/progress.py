"""The progress bar."""

import math
import sys
from typing import Any


class Bar:
    """A tqdm bar on stderr. `progress=None` shows it only in a terminal or a notebook."""

    def __init__(self, progress: Any, total: int, done: int = 0) -> None:
        if progress is not None and not isinstance(progress, bool):
            raise TypeError(f"progress must be True, False or None, got {progress!r}")
        self._bar: Any = None
        if progress or (progress is None and _is_watched()):
            from tqdm.auto import tqdm  # only now, since in a notebook it loads the widgets

            self._bar = tqdm(total=total, initial=done, unit="run", dynamic_ncols=True)

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def add(self, runs: int) -> None:
        if self._bar is not None:
            self._bar.update(runs)

    def describe(self, best: float, level: float) -> None:
        if self._bar is not None:
            guiding = "" if math.isnan(level) else f", level={level:.4g}"  # a mean has none
            self._bar.set_postfix_str(f"best={best:.5g}{guiding}", refresh=False)


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())
