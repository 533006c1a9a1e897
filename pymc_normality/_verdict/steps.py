"""The steps of a diagnosis: fit a normal, estimate its errors, and judge it.

Each step spends from the current budget. If ``max_seconds`` runs out, it returns what it has.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array
from pymc_normality._importance.error_estimates import PrecisionGoal
from pymc_normality._importance.fallbacks import binning_normal, importance_sample
from pymc_normality._importance.marginals.normal import MarginalErrors
from pymc_normality._importance.marginals.scalars import marginals_of
from pymc_normality._importance.result import SamplingResult
from pymc_normality._laplace.approximation import (
    Approximation,
    ApproximationOptions,
    approximate,
    effects_named,
)
from pymc_normality._laplace.fit import Fit, known_mode_search
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.regularity import Cause, Irregularity
from pymc_normality._verdict.centring import centring_reasons
from pymc_normality._verdict.conclusion import conclude
from pymc_normality._verdict.description import Description, describe
from pymc_normality._verdict.events import with_events_judged
from pymc_normality._verdict.likelihood_check import check_likelihood, with_advice_checked
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Verdict, judge, need_for_draws

# Whoever asks for the nested normal means to use it, and will wait some seconds for a verdict.
NESTED_DECIDING_WORK = 5e10


def fit_approximation(
    posterior: Posterior,
    requested: ApproximationOptions,
    rng: np.random.Generator,
    earlier: Fit | None = None,
) -> Approximation:
    """Return the normal that was requested, or an approximation that says why there is none.

    An ``earlier`` fit of the same posterior saves the search for its modes.
    """
    with suppress(budget.OutOfTime):
        return approximate(posterior, requested, rng, earlier)
    return _unfinished_approximation(posterior, requested)


def _unfinished_approximation(
    posterior: Posterior, requested: ApproximationOptions
) -> Approximation:
    """Return an approximation with no normal, for a search for modes that ran out of time."""
    start = posterior.initial_point
    unconverged = Irregularity(Cause.UNCONVERGED, list(range(start.size)), start, np.nan)
    mode_search = known_mode_search(posterior, irregularity=unconverged, complete=False)
    jacobian = requested.jacobian and requested.scale == "unconstrained"
    fit = Fit(posterior, mode_search, jacobian, requested.scale, None, unconverged)
    effects = tuple(effects_named(posterior, requested.marginalize))
    return Approximation(replace(fit, marginalized=effects), None, "mode", is_unfinished=True)


def estimate_errors(
    approximation: Approximation,
    names: Sequence[str],
    tolerance: float,
    rng: np.random.Generator,
    worst_only: bool = False,
) -> tuple[Approximation, Description, SamplingResult | None]:
    """Estimate the errors of the normal's marginals by importance sampling.

    Parameters
    ----------
    names : sequence of str
        The variables whose scalars are judged.
    worst_only : bool
        Draw only what the model's verdict and its worst scalar need.

    Returns
    -------
    approximation : Approximation
        The one that was passed, or a new one if the draws led to a new mode.
    description : Description
        What its normal says of the scalars.
    sampling : SamplingResult or None
        The weighted draws and their estimates. None if no sampler applies, or time ran out first.
    """
    with budget.uninterrupted():  # a report needs this, however little time is left
        layout = approximation.fit.posterior.variables(names)[0]
    description = Description(layout, laplace=None, third_order=None, columns={})
    described = approximation

    def goal_for(current: Approximation) -> PrecisionGoal | None:
        # Sampling calls this again for each new fit. The latest is kept here, so that it is not
        # lost if time runs out.
        nonlocal described, description
        description = describe(current, names, worst_only, rng)
        described = current
        return _precision_goal(current, names, tolerance, worst_only, rng)

    sampling = None
    # Far draws overflow, and then count as outside the support.
    with np.errstate(all="ignore"), suppress(budget.OutOfTime):
        _, sampling = importance_sample(approximation, goal_for, tolerance, rng)
    return described, description, sampling


def _precision_goal(
    approximation: Approximation,
    names: Sequence[str],
    tolerance: float,
    worst_only: bool,
    rng: np.random.Generator,
) -> PrecisionGoal | None:
    """Return what the sampler is to estimate, and how precisely; None if no sampler applies."""
    normal_and_scale = binning_normal(approximation)
    if normal_and_scale is None:
        return None
    posterior = approximation.fit.posterior
    effects = approximation.fit.marginalized or posterior.effects
    normal_marginals = marginals_of(posterior, *normal_and_scale, names, rng, effects)
    wants_intervals = not worst_only

    def no_need(errors: MarginalErrors) -> Array:
        return np.zeros(len(errors.cdf))

    if approximation.normal is None:
        # With no normal to judge, only the advice and the true intervals are wanted.
        return PrecisionGoal(normal_marginals, no_need, intervals=wants_intervals)

    def needs_correction(errors: MarginalErrors) -> bool:
        is_adequate = set(judge(errors, tolerance)) == {Verdict.ADEQUATE}
        return approximation.fit.by_quadrature or not is_adequate

    nested = bool(approximation.fit.marginalized)
    wants_integration_error = nested and not worst_only
    need = partial(
        need_for_draws,
        is_quoted=normal_marginals.is_quoted,
        tolerance=tolerance,
        worst_only=worst_only,
        nested=nested,
    )
    return PrecisionGoal(
        normal_marginals,
        need,
        needs_correction,
        wants_intervals,
        wants_integration_error,
        deciding_work=NESTED_DECIDING_WORK if nested and not worst_only else 0.0,
    )


def judge_normal(
    approximation: Approximation,
    description: Description,
    sampling: SamplingResult | None,
    tolerance: float,
    rng: np.random.Generator,
    worst_only: bool = False,
) -> Results:
    """Return the verdicts, the reasons and the advice, from what ``estimate_errors`` returned.

    An adequate normal is first held to the likelihood's parameters. Then this step stops the clock,
    so that ``max_seconds`` cannot interrupt it.
    """
    fit = approximation.fit
    names = list(description.layout.slices)
    likelihood = check_likelihood(approximation, sampling, names, tolerance, rng)
    interruption = budget.current().stop_clock()
    centring = []
    with np.errstate(all="ignore"):
        if sampling and fit.nested and not (worst_only or interruption or sampling.warnings):
            centring = centring_reasons(fit.posterior, fit.nested, sampling.outer_draws)
        results = conclude(approximation, description, sampling, tolerance, interruption, centring)
    if not interruption:
        results = with_events_judged(results, approximation, sampling)
    return with_advice_checked(results, likelihood, sampling)
