"""Whether chains can be believed, and the sentences on what they show."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from pymc_normality._core.layout import Layout
from pymc_normality._core.ranking import ranked
from pymc_normality._core.words import listed, percent
from pymc_normality._hodges.draws.stationarity import Imbalance
from pymc_normality._judging.findings import VARIABLES_SHOWN
from pymc_normality._judging.reasons import less_certain, scalar_reason
from pymc_normality._judging.verdict import Verdict, judge, severity
from pymc_normality._weighing.judged_marginals import Errors, Marginals

R_HAT_LIMIT, ESS_PER_CHAIN = 1.01, 100  # Vehtari et al. (2021), for four chains
R_HAT_CEILING = 1.02
FALSE_ALARM = 0.05  # the chance that noise alone takes the largest of many figures over its limit
STRAY_DIVERGENCES = 1e-3  # so small a share cannot explain away an inadequate normal


def _r_hat_limit(table: pd.DataFrame, chains: int) -> pd.Series:
    """1.01, or a little more where the largest of so many R-hats reaches that by chance."""
    parts = 2 * max(chains, 2)
    by_chance = 1 + chdtri(parts - 1, FALSE_ALARM / len(table)) / (2 * table["ess_bulk"])
    return by_chance.clip(R_HAT_LIMIT, R_HAT_CEILING)


def mixing_reasons(table: pd.DataFrame, chains: int, stuck: Sequence[str]) -> list[str]:
    """What R-hat and the effective sample sizes have against the chains."""
    if stuck:
        return [f"A chain never moved in {listed(stuck)}. Sample again, from other initvals."]
    found = []
    high = table["r_hat"][table["r_hat"] > _r_hat_limit(table, chains)]
    if len(high):
        names = listed(list(high.index[ranked(high - 1)]))
        found.append(
            f"The chains disagree on {names} (R-hat up to {high.max():.3f}). Run them for longer; "
            "if that does not help, look for several modes or reparameterise."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    needed = ESS_PER_CHAIN * int(np.clip(chains, 2, 4))
    if len(low := ess[ess < needed]):
        names = listed(list(low.index[ranked(-low)]))
        found.append(
            f"The effective sample size of {names} is too small (down to "
            f"{low.min():,.0f}; at least {needed} is needed). Take more draws."
        )
    return found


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


def verdicts_of(errors: Errors, tolerance: float) -> list[Verdict]:
    """The usual rule, but nothing is faulted unless some error clearly exceeds the tolerance.

    Among many scalars some look bad by chance, so "clearly" allows for their number.
    """
    verdicts = judge(errors, tolerance)
    if severity(errors, ndtri(FALSE_ALARM / len(verdicts))).max() > tolerance:
        return verdicts
    return [x if x == Verdict.ADEQUATE else Verdict.INCONCLUSIVE for x in verdicts]


def error_reasons(
    verdicts: list[Verdict], errors: Errors, marginals: Marginals, layout: Layout, tolerance: float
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
