"""Response surfaces other than kriging.

Each has `predict(x[q, d]) -> (mean[q, m], variance[q, m])`, as the kriging models do.
"""

from jaxquant.surfaces.emulator import Emulator, fit_emulator
from jaxquant.surfaces.errors import integrated_squared_error, worst_case_error
from jaxquant.surfaces.least_squares import crn_estimates, fit_least_squares
from jaxquant.surfaces.reweighting import fit_reweighted
from jaxquant.surfaces.sampled import sample_surface
from jaxquant.surfaces.scattering import random_search
from jaxquant.surfaces.series import fit_series
from jaxquant.surfaces.shape_constrained import fit_convex, fit_lipschitz

__all__ = [
    "Emulator",
    "crn_estimates",
    "fit_convex",
    "fit_emulator",
    "fit_least_squares",
    "fit_lipschitz",
    "fit_reweighted",
    "fit_series",
    "integrated_squared_error",
    "random_search",
    "sample_surface",
    "worst_case_error",
]
