"""From noisy estimates to a Gaussian posterior."""

from jaxquant.kriging._cokriging import Hyperparameters, cokriging, fit_cokriging
from jaxquant.kriging._gradient import fit_gradient_kriging, gradient_kriging
from jaxquant.kriging._joint import fit_joint, joint_estimates
from jaxquant.kriging._lmc import LMCHyperparameters, fit_lmc, lmc
from jaxquant.kriging._model import Model
from jaxquant.kriging._pathwise import gradient_estimates
from jaxquant.kriging._residuals import Residuals

__all__ = [
    "Hyperparameters",
    "LMCHyperparameters",
    "Model",
    "Residuals",
    "cokriging",
    "fit_cokriging",
    "fit_gradient_kriging",
    "fit_joint",
    "fit_lmc",
    "gradient_estimates",
    "gradient_kriging",
    "joint_estimates",
    "lmc",
]
