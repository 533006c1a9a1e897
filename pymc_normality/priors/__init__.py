"""Priors that keep estimates finite with sparse or separated data: Eaves and Chang (1992)."""

from pymc_normality.priors._conjugate.elicitation import (
    ConjugateParameters,
    from_moments,
    from_quantiles,
)
from pymc_normality.priors._conjugate.families import family, quadratic_family
from pymc_normality.priors._conjugate.tables import TableTest, table_test
from pymc_normality.priors._conjugate.weights import design_weights
from pymc_normality.priors._distributions import ConjugatePrior, DispersionPrior, ReferencePrior
from pymc_normality.priors._estimate import PosteriorMode, posterior_mode
from pymc_normality.priors._jeffreys import with_jeffreys

__all__ = [
    "ConjugateParameters",
    "ConjugatePrior",
    "DispersionPrior",
    "PosteriorMode",
    "ReferencePrior",
    "TableTest",
    "design_weights",
    "family",
    "from_moments",
    "from_quantiles",
    "posterior_mode",
    "quadratic_family",
    "table_test",
    "with_jeffreys",
]
