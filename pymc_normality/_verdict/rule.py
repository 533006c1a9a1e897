"""The rule that turns estimated errors into verdicts."""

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
        Use the normal approximation.
    CORRECTED
        Use the corrected draws of ``Report.sample``.
    MCMC
        Run MCMC, as ``pmn.sample`` then does.
    """

    LAPLACE = "laplace"
    CORRECTED = "corrected"
    MCMC = "mcmc"


# Shares of undecided scalars that are worth some work, and all of it. Whoever asks for the nested
# normal means to use it, effects and all.
FEW, MANY, MANY_IF_NESTED = 0.05, 0.25, 0.1
_GRADES = (Verdict.ADEQUATE, Verdict.BORDERLINE, Verdict.INADEQUATE)


def check_tolerance(tolerance: float) -> None:
    if not isinstance(tolerance, Real) or isinstance(tolerance, bool):
        raise TypeError(f"tolerance must be a number, such as 0.05, not {tolerance!r}.")
    if not 0 < tolerance < 0.5:
        raise ValueError(f"tolerance is a probability between 0 and 0.5, not {tolerance!r}.")


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(set(verdicts), key=list(Verdict).index)


def severity(errors: MarginalErrors, standard_errors: float = 0.0) -> Array:
    """The larger of the two errors on the scale of the first, moved by some standard errors."""
    return np.maximum(
        errors.cdf_error + standard_errors * errors.cdf_error_mcse,
        2 * (errors.coverage_error + standard_errors * errors.coverage_error_mcse),
    )


def _grade(errors: MarginalErrors, tolerance: float, standard_errors: float) -> Array:
    """Each scalar's place in _GRADES."""
    size = severity(errors, standard_errors)
    return np.where(size <= tolerance, 0, np.where(size < 2 * tolerance, 1, 2))


def uncertainty(errors: MarginalErrors) -> Array:
    return np.maximum(errors.cdf_error_mcse, 2 * errors.coverage_error_mcse)


def _is_decided(errors: MarginalErrors, tolerance: float) -> Array:
    settled = _grade(errors, tolerance, -2) == _grade(errors, tolerance, 2)
    return settled | (uncertainty(errors) <= tolerance / 5)


def judge(errors: MarginalErrors, tolerance: float) -> list[Verdict]:
    """The verdict on each scalar.

    If two standard errors either way give the same grade, that is the verdict. If not, and the
    standard error is at most a fifth of the tolerance, only a neighbouring grade is at stake: the
    estimate decides, but must clear the tolerance by one standard error to be adequate.
    """
    decided = _is_decided(errors, tolerance)
    grades = np.maximum(_grade(errors, tolerance, 0), np.minimum(_grade(errors, tolerance, 1), 1))
    return [
        _GRADES[grade] if known else Verdict.INCONCLUSIVE
        for grade, known in zip(grades, decided, strict=True)
    ]


def needs(
    errors: MarginalErrors, foremost: Array, tolerance: float, brief: bool, nested: bool
) -> Array:
    """What more draws would be for, for each scalar; if ``brief``, for the worst scalar only.

    Three standard errors are asked for here, because the question is put after every batch.
    """
    low, high = _grade(errors, tolerance, -3), _grade(errors, tolerance, 3)
    doubt, size = uncertainty(errors), severity(errors)
    pivotal, unknown = high > low.max(), ~_is_decided(errors, tolerance)
    # A grade that is decided but close matters most where it is the advice that may change.
    close = pivotal * doubt * (3 if low.max() == 0 else 1) / tolerance
    # Short of an inadequate scalar, one that is undecided leaves the whole model so.
    foremost = foremost | (open_verdict := low.max() < 2)
    undecided = unknown & (pivotal | open_verdict | (not brief))
    many = np.mean(undecided) > (MANY_IF_NESTED if nested else MANY)
    # The largest error is the figure that gets quoted, so it should be good to a few per cent.
    largest = (errors.cdf_error + 3 * errors.cdf_error_mcse >= errors.cdf_error.max()) & (
        errors.cdf_error_mcse > np.maximum(tolerance / (10 if brief else 16), size / 50)
    )
    reasons = [
        (close > 0.3) | (undecided & pivotal),
        undecided & (foremost | many),
        (close > 0.1) | (undecided & (np.mean(undecided) > FEW)),
        (close > 0.05) | largest | ((low != high) & (doubt > tolerance / 10) & (not brief)),
    ]
    ranks = [Need.SETTLING, Need.DECIDING, Need.GRADING, Need.REFINING]
    return np.select(reasons, ranks, Need.NOTHING)
