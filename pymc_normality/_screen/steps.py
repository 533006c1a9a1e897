"""Fit, weigh, judge. Each step spends from the current budget, and stops when its time is out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_normality import _budget
from pymc_normality._fitting.approximation import (
    Asked,
    Judged,
    effects_named,
    judged_as_asked,
)
from pymc_normality._fitting.fit import Fit, unsearched
from pymc_normality._judging.centring import centring_reasons
from pymc_normality._judging.conclusion import conclude
from pymc_normality._judging.describing import Description, describe
from pymc_normality._judging.results import Results
from pymc_normality._judging.verdict import Verdict, judge, needs
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.irregular import Cause, Irregularity
from pymc_normality._weighing.judged_marginals import Errors
from pymc_normality._weighing.ladder import Weighed, measuring_normal, weigh
from pymc_normality._weighing.pursuit import Question
from pymc_normality._weighing.scalars import marginals_of


def fit_as_asked(
    posterior: Posterior, asked: Asked, rng: np.random.Generator, earlier: Fit | None = None
) -> Judged:
    """The normal that was asked for, or why there is none."""
    with suppress(_budget.OutOfTime):
        return judged_as_asked(posterior, asked, rng, earlier)
    start = posterior.initial_point
    why = Irregularity(Cause.UNCONVERGED, list(range(start.size)), start, np.nan)
    landscape = unsearched(posterior, irregularity=why, complete=False)
    jacobian = asked.jacobian and asked.scale == "unconstrained"
    fit = Fit(posterior, landscape, jacobian, asked.scale, None, why)
    effects = tuple(effects_named(posterior, asked.marginalize))
    return Judged(replace(fit, marginalized=effects), None, "mode")


def _question(
    judged: Judged, names: Sequence[str], tolerance: float, brief: bool, rng: np.random.Generator
) -> Question | None:
    """Where there is no normal to judge, only the advice and the true intervals are wanted."""
    if (found := measuring_normal(judged)) is None:
        return None
    posterior = judged.fit.posterior
    effects = judged.fit.marginalized or posterior.effects
    scalars = marginals_of(posterior, *found, names, rng, effects)
    if judged.normal is None:
        return Question(scalars, lambda errors: np.zeros(len(errors.cdf)), intervals=not brief)

    def is_inadequate(errors: Errors) -> bool:
        return set(judge(errors, tolerance)) != {Verdict.ADEQUATE}

    nested = bool(judged.fit.marginalized)
    need = partial(
        needs, foremost=scalars.foremost, tolerance=tolerance, brief=brief, nested=nested
    )
    return Question(scalars, need, is_inadequate, not brief, nested and not brief)


def weigh_draws(
    judged: Judged,
    names: Sequence[str],
    tolerance: float,
    rng: np.random.Generator,
    brief: bool = False,
) -> tuple[Judged, Description, Weighed | None]:
    """What the normal says of the named variables, and what draws of the posterior say.

    The fit is returned too, since draws may add a mode to it. If ``brief``, it draws only what the
    model's verdict and its worst scalar need.
    """
    described = judged
    description = Description(judged.fit.posterior.variables(names)[0], None, None, {})

    def ask(current: Judged) -> Question | None:
        nonlocal described, description
        description, described = describe(current, names, brief, rng), current
        return _question(current, names, tolerance, brief, rng)

    weighed = None
    # Far draws overflow, and then count as outside the support.
    with np.errstate(all="ignore"), suppress(_budget.OutOfTime):
        _, weighed = weigh(judged, ask, tolerance, rng)
    return described, description, weighed


def judge_normal(
    judged: Judged,
    description: Description,
    weighed: Weighed | None,
    tolerance: float,
    brief: bool = False,
) -> Results:
    """The verdicts, the reasons and the advice."""
    fit, stopped_at, centring = judged.fit, _budget.current().stop_clock(), []
    with np.errstate(all="ignore"):
        if weighed and fit.nested and not (brief or stopped_at or weighed.doubts):
            centring = centring_reasons(fit.posterior, fit.nested, weighed.outer_draws)
        return conclude(judged, description, weighed, tolerance, stopped_at, centring)
