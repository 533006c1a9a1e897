"""Each scalar's verdict from MCMC draws, and the sentences on what the draws show."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from pymc_normality._core.chains import FALSE_ALARM
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import listed, percent
from pymc_normality._importance.marginals.normal import MarginalErrors, Marginals
from pymc_normality._methods.hodges.draws.stationarity import Imbalance
from pymc_normality._verdict.findings import VARIABLES_SHOWN
from pymc_normality._verdict.messages import less_certain_error, scalar_reason
from pymc_normality._verdict.rule import Verdict, judge, severity

# Advice on how many draws to take aims at a Monte Carlo error this many times below the tolerance.
TOLERANCE_OVER_MCSE = 10

FROM_NORMAL = (
    "These are draws of a Laplace approximation, which cannot be a check on one. Pass the result "
    "of pm.sample()."
)


def divergence_reason(divergences: int, total: int) -> str:
    return (
        f"{divergences:,} of {total:,} transitions diverged, so the chains may have missed part "
        "of the posterior. Raise target_accept, or reparameterise."
    )


def missed_mode_reason(share: float) -> str:
    return (
        f"The chains hardly visited another mode, which holds about {percent(share)} of the mass. "
        "Start chains there with initvals, or use pm.sample_smc()."
    )


def foreign_reason(imbalance: Imbalance, names: Sequence[str]) -> str:
    """The sentence on draws that are not of the model; ``names`` are its coordinates."""
    return (
        f"These draws do not follow the model's posterior: {names[imbalance.coordinate]} "
        f"{'has the wrong spread' if imbalance.stretched else 'is in the wrong place'}. They may "
        "be of another model or other data, in another order, or from an approximate sampler. "
        "Pass MCMC draws of this very model."
    )


def verdicts_of(errors: MarginalErrors, tolerance: float) -> list[Verdict]:
    """Each scalar's verdict by the usual rule, provided that some error is clearly too large.

    If none is, what would be faulted is inconclusive instead. Among many scalars some look bad by
    chance, so "clearly" allows for their number.
    """
    verdicts = judge(errors, tolerance)
    lower_limits = severity(errors, ndtri(FALSE_ALARM / len(verdicts)))
    if lower_limits.max() > tolerance:
        return verdicts
    return [x if x == Verdict.ADEQUATE else Verdict.INCONCLUSIVE for x in verdicts]


def _undecided_reason(rows: Array, errors: MarginalErrors, layout: Layout, tolerance: float) -> str:
    """The sentence on the inconclusive scalars in these rows, with the draws they would take."""
    noise = np.maximum(errors.cdf_error_mcse, 2 * errors.coverage_error_mcse)[rows].max()
    times = max(np.ceil((TOLERANCE_OVER_MCSE * noise / tolerance) ** 2), 2)
    return (
        f"{listed([layout.labels[i] for i in rows])}: undecided "
        f"({less_certain_error(errors, rows[0])}), because "
        f"noise could put them on either side of a threshold. Take {times:,.0f} times as many "
        "draws, or more."
    )


def error_reasons(
    verdicts: list[Verdict],
    errors: MarginalErrors,
    marginals: Marginals,
    layout: Layout,
    tolerance: float,
) -> list[str]:
    """Sentences on the worst scalar of each of the worst variables, and on the undecided ones."""
    order = ranked(severity(errors))
    grades = np.array(verdicts)[order]
    variable_of = np.repeat(list(layout.slices), [v.size for v in layout.variables])
    faulted: dict[str, list[int]] = {}
    for row in order[np.isin(grades, [Verdict.BORDERLINE, Verdict.INADEQUATE])]:
        faulted.setdefault(variable_of[row], []).append(row)
    sentences = [
        scalar_reason(layout.labels[rows[0]], rows[0], marginals, len(rows) - 1)
        for rows in list(faulted.values())[:VARIABLES_SHOWN]
    ]
    undecided = order[grades == Verdict.INCONCLUSIVE]
    if undecided.size:
        sentences.append(_undecided_reason(undecided, errors, layout, tolerance))
    return sentences
