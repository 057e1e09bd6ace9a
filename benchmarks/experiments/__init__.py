"""Measurements that are not a search of a case: of estimators, models, papers' tables and times.

An experiment is a module with `PARTS`, a dict of `Part`, and `report(figures)`, which gets the
figures of the parts that are stored and returns their tables.
"""

import importlib
import pkgutil
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

NAMES = [module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__)]


class Part(NamedTuple):
    """`measure()` gives a dict of figures.

    Attributes:
        keys: if not 0, `measure(key)` is repeated so often, and the report gets a list.
        peer: the packages of the peer that it measures. Such a record outlasts jaxquant's code.
    """

    measure: Callable[..., dict]
    keys: int = 0
    peer: tuple[str, ...] = ()


def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
