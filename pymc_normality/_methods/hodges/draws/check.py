"""Ask MCMC draws whether the normal approximation would have done.

The *screening* is what ``diagnose`` says of the same normal, without the draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.arguments import TOLERANCE, ContainerOrPath, Seed
from pymc_normality._core.chains import Chains, mixing_reasons
from pymc_normality._core.compat import random_generator
from pymc_normality._core.containers import sampled_groups
from pymc_normality._core.errors import InputError
from pymc_normality._core.mixing import convergence
from pymc_normality._core.progress import progress
from pymc_normality._importance.marginals.scalars import marginals_of
from pymc_normality._laplace.approximation import (
    Approximation,
    ApproximationOptions,
    approximate,
    select_normal,
)
from pymc_normality._laplace.fit import Fit, fit_posterior
from pymc_normality._laplace.given_normal import ApproximationLike
from pymc_normality._methods.hodges.draws import reasons, stationarity
from pymc_normality._methods.hodges.draws.errors import marginal_errors
from pymc_normality._methods.hodges.draws.joint import joint_fields
from pymc_normality._methods.hodges.draws.reading import McmcDraws, read_draws
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._methods.hodges.subject import approximation_of
from pymc_normality._model.output.selection import variable_names
from pymc_normality._optimize.bounds import within_half_a_turn
from pymc_normality._verdict.assessment import Assessment, assess
from pymc_normality._verdict.diagnosis import ModelOrReport, assessment_of, posterior_of
from pymc_normality._verdict.results import ERRORS
from pymc_normality._verdict.rule import Verdict, check_tolerance, worst

# So small a share of divergent transitions cannot explain away an inadequate normal.
NEGLIGIBLE_DIVERGENCES = 1e-3


@dataclass(frozen=True, eq=False)
class _ScalarFindings:
    """What the draws say of each scalar.

    Attributes
    ----------
    columns : dict of str to array of shape (scalars,)
        The errors that ``ERRORS`` names.
    verdicts : list of Verdict
    reasons : list of str
    """

    columns: dict[str, Any]
    verdicts: list[Verdict]
    reasons: list[str]


def _wrap_angles(chains: Chains, fit: Fit) -> Chains:
    """Move each angle by whole turns onto the turn that the search chose, where the normal is."""
    periodic = fit.posterior.periodic
    mode_search = fit.mode_search
    if not (periodic.any() and mode_search.modes):
        return chains
    is_bounded = np.isfinite(mode_search.bounds.lower)
    centre = np.where(is_bounded, mode_search.bounds.middle, mode_search.modes[0].point)
    return Chains(within_half_a_turn(chains.by_chain, centre, periodic))


def _chain_summary(fit: Fit, chains: Chains, names: Sequence[str]) -> pd.DataFrame:
    """The mean, sd and ArviZ's diagnostics of the named variables; a constant has no R-hat."""
    layout, values = fit.posterior.variables(names)
    flat = values(chains.points)
    table = pd.DataFrame(convergence(flat.reshape(*chains.by_chain.shape[:2], -1)), layout.labels)
    is_constant = np.isclose(flat.min(axis=0), flat.max(axis=0), rtol=1e-13, atol=0)
    table[is_constant] = np.nan
    return table.assign(mean=flat.mean(axis=0), sd=flat.std(axis=0, ddof=1))


def _objections(
    draws: McmcDraws, fit: Fit, diagnostics: pd.DataFrame, tolerance: float, internal: bool
) -> list[str]:
    """Sentences on why the draws may not be those of the posterior; none if they can be believed.

    Draws that are plainly of another density are refused. ``internal`` ones, which this package
    made, are not tested for that.
    """
    if draws.from_normal:
        return [reasons.FROM_NORMAL]
    chains = draws.chains
    mode_search = fit.mode_search
    names = fit.posterior.names

    stuck = np.flatnonzero((np.ptp(chains.by_chain, axis=1) == 0).any(axis=0))
    objections = mixing_reasons(diagnostics, len(chains.by_chain), [names[i] for i in stuck])
    if draws.divergences and draws.divergences > NEGLIGIBLE_DIVERGENCES * len(chains.points):
        objections.append(reasons.divergence_reason(draws.divergences, len(chains.points)))
    if objections:
        return objections
    # With no mode an angle is not confined to one turn, and a stretch of it is no valid move.
    if fit.posterior.periodic.any() and not mode_search.modes:
        return []

    imbalance = None if internal else stationarity.imbalance(mode_search.density, chains)
    if imbalance:
        reason = reasons.foreign_reason(imbalance, names)
        if imbalance.size > stationarity.GROSS:
            raise InputError(fit.posterior.graphs.client.in_users_names(reason))
        return [reason]
    missed = stationarity.missed_mass(mode_search.peaks, mode_search.shares, chains.points)
    return [reasons.missed_mode_reason(missed)] if missed > tolerance / 2 else []


def _scalar_findings(
    screening: Assessment, chains: Chains, rng: np.random.Generator
) -> _ScalarFindings:
    """Judge each scalar by the draws. If there is no normal, the screening's verdict stands."""
    normal = screening.approximation.normal
    fit = screening.approximation.fit
    results = screening.results
    layout = results._layout
    if normal is None:
        columns = {name: np.full(layout.size, np.nan) for name in ERRORS}
        return _ScalarFindings(columns, [results.verdict] * layout.size, results.reasons)

    normal_marginals = screening.normal_marginals or marginals_of(
        fit.posterior, normal, fit.scale, list(layout.slices), rng
    )
    reference = screening.proposal.reference if screening.proposal else None
    errors = marginal_errors(fit.mode_search.density, chains, normal_marginals, reference, rng)
    verdicts = reasons.verdicts_of(errors, results.tolerance)
    marginals = normal_marginals.natural(errors.cdf, chains.points[0])
    return _ScalarFindings(
        {name: getattr(errors, name) for name in ERRORS},
        verdicts,
        reasons.error_reasons(verdicts, errors, marginals, layout, results.tolerance),
    )


def _largest_errors(columns: dict[str, Any]) -> dict[str, Any]:
    """Each of the two errors at the scalar where it is largest, with its Monte Carlo error."""
    fields = {}
    for error in ("cdf_error", "coverage_error"):
        row = np.argmax(columns[error])
        fields[error] = float(columns[error][row])
        fields[f"{error}_mcse"] = float(columns[f"{error}_mcse"][row])
    return fields


def _approximation_to_check(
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
    """What ``diagnose`` says of this normal.

    A report supplies the defaults, and is reused if its normal, variables and tolerance are these.
    """
    names = variable_names(approximation.fit.posterior, var_names)
    earlier = assessment_of(model)
    if not earlier:
        return assess(approximation, names, tolerance or TOLERANCE, rng)

    earlier_names = list(earlier.results._layout.slices)
    if var_names is None:
        names = earlier_names
    tolerance = tolerance or earlier.results.tolerance
    requested = (approximation, names, tolerance)
    if requested == (earlier.approximation, earlier_names, earlier.results.tolerance):
        return earlier
    return assess(approximation, names, tolerance, rng)


def _check(
    screening: Assessment, draws: McmcDraws, rng: np.random.Generator, internal: bool = False
) -> DrawsCheck:
    """Check the screening's normal against the draws; ``internal`` if this package made them."""
    results = screening.results
    fit = screening.approximation.fit
    chains = draws.chains
    client = fit.posterior.graphs.client
    names = list(results._layout.slices)

    # Convergence is asked of all the model's variables, with those that are judged first.
    all_names = list(dict.fromkeys(names + client.variables(fit.posterior.model)))
    table = _chain_summary(fit, chains, all_names)
    diagnostics = table.drop(columns=["mean", "sd"])
    objections = _objections(draws, fit, diagnostics, results.tolerance, internal)

    findings = _scalar_findings(screening, chains, rng)
    verdicts = findings.verdicts
    sentences = findings.reasons
    if draws.divergences and not objections:
        # A few divergences leave an inadequate verdict standing, but no other.
        divergent = [reasons.divergence_reason(draws.divergences, len(chains.points))]
        if worst(verdicts) == Verdict.INADEQUATE:
            sentences = sentences + divergent
        else:
            objections = divergent
    if objections:
        verdicts = [Verdict.INCONCLUSIVE] * len(verdicts)
        # That there is no normal is true whatever the draws are like.
        sentences = objections + sentences if screening.approximation.normal is None else objections
    converged = not objections

    summary = table[["mean", "sd"]].iloc[: len(verdicts)]
    summary = summary.assign(
        **findings.columns,
        verdict=[str(verdict) for verdict in verdicts],
        screening_verdict=results._columns["verdict"],
    )
    return DrawsCheck(
        verdict=worst(verdicts),
        reasons=[client.in_users_names(x, names) for x in sentences],
        screening_verdict=results.verdict,
        converged=converged,
        convergence=diagnostics,
        divergences=draws.divergences,
        chains=chains.by_chain.shape[0],
        draws=chains.by_chain.shape[1],
        tolerance=results.tolerance,
        jacobian=results.jacobian,
        scale=results.scale,
        source=results.source,
        _marginalized=results._marginalized,
        _summed_out=results._summed_out,
        _summary=summary,
        **_largest_errors(findings.columns),
        **joint_fields(screening, chains, converged, internal, rng),
    )


def check_chains(
    screening: Assessment, chains: Chains, divergences: int, rng: np.random.Generator
) -> DrawsCheck:
    """``check_draws`` for draws that this package made, which are known to be of this model.

    No one asked for the check, so Hodges' bounds stay at 0 and 1 where their search is expensive.
    """
    with np.errstate(all="ignore"):
        chains = _wrap_angles(chains, screening.approximation.fit)
        draws = McmcDraws(chains, divergences, from_normal=False)
        return _check(screening, draws, rng, internal=True)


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
    groups = sampled_groups(idata)
    rng = random_generator(random_seed)
    with progress("Checking the draws", 3, progressbar) as bar, np.errstate(all="ignore"):
        approx = _approximation_to_check(model, approximation, rng)
        draws = read_draws(groups, approx.fit.posterior)
        draws = replace(draws, chains=_wrap_angles(draws.chains, approx.fit))
        bar.advance()
        screening = _screening(model, approx, var_names, tolerance, rng)
        bar.advance()
        result = _check(screening, draws, rng)
        bar.advance()
    return result
