"""Priors that keep estimates finite with sparse or separated data: Eaves and Chang (1992).

There are two kinds. `ReferencePrior` and `ConjugatePrior` are closed-form priors for the
coefficients of a generalised linear model with its canonical link, and `posterior_mode` fits such a
model without MCMC. `with_jeffreys` gives an existing model the exact Jeffreys prior, for any link.

Read the source in this order:

- ``_conjugate/``: the formulas of the conjugate priors, which know no PyMC.
- ``_distributions``: those priors as PyMC distributions.
- ``_estimate``: `posterior_mode` and its result.
- ``_jeffreys``: `with_jeffreys`, which uses the next two.
- ``_information``: the variables that Jeffreys' prior covers, and the graph of its log density.
- ``_flattening``: a copy of a model in which those variables have flat priors.
"""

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
