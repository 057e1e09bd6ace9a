"""A model of the output's whole distribution at every point, through its quantile function."""

from jaxquant.surfaces.emulator.fit import GRID, TRANSFORMS, emulate, fit_emulator
from jaxquant.surfaces.emulator.model import Emulator, cell_widths, posterior

__all__ = ["GRID", "TRANSFORMS", "Emulator", "cell_widths", "emulate", "fit_emulator", "posterior"]
