"""From the header and arrays of an earlier format to those of today's."""

from typing import Any

import numpy as np

from jaxquant.algorithms.core.ladder import FIRST_LADDER
from jaxquant.algorithms.core.requests import VALIDATION

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def migrated(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    if header["version"] < 2:
        header, arrays = _from_version_1(header, arrays)
    if header["version"] < 3:
        header = _from_version_2(header, arrays)
    return header, arrays


def _from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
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


def _from_version_2(header: Header, arrays: Arrays) -> Header:
    """There, outputs were numbers of no known type, and validation was one round on its own."""
    fresh = (arrays["stream"] == VALIDATION) & ~arrays["retired"] & ~arrays["abandoned"]
    names, options = header["outputs"], header["options"]
    values = arrays["outputs"].reshape(-1, len(names))
    # Release 0.2 took zeros and ones for bools, and gave each validation the whole chance of error.
    binary: Any = (np.isin(values, (0, 1)) | np.isnan(values)).all(axis=0) & (values > 0).any(
        axis=0
    )
    tested = arrays["retired"].any() and "subject_to" in options
    return header | {
        "lengths": [None] * len(names),
        "bools": [name for name, is_bool in zip(names, binary, strict=True) if is_bool],
        "fresh_runs": int(arrays["n"][fresh].sum()),
        "whole_error": bool(fresh.any()) and "subject_to" in options,
        "error_spent": float(tested * FIRST_LADDER * (1 - options.get("confidence", 0.95))),
    }
