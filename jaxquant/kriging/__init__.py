"""From noisy estimates to a Gaussian posterior.

`kernels`, `solver` and `fitting` are the parts for a model with a covariance of its own.
"""

from jaxquant.kriging._cokriging import Hyperparameters, cokriging, fit_cokriging
from jaxquant.kriging._model import Model

__all__ = ["Hyperparameters", "Model", "cokriging", "fit_cokriging"]
