"""Is the Laplace approximation good enough for this PyMC model? Find out before any MCMC."""

from pymc_normality import priors
from pymc_normality._diagnose import diagnose
from pymc_normality._diagnosis import Report
from pymc_normality._errors import NormalityError
from pymc_normality._report.verdict import Advice, Verdict

__all__ = [
    "Advice",
    "NormalityError",
    "Report",
    "Verdict",
    "diagnose",
    "priors",
]
