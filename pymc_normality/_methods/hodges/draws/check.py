"""Ask MCMC draws whether the normal approximation would have done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.arguments import ContainerOrPath, Seed
from pymc_normality._core.chains import Chains, convergence, mixing_reasons
from pymc_normality._core.compat import random_generator
from pymc_normality._core.containers import sampled_groups
from pymc_normality._core.errors import InputError
from pymc_normality._core.progress import progress
from pymc_normality._importance.evidence import LogEvidence, by_bridge
from pymc_normality._importance.marginals.scalars import marginals_of
from pymc_normality._laplace.approximation import (
    Approximation,
    ApproximationOptions,
    approximate,
    select_normal,
)
from pymc_normality._laplace.fit import Fit, fit_posterior
from pymc_normality._laplace.given_normal import ApproximationLike
from pymc_normality._methods.hodges.bounds import bounds_like, integrals_of
from pymc_normality._methods.hodges.draws import reasons, stationarity
from pymc_normality._methods.hodges.draws.errors import ellipsoid_shares, four_r, marginal_errors
from pymc_normality._methods.hodges.draws.reading import McmcDraws, read_draws
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._methods.hodges.subject import approximation_of, subject_of
from pymc_normality._model.output.selection import variable_names
from pymc_normality._optimize.bounds import within_half_a_turn
from pymc_normality._verdict.assessment import Assessment, assess
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of, posterior_of
from pymc_normality._verdict.results import ERRORS
from pymc_normality._verdict.rule import Verdict, check_tolerance, worst

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
QUOTED = 0.95
# Beyond so many parameters, or so much work for one point, Hodges' search takes longer than NUTS.
MAX_SEARCHED, MAX_COST = 30, 3e4


@dataclass(frozen=True, eq=False)
class _Marginals:
    """For each scalar, the columns ERRORS and the verdict; and the reasons for them."""

    columns: dict[str, Any]
    verdicts: list[Verdict]
    reasons: list[str]


def _on_one_turn(chains: Chains, fit: Fit) -> Chains:
    """Each angle on the turn that the search chose, where the normal is."""
    periodic, mode_search = fit.posterior.periodic, fit.mode_search
    if not (periodic.any() and mode_search.modes):
        return chains
    is_cut = np.isfinite(mode_search.bounds.lower)
    centre = np.where(is_cut, mode_search.bounds.middle, mode_search.modes[0].point)
    return Chains(within_half_a_turn(chains.by_chain, centre, periodic))


def _scalars(fit: Fit, chains: Chains, names: Sequence[str]) -> pd.DataFrame:
    """The mean, sd and ArviZ's diagnostics of the named variables; a constant has no R-hat."""
    layout, values = fit.posterior.variables(names)
    flat = values(chains.points)
    table = pd.DataFrame(convergence(flat.reshape(*chains.by_chain.shape[:2], -1)), layout.labels)
    table[np.isclose(flat.min(axis=0), flat.max(axis=0), rtol=1e-13, atol=0)] = np.nan
    return table.assign(mean=flat.mean(axis=0), sd=flat.std(axis=0, ddof=1))


def _objections(
    draws: McmcDraws, fit: Fit, table: pd.DataFrame, tolerance: float, own: bool
) -> list[str]:
    """Why the draws may not be those of the posterior. Plainly foreign ones are refused."""
    if draws.from_normal:
        return [reasons.FROM_NORMAL]
    chains, mode_search, names = draws.chains, fit.mode_search, fit.posterior.names
    stuck = np.flatnonzero((np.ptp(chains.by_chain, axis=1) == 0).any(axis=0))
    found = mixing_reasons(table, len(chains.by_chain), [names[i] for i in stuck])
    if draws.divergences and (draws.divergences > reasons.STRAY_DIVERGENCES * len(chains.points)):
        found.append(reasons.divergence_reason(draws.divergences, len(chains.points)))
    # With no mode an angle is not fenced to one turn, and a stretch of it is no valid move.
    if found or (fit.posterior.periodic.any() and not mode_search.modes):
        return found
    if not own and (imbalance := stationarity.imbalance(mode_search.density, chains)):
        if imbalance.size > stationarity.GROSS:
            raise InputError(
                fit.posterior.graphs.client.worded(reasons.foreign_reason(imbalance, names))
            )
        return [reasons.foreign_reason(imbalance, names)]
    missed = stationarity.missed_mass(mode_search.peaks, mode_search.shares, chains.points)
    return [reasons.missed_mode_reason(missed)] if missed > tolerance / 2 else []


def _marginals(screening: Assessment, chains: Chains, rng: np.random.Generator) -> _Marginals:
    approximation, results, layout = (
        screening.approximation,
        screening.results,
        screening.results._layout,
    )
    if approximation.normal is None:
        columns = {name: np.full(layout.size, np.nan) for name in ERRORS}
        return _Marginals(columns, [results.verdict] * layout.size, results.reasons)
    fit = approximation.fit
    normal_marginals = screening.normal_marginals or marginals_of(
        fit.posterior, approximation.normal, fit.scale, list(layout.slices), rng
    )
    reference = screening.proposal.reference if screening.proposal else None
    errors = marginal_errors(
        approximation.fit.mode_search.density, chains, normal_marginals, reference, rng
    )
    verdicts = reasons.verdicts_of(errors, results.tolerance)
    curves = normal_marginals.natural(errors.cdf, chains.points[0])
    return _Marginals(
        {name: getattr(errors, name) for name in ERRORS},
        verdicts,
        reasons.error_reasons(verdicts, errors, curves, layout, results.tolerance),
    )


def _constant(
    screening: Assessment, chains: Chains, converged: bool, rng: np.random.Generator
) -> tuple[str, LogEvidence]:
    """The evidence from the draws; without them, if they cannot be believed and the weights can."""
    density = screening.approximation.fit.mode_search.density
    proposals = [screening.proposal] if screening.proposal else []
    bridged = by_bridge(density, chains, proposals, rng)
    if converged and bridged.trusted:
        return "draws", bridged
    if screening.can_correct:
        return "evidence", screening.constant(rng)
    return "draws", replace(bridged, trusted=False)


def _joint(
    screening: Assessment, chains: Chains, converged: bool, own: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """The fields of the result that concern all parameters together."""
    approximation, third = screening.approximation, screening.results.third_order
    table = pd.DataFrame(np.nan, LEVELS, ["actual", "mcse", "lower", "upper"])
    integrals, distance = None, (np.nan, np.nan)
    if approximation.normal is not None:
        points = approximation.fit.posterior.convert(
            chains.points, "unconstrained", approximation.fit.scale
        )
        z = outer = approximation.normal.whiten(points)
        if approximation.fit.outer:  # whose 4R* this is to be set beside
            solver, _, mode = approximation.fit.outer.regular
            outer = mode.normal.whiten(points[:, solver.hierarchy.outer])
        table["actual"], table["mcse"] = ellipsoid_shares(chains, z, LEVELS)
        distance, table[["lower", "upper"]] = four_r(chains, outer), (0.0, 1.0)
    density = approximation.fit.mode_search.density
    dear = own and (density.size > MAX_SEARCHED or density.cost > MAX_COST)
    if approximation.normal is not None and not (
        approximation.fit.structured_normal or dear
    ):  # or they are vacuous
        normalization, constant = _constant(screening, chains, converged, rng)
        if np.isfinite(constant.log):
            subject = subject_of(approximation, normalization, constant)
            integrals = integrals_of(subject, 0.0, QUOTED, rng)
            table.loc[QUOTED, ["lower", "upper"]] = integrals.lower, integrals.upper
            for level in LEVELS[LEVELS != QUOTED] if constant.trusted else ():
                table.loc[level, ["lower", "upper"]] = bounds_like(subject, integrals, level)
    return {
        "four_r": distance[0],
        "four_r_mcse": distance[1],
        "four_r_star": third.four_r_star if third else np.nan,
        "ellipsoid_probability": float(table.loc[QUOTED, "actual"]),
        "ellipsoid_probability_mcse": float(table.loc[QUOTED, "mcse"]),
        "ellipsoids": table.dropna().reset_index(names="nominal"),
        "integrals": integrals,
    }


def _judged(
    model: ModelOrReport | None, approximation: ApproximationLike, rng: np.random.Generator
) -> Approximation:
    """The normal to check. For a formula with group effects that is the nested one, as in lme4.

    The joint normal would depend on a centring that is in neither the formula nor the draws.
    """
    if assessment_of(model) or approximation is not None:
        return approximation_of(model, approximation, rng)
    posterior = posterior_of(model)
    effects = list(posterior.graphs.client.group_effects)
    if not 0 < len(effects) < len(posterior.free_names):
        return select_normal(fit_posterior(posterior, rng), None, True, "unconstrained", rng)
    return approximate(posterior, ApproximationOptions(effects), rng)


def _screening(
    model: ModelOrReport | None,
    approximation: Approximation,
    var_names: Any,
    tolerance: float | None,
    rng: np.random.Generator,
) -> Assessment:
    """What ``diagnose`` says. A report is reused if it answers the same question."""
    names = variable_names(approximation.fit.posterior, var_names)
    if old := assessment_of(model):
        names = list(old.results._layout.slices) if var_names is None else names
        tolerance = tolerance or old.results.tolerance
    goal = approximation, names, tolerance or 0.05
    if old and goal == (old.approximation, list(old.results._layout.slices), old.results.tolerance):
        return old
    return assess(*goal, rng)


def _check(
    screening: Assessment, draws: McmcDraws, rng: np.random.Generator, own: bool = False
) -> DrawsCheck:
    results, fit, chains = screening.results, screening.approximation.fit, draws.chains
    names = list(results._layout.slices)
    client = fit.posterior.graphs.client
    table = _scalars(
        fit, chains, list(dict.fromkeys(names + client.variables(fit.posterior.model)))
    )
    diagnostics = table.drop(columns=["mean", "sd"])
    objections = _objections(draws, fit, diagnostics, results.tolerance, own)
    found = _marginals(screening, chains, rng)
    verdicts, sentences = found.verdicts, found.reasons
    if draws.divergences and not objections:
        stray = [reasons.divergence_reason(draws.divergences, len(chains.points))]
        if worst(verdicts) == Verdict.INADEQUATE:
            sentences = sentences + stray
        else:
            objections = stray
    if objections:
        verdicts = [Verdict.INCONCLUSIVE] * len(verdicts)
        sentences = objections + (sentences if screening.approximation.normal is None else [])

    summary = table[["mean", "sd"]].iloc[: len(verdicts)]
    summary = summary.assign(
        **found.columns,
        verdict=[str(verdict) for verdict in verdicts],
        screening_verdict=results._columns["verdict"],
    )
    largest: dict[str, Any] = {
        error + suffix: float(found.columns[error + suffix][np.argmax(found.columns[error])])
        for error in ("cdf_error", "coverage_error")
        for suffix in ("", "_mcse")
    }
    return DrawsCheck(
        verdict=worst(verdicts),
        reasons=[client.worded(x, names) for x in sentences],
        screening_verdict=results.verdict,
        converged=not objections,
        convergence=diagnostics,
        divergences=draws.divergences,
        chains=chains.by_chain.shape[0],
        draws=chains.by_chain.shape[1],
        tolerance=results.tolerance,
        jacobian=results.jacobian,
        scale=results.scale,
        source=results.source,
        _marginalized=results._marginalized,
        _summary=summary,
        **largest,
        **_joint(screening, chains, not objections, own, rng),
    )


def check_chains(
    screening: Assessment, chains: Chains, divergences: int, rng: np.random.Generator
) -> DrawsCheck:
    """The check on our own draws, which are known to be of this model.

    No one asked for it, so Hodges' bounds stay at 0 and 1 where their search is dear.
    """
    with np.errstate(all="ignore"):
        draws = McmcDraws(_on_one_turn(chains, screening.approximation.fit), divergences, False)
        return _check(screening, draws, rng, own=True)


def check_draws(
    idata: ContainerOrPath | xr.Dataset,
    model: ModelOrReport | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    approximation: ApproximationLike = None,
    tolerance: float | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> DrawsCheck:
    """Say from MCMC draws whether the Laplace approximation would have done.

    Measures each scalar's errors as ``diagnose`` defines them, the share of the draws in the
    normal's ellipsoids beside Hodges' (1987) bounds, and Kass and Slate's (1994) exact 4R.

    Parameters
    ----------
    idata : InferenceData, DataTree or path
        The result of any PyMC sampler, or a netCDF file of it, with all free variables. Dims and
        coords are aligned with the model's by name.
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. A report lends the normal that it judged,
        its data, and the defaults for ``var_names`` and ``tolerance``. Otherwise the normal at the
        joint mode is checked, or the nested one for a Bambi model with group effects.
    var_names : str or sequence of str, optional
        The free variables or Deterministics to judge; by default all free variables.
    approximation : (mean, covariance) or result of ``pymc_extras.fit_laplace``, optional
        Judge this normal instead. A pair is unconstrained, or on the report's scale.
    tolerance : float, optional
        As in ``diagnose``; by default 0.05.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    DrawsCheck

    Raises
    ------
    NormalityError
        If the draws are plainly not of this model and its data. It is also a ValueError.

    Examples
    --------
    >>> import numpy as np, xarray as xr, pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     p = pm.Beta("p", 1, 1)
    ...     y = pm.Binomial("y", n=90, p=p, observed=60)
    >>> exact = np.random.default_rng(1).beta(61, 31, size=(4, 1000))  # in place of pm.sample()
    >>> check = pmn.check_draws(xr.Dataset({"p": (("chain", "draw"), exact)}), model, random_seed=1)
    >>> print(check.verdict, check.agrees)
    adequate True
    """
    if tolerance is not None:
        check_tolerance(tolerance)
    groups, rng = sampled_groups(idata), random_generator(random_seed)
    with progress("Checking the draws", 3, progressbar) as bar, np.errstate(all="ignore"):
        approx = _judged(model, approximation, rng)
        draws = read_draws(groups, approx.fit.posterior)
        draws = replace(draws, chains=_on_one_turn(draws.chains, approx.fit))
        bar.advance()
        screening = _screening(model, approx, var_names, tolerance, rng)
        bar.advance()
        result = _check(screening, draws, rng)
        bar.advance()
    return result
