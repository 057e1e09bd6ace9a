"""The checkpoint's format: an .npz archive without pickles, described in docs/checkpoints.md."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxquant.algorithms.core.ladder import FIRST_LADDER
from jaxquant.algorithms.core.requests import VALIDATION
from jaxquant.runners.host.catalog import Catalog
from jaxquant.runners.host.disk import SOURCE
from jaxquant.runners.host.record import Entry, Record
from jaxquant.runners.host.settings import Settings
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
_CACHE = "cache", "cache_state"
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, OSError


class Contents(NamedTuple):
    settings: Settings
    record: Record
    cache: dict[str, Any]  # the optimizer's state, which may be left out
    stamp: str | None = None  # new with every save
    source: str | None = SOURCE  # the digest of the code that wrote the file


def pack(contents: Contents) -> dict[str, Any]:
    """The archive's arrays. Other threads may fill the record meanwhile."""
    record = contents.record
    tells, entries = list(record.tells), list(record.entries)
    finished = np.concatenate([np.zeros(0, bool), *(entry.finished for entry in entries)])
    catalog = record.catalog.copy()
    names = list(catalog.names | catalog.lengths) or [None]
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
    header |= {
        "outputs": names,
        "lengths": lengths,
        "asks": record.asks,
        "tells": len(tells),
        "timed_out": record.timed_out,
        "bools": sorted(record.bools, key=str),
        "fresh_runs": record.fresh_runs,
        "error_spent": record.error_spent,
    }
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
    return arrays | contents.cache


def read(path: Path) -> Contents:
    """The file is opened once, since an optimization under way may replace it at any moment."""
    foreign = ValueError(f"{path} is not a jaxquant checkpoint")
    with path.open("rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        file.seek(0)
        try:
            with np.load(file) as archive:
                header = _header(archive)
                if header.get("version") in range(1, VERSION + 1):
                    return _unpack(header, archive)
        except _DAMAGE as error:
            raise ValueError(f"checkpoint {path} is truncated or damaged ({error})") from error
    if not header:
        raise foreign
    raise ValueError(
        f"checkpoint {path} has format version {header.get('version')}, newer than version "
        f"{VERSION} that this release reads: upgrade jaxquant"
    )


def read_stamp(path: Path) -> str | None:
    """Raises `FileNotFoundError` unless the file is a checkpoint."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            header = _header(archive)
    except _DAMAGE:
        header = {}
    if not header:
        raise FileNotFoundError(path)
    return header.get("stamp")


def _header(archive: Any) -> dict[str, Any]:
    """The header, or nothing if the archive is another program's."""
    try:
        header = json.loads(str(archive["header"]))
    except (KeyError, ValueError):
        return {}
    return header if isinstance(header, dict) and header.get("format") == FORMAT else {}


def _unpack(header: dict[str, Any], archive: Any) -> Contents:
    arrays = {name: archive[name] for name in archive.files if name not in _CACHE}
    if header["version"] == 1:
        header, arrays = _from_version_1(header, arrays)
    if header["version"] < 3:
        header = _from_version_2(header, arrays)
    names, lengths = header["outputs"], header["lengths"]
    table = arrays["outputs"].reshape(-1, sum(length or 1 for length in lengths))
    outputs = {name: table[:, place] for name, place in _places(names, lengths).items()}
    entries, catalog = _entries(outputs, arrays), Catalog()
    if len(table) and (names != [None] or not np.isnan(table).all()):
        catalog.note(outputs)
    told: list[list[int]] = [[] for _ in range(header["tells"])]
    for index in np.flatnonzero(arrays["tell"] >= 0).tolist():
        told[arrays["tell"][index]].append(index)
    fields = {name: header[name] for name in ("asks", "timed_out", "fresh_runs", "error_spent")}
    fields |= {"jax_version": header["jax"], "bools": frozenset(header["bools"])}
    record = Record(entries, list(map(tuple, told)), catalog=catalog, **fields)
    try:
        cache = {name: archive[name] for name in _CACHE}
    except _DAMAGE:  # the record is enough
        cache = {}
    return Contents(Settings.from_json(header), record, cache, header["stamp"], header["source"])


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
    entries = []
    for index, finished in enumerate(_split(arrays["finished"], arrays["n"])):
        columns = ((name, each[index]) for name, each in pieces.items())
        entry = Entry(
            x=arrays["x"][index],
            finished=finished,
            outputs={name: values for name, values in columns if not np.isnan(values).all()},
            gradient=arrays["gradient"][index] if "gradient" in arrays else None,
            **{name: arrays[name][index].item() for name in _PER_REQUEST},
        )
        entries.append(entry)
    return entries


def _from_version_1(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[Any, Any]:
    """There, each round was told whole and in order, and only the last could be unfinished."""
    rounds = len(arrays["requests"])
    tells = rounds - int(not arrays["finished"].all())
    told = np.repeat(np.arange(rounds), arrays["requests"])
    told[told == tells] = -1
    none = np.zeros(len(told), np.int64)
    flags = {"row": none, "abandoned": none > 0, "retired": none > 0, "differentiated": none}
    unknown = dict.fromkeys(["stamp", "source", "jax"])
    header = header | unknown | {"outputs": [None], "timed_out": False}
    header |= {"asks": int(arrays["asked"].sum()), "tells": tells}
    return header, arrays | flags | {"tell": told}


def _from_version_2(header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """There, outputs were numbers of no known type, and validation was one round on its own."""
    fresh = (arrays["stream"] == VALIDATION) & ~arrays["retired"] & ~arrays["abandoned"]
    names, options = header["outputs"], header["options"]
    values = arrays["outputs"].reshape(-1, len(names))
    # Release 0.2 took zeros and ones for bools, and gave each validation the whole chance of error.
    binary = (np.isin(values, (0, 1)) | np.isnan(values)).all(axis=0) & (values > 0).any(axis=0)
    tested = arrays["retired"].any() and "subject_to" in options
    return header | {
        "lengths": [None] * len(names),
        "bools": [name for name, is_bool in zip(names, binary, strict=True) if is_bool],
        "fresh_runs": int(arrays["n"][fresh].sum()),
        "error_spent": float(tested * FIRST_LADDER * (1 - options.get("confidence", 0.95))),
    }


def _split(array: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    if lengths.sum() != len(array):
        raise ValueError(f"an array has {len(array)} rows in place of {lengths.sum()}")
    return np.split(array, np.cumsum(lengths))[:-1]
