"""Check an adequate verdict against the final draws, which are those that the user gets.

There are more of them than the screen had, so they may show an error that it missed.
"""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.text import listed
from pymc_normality._importance.marginals.normal import cumulate
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.results import ERRORS, TRUE_MOMENTS
from pymc_normality._verdict.rule import Advice, Verdict, severity, worst

# The standard errors by which the draws must put a scalar beyond the tolerance. They are those of
# a probability at the median, and Kolmogorov's distance exceeds so many once in 100,000 scalars.
MARGIN = 5.0


def revised_by_draws(
    assessment: Assessment, points: Array, ess: float, advice: Advice
) -> Assessment:
    """Return the assessment, revised if the draws show that an adequate scalar is not.

    Such scalars become borderline or inadequate, and take their errors from the draws. Their true
    intervals and moments and the log evidence are withdrawn. Otherwise the same object is returned,
    as it also is if the model is inadequate already.

    Parameters
    ----------
    points : array of shape (draws, size)
        Unweighted, unconstrained draws of the posterior.
    ess : float
        A lower bound on their effective size.
    advice : Advice
        The route that gave them, which becomes the advice if the verdict is revised.
    """
    results = assessment.results
    normal_marginals = assessment.normal_marginals
    adequate = results._column("verdict") == Verdict.ADEQUATE
    if normal_marginals is None or results.verdict == Verdict.INADEQUATE or not adequate.any():
        return assessment

    equal_weights = np.full(len(points), 1 / len(points))
    cdf = cumulate(normal_marginals.bins(points), equal_weights)
    scalars = len(cdf)
    mcse = np.full(scalars, 0.5 / np.sqrt(ess))
    errors = normal_marginals.errors(cdf, mcse, mcse / 2)
    refuted = adequate & (severity(errors, -MARGIN) > results.tolerance)
    if not refuted.any():
        return assessment

    inadequate = severity(errors) >= 2 * results.tolerance
    from_draws = {name: getattr(errors, name) for name in ERRORS} | {
        "verdict": np.where(inadequate, Verdict.INADEQUATE, Verdict.BORDERLINE),
        "method": np.full(scalars, "draws"),
    }
    for name in ("true_lower", "true_upper", *TRUE_MOMENTS):
        from_draws[name] = np.full(scalars, np.nan)
    columns = {
        name: np.where(refuted, column, results._column(name))
        for name, column in from_draws.items()
    }
    # The other scalars' CDFs at the knots are now from these draws too.
    columns["tail_ess"] = np.where(refuted, np.nan, np.minimum(results._column("tail_ess"), ess))
    labels = [results._layout.labels[i] for i in np.flatnonzero(refuted)]
    reason = (
        f"{listed(labels)}: the screen called the normal adequate, but the final draws put it off "
        f"by up to {errors.cdf_error[refuted].max():.2f}, so the verdict is theirs."
    )
    results = replace(
        results,
        verdict=worst(map(Verdict, columns["verdict"])),
        advice=advice,
        reasons=[reason, *results.reasons],
        log_evidence=np.nan,
        log_evidence_mcse=np.nan,
        _columns=results._columns | columns,
        _marginals=normal_marginals.natural(cdf, points[0]),
    )
    return replace(assessment, results=results)
