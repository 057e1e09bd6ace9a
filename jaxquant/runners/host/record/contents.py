"""All that it takes to go on with an optimization."""

from typing import Any, NamedTuple

from jaxquant.runners.host.record.entries import Record
from jaxquant.runners.host.record.settings import Settings
from jaxquant.runners.host.source import SOURCE


class Contents(NamedTuple):
    settings: Settings
    record: Record
    cache: dict[str, Any]  # the optimizer's state, which may be left out
    stamp: str | None = None  # new with every save
    source: str | None = SOURCE  # the digest of the code that wrote the file
    earlier: tuple["Contents", ...] = ()  # in a frontier, the targets before this one
