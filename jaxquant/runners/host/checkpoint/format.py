"""The checkpoint's format: an .npz archive without pickles, described in docs/checkpoints.md."""

import collections
import contextlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxquant.runners.host.checkpoint.migration import migrated
from jaxquant.runners.host.record.catalog import Catalog
from jaxquant.runners.host.record.contents import Contents
from jaxquant.runners.host.record.entries import Entry, Record
from jaxquant.runners.host.record.settings import Settings
from jaxquant.runners.outputs import Columns

FORMAT, VERSION = "jaxquant checkpoint", 3
_PER_REQUEST = {
    "n": np.int64,
    "start": np.int64,
    "stream": np.int64,
    "seed": np.int64,
    "row": np.int64,
    "abandoned": bool,
    "retired": bool,
    "differentiated": np.int64,
}
_OF_RECORD = "asks", "timed_out", "fresh_runs", "error_spent", "whole_error"  # in the header
_CACHE = "cache", "cache_state"


def pack(contents: Contents) -> dict[str, Any]:
    """The archive's arrays. Other threads may fill the record meanwhile."""
    record = contents.record
    tells, entries = list(record.tells), list(record.entries)
    finished = np.concatenate([np.zeros(0, bool), *(entry.finished for entry in entries)])
    catalog = record.catalog
    names = list(catalog.names) or [None]
    lengths = [catalog.lengths.get(name) for name in names]
    places = _places(names, lengths)
    outputs = np.full((len(finished), sum(length or 1 for length in lengths)), np.nan)
    for entry, end in zip(entries, np.cumsum([entry.n for entry in entries]), strict=True):
        for name in entry.outputs.copy().keys() & catalog.lengths.keys():
            outputs[end - entry.n : end, places[name]] = entry.outputs[name]
    outputs[~finished] = np.nan
    told = np.full(len(entries), -1)
    for number, tell in enumerate(tells):
        told[list(tell)] = number
    header = {"format": FORMAT, "version": VERSION} | contents.settings.to_json()
    header |= {name: getattr(record, name) for name in _OF_RECORD}
    header |= {"outputs": names, "lengths": lengths, "bools": sorted(record.bools, key=str)}
    header |= {"tells": len(tells), "earlier": len(contents.earlier)}
    header |= {"stamp": contents.stamp, "source": contents.source, "jax": record.jax_version}
    dimension = len(contents.settings.bounds)
    arrays = {
        "header": json.dumps(header),
        "x": np.array([entry.x for entry in entries], float).reshape(-1, dimension),
        "tell": told,
        "outputs": outputs[:, 0] if names == [None] else outputs,
        "finished": finished,
    }
    for name, dtype in _PER_REQUEST.items():
        arrays[name] = np.array([getattr(entry, name) for entry in entries], dtype)
    if any(entry.gradient is not None for entry in entries):
        none = np.zeros(dimension)
        arrays["gradient"] = np.array([none if e.gradient is None else e.gradient for e in entries])
    for turn, earlier in enumerate(contents.earlier):
        arrays |= {f"{turn}/{name}": array for name, array in pack(earlier).items()}
    return arrays | contents.cache


def read(path: Path) -> Contents:
    """The file is read at once, since an optimization under way may replace it at any moment."""
    data = path.read_bytes()
    is_marked = FORMAT.encode("utf-32-le") in data  # as NumPy writes the header's text
    header = {}
    try:
        if is_marked or b"PK".startswith(data[:2]):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                header = _header(archive)
                if header.get("version") in range(1, VERSION + 1):
                    return _unpack(header, archive)
        if is_marked and not header:
            raise ValueError("it has lost its header")
    except Exception as error:  # a flipped bit can make zipfile raise nearly anything
        raise ValueError(f"checkpoint {path} is truncated or damaged ({error})") from error
    if not header:
        raise ValueError(f"{path} is not a jaxquant checkpoint")
    raise ValueError(
        f"checkpoint {path} has format version {header.get('version')}, newer than version "
        f"{VERSION} that this release reads: upgrade jaxquant"
    )


def read_stamp(path: Path) -> str | None:
    """Raises `FileNotFoundError` unless the file is a checkpoint."""
    header = {}
    with path.open("rb") as file, contextlib.suppress(Exception), zipfile.ZipFile(file) as archive:
        header = _header(archive)
    if not header:
        raise FileNotFoundError(path)
    return header.get("stamp")


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Only reading a member to its end tests its checksum, which `np.load` need not do."""
    return np.load(io.BytesIO(archive.read(f"{name}.npy")))


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    """The header, or nothing if the archive is another program's."""
    try:
        header = json.loads(str(_array(archive, "header")))
    except (KeyError, ValueError):
        return {}
    return header if isinstance(header, dict) and header.get("format") == FORMAT else {}


def _unpack(header: dict[str, Any], archive: zipfile.ZipFile) -> Contents:
    members = [name.removesuffix(".npy") for name in archive.namelist()]
    folders: dict[str, dict[str, np.ndarray]] = collections.defaultdict(dict)
    for member in set(members) - set(_CACHE):
        folder, _, name = member.rpartition("/")
        folders[folder][name] = _array(archive, member)
    earlier = [folders[str(turn)] for turn in range(header.get("earlier", 0))]
    try:
        cache = {name: _array(archive, name) for name in _CACHE}
    except Exception:  # the record is enough
        cache = {}
    return _contents(header, folders[""])._replace(
        cache=cache, earlier=tuple(_contents(json.loads(str(e["header"])), e) for e in earlier)
    )


def _contents(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    header, arrays = migrated(header, arrays)
    names, lengths = header["outputs"], header["lengths"]
    table = arrays["outputs"].reshape(-1, sum(length or 1 for length in lengths))
    outputs = {name: table[:, place] for name, place in _places(names, lengths).items()}
    entries, catalog = _entries(outputs, arrays), Catalog()
    if len(table) and (names != [None] or not np.isnan(table).all()):
        catalog, _ = catalog.note(outputs)
    told: list[list[int]] = [[] for _ in range(header["tells"])]
    for index in np.flatnonzero(arrays["tell"] >= 0).tolist():
        told[arrays["tell"][index]].append(index)
    fields = {name: header[name] for name in _OF_RECORD}
    fields |= {"jax_version": header["jax"], "bools": frozenset(header["bools"])}
    record = Record(entries, list(map(tuple, told)), catalog=catalog, **fields)
    return Contents(Settings.from_json(header), record, {}, header["stamp"], header["source"])


def _places(names: list[str | None], lengths: list[int | None]) -> dict[str | None, int | slice]:
    """Each output's column, or an array's columns."""
    places: dict[str | None, int | slice] = {}
    begin = 0
    for name, length in zip(names, lengths, strict=True):
        places[name] = begin if length is None else slice(begin, begin + length)
        begin += length or 1
    return places


def _entries(outputs: Columns, arrays: dict[str, Any]) -> list[Entry]:
    pieces = {name: _split(values, arrays["n"]) for name, values in outputs.items()}
    entries, has_gradients = [], "gradient" in arrays or arrays["differentiated"].any()
    for index, finished in enumerate(_split(arrays["finished"], arrays["n"])):
        columns = ((name, each[index]) for name, each in pieces.items())
        entry = Entry(
            x=arrays["x"][index],
            finished=finished,
            outputs={name: values for name, values in columns if not np.isnan(values).all()},
            gradient=arrays["gradient"][index] if has_gradients else None,
            **{name: arrays[name][index].item() for name in _PER_REQUEST},
        )
        entries.append(entry)
    return entries


def _split(array: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    if lengths.sum() != len(array):
        raise ValueError(f"an array has {len(array)} rows in place of {lengths.sum()}")
    return np.split(array, np.cumsum(lengths))[:-1]
