"""Compiled programs, kept in the user's cache folder so that a new process need not compile.

Such a file is executable code, so only a folder that belongs to the user and is closed to others
is used. Whatever goes wrong here means only that the program is compiled again.
"""

import contextlib
import functools
import hashlib
import io
import itertools
import os
import pickle
import platform
import stat
import sys
import tempfile
import time
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
import platformdirs
import scipy
from jax.experimental import serialize_executable

from jaxquant.runners.host.source import SOURCE

MOST_BYTES = 500 * 10**6
SUFFIX, PARTIAL = ".program", "partial-"
_WRITING_SECONDS = 3_600  # an older partial file was left by a process that died

condemned: set[Path] = set()  # files whose program has failed, and that are still to be replaced


def locate(description: str) -> Path | None:
    """The file for the program that `description` tells from all others, or None if it has none."""
    chosen = os.environ.get("JAXQUANT_CACHE", "")
    if chosen.lower() == "off" or SOURCE is None:
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("jaxquant")).expanduser().resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return None
    except (OSError, RuntimeError):  # the latter, if the user has no home
        return None
    key = repr((SOURCE, _machine(), os.environ.get("XLA_FLAGS"), description))
    return folder / (hashlib.sha256(key.encode()).hexdigest() + SUFFIX)


def load(path: Path, shared: Sequence[Any], devices: Sequence[Any]) -> tuple[Any, Any] | None:
    """What `store` kept, with the caller's own `shared` objects in place of the writer's."""
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, packed = file.read(32), file.read()
        if seal != _seal(path, packed):
            return None
        serialized, structure = _Reader(io.BytesIO(zlib.decompress(packed)), shared).load()
        _prepare_lapack()
        payload, inputs, outputs = serialized
        compiled = serialize_executable.deserialize_and_load(
            payload, inputs, outputs, None, devices
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the files that were used least recently go first
    return compiled, structure


def store(path: Path, shared: Sequence[Any], compiled: Any, structure: Any) -> None:
    """Keep a program and the structure of its outputs, which may hold `shared` objects."""
    with contextlib.suppress(Exception):
        _Writer(buffer := io.BytesIO(), shared).dump(
            (serialize_executable.serialize(compiled), structure)
        )
        packed = zlib.compress(buffer.getvalue(), 1)
        _trim(path.parent, MOST_BYTES - len(packed))
        descriptor, partial = tempfile.mkstemp(SUFFIX, PARTIAL, path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_seal(path, packed) + packed)
            os.replace(partial, path)
            condemned.discard(path)
        finally:
            _drop(Path(partial))


def condemn(path: Path) -> None:
    condemned.add(path)  # the folder may be read-only
    _drop(path)


def _drop(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, shared: Sequence[Any]) -> None:
        super().__init__(file)
        self._places = {id(each): place for place, each in enumerate(shared)}

    def persistent_id(self, value: Any) -> int | None:
        return self._places.get(id(value))


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: Sequence[Any]) -> None:
        super().__init__(file)
        self._shared = shared

    def persistent_load(self, place: Any) -> Any:
        return self._shared[place]


def _seal(path: Path, packed: bytes) -> bytes:
    """Shows that a file is whole, and was written under this name."""
    return hashlib.sha256(path.name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows, where a user's own folders are closed by default
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path, room: int) -> None:
    with contextlib.suppress(FileNotFoundError):  # another process is trimming
        files = [(file.stat(), file) for file in folder.glob("*" + SUFFIX)]
        for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
            room -= status.st_size
            is_old = status.st_mtime < time.time() - _WRITING_SECONDS
            if room < 0 or (is_old and file.name.startswith(PARTIAL)):
                _drop(file)


@functools.cache
def _prepare_lapack() -> None:
    """JAX binds LAPACK while it lowers a program. One that was loaded would call a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


@functools.cache
def _machine() -> tuple[Any, ...]:
    """The libraries and the processor, for whose very instructions a program is compiled."""
    versions = [library.__version__ for library in (jax, jaxlib, np, scipy, optax)]
    try:
        with open("/proc/cpuinfo") as file:
            lines = iter(file.readline, "\n")  # those of the first core
            wanted = "model name", "flags", "Features", "CPU part"
            processor = [line for line in itertools.islice(lines, 99) if line.startswith(wanted)]
    except OSError:
        processor = [platform.processor(), platform.node()]
    device = jax.devices()[0]
    backend = device.device_kind, device.client.platform_version, jax.device_count()
    return sys.version, versions, platform.machine(), processor, backend
