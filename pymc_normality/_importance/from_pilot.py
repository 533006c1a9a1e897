"""Corrected draws of a hierarchy with no search for modes, from a pilot run of Markov chains.

Laplace's marginal of the outer parameters may have no mode worth finding. It has a spike wherever
the effects' curvature vanishes, as for animals that were never caught, and it keeps any funnel or
kink of the outer parameters' own prior. The nested weights do not depend on it. They need only a
proposal that covers the outer parameters, and a few hundred rough draws show where that is.
"""

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.checks import objections
from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._importance.adaptive import AdaptiveSampling
from pymc_normality._importance.fallbacks import TRIAL_SHARE, diagnosis_budget
from pymc_normality._importance.fitted_sampler import resample_checked
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.resampling import PLAN_OVERRUN, DrawRequest, Resampled, planned_work
from pymc_normality._importance.result import check_modes_of_effects
from pymc_normality._importance.samplers.nested import NestedSampler
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._laplace.search import nested_about_draws
from pymc_normality._model.posterior import Posterior

# The pilot and the corrected draws must agree on every mean, to within so many standard errors of
# the pilot's and so many standard deviations. The latter allows for a pilot that is not quite warm.
AGREEMENT_ERRORS = 5.0
AGREEMENT_SDS = 0.25
PROMISING_EFFICIENCY = 0.2  # of the first weights, from which refits usually make them good


def _normal_of(points: Array, ess: float) -> Normal:
    """A normal for draws ``(draws, size)``, with correlations shrunk as far as they are noise."""
    covariance = np.atleast_2d(np.cov(points.T))
    noise_share = len(covariance) / (len(covariance) + 2 * ess)
    covariance += noise_share * (np.diag(np.diag(covariance)) - covariance)
    return Normal(points.mean(axis=0), np.linalg.cholesky(covariance))


def _agrees(points: Array, pilot: Array, pilot_ess: float) -> bool:
    """Whether corrected draws have the pilot's means, as they would not if either missed mass."""
    gap = np.abs(points.mean(axis=0) - pilot.mean(axis=0))
    allowed = (AGREEMENT_SDS + AGREEMENT_ERRORS / np.sqrt(pilot_ess)) * points.std(axis=0)
    return bool((gap <= allowed).all())


def corrected_from_pilot(
    posterior: Posterior,
    pilot: Array,
    pilot_ess: float,
    request: DrawRequest,
    max_work: float,
    rng: np.random.Generator,
) -> Resampled | None:
    """Make corrected draws by nested importance sampling about a pilot's draws.

    Parameters
    ----------
    posterior : Posterior
    pilot : array of shape (draws, size)
        Draws of chains that agree with each other.
    pilot_ess : float
        Their effective size.
    request : DrawRequest
    max_work : float
        The most that the draws may be planned to take. The ceiling of the current budget is raised
        as the weights show promise.
    rng : Generator

    Returns
    -------
    Resampled or None
        None if the effects cannot be integrated out, or the weights fail or contradict the pilot.
    """
    fit = nested_about_draws(posterior, pilot, rng)
    if fit is None or objections([check_modes_of_effects(posterior, fit)[0]]):
        return None
    ledger = budget.current()
    ledger.limit = diagnosis_budget(posterior)
    outer = Proposal.around(_normal_of(pilot[:, fit.hierarchy.outer], pilot_ess))
    sampler = NestedSampler.proposing(outer, fit, rng)
    adaptation = AdaptiveSampling(sampler, None, rng, UncoveredMass())
    if adaptation.best.run.weights.efficiency >= PROMISING_EFFICIENCY:
        ledger.ceiling += max_work / 2
    run = adaptation.adapt(TRIAL_SHARE).run
    if not run.can_resample or planned_work(run, request) > max_work:
        return None
    ledger.limit = ledger.ceiling = ledger.spent + PLAN_OVERRUN * planned_work(run, request)
    resampled = resample_checked(run, adaptation.uncovered, request, rng, lambda _: None)
    return resampled if resampled and _agrees(resampled.points, pilot, pilot_ess) else None
