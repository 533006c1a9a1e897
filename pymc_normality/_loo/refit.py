"""The last resort: fit the model again without a unit."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_normality._core.errors import NormalityError
from pymc_normality._core.progress import stage
from pymc_normality._core.ranking import ranked
from pymc_normality._importance.fitted_sampler import fit_and_sample
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._loo.deletion import posteriors_without
from pymc_normality._loo.draws import FIRST, USUAL, DrawPool
from pymc_normality._loo.escalation import PILOT, Escalation, wanted_error
from pymc_normality._loo.estimates import DOUBTFUL, ENOUGH, bridged
from pymc_normality._loo.other_modes import Summit, is_visited

HOPELESS = 0.2  # the error of a bridge from all the usual draws, at which it is not worth them
SLIGHT_SHARE = 0.05  # of the mass without a unit; to miss less moves its log density by as little
OVERLAP = 1.0  # the error of a bridge between draws that have next to nothing in common
SCREENS = 40  # diagnoses that the refits may cost, which is a minute or two


def _by_refit(escalation: Escalation, unit: int, draws: DrawPool) -> tuple[float, float]:
    """The unit's log predictive density, and its error."""
    estimator = escalation.estimator(unit)
    sides = (escalation.draws, draws)
    logs = np.empty((2, 0))
    more = 2 * PILOT
    while more:
        done = logs.shape[1]
        count = min(x.extend(done + more) for x in sides)
        new = [
            estimator.log_ratios(
                x.points[done:count], np.array([unit]), escalation.rng, x is not draws
            )
            for x in sides
        ]
        logs = np.hstack([logs, np.squeeze(new, 2)])
        elpd, error = bridged(logs, [x.groups[:count] for x in sides])
        most = min(USUAL, *(x.most for x in sides))
        rule = StoppingRule(float(wanted_error(count)), most=most, slack=(HOPELESS / ENOUGH) ** 2)
        more = int(rule.decide(count, error).draws)
    if error > ENOUGH:
        # Posteriors that barely overlap still have the ratio of their constants.
        whole, rest = escalation.draws.constant, draws.constant
        if whole.trusted and rest.trusted and (mcse := np.hypot(whole.mcse, rest.mcse)) < error:
            return whole.log - rest.log, float(mcse)
    return elpd, error


def refit(escalation: Escalation, modes: Mapping[int, Sequence[Summit]]) -> None:
    """Refit the units that are not settled, the worst first, while the work lasts.

    ``modes`` has, for some units, the modes that the posterior gains without them.
    """
    best, units, rng, spent = escalation.best, escalation.units, escalation.rng, 0
    if not (left := np.flatnonzero(~escalation.settled)).size or escalation.draws.warnings:
        return
    posterior = escalation.fitted_sampler.approximation.fit.posterior
    centre = escalation.draws.points.mean(axis=0)
    without = posteriors_without(posterior, units.observations, centre, units.pseudo_prior)
    for done, unit in enumerate(left[ranked(best.risk[left])]):
        if spent >= SCREENS:
            break
        stage(f"Refitting without {units.noun} {done + 1} of {left.size}", None)
        summits = modes.get(unit, ())
        try:
            rest = without(units.members == unit, [x.point for x in summits])
            draws = DrawPool(fit_and_sample(rest, rng), rng, FIRST)
        except NormalityError:  # as when the posterior is improper without the unit
            spent, best.khat[unit] = spent + 1, np.inf
            continue
        spent += draws.screens
        elpd, error = (np.nan, np.inf) if draws.warnings else _by_refit(escalation, unit, draws)
        # A refit may keep to one mode. It must have the new ones and the old, if they have weight.
        weighty = [x.point for x in summits if x.log_odds[unit] > np.log(SLIGHT_SHARE)]
        if summits and elpd - best.elpd[unit] > np.log(SLIGHT_SHARE):
            weighty.append(escalation.draws.points[0])
        if not all(is_visited(rest.density(), x, draws.points, share=0) for x in weighty):
            continue
        if error < OVERLAP and (error < max(best.risk[unit], DOUBTFUL) or best.khat[unit] > 1):
            best.elpd[unit], best.error[unit] = elpd, error
            if error <= DOUBTFUL:  # as in ArviZ's reloo, it then has a k-hat of zero
                escalation.settled[unit], best.khat[unit] = True, 0.0
    escalation.settled |= best.within(DOUBTFUL)
