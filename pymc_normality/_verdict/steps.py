"""Fit, weigh, judge. Each step spends from the current budget, and stops when its time is out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_normality._core import budget
from pymc_normality._importance.error_estimates import PrecisionGoal
from pymc_normality._importance.fallbacks import importance_sample, measuring_normal
from pymc_normality._importance.marginals.normal import MarginalErrors
from pymc_normality._importance.marginals.scalars import marginals_of
from pymc_normality._importance.result import SamplingResult
from pymc_normality._laplace.approximation import (
    Approximation,
    ApproximationOptions,
    approximate,
    effects_named,
)
from pymc_normality._laplace.fit import Fit, unsearched
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.regularity import Cause, Irregularity
from pymc_normality._verdict.centring import centring_reasons
from pymc_normality._verdict.conclusion import conclude
from pymc_normality._verdict.description import Description, describe
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Verdict, judge, needs


def fit_approximation(
    posterior: Posterior,
    requested: ApproximationOptions,
    rng: np.random.Generator,
    earlier: Fit | None = None,
) -> Approximation:
    """The normal that was asked for, or why there is none."""
    with suppress(budget.OutOfTime):
        return approximate(posterior, requested, rng, earlier)
    start = posterior.initial_point
    why = Irregularity(Cause.UNCONVERGED, list(range(start.size)), start, np.nan)
    mode_search = unsearched(posterior, irregularity=why, complete=False)
    jacobian = requested.jacobian and requested.scale == "unconstrained"
    fit = Fit(posterior, mode_search, jacobian, requested.scale, None, why)
    effects = tuple(effects_named(posterior, requested.marginalize))
    return Approximation(replace(fit, marginalized=effects), None, "mode")


def _goal(
    approximation: Approximation,
    names: Sequence[str],
    tolerance: float,
    brief: bool,
    rng: np.random.Generator,
) -> PrecisionGoal | None:
    """Where there is no normal to judge, only the advice and the true intervals are wanted."""
    if (found := measuring_normal(approximation)) is None:
        return None
    posterior = approximation.fit.posterior
    effects = approximation.fit.marginalized or posterior.effects
    scalars = marginals_of(posterior, *found, names, rng, effects)
    if approximation.normal is None:
        return PrecisionGoal(scalars, lambda errors: np.zeros(len(errors.cdf)), intervals=not brief)

    def is_inadequate(errors: MarginalErrors) -> bool:
        return set(judge(errors, tolerance)) != {Verdict.ADEQUATE}

    nested = bool(approximation.fit.marginalized)
    need = partial(
        needs, foremost=scalars.foremost, tolerance=tolerance, brief=brief, nested=nested
    )
    return PrecisionGoal(scalars, need, is_inadequate, not brief, nested and not brief)


def estimate_errors(
    approximation: Approximation,
    names: Sequence[str],
    tolerance: float,
    rng: np.random.Generator,
    brief: bool = False,
) -> tuple[Approximation, Description, SamplingResult | None]:
    """What the normal says of the named variables, and what draws of the posterior say.

    The fit is returned too, since draws may add a mode to it. If ``brief``, it draws only what the
    model's verdict and its worst scalar need.
    """
    described = approximation
    description = Description(approximation.fit.posterior.variables(names)[0], None, None, {})

    def ask(current: Approximation) -> PrecisionGoal | None:
        nonlocal described, description
        description, described = describe(current, names, brief, rng), current
        return _goal(current, names, tolerance, brief, rng)

    sampling = None
    # Far draws overflow, and then count as outside the support.
    with np.errstate(all="ignore"), suppress(budget.OutOfTime):
        _, sampling = importance_sample(approximation, ask, tolerance, rng)
    return described, description, sampling


def judge_normal(
    approximation: Approximation,
    description: Description,
    sampling: SamplingResult | None,
    tolerance: float,
    brief: bool = False,
) -> Results:
    """The verdicts, the reasons and the advice."""
    fit, stopped_at, centring = approximation.fit, budget.current().stop_clock(), []
    with np.errstate(all="ignore"):
        if sampling and fit.nested and not (brief or stopped_at or sampling.warnings):
            centring = centring_reasons(fit.posterior, fit.nested, sampling.outer_draws)
        return conclude(approximation, description, sampling, tolerance, stopped_at, centring)
