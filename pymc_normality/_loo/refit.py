"""The last resort: fit the model again without a unit.

The unit's predictive density is the ratio of the normalising constants of the posteriors with and
without it. Bridge sampling between the draws of the two gives that ratio.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.progress import stage
from pymc_normality._core.ranking import ranked
from pymc_normality._importance.fitted_sampler import fit_and_sample
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._loo.deletion import posteriors_without
from pymc_normality._loo.draws import FIRST_DRAWS, DrawPool
from pymc_normality._loo.escalation import PILOT_DRAWS, Escalation, wanted_error
from pymc_normality._loo.estimates import ACCEPTED_ERROR, MAX_ERROR, bridge_estimate
from pymc_normality._loo.other_modes import HiddenMode, is_visited

MAX_SCREENS = 40  # the refits may cost so many diagnoses, which is a minute or two
MAX_BRIDGE_DRAWS = 2000  # from each of the two posteriors; about so many can show a k-hat of 0.7
HOPELESS_ERROR = 0.2  # a bridge that would have about this error from all those draws is given up
NO_OVERLAP_ERROR = 1.0  # the error of a bridge between draws that have next to nothing in common
# A refit may miss this share of the mass, which moves the log predictive density by as little.
NEGLIGIBLE_SHARE = 0.05


def refit_unsettled(
    escalation: Escalation, hidden_modes: Mapping[int, Sequence[HiddenMode]]
) -> None:
    """Refit the units that are not settled, the worst first, while the work lasts.

    The estimates in ``escalation`` are updated in place. ``hidden_modes`` has, for some units, the
    modes that the posterior gains without them. Nothing is refitted if the draws of the whole
    posterior cannot be trusted.
    """
    best = escalation.best
    units = escalation.units
    rng = escalation.rng
    unsettled = np.flatnonzero(~escalation.settled)
    if not unsettled.size or escalation.draws.warnings:
        return
    posterior = escalation.fitted_sampler.approximation.fit.posterior
    centre = escalation.draws.points.mean(axis=0)
    without = posteriors_without(posterior, units.observations, centre, units.pseudo_prior)

    screens = 0
    for done, unit in enumerate(unsettled[ranked(best.inflated_error[unsettled])]):
        if screens >= MAX_SCREENS:
            break
        stage(f"Refitting without {units.noun} {done + 1} of {unsettled.size}", None)
        modes = hidden_modes.get(unit, ())
        try:
            reduced = without(units.members == unit, [mode.point for mode in modes])
            draws = DrawPool(fit_and_sample(reduced, rng), rng, FIRST_DRAWS)
        except NormalityError:  # as when the posterior is improper without the unit
            screens += 1
            best.khat[unit] = np.inf
            continue
        screens += draws.screens
        elpd, error = _estimate_from_refit(escalation, unit, draws)
        required = _required_points(escalation, unit, modes, elpd)
        if all(is_visited(reduced.density(), x, draws.points, share=0) for x in required):
            _adopt_if_better(escalation, unit, elpd, error)
    escalation.settled |= best.within(MAX_ERROR)


def _estimate_from_refit(
    escalation: Escalation, unit: int, draws_without: DrawPool
) -> tuple[float, float]:
    """A unit's log predictive density and its error, given draws of the posterior without it."""
    if draws_without.warnings:
        return np.nan, np.inf
    elpd, error = _bridge(escalation, unit, draws_without)
    if error > ACCEPTED_ERROR:
        # Posteriors that barely overlap still have the ratio of their normalising constants.
        whole = escalation.draws.log_evidence
        reduced = draws_without.log_evidence
        if whole.trusted and reduced.trusted:
            mcse = np.hypot(whole.mcse, reduced.mcse)
            if mcse < error:
                return whole.log - reduced.log, float(mcse)
    return elpd, error


def _bridge(escalation: Escalation, unit: int, draws_without: DrawPool) -> tuple[float, float]:
    """The estimate and error by bridge sampling, with more draws until the stopping rule is met."""
    estimator = escalation.best_estimator(unit)
    pools = (escalation.draws, draws_without)
    log_ratios = np.empty((2, 0))
    more = 2 * PILOT_DRAWS
    while more:
        done = log_ratios.shape[1]
        count = min(pool.extend(done + more) for pool in pools)
        new = [
            estimator.log_ratios(
                pool.points[done:count],
                np.array([unit]),
                escalation.rng,
                with_unit=pool is not draws_without,
            )
            for pool in pools
        ]
        log_ratios = np.hstack([log_ratios, np.squeeze(new, 2)])
        elpd, error = bridge_estimate(log_ratios, [pool.segments[:count] for pool in pools])
        rule = StoppingRule(
            float(wanted_error(count)),
            most=min(MAX_BRIDGE_DRAWS, *(pool.capacity for pool in pools)),
            slack=(HOPELESS_ERROR / ACCEPTED_ERROR) ** 2,
        )
        more = int(rule.decide(count, error).draws)
    return elpd, error


def _required_points(
    escalation: Escalation, unit: int, modes: Sequence[HiddenMode], elpd: float
) -> list[Array]:
    """A point ``(size,)`` in each mode that a refit must visit for its ``elpd`` to be believed.

    A refit may keep to one mode. It needs the hidden modes and the old one, if they have weight.
    """
    log_negligible = np.log(NEGLIGIBLE_SHARE)
    points = [mode.point for mode in modes if mode.log_odds[unit] > log_negligible]
    if modes and elpd - escalation.best.elpd[unit] > log_negligible:
        points.append(escalation.draws.points[0])
    return points


def _adopt_if_better(escalation: Escalation, unit: int, elpd: float, error: float) -> None:
    """Replace a unit's estimate by that of its refit, unless the old one is more precise."""
    best = escalation.best
    is_better = error < max(best.inflated_error[unit], MAX_ERROR) or best.khat[unit] > 1
    if error < NO_OVERLAP_ERROR and is_better:
        best.elpd[unit] = elpd
        best.error[unit] = error
        if error <= MAX_ERROR:
            escalation.settled[unit] = True
            best.khat[unit] = 0.0  # as in ArviZ's reloo
