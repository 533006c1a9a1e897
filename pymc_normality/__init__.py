"""Is the Laplace approximation good enough for this PyMC model? Find out before any MCMC."""

from pymc_normality._errors import NormalityError

__all__ = [
    "NormalityError",
]
