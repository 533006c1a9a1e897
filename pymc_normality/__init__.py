"""Is the Laplace approximation good enough for this PyMC model? Find out before any MCMC."""

from pymc_normality import (
    _moved,  # noqa: F401
    priors,
)
from pymc_normality._curvature.entry import curvature
from pymc_normality._curvature.results import Curvature, SubsetCurvature
from pymc_normality._diagnose import diagnose
from pymc_normality._errors import NormalityError, NormalityWarning
from pymc_normality._hodges.bounds import hodges_contours, hodges_integrals
from pymc_normality._hodges.draws.check import check_draws
from pymc_normality._hodges.draws.results import DrawsCheck
from pymc_normality._hodges.results import HodgesContours, HodgesIntegrals
from pymc_normality._influence.conditional import CoxRegression, MatchedCaseControl
from pymc_normality._influence.entry import influence
from pymc_normality._influence.plot import plot_influence
from pymc_normality._judging.results import Laplace
from pymc_normality._judging.verdict import Advice, Verdict
from pymc_normality._loo.entry import loo
from pymc_normality._many import diagnose_many
from pymc_normality._means.fully_exponential import FullyExponential, fully_exponential_mean
from pymc_normality._modes.third_order import ThirdOrder
from pymc_normality._reparameterize.compare import compare
from pymc_normality._reparameterize.entry import Reparameterization, reparameterize
from pymc_normality._reparameterize.transformations import Transformation
from pymc_normality._report.report import (
    Report,
    _restore,  # noqa: F401
    from_arviz,
)
from pymc_normality._sample import sample

__version__ = "0.2.0"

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
    "NormalityWarning",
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
    "loo",
    "plot_influence",
    "priors",
    "reparameterize",
    "sample",
]
