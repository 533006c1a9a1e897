"""Whether chains can be believed, and the sentences on what they show."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from pymc_normality._core.chains import FALSE_ALARM
from pymc_normality._core.layout import Layout
from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import listed, percent
from pymc_normality._importance.marginals.normal import MarginalErrors, Marginals
from pymc_normality._methods.hodges.draws.stationarity import Imbalance
from pymc_normality._verdict.findings import VARIABLES_SHOWN
from pymc_normality._verdict.messages import less_certain, scalar_reason
from pymc_normality._verdict.rule import Verdict, judge, severity

STRAY_DIVERGENCES = 1e-3  # so small a share cannot explain away an inadequate normal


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
    return (
        f"These draws do not follow the model's posterior: {names[imbalance.coordinate]} "
        f"{'has the wrong spread' if imbalance.stretched else 'is in the wrong place'}. They may "
        "be of another model or other data, in another order, or from an approximate sampler. "
        "Pass MCMC draws of this very model."
    )


FROM_NORMAL = (
    "These are draws of a Laplace approximation, which cannot be a check on one. Pass the result "
    "of pm.sample()."
)


def verdicts_of(errors: MarginalErrors, tolerance: float) -> list[Verdict]:
    """The usual rule, but nothing is faulted unless some error clearly exceeds the tolerance.

    Among many scalars some look bad by chance, so "clearly" allows for their number.
    """
    verdicts = judge(errors, tolerance)
    if severity(errors, ndtri(FALSE_ALARM / len(verdicts))).max() > tolerance:
        return verdicts
    return [x if x == Verdict.ADEQUATE else Verdict.INCONCLUSIVE for x in verdicts]


def error_reasons(
    verdicts: list[Verdict],
    errors: MarginalErrors,
    marginals: Marginals,
    layout: Layout,
    tolerance: float,
) -> list[str]:
    """The worst scalar of each of the worst variables, and what the undecided ones would take."""
    grades, off = np.array(verdicts), dict[str, list[int]]()
    owners = np.repeat(list(layout.slices), [v.size for v in layout.variables])
    order = ranked(severity(errors))
    for row in order[np.isin(grades[order], [Verdict.BORDERLINE, Verdict.INADEQUATE])]:
        off.setdefault(owners[row], []).append(row)
    found = [
        scalar_reason(layout.labels[rows[0]], rows[0], marginals, len(rows) - 1)
        for rows in list(off.values())[:VARIABLES_SHOWN]
    ]
    if (rows := order[grades[order] == Verdict.INCONCLUSIVE]).size:
        noise = np.maximum(errors.cdf_error_mcse, 2 * errors.coverage_error_mcse)[rows].max()
        times = max(np.ceil((10 * noise / tolerance) ** 2), 2)
        found.append(
            f"{listed([layout.labels[i] for i in rows])}: undecided "
            f"({less_certain(errors, rows[0])}), because "
            f"noise could put them on either side of a threshold. Take {times:,.0f} times as many "
            "draws, or more."
        )
    return found
