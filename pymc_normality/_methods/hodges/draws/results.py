"""What MCMC draws say of a normal approximation, as plain values that need no model."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from pymc_normality._core.text import listed, wrapped
from pymc_normality._methods.hodges.results import HodgesIntegrals, probability_text
from pymc_normality._verdict.printout import which_normal
from pymc_normality._verdict.rule import Verdict


@dataclass(frozen=True, eq=False, repr=False)
class DrawsCheck:
    """Whether the normal approximation would have done, by the evidence of MCMC draws.

    Made by ``check_draws``; print it. Figures that do not exist, as without a regular mode, are
    NaN. Each ``*_mcse`` is a Monte Carlo standard error, from ArviZ's effective sample sizes.

    Attributes
    ----------
    verdict : Verdict
        That of the worst scalar; inconclusive if the chains have not converged.
    reasons : list of str
        Sentences that name the variable, the cause and the remedy.
    cdf_error, cdf_error_mcse, coverage_error, coverage_error_mcse : float
        The largest errors over the scalars.
    screening_verdict : Verdict
        What ``diagnose`` says of the same normal without the draws.
    agrees : bool or None
        Whether the two verdicts are the same; None if either is inconclusive.
    four_r, four_r_mcse : float
        Kass and Slate's exact 4R: four times the squared distance from the centre of the normal
        to the mean of the draws, in the normal's metric, less what noise adds to it.
    four_r_star : float
        Its approximation from third derivatives at the mode.
    ellipsoid_probability, ellipsoid_probability_mcse : float
        The share of the draws in the normal's 95% ellipsoid.
    ellipsoids : DataFrame
        A row for each of several ellipsoids, ascending: ``nominal``, the ``actual`` share of the
        draws with its ``mcse``, and Hodges' bounds ``lower`` and ``upper``. It has no rows if
        there is no normal.
    integrals : HodgesIntegrals or None
        Hodges' bounds on the 95% ellipsoid in full, normalised with the help of the draws.
    converged : bool
        Whether the draws allow a verdict: R-hat, effective sample sizes and divergences pass, no
        mode was missed, and they follow the model's density.
    convergence : DataFrame
        ArviZ's ``ess_bulk``, ``ess_tail`` and ``r_hat``, with rows as in ``az.summary``.
    divergences : int or None
        None if the sampler records none, as SMC does not.
    chains, draws : int
        The number of chains, and of draws in each.
    tolerance, jacobian, scale, source, marginalized
        As in ``Report``: the tolerance, and which normal was judged.
    """

    verdict: Verdict
    reasons: list[str]
    cdf_error: float
    cdf_error_mcse: float
    coverage_error: float
    coverage_error_mcse: float
    screening_verdict: Verdict
    four_r: float
    four_r_mcse: float
    four_r_star: float
    ellipsoid_probability: float
    ellipsoid_probability_mcse: float
    ellipsoids: pd.DataFrame
    integrals: HodgesIntegrals | None
    converged: bool
    convergence: pd.DataFrame
    divergences: int | None
    chains: int
    draws: int
    tolerance: float
    jacobian: bool
    scale: str
    source: str
    _summary: pd.DataFrame
    _marginalized: tuple[str, ...] = ()
    _summed_out: tuple[str, ...] = ()

    @property
    def marginalized(self) -> list[str]:
        return [*self._summed_out, *self._marginalized]

    @property
    def agrees(self) -> bool | None:
        if Verdict.INCONCLUSIVE in (self.verdict, self.screening_verdict):
            return None
        return self.verdict == self.screening_verdict

    def summary(self) -> pd.DataFrame:
        """A row for each scalar, labelled as in ``az.summary``.

        Returns
        -------
        DataFrame
            The ``mean`` and ``sd`` of the draws; ``cdf_error`` and ``coverage_error``, each with
            its ``*_mcse``; the ``verdict`` of the draws, and the ``screening_verdict``.
        """
        return self._summary.copy()

    def __repr__(self) -> str:
        return _printout(self)


def _figures(check: DrawsCheck) -> list[str]:
    """The lines on the largest errors, the 95% ellipsoid and 4R."""
    ellipsoid = (
        "Share of the draws in the 95% ellipsoid: "
        f"{check.ellipsoid_probability:.3f} ± {check.ellipsoid_probability_mcse:.3f}"
    )
    bounds = check.integrals
    if bounds and bounds._trusted:
        if bounds.vacuous:
            limits = "are vacuous"
        else:
            limits = f"{probability_text(bounds.lower)} to {probability_text(bounds.upper)}"
        ellipsoid += f" (Hodges' bounds {limits})"
    shift = f"4R = {check.four_r:.3g} ± {check.four_r_mcse:.2g} from the mean of the draws"
    if np.isfinite(check.four_r_star):
        shift += f"; 4R* = {check.four_r_star:.3g} from the mode"
    return [
        f"Largest errors: cdf_error {check.cdf_error:.3f} ± {check.cdf_error_mcse:.3f}, "
        f"coverage_error {check.coverage_error:.3f} ± {check.coverage_error_mcse:.3f}; "
        f"tolerance {check.tolerance:g}.",
        f"{ellipsoid}.",
        f"{shift}.",
    ]


def _agreement(check: DrawsCheck) -> str:
    """The sentence on what ``diagnose`` says, and whether the draws agree."""
    call = "pmn.diagnose with marginalize=" if check._marginalized else "pmn.diagnose"
    said = f"Before MCMC, {call} says {check.screening_verdict}"
    if check.agrees is None:
        return f"{said}."
    if check.agrees:
        return f"{said}: they agree."
    if Verdict.BORDERLINE in (check.verdict, check.screening_verdict):
        return f"{said}, the neighbouring grade: the error is probably near a threshold."
    return f"{said}: they disagree. One has missed part of the posterior, so distrust the normal."


def _convergence_line(check: DrawsCheck) -> str:
    """The number of draws, and the worst of their diagnostics."""
    table = check.convergence
    state = f"R-hat up to {table['r_hat'].max():.3f}, effective size from "
    state += f"{table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}"
    if check.divergences is not None:
        state += f", {check.divergences:,} divergent"
    return f"Draws: {check.chains} × {check.draws:,}; {state}."


def _scalars_by_verdict(check: DrawsCheck) -> list[str]:
    """A line for each verdict that some scalars have, with their names, the worst first."""
    verdicts = check._summary["verdict"]
    lines = []
    for verdict in reversed(Verdict):
        if names := list(verdicts.index[verdicts == verdict]):
            lines.append(wrapped(listed(names, 6), f"  {verdict:<14}", " " * 16))
    return lines


def _printout(check: DrawsCheck) -> str:
    """The whole printout. Figures from chains that cannot be believed are left out."""
    lines = [
        f"Laplace approximation, checked against draws: {check.verdict}.",
        f"Judged {which_normal(cast(Any, check))}.",
        _convergence_line(check),
    ]
    if check.converged and np.isfinite(check.cdf_error):
        lines += _figures(check)
        if check.verdict != Verdict.ADEQUATE:
            lines += ["", *_scalars_by_verdict(check)]
    if check.reasons:
        lines += ["", *(wrapped(reason, "- ") for reason in check.reasons), ""]
    return "\n".join([*lines, wrapped(_agreement(check))])
