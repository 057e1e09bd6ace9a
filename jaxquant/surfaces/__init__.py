"""Response surfaces other than kriging.

Each has `predict(x[q, d]) -> (mean[q, m], variance[q, m])`, as the kriging models do.
"""

from jaxquant.surfaces.emulator import Emulator
from jaxquant.surfaces.emulator_fit import fit_emulator

__all__ = [
    "Emulator",
    "fit_emulator",
]
