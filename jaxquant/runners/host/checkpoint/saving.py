"""Writing checkpoints so that no finished run is lost: to a crash, a reader or another writer."""

import contextlib
import errno
import math
import os
import shutil
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from time import monotonic
from typing import Any

import filelock
import numpy as np

from jaxquant.runners.host.checkpoint.format import pack, read, read_stamp
from jaxquant.runners.host.engine.experiment import Experiment

# Saves are at least a second apart, and take at most this share of the time however large.
SAVE_SECONDS, SAVE_SHARE = 1.0, 0.05
LOCK_SECONDS = 60.0
# Windows refuses to replace a file while another process reads it.
RETRY_SECONDS = 0.02, 0.05, 0.1, 0.3, 0.5
_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP


class Conflict(RuntimeError):
    """Someone else has saved to the file, and saving over it would lose their runs."""


def save(experiment: Experiment, path: Path, merge: bool) -> str | None:
    """Replace the file in one step, so that it is whole whenever the process dies.

    If another copy has saved there since this one read or wrote it, `merge` takes in its runs.
    Returns what the user should be warned of, if anything.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder of checkpoint {path} does not exist")
    with _locked(path) as warning:
        if _has_changed(path, experiment.stamps) and not (merge and experiment.absorb(read(path))):
            raise Conflict(
                f"another copy of this study has saved other runs to {path}, which is left as it "
                "is. Save to another path; or load the file again, and tell or add your runs there."
            )
        # Both stamps are this copy's until the next save, wherever Ctrl-C strikes.
        stamp = uuid.uuid4().hex
        experiment.stamps[path] = *experiment.stamps.get(path, ()), stamp
        _write(path, pack(experiment.contents()._replace(stamp=stamp)))
        experiment.stamps[path] = (stamp,)
    return warning


class Saver:
    """Saves as `minimize` goes, also from a thread, since the next run may take hours to end."""

    def __init__(self, experiment: Experiment, path: Path | None) -> None:
        self.experiment, self.path = experiment, path
        self._is_new, self._is_finished = path not in experiment.stamps, False
        self._due, self._saved = math.inf, (0, 0)
        self._troubles: dict[str, bool] = {}  # and whether each has been warned of
        self._lock, self._ending = threading.Lock(), threading.Event()

    def __enter__(self) -> "Saver":
        if self.path is not None:
            self._save()  # a path that cannot be written should fail before any run is spent
            threading.Thread(target=self._watch, name="jaxquant-saver", daemon=True).start()
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        self.finish()
        # An empty file would refuse the call with the mended name of an output.
        if self.path and kind is ValueError and self._is_new and not self.experiment.record.runs:
            self.path.unlink(missing_ok=True)

    def finish(self) -> None:
        """The last save. If Ctrl-C strikes it inside the `with`, it is made again on exit."""
        self._ending.set()
        with self._lock:
            if self.path is not None and not self._is_finished:
                self._try()
                self._is_finished = True
        self._warn()

    def tick(self) -> None:
        self._save_if_due()
        self._warn()

    def _watch(self) -> None:
        while not self._ending.wait(max(SAVE_SECONDS / 2, 0.05)):
            self._save_if_due()

    def _save_if_due(self) -> None:
        if monotonic() >= self._due and self._lock.acquire(blocking=False):
            try:
                if not self._ending.is_set() and self._progress() != self._saved:
                    self._try()
            finally:
                self._lock.release()

    def _progress(self) -> tuple[int, int]:
        return len(self.experiment.record.entries), self.experiment.record.runs

    def _try(self) -> None:
        assert self.path is not None
        try:
            self._save()
        except Conflict:
            taken, mark = self.path, uuid.uuid4().hex[:8]
            self.path = taken.with_name(f"{taken.stem}-{mark}{taken.suffix}")
            trouble = f"someone else has saved to {taken}: this call now saves to {self.path}"
            self._troubles.setdefault(trouble, False)
            self._try()
        except OSError as error:
            self._due = monotonic() + SAVE_SECONDS
            trouble = f"checkpoint {self.path} could not be saved ({error.strerror or error})"
            self._troubles.setdefault(trouble, False)

    def _save(self) -> None:
        assert self.path is not None
        began, progress = monotonic(), self._progress()
        if warning := save(self.experiment, self.path, merge=False):
            self._troubles.setdefault(warning, False)
        ended, self._saved = monotonic(), progress
        self._due = ended + max(SAVE_SECONDS, (ended - began) / SAVE_SHARE)

    def _warn(self) -> None:
        for trouble, warned in list(self._troubles.items()):
            if not warned:
                self._troubles[trouble] = True
                warnings.warn(trouble, RuntimeWarning, stacklevel=2)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[str | None]:
    with contextlib.ExitStack() as stack:
        warning = None
        try:
            stack.enter_context(filelock.FileLock(f"{path}.lock", timeout=LOCK_SECONDS))
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
            warning = (
                f"the file system of checkpoint {path} has no locks. It is saved all the same, but "
                "of two copies that save at the same moment, one may lose its runs."
            )
        yield warning


def _has_changed(path: Path, stamps: dict[Path, tuple[str | None, ...]]) -> bool:
    try:
        return path in stamps and read_stamp(path) not in stamps[path]
    except FileNotFoundError:
        return False


def _write(path: Path, arrays: dict[str, Any]) -> None:
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(path, partial)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        for pause in RETRY_SECONDS:
            try:
                return os.replace(partial, path)
            except PermissionError:
                time.sleep(pause)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
