"""The checkpoint file: an .npz archive without pickles, described in docs/checkpoints.md."""

import functools
import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxquant.algorithms.core.state import State
from jaxquant.runners.host.record import Round
from jaxquant.runners.host.replay import Position
from jaxquant.runners.host.settings import Settings
from jaxquant.runners.host.units import Units

FORMAT, VERSION = "jaxquant checkpoint", 1
PER_REQUEST, PER_RUN = ("x", "n", "start", "stream", "seed"), ("outputs", "finished")
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, OSError


def write(path: Any, settings: Settings, rounds: Sequence[Round], position: Position) -> None:
    """Replace the file in one step, so that it is whole whenever the process dies."""
    fields = vars(settings) | {"functions": sorted(settings.functions)}
    header = json.dumps({"format": FORMAT, "version": VERSION} | fields)
    arrays = _pack_record(rounds, len(settings.bounds)) | _pack_cache(position)
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder of checkpoint {path} does not exist")
    partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=header, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Any) -> tuple[Settings, list[Round], Any]:
    """The settings, with None for each function, the record, and what `restore` takes.

    The file is opened once, since a run under way may replace it at any moment.
    """
    foreign = ValueError(f"{path} is not a jaxquant checkpoint")
    with Path(path).open("rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        file.seek(0)
        try:
            with np.load(file) as archive:
                header = _header(archive)
                if header.get("version") == VERSION:
                    return _unpack_settings(header), _unpack_record(archive), _read_cache(archive)
        except _DAMAGE as error:
            raise ValueError(f"checkpoint {path} is truncated or damaged ({error})") from error
    if not header:
        raise foreign
    raise ValueError(
        f"checkpoint {path} has format version {header.get('version')}, newer than version "
        f"{VERSION} that this release reads: upgrade jaxquant"
    )


def restore(saved: Any, start: Position) -> Position:
    """The saved optimizer state if this very code wrote it, and otherwise `start`."""
    if saved is None or saved[0].get("fingerprint") != _fingerprint(start.state):
        return start
    cache, pieces = saved
    leaves, structure = jax.tree.flatten(start.state.replace(key=None))
    leaves = [
        np.pad(piece, (0, like.nbytes - len(piece))).view(like.dtype).reshape(like.shape)
        for piece, like in zip(pieces, leaves, strict=True)
    ]
    state = jax.tree.unflatten(structure, jax.device_put(leaves)).replace(key=start.state.key)
    return Position(state, cache["rounds"], Units(*cache["units"]), cache["reviewed"])


def _read_cache(archive: Any) -> Any:
    try:
        cache = json.loads(str(archive["cache"]))
        return cache, _split(archive["cache_state"], cache["lengths"])
    except _DAMAGE:  # the record is enough
        return None


def _header(archive: Any) -> dict[str, Any]:
    """The header, or nothing if the archive is another program's."""
    try:
        header = json.loads(str(archive["header"]))
    except (KeyError, ValueError):
        return {}
    return header if isinstance(header, dict) and header.get("format") == FORMAT else {}


def _unpack_settings(header: dict[str, Any]) -> Settings:
    fields = {name: value for name, value in header.items() if name not in ("format", "version")}
    fields["functions"] = dict.fromkeys(header["functions"])
    return Settings(**fields)


def _pack_record(rounds: Sequence[Round], dimension: int) -> dict[str, Any]:
    empty: dict[str, Any] = dict.fromkeys(PER_REQUEST, np.zeros(0, np.int64))
    empty |= {"x": np.zeros((0, dimension)), "outputs": np.zeros(0), "finished": np.zeros(0, bool)}
    return {
        "requests": np.array([len(batch.n) for batch in rounds], np.int64),
        "asked": np.array([batch.asked for batch in rounds], bool),
    } | {
        name: np.concatenate([none, *(getattr(batch, name) for batch in rounds)])
        for name, none in empty.items()
    }


def _unpack_record(archive: Any) -> list[Round]:
    columns = [_split(archive[name], archive["requests"]) for name in PER_REQUEST]
    runs = [n.sum() for n in columns[PER_REQUEST.index("n")]]
    columns += [_split(archive[name], runs) for name in PER_RUN]
    return [Round(*fields) for fields in zip(*columns, archive["asked"].tolist(), strict=True)]


def _pack_cache(position: Position) -> dict[str, Any]:
    # The unspent part of the budget is zeros, which need not be written.
    leaves = jax.tree.leaves(position.state.replace(key=None))
    pieces = [np.asarray(leaf).tobytes().rstrip(b"\0") for leaf in leaves]
    cache = {
        "fingerprint": _fingerprint(position.state),
        "lengths": [len(piece) for piece in pieces],
        "rounds": position.rounds,
        "units": position.units,
        "reviewed": position.reviewed,
    }
    return {"cache": json.dumps(cache), "cache_state": np.frombuffer(b"".join(pieces), np.uint8)}


def _split(array: np.ndarray, lengths: Any) -> list[np.ndarray]:
    if sum(lengths) != len(array):
        raise ValueError(f"an array has {len(array)} rows in place of {sum(lengths)}")
    return np.split(array, np.cumsum(lengths, dtype=np.int64))[:-1]


def _fingerprint(state: State) -> str:
    leaves = jax.tree.leaves_with_path(state)
    layout = [(jax.tree_util.keystr(name), leaf.shape, str(leaf.dtype)) for name, leaf in leaves]
    return hashlib.sha256(_source_digest() + repr(layout).encode()).hexdigest()


@functools.cache
def _source_digest() -> bytes:
    """Changes with the code, because a state can change its meaning and keep its shapes."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
