"""The entry point of cross-validation."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_normality._core.arguments import Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.errors import NormalityWarning
from pymc_normality._core.progress import progress, stage
from pymc_normality._importance.fitted_sampler import FittedSampler, fit_and_sample
from pymc_normality._loo.draws import FIRST_DRAWS, DrawPool
from pymc_normality._loo.escalation import Escalation
from pymc_normality._loo.independence import check_independence
from pymc_normality._loo.other_modes import HiddenMode, find_hidden_modes
from pymc_normality._loo.refit import refit_unsettled
from pymc_normality._loo.result import elpd_data, unsettled_warnings
from pymc_normality._loo.units import Units, units_of
from pymc_normality._model.missing_data import PseudoPrior
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.threads import blas_for
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of, posterior_of


def loo(
    model: ModelOrReport | None = None,
    groups: Any = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Any:
    """Leave-one-out cross-validation that also works for hierarchical models, without MCMC.

    Where ``az.loo`` would fail, the effects near an observation are integrated out of its
    predictive density. If its estimate is still unreliable, the model is refitted without it.

    Parameters
    ----------
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. A Bambi model will do too. The fit of a
        report is reused.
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
    # The checks have a separate stream, so they leave the draws of a seed as they are.
    check_rng = np.random.default_rng(random_generator(random_seed).integers(2**63, size=4))
    with progress("Screening", None, progressbar), np.errstate(all="ignore"):
        posterior = posterior_of(model)
        units = units_of(posterior, groups, var_name)
        with blas_for(posterior.density()):
            model_warnings = check_independence(posterior, units, check_rng)

            fitted_sampler = assessment_of(model) or fit_and_sample(posterior, rng)
            draws = DrawPool(fitted_sampler, rng, FIRST_DRAWS)
            if units.summed:
                summed, cut_warnings = units.summed.summed_far_enough(draws.points)
                units = replace(units, summed=summed)
                model_warnings += cut_warnings
            units = _with_pseudo_prior(units, posterior, fitted_sampler, rng)

            escalation = _estimate_by_importance_sampling(fitted_sampler, units, draws, rng)
            hidden_modes, search_warnings = _unsettle_units_that_hide_modes(escalation, check_rng)
            refit_unsettled(escalation, hidden_modes)

    reasons = model_warnings + draws.warnings + search_warnings
    reasons += unsettled_warnings(units, escalation.best, ~escalation.settled, list(hidden_modes))
    if reasons:
        warnings.warn(" ".join(reasons), NormalityWarning, stacklevel=2)
    return elpd_data(units, escalation.best, escalation.lppd, len(draws.points), bool(reasons))


def _with_pseudo_prior(
    units: Units, posterior: Posterior, fitted_sampler: FittedSampler, rng: np.random.Generator
) -> Units:
    """The units, with a pseudo-prior for the missing values if some row is only partly observed."""
    if not (units.gaps and units.gaps.splits_rows):
        return units
    # Fitted to the draws that it is to weight, a pseudo-prior would bias their ratios.
    separate_draws = DrawPool(fitted_sampler, rng, FIRST_DRAWS).points
    return replace(units, pseudo_prior=PseudoPrior.fitted(units.gaps, posterior, separate_draws))


def _estimate_by_importance_sampling(
    fitted_sampler: FittedSampler, units: Units, draws: DrawPool, rng: np.random.Generator
) -> Escalation:
    """Estimate every unit by plain PSIS, and improve the estimates that are not precise enough."""
    stage("Cross-validating", None)
    escalation = Escalation(fitted_sampler, units, draws, rng)
    escalation.settle()
    return escalation


def _unsettle_units_that_hide_modes(
    escalation: Escalation, rng: np.random.Generator
) -> tuple[dict[int, list[HiddenMode]], list[str]]:
    """Mark for a refit the units without which the posterior has a mode that the draws lack.

    Returns the modes of each such unit, and a warning if the search for them was cut short.
    """
    elpd = np.where(np.isfinite(escalation.best.elpd), escalation.best.elpd, escalation.lppd)
    fit = escalation.fitted_sampler.approximation.fit
    hidden_modes, search_warnings = find_hidden_modes(
        fit, escalation.units, elpd, escalation.draws.points, escalation.bimodal, rng
    )
    escalation.mark_unreliable(np.array(list(hidden_modes), int))
    return hidden_modes, search_warnings
