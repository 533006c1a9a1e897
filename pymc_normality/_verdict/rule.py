"""The rule that turns a scalar's estimated errors into a verdict.

A scalar's ``cdf_error`` is the largest gap between its true CDF and the normal's, and its
``coverage_error`` the gap between 95% and what the normal's 95% interval really holds.

A scalar's *severity* is the larger of its ``cdf_error`` and twice its ``coverage_error``. With
tolerance t, its *grade* is adequate up to t, inadequate from 2t, and borderline in between. The
grade is the verdict unless the scalar is inconclusive.

Why a scalar is inconclusive
----------------------------
These are all the ways. Only the first is decided in this module. ``conclusion.conclude`` chooses
among 1 to 5, and ``Report.reasons`` has a sentence from the function named under "Reason".

1. The Monte Carlo error is too large. In ``judge``, two standard errors either way give different
   grades, and the standard error is over t/5. ``need_for_draws`` asks for more draws then, but the
   budget may be spent. Once the model is surely inadequate, undecided effects get only a part of
   it, unless they are over a quarter of the scalars (a tenth, for a nested normal). An estimate
   along a ray (``_importance/marginals/rays.py``) has an allowance for its bias in its standard
   error, which no draws reduce.
   Reason: ``messages.undecided_reason``.

2. The weights are not trusted, so the standard errors were inflated before ``judge`` saw them, and
   it goes on as in 1. That is done in three places in ``_importance``:

   - ``marginals.estimator.MarginalEstimator.errors``, if the weights have a heavy tail or a small
     effective size;
   - ``error_estimates.ErrorEstimates._estimate``, if other proposals found mass that this one
     lacks;
   - ``error_estimates.ErrorEstimates.add_rays``, for estimates along rays that start from
     unreliable weights.

   Reason: ``messages.undecided_reason``.

3. A check for missed mass failed or was not run, or the search may have missed a mode.
   ``SamplingResult.covers_all_mass`` is then False, and ``conclusion._Draft.judge_scalars`` makes
   every scalar inconclusive that is not inadequate, however small its error. The conditions are:

   - ``_laplace.propriety.check_propriety``: the tails end;
   - ``_laplace.distant_mass.check_plateaus``, ``check_scanned`` and ``check_funnels``: there is no
     high plateau, no coordinate with too many peaks, and no funnel with much mass;
   - in ``_importance.result``, which gathers the checks: the weight does not all lie far from the
     proposal, the draws cover every second mode of an effect, and an estimated log determinant is
     not too noisy;
   - in ``_importance.fallbacks.importance_sample``: the draws have stopped leading to new modes;
   - ``_optimize.mode_search.ModeSearch.has_all_peaks``: the search for modes was finished.

   Reason: ``SamplingResult.warnings``, and for the last ``findings.other_mode_reasons``.

4. No regular mode was found, for a cause that is not the posterior's: overflow, rounding, an ascent
   that did not converge, or an unknown one. ``findings.judge_without_mode`` then makes every scalar
   inconclusive. Any other cause shows that there is no such mode, which is inadequate: see
   ``_optimize.regularity.Cause.rules_out_mode``. This also applies if there is a normal, such as
   the user's, but the true posterior has no mode from which to sample. A kink, a jump or an
   untransformed boundary is no such obstacle to a normal that the user gives.
   Reason: ``_laplace.messages.irregular_reason``.

5. ``max_seconds`` ran out, or the work that ``pmn.sample`` allows its screen. If there were no
   draws yet, ``conclusion.conclude`` makes every scalar inconclusive. Later it acts through 1, with
   too few draws, or 3, with checks left undone.
   Reason: ``messages.out_of_time_reason``.

6. In ``diagnose_many``, a data set could not be read, raised an error, or was dropped by the
   executor. ``_many.job.failed_row`` calls its whole row inconclusive, with the cause in ``error``.

7. The scalar is true or false, and its probability under the normal or the posterior is not known.
   ``events.with_events_judged`` holds those two to a factor, after the rule of this module.
   Reason: ``events.Comparison.warnings``.

The verdicts of ``check_draws`` come from MCMC draws, and not from a diagnosis. They use ``judge``
too, and are withheld in ``_methods.hodges.draws`` if the chains are faulty or too short.
"""

from collections.abc import Iterable
from enum import StrEnum
from numbers import Real

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._importance.error_estimates import Need
from pymc_normality._importance.marginals.normal import MarginalErrors


class Verdict(StrEnum):
    """How good the normal approximation is, with tolerance t. Listed from best to worst.

    Attributes
    ----------
    ADEQUATE
        ``cdf_error`` is at most t, and ``coverage_error`` at most t/2.
    BORDERLINE
        Between adequate and inadequate.
    INCONCLUSIVE
        The evidence does not decide.
    INADEQUATE
        ``cdf_error`` is at least 2t or ``coverage_error`` at least t; or there is no regular mode.
    """

    ADEQUATE = "adequate"
    BORDERLINE = "borderline"
    INCONCLUSIVE = "inconclusive"
    INADEQUATE = "inadequate"


class Advice(StrEnum):
    """What to do next.

    Attributes
    ----------
    LAPLACE
        Use the normal approximation. It is adequate for the likelihood's parameters too.
    CORRECTED
        Use the corrected draws of ``Report.sample``.
    MCMC
        Run MCMC, as ``pmn.sample`` then does.
    """

    LAPLACE = "laplace"
    CORRECTED = "corrected"
    MCMC = "mcmc"


# Grades are kept as positions in _GRADES, so that a larger one is worse.
_GRADES = (Verdict.ADEQUATE, Verdict.BORDERLINE, Verdict.INADEQUATE)
_ADEQUATE, _BORDERLINE, _INADEQUATE = range(len(_GRADES))

# The standard errors either way within which a grade must stay the same to be decided.
DECIDING_MARGIN = 2
# The same for drawing no more. It is larger because the question is put after every batch.
STOPPING_MARGIN = 3

# The share of undecided scalars that is worth some work, and the share that is worth all of it.
FEW_UNDECIDED = 0.05
MANY_UNDECIDED = 0.25
# Whoever asks for the nested normal means to use it, effects and all.
MANY_UNDECIDED_IF_NESTED = 0.1

# The standard errors, as shares of the tolerance, above which a scalar that could change the
# model's grade has each need.
SETTLING_RISK = 0.3
GRADING_RISK = 0.1
REFINING_RISK = 0.05
# A close grade matters most where the model may be adequate, since the advice may then change.
ADVICE_WEIGHT = 3
# Among many data sets, the standard error at which a close call is left, as a share of its limit.
CLOSE_CALL_MCSE = 0.06


def check_tolerance(tolerance: float) -> None:
    """Raise an error unless the tolerance is a number strictly between 0 and 0.5."""
    if not isinstance(tolerance, Real) or isinstance(tolerance, bool):
        raise TypeError(f"tolerance must be a number, such as 0.05, not {tolerance!r}.")
    if not 0 < tolerance < 0.5:
        raise ValueError(f"tolerance is a probability between 0 and 0.5, not {tolerance!r}.")


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the worst verdict, in the order in which ``Verdict`` lists them."""
    return max(set(verdicts), key=list(Verdict).index)


def severity(errors: MarginalErrors, standard_errors: float = 0.0) -> Array:
    """Return the larger of ``cdf_error`` and twice ``coverage_error``, of shape (scalars,).

    Each error is first moved up by this many of its standard errors, or down if that is negative.
    """
    return np.maximum(
        errors.cdf_error + standard_errors * errors.cdf_error_mcse,
        2 * (errors.coverage_error + standard_errors * errors.coverage_error_mcse),
    )


def _severity_mcse(errors: MarginalErrors) -> Array:
    """Return the larger standard error on the scale of the severity, of shape (scalars,)."""
    return np.maximum(errors.cdf_error_mcse, 2 * errors.coverage_error_mcse)


def _grades(errors: MarginalErrors, tolerance: float, standard_errors: float) -> Array:
    """Return each scalar's grade if its errors were larger by this many standard errors."""
    severities = severity(errors, standard_errors)
    if_not_adequate = np.where(severities < 2 * tolerance, _BORDERLINE, _INADEQUATE)
    return np.where(severities <= tolerance, _ADEQUATE, if_not_adequate)


def _is_decided(errors: MarginalErrors, tolerance: float) -> Array:
    """Return whether each scalar's Monte Carlo error is small enough to give it a grade."""
    at_best = _grades(errors, tolerance, -DECIDING_MARGIN)
    at_worst = _grades(errors, tolerance, DECIDING_MARGIN)
    return (at_best == at_worst) | (_severity_mcse(errors) <= tolerance / 5)


def judge(errors: MarginalErrors, tolerance: float) -> list[Verdict]:
    """Return the verdict on each scalar.

    If two standard errors either way give the same grade, that is the verdict. If not, and the
    standard error is at most a fifth of the tolerance, only a neighbouring grade is at stake: the
    estimate decides, but must clear the tolerance by one standard error to be adequate. Otherwise
    the scalar is inconclusive.
    """
    decided = _is_decided(errors, tolerance)
    estimated = _grades(errors, tolerance, 0)
    # The extra standard error can make a scalar borderline, but never inadequate.
    cautious = np.minimum(_grades(errors, tolerance, 1), _BORDERLINE)
    grades = np.maximum(estimated, cautious)
    return [
        _GRADES[grade] if is_decided else Verdict.INCONCLUSIVE
        for grade, is_decided in zip(grades, decided, strict=True)
    ]


def _is_settled(errors: MarginalErrors, tolerance: float, worst_grade: int) -> bool:
    """Return whether more draws are not worth their time, if grades beyond one count as that."""
    at_best, at_worst = (
        np.minimum(_grades(errors, tolerance, x), worst_grade)
        for x in (-DECIDING_MARGIN, DECIDING_MARGIN)
    )
    # Only an error that is near its limit needs to be precise.
    limit = tolerance * (at_best.max() + 1)
    pivotal = at_worst > at_best.max()
    for error, mcse in (
        (errors.cdf_error, errors.cdf_error_mcse),
        (2 * errors.coverage_error, 2 * errors.coverage_error_mcse),
    ):
        is_near = pivotal & (error + DECIDING_MARGIN * mcse > limit)
        if (mcse[is_near] > CLOSE_CALL_MCSE * limit).any():
            return False
    return True


def is_grade_settled(errors: MarginalErrors, tolerance: float) -> bool:
    """Return whether the worst verdict is a grade, and either a sure one or a very close call."""
    is_graded = worst(judge(errors, tolerance)) != Verdict.INCONCLUSIVE
    return is_graded and _is_settled(errors, tolerance, _INADEQUATE)


def is_adequacy_settled(errors: MarginalErrors, tolerance: float) -> bool:
    """Do as ``is_grade_settled`` does, where it matters only whether all are adequate."""
    return _is_settled(errors, tolerance, _BORDERLINE)


def _blurs_largest_error(errors: MarginalErrors, tolerance: float, worst_only: bool) -> Array:
    """Return whether each scalar may have the largest ``cdf_error``, and knows it too roughly.

    The largest error is the figure that gets quoted, so it should be good to a few per cent.
    """
    upper_bounds = errors.cdf_error + STOPPING_MARGIN * errors.cdf_error_mcse
    may_be_largest = upper_bounds >= errors.cdf_error.max()
    always_enough = tolerance / 10 if worst_only else tolerance / 16
    wanted_mcse = np.maximum(always_enough, severity(errors) / 50)
    return may_be_largest & (errors.cdf_error_mcse > wanted_mcse)


def need_for_draws(
    errors: MarginalErrors, is_quoted: Array, tolerance: float, worst_only: bool, nested: bool
) -> Array:
    """Return what more draws would achieve for each scalar, which says how much they are worth.

    Parameters
    ----------
    errors : MarginalErrors
        The estimates so far.
    is_quoted : boolean array of shape (scalars,)
        The scalars that people quote, which are decided first.
    tolerance : float
    worst_only : bool
        Whether only the model's verdict and its worst scalar are wanted.
    nested : bool
        Whether it is the nested normal that is judged.

    Returns
    -------
    integer array of shape (scalars,)
        Values of ``Need``.
    """
    at_best = _grades(errors, tolerance, -STOPPING_MARGIN)
    at_worst = _grades(errors, tolerance, STOPPING_MARGIN)
    mcse = _severity_mcse(errors)
    model_at_best = at_best.max()

    # A pivotal scalar is one that may yet make the model's grade worse.
    pivotal = at_worst > model_at_best
    weight = ADVICE_WEIGHT if model_at_best == _ADEQUATE else 1
    risk = np.where(pivotal, mcse * weight / tolerance, 0.0)

    undecided = ~_is_decided(errors, tolerance)
    if model_at_best < _INADEQUATE:
        # Any undecided scalar would leave the whole model inconclusive.
        is_quoted = np.ones_like(undecided)
    elif worst_only:
        undecided = undecided & pivotal
    undecided_share = np.mean(undecided)
    too_many = undecided_share > (MANY_UNDECIDED_IF_NESTED if nested else MANY_UNDECIDED)

    settling = (risk > SETTLING_RISK) | (undecided & pivotal)
    deciding = undecided & (is_quoted | too_many)
    grading = (risk > GRADING_RISK) | (undecided & (undecided_share > FEW_UNDECIDED))
    refining = (risk > REFINING_RISK) | _blurs_largest_error(errors, tolerance, worst_only)
    if not worst_only:
        refining |= (at_best != at_worst) & (mcse > tolerance / 10)
    return np.select(
        [settling, deciding, grading, refining],
        [Need.SETTLING, Need.DECIDING, Need.GRADING, Need.REFINING],
        Need.NOTHING,
    )
