"""Is the Laplace approximation good enough for this PyMC model? Find out before any MCMC."""

from pymc_normality import priors
from pymc_normality._diagnose import diagnose
from pymc_normality._diagnosis import Report, from_arviz
from pymc_normality._errors import NormalityError
from pymc_normality._fully_exponential import FullyExponential, fully_exponential_mean
from pymc_normality._many import diagnose_many
from pymc_normality._numerics.third_order import ThirdOrder
from pymc_normality._report.results import Laplace
from pymc_normality._report.verdict import Advice, Verdict

__all__ = [
    "Advice",
    "FullyExponential",
    "Laplace",
    "NormalityError",
    "Report",
    "ThirdOrder",
    "Verdict",
    "diagnose",
    "diagnose_many",
    "from_arviz",
    "fully_exponential_mean",
    "priors",
]
