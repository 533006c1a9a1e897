"""Hold a verdict to the final draws, which are more than the screen's and may know better."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.text import listed
from pymc_normality._importance.marginals.normal import cumulate
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.results import ERRORS
from pymc_normality._verdict.rule import Advice, Verdict, severity, worst

# Standard errors of a probability at the median. Kolmogorov's distance exceeds so many once in
# 100,000 scalars.
MARGIN = 5.0


def held_to_draws(assessment: Assessment, points: Array, ess: float, advice: Advice) -> Assessment:
    """The same, unless the draws show that a scalar which it calls adequate is not.

    Parameters
    ----------
    points : array of shape (draws, parameters)
        Unconstrained draws of the posterior, whose effective number is at least ``ess``.
    advice : Advice
        The route that gave them.
    """
    results, scalars = assessment.results, assessment.normal_marginals
    adequate = results._column("verdict") == Verdict.ADEQUATE
    if scalars is None or results.verdict == Verdict.INADEQUATE or not adequate.any():
        return assessment
    cdf = cumulate(scalars.bins(points), np.full(len(points), 1 / len(points)))
    mcse = np.full(len(cdf), 0.5 / np.sqrt(ess))
    errors = scalars.errors(cdf, mcse, mcse / 2)
    if not (wrong := adequate & (severity(errors, -MARGIN) > results.tolerance)).any():
        return assessment

    far = severity(errors) >= 2 * results.tolerance
    theirs = {name: getattr(errors, name) for name in ERRORS} | {
        "verdict": np.where(far, Verdict.INADEQUATE, Verdict.BORDERLINE),
        "method": np.full(len(cdf), "draws"),
        "true_lower": np.full(len(cdf), np.nan),
        "true_upper": np.full(len(cdf), np.nan),
    }
    columns = {name: np.where(wrong, x, results._column(name)) for name, x in theirs.items()}
    labels = [results._layout.labels[i] for i in np.flatnonzero(wrong)]
    reason = (
        f"{listed(labels)}: the screen called the normal adequate, but the final draws put it off "
        f"by up to {errors.cdf_error[wrong].max():.2f}, so the verdict is theirs."
    )
    results = replace(
        results,
        verdict=worst(map(Verdict, columns["verdict"])),
        advice=advice,
        reasons=[reason, *results.reasons],
        log_evidence=np.nan,
        log_evidence_mcse=np.nan,
        _columns=results._columns | columns,
        _marginals=scalars.natural(cdf, points[0]),
    )
    return replace(assessment, results=results)
