"""The optimizer's state in a checkpoint. It saves a replay, and only this very code may use it."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from jaxquant._tracing import as_bytes
from jaxquant.runners.host.engine.replay import Position
from jaxquant.runners.host.engine.units import Units
from jaxquant.runners.host.source import SOURCE


def pack(position: Position) -> dict[str, Any]:
    # The unspent part of the budget is zeros, which need not be written.
    pieces = [as_bytes(leaf).rstrip(b"\0") for leaf in jax.tree.leaves(position.state)]
    about = position._asdict() | {"state": _fingerprint(position)}
    about["lengths"] = [len(piece) for piece in pieces]
    return {"cache": json.dumps(about), "cache_state": np.frombuffer(b"".join(pieces), np.uint8)}


def restore(cache: dict[str, Any], start: Position) -> Position:
    """The position in `cache` if it is like `start`, and otherwise `start`."""
    try:
        about = json.loads(str(cache["cache"]))
        if SOURCE is None or about["state"] != _fingerprint(start):
            return start
        likes, structure = jax.tree.flatten(start.state)
        pieces = np.split(cache["cache_state"], np.cumsum(about["lengths"]))[:-1]
        state = jax.tree.unflatten(structure, map(_leaf, pieces, likes))
        units = tuple(Units(*each) for each in about["units"])
        return Position(state, units, about["tells"], about["reviewed"])
    except (KeyError, TypeError, ValueError):
        return start


def _leaf(piece: np.ndarray, like: jax.Array) -> jax.Array:
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        words = _leaf(piece, jax.random.key_data(like))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(like))
    whole = np.pad(piece, (0, like.nbytes - len(piece)))
    return jax.device_put(whole.view(like.dtype).reshape(like.shape))


def _fingerprint(position: Position) -> str:
    """Changes with the code too, because a state can change its meaning and keep its shapes."""
    layout = [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(position.state)]
    return hashlib.sha256(repr((SOURCE, layout)).encode()).hexdigest()
