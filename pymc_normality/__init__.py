"""Is the Laplace approximation good enough for this PyMC model? Find out before any MCMC."""

from pymc_normality import priors
from pymc_normality._core.errors import NormalityError, NormalityWarning
from pymc_normality._diagnose import diagnose
from pymc_normality._laplace.third_order import ThirdOrder
from pymc_normality._loo.entry import loo
from pymc_normality._many.calibration.entry import calibrate
from pymc_normality._many.calibration.results import Calibration
from pymc_normality._many.diagnosis import diagnose_many
from pymc_normality._many.sampling import sample_many
from pymc_normality._methods.curvature.entry import curvature
from pymc_normality._methods.curvature.results import Curvature, SubsetCurvature
from pymc_normality._methods.hodges.bounds import hodges_contours, hodges_integrals
from pymc_normality._methods.hodges.draws.check import check_draws
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._methods.hodges.results import HodgesContours, HodgesIntegrals
from pymc_normality._methods.influence.conditional import CoxRegression, MatchedCaseControl
from pymc_normality._methods.influence.entry import influence
from pymc_normality._methods.influence.plot import plot_influence
from pymc_normality._methods.means.fully_exponential import FullyExponential, fully_exponential_mean
from pymc_normality._methods.reparameterize.compare import compare
from pymc_normality._methods.reparameterize.entry import Reparameterization, reparameterize
from pymc_normality._methods.reparameterize.transformations import Transformation
from pymc_normality._report.old_pickles import register_earlier_names as _register_earlier_names
from pymc_normality._report.report import (
    Report,
    _restore,  # noqa: F401
    from_arviz,
)
from pymc_normality._sample.entry import sample
from pymc_normality._verdict.results import Laplace
from pymc_normality._verdict.rule import Advice, Verdict

_register_earlier_names()

__version__ = "0.2.0"

__all__ = [
    "Advice",
    "Calibration",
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
    "calibrate",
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
    "sample_many",
]
