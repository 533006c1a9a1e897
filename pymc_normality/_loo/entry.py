"""The entry point of cross-validation."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_normality._core.arguments import Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.errors import NormalityWarning
from pymc_normality._core.progress import progress, stage
from pymc_normality._importance.fitted_sampler import fit_and_sample
from pymc_normality._loo.draws import FIRST, DrawPool
from pymc_normality._loo.escalation import Escalation
from pymc_normality._loo.independence import check_independence
from pymc_normality._loo.other_modes import raised_modes
from pymc_normality._loo.refit import refit
from pymc_normality._loo.result import elpd_data, unsettled_reason
from pymc_normality._loo.units import units_of
from pymc_normality._model.clients.resolving import resolve_model
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.missing_data import PseudoPrior, with_continuous_gaps
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of


def _posterior(model: ModelOrReport | None) -> Posterior:
    if assessment := assessment_of(model):
        return assessment.approximation.fit.posterior
    inner, client = resolve_model(model)
    return Posterior(ModelGraphs(with_continuous_gaps(inner), client=client))


def loo(
    model: ModelOrReport | None = None,
    groups: Any = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Any:
    """Leave-one-out cross-validation that also works for hierarchical models, without MCMC.

    Where ``az.loo`` would fail, the effects near an observation are integrated out of its
    predictive density. What is still in doubt is refitted.

    Parameters
    ----------
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. A Bambi model will do too. A report lends
        its fit.
    groups : array-like or str, optional
        A label for each observation, or the name of a dim, coordinate or ``pm.Data`` that holds
        them, or of a column of a Bambi model's data. Each group is then left out whole, in order
        of first appearance. A DataArray or Series is matched by its dims and labels.
    var_name : str, optional
        The observed variable to predict, if there are several. The others stay in the fit.
    random_seed : int or Generator, optional
        The same seed gives the same result.
    progressbar : bool
        Show a bar if the work takes more than two seconds.

    Returns
    -------
    ELPDData
        As from the installed ``az.loo(pointwise=True)``, on the log scale, so ``az.compare``
        takes it. A unit that was refitted has a k-hat of zero.

    Raises
    ------
    NormalityError
        If the model cannot be diagnosed, its posterior cannot be drawn, or its likelihood is only
        a ``pm.Potential``; if a unit's value enters the density of other units or variables; or
        if ``groups`` or ``var_name`` does not fit it.

    Warns
    -----
    NormalityWarning
        If some units may be off by more than 0.1, or the model has a ``pm.Potential``, which is
        counted as a prior. It names them.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     log_rate = pm.Normal("log_rate", 2, pm.HalfNormal("sd"), shape=8)
    ...     y = pm.Poisson("y", pm.math.exp(log_rate), observed=[2, 31, 7, 0, 12, 5, 19, 3])
    >>> result = pmn.loo(model, random_seed=1)
    >>> print(result.n_data_points, bool((result.pareto_k < 0.7).all()))
    8 True
    """
    rng = random_generator(random_seed)
    # The checks have a stream of their own, so they leave the draws of a seed as they are.
    checking = np.random.default_rng(random_generator(random_seed).integers(2**63, size=4))
    with progress("Screening", None, progressbar), np.errstate(all="ignore"):
        posterior = _posterior(model)
        units = units_of(posterior, groups, var_name)
        with blas_for(posterior.density()):
            doubts = check_independence(posterior, units, checking)
            fitted_sampler = assessment_of(model) or fit_and_sample(posterior, rng)
            draws = DrawPool(fitted_sampler, rng, FIRST)
            if units.gaps and units.gaps.splits_rows:
                # Fitted to the draws that it is to weigh, a pseudo-prior would bias their ratios.
                others = DrawPool(fitted_sampler, rng, FIRST).points
                units = replace(
                    units, pseudo_prior=PseudoPrior.fitted(units.gaps, posterior, others)
                )
            stage("Cross-validating", None)
            escalation = Escalation(fitted_sampler, units, draws, rng)
            escalation.settle()
            elpd = np.where(
                np.isfinite(escalation.best.elpd), escalation.best.elpd, escalation.fitted
            )
            fit = fitted_sampler.approximation.fit
            modes, unsearched = raised_modes(
                fit, units, elpd, draws.points, escalation.split, checking
            )
            escalation.bar(np.array(list(modes), int))
            refit(escalation, modes)
    doubts += draws.warnings + unsearched
    if not escalation.settled.all():
        doubts.append(unsettled_reason(units, escalation.best, ~escalation.settled, list(modes)))
    if doubts:
        warnings.warn(" ".join(doubts), NormalityWarning, stacklevel=2)
    return elpd_data(units, escalation.best, escalation.fitted, len(draws.points), bool(doubts))
