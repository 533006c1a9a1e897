"""Search for a parameterization in which the Laplace approximation is better."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pymc import Model

from pymc_normality._core.arguments import TOLERANCE, InitVals, Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.density import Array
from pymc_normality._core.progress import Progress, progress
from pymc_normality._importance.proposals.mixture import first_proposal
from pymc_normality._laplace.approximation import select_normal
from pymc_normality._laplace.fit import Fit, fit_posterior
from pymc_normality._methods.reparameterize import improvement
from pymc_normality._methods.reparameterize.equivalence import NoCopyError
from pymc_normality._methods.reparameterize.recentring import recentred
from pymc_normality._methods.reparameterize.transformations import Transformation, describe
from pymc_normality._methods.reparameterize.warp_search import search_warps, true_marginals
from pymc_normality._methods.reparameterize.warping import supports, warped_posterior
from pymc_normality._methods.reparameterize.warps import Warp
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.output.selection import variable_names
from pymc_normality._model.posterior import Posterior
from pymc_normality._report.report import Report
from pymc_normality._verdict.assessment import assess
from pymc_normality._verdict.diagnosis import ModelOrReport, earlier_fit, posterior_of
from pymc_normality._verdict.rule import check_tolerance


@dataclass(frozen=True, eq=False, repr=False)
class Reparameterization:
    """An equivalent model that suits NUTS or the Laplace approximation better, or the original.

    Made by ``reparameterize``; print it.

    Attributes
    ----------
    model : Model
        A copy with the same variables, data and posterior, in which only the transforms differ, or
        in which recentred effects are Deterministics of new variables named ``<name>_recentred``.
        Samplers start it inside the posterior. If nothing helped, the very model that was given.
    report : Report
        The diagnosis of ``model``, from draws that had no part in the search.
    original_report : Report
        That of the model that was given.
    transforms : dict of str to Transformation
        For each scalar that was transformed, the formula and its numbers. Empty if none was.
    reasons : list of str
        Why the original was kept, or what is still not adequate.
    centring : dict of str to array
        For each set of effects that was recentred, how far each is now centred at the middle of
        the posterior: from 0 (non-centred) to 1 (centred).
    """

    model: Model
    report: Report
    original_report: Report
    transforms: dict[str, Transformation]
    reasons: list[str]
    centring: dict[str, Array] = field(default_factory=dict)

    def __repr__(self) -> str:
        if centring := getattr(self, "centring", None):  # earlier pickles have none
            return improvement.centring_printout(self.original_report, self.report, centring)
        return improvement.printout(
            self.original_report, self.report, self.transforms, self.reasons
        )


def _reported_names(report: Report) -> list[str]:
    """The variables that a report judges."""
    return list(report._layout.slices)


def _report_of(
    fit: Fit, names: Sequence[str], tolerance: float, rng: np.random.Generator
) -> Report:
    """Diagnose the default normal: at the joint mode, unconstrained and with the Jacobian."""
    approximation = select_normal(fit, None, True, "unconstrained", rng)
    assessment = assess(approximation, names, tolerance, rng)
    return Report._of(assessment.results, assessment)


def _is_reusable(given: Report, posterior: Posterior, names: list[str], tolerance: float) -> bool:
    """Whether this is the very report that ``_report_of`` would make."""
    return (
        given._fit.posterior is posterior
        and not given._marginalized
        and (given.source, given.jacobian) == ("mode", True)
        and (_reported_names(given), given.tolerance) == (names, tolerance)
    )


def _changeable(posterior: Posterior, names: Sequence[str]) -> list[str]:
    """The free variables that may be changed, which are those behind the named variables.

    A Deterministic may depend on any, so with one among the names they all may be.
    """
    behind = list(dict.fromkeys(map(posterior.graphs.client.hidden_name, names)))
    return behind if set(behind) <= set(posterior.free_names) else posterior.free_names


def _unchanged(report: Report, reasons: list[str]) -> Reparameterization:
    """The result that keeps the given model, or a copy of it as it was if it has since changed."""
    snapshot = report._fit.posterior.graphs.snapshot
    model = snapshot.source if snapshot.is_current else copy_model(snapshot.model)
    return Reparameterization(model, report, report, {}, reasons)


def _find_warps(report: Report, rng: np.random.Generator) -> dict[int, Warp]:
    """Estimate the true marginals, and search for warps that bring the normal close to them."""
    fit = report._fit
    posterior = fit.posterior
    density = fit.mode_search.density
    normal = fit.require_mode().normal
    with np.errstate(all="ignore"):  # a candidate that overflows is simply not chosen
        proposal = report._live.proposal or first_proposal(fit.mode_search, rng)
        marginals = true_marginals(density, normal, proposal, report.tolerance, rng)
        chosen = posterior.named_layout.select(_changeable(posterior, _reported_names(report)))
        targets = {i: marginals[i] for i in chosen if not posterior.periodic[i]}
        return search_warps(density, normal, targets, report.tolerance)


def _transformations(posterior: Posterior, warps: dict[int, Warp]) -> dict[str, Transformation]:
    """Each warp as a formula: of the scalar if its bounds are fixed, else of PyMC's coordinate."""
    bounds = supports(posterior)
    coordinate_names = posterior.layout().labels
    transformations = {}
    for i, warp in warps.items():
        name = posterior.names[i]
        if i in bounds:
            transformations[name] = describe(warp, name, *bounds[i])
        else:
            transformations[name] = describe(warp, coordinate_names[i], -np.inf, np.inf)
    return transformations


def _try_recentring(before: Report, rng: np.random.Generator) -> Reparameterization | None:
    """The result with recentred effects, or None if no effects would gain from that."""
    names = _reported_names(before)
    with np.errstate(all="ignore"):
        recentring = recentred(before._live, _changeable(before._fit.posterior, names))
    if recentring is None:
        return None
    new, centring = recentring
    after = _report_of(fit_posterior(new, rng, sparse=True), names, before.tolerance, rng)
    return Reparameterization(new.graphs.snapshot.source, after, before, {}, [], centring)


def _try_warping(before: Report, rng: np.random.Generator, bar: Progress) -> Reparameterization:
    """The result with warped coordinates if a fresh diagnosis is better, and else the original."""
    if reason := improvement.reason_not_to_search(before):
        return _unchanged(before, [reason])
    fit = before._fit
    warps = {} if fit.structured_normal else _find_warps(before, rng)
    bar.advance()
    if not warps:
        return _unchanged(before, improvement.remaining_faults(before))

    new = warped_posterior(fit.posterior, warps, fit.require_mode().point)
    after = _report_of(fit_posterior(new, rng), _reported_names(before), before.tolerance, rng)
    bar.advance()
    if reason := improvement.objection(before, after):
        return _unchanged(before, [reason, *improvement.remaining_faults(before)])
    transforms = _transformations(fit.posterior, warps)
    reasons = improvement.remaining_faults(after)
    return Reparameterization(new.graphs.snapshot.source, after, before, transforms, reasons)


def reparameterize(
    model: ModelOrReport | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    tolerance: float | None = None,
    initvals: InitVals = None,
    backend: str = "auto",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Reparameterization:
    """Recentre a hierarchy for NUTS, or else transform the scalars that the normal does not fit.

    Normal effects that are in a poor form get the centring that their data warrant, group by
    group. If there are none, each offending scalar gets a power, or a sinh-arcsinh map that also
    changes its tails, chosen to minimise the errors on which the verdict rests. That model is
    diagnosed afresh, and returned only if it is better and no scalar's verdict is worse. Kass and
    Slate (1994, Section 5) ask for such a procedure, and make one such choice by hand.

    Parameters
    ----------
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. It is not changed.
    var_names : str or sequence of str, optional
        The variables to judge, as in ``diagnose``; by default those of the report, or all free
        ones. Only these are transformed, unless a Deterministic is among them.
    tolerance : float, optional
        As in ``diagnose``; by default that of the report, or 0.05.
    initvals, backend, random_seed, progressbar
        As in ``diagnose``.

    Returns
    -------
    Reparameterization

    Notes
    -----
    The approximation that is improved is the default one of ``diagnose``: unconstrained, with the
    Jacobian. Draw from it with ``result.report.sample()``. ``pymc_extras.fit_laplace`` leaves the
    Jacobian out, so no transformation moves its mode, and the new verdict does not apply to it.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model() as model:
    ...     rate = pm.Gamma("rate", 1.3, 1.0)
    >>> result = pmn.reparameterize(model, random_seed=1)
    >>> print(result.original_report.verdict, result.report.verdict)
    inadequate adequate
    >>> round(result.transforms["rate"].power, 1)
    0.3
    """
    if var_names is None and isinstance(model, Report):
        var_names = _reported_names(model)
    if tolerance is None:
        tolerance = model.tolerance if isinstance(model, Report) else TOLERANCE
    check_tolerance(tolerance)
    rng = random_generator(random_seed)
    with progress("Reparameterizing", 3, progressbar) as bar:
        posterior = posterior_of(model, initvals=initvals, backend=backend)
        names = variable_names(posterior, var_names)
        if isinstance(model, Report) and _is_reusable(model, posterior, names, tolerance):
            before = model
        else:
            fit = earlier_fit(posterior, model) or fit_posterior(posterior, rng, sparse=True)
            before = _report_of(fit, names, tolerance, rng)
        bar.advance()
        try:
            return _try_recentring(before, rng) or _try_warping(before, rng, bar)
        except NoCopyError as error:
            return _unchanged(before, [improvement.NO_COPY.format(error)])
