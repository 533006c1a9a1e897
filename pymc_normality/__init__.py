"""Is the Laplace approximation good enough for this PyMC model? Find out before any MCMC."""

from pymc_normality import priors
from pymc_normality._check_draws import check_draws
from pymc_normality._compare import compare
from pymc_normality._conditional import CoxRegression, MatchedCaseControl
from pymc_normality._curvature import curvature
from pymc_normality._diagnose import diagnose
from pymc_normality._diagnosis import Report, from_arviz
from pymc_normality._errors import NormalityError
from pymc_normality._fully_exponential import FullyExponential, fully_exponential_mean
from pymc_normality._hodges import hodges_contours, hodges_integrals
from pymc_normality._influence import influence
from pymc_normality._many import diagnose_many
from pymc_normality._numerics.third_order import ThirdOrder
from pymc_normality._reparameterize import Reparameterization, reparameterize
from pymc_normality._report.curvature import Curvature, SubsetCurvature
from pymc_normality._report.draws_check import DrawsCheck
from pymc_normality._report.hodges import HodgesContours, HodgesIntegrals
from pymc_normality._report.plots.influence import plot_influence
from pymc_normality._report.results import Laplace
from pymc_normality._report.transformations import Transformation
from pymc_normality._report.verdict import Advice, Verdict

__all__ = [
    "Advice",
    "CoxRegression",
    "Curvature",
    "DrawsCheck",
    "FullyExponential",
    "HodgesContours",
    "HodgesIntegrals",
    "Laplace",
    "MatchedCaseControl",
    "NormalityError",
    "Reparameterization",
    "Report",
    "SubsetCurvature",
    "ThirdOrder",
    "Transformation",
    "Verdict",
    "check_draws",
    "compare",
    "curvature",
    "diagnose",
    "diagnose_many",
    "from_arviz",
    "fully_exponential_mean",
    "hodges_contours",
    "hodges_integrals",
    "influence",
    "plot_influence",
    "priors",
    "reparameterize",
]
