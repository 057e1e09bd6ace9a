"""Algorithms by name."""

import difflib
import inspect
from collections.abc import Callable
from typing import Any

from jaxquant._checks import as_choice
from jaxquant.algorithms.auto.settings import auto
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.etsso.constructors import etsso_q, etsso_qml, tsso_qml
from jaxquant.algorithms.gradient.settings import gradient
from jaxquant.algorithms.qfei.settings import qfei

DEFAULT_METHOD = "auto"
METHODS: dict[str, Callable[..., Algorithm]] = {
    "auto": auto,
    "gradient": gradient,
    "etsso-qml": etsso_qml,
    "etsso-q": etsso_q,
    "tsso-qml": tsso_qml,
    "qfei": qfei,
}


def build(method: Any, bounds: Any, **options: Any) -> Algorithm:
    """The algorithm called `method`, with an error that helps if an option is misspelt."""
    constructor = METHODS[as_choice("method", method, METHODS)]
    known = list(inspect.signature(constructor).parameters)[1:]
    for name in sorted(options.keys() - known):
        close = difflib.get_close_matches(name, known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if name in inspect.signature(auto).parameters:
            hint = " method='auto' takes it."
        if name in ("executor", "workers", "n_jobs"):
            hint = " For workers, pass jaxquant.external(fn, executor=...) as the simulator."
        raise TypeError(
            f"method {method!r} has no option {name!r}.{hint} Its options are {', '.join(known)}."
        )
    return constructor(bounds, **options)
