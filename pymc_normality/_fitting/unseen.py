"""Reasons, from the search and the tails, to think that draws round the modes would miss mass."""

from collections.abc import Sequence

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Traits
from pymc_normality._fitting import causes
from pymc_normality._fitting.fit import Fit
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.irregular import Cause, Irregularity, level_tails, runaway_cause
from pymc_normality._modes.search import Landscape, funnel_share
from pymc_normality._modes.tails import DIVERGENT, endless_tails

# A plateau this far below the mode needs to be 20,000 times as wide to hold as much mass.
PLATEAU_DEPTH = 10.0
MAX_FOLLOWED = 300  # parameters, in which a funnel is followed at some dozen dense Hessians
_UNENDING = (Cause.RIDGE, Cause.SEPARATION, Cause.ESCAPE)


def _plateaus(landscape: Landscape, traits: Traits, kinds: Sequence[Cause]) -> list[str]:
    floor = landscape.mode.logp - PLATEAU_DEPTH if landscape.mode else np.inf
    high = [x for x in landscape.strays if x.cause in kinds and x.logp > floor]
    return [causes.plateau_reason(traits.of(x.coordinates)) for x in high[:1]]


def _strays(landscape: Landscape, traits: Traits, tolerance: float, funnels: bool) -> list[str]:
    """What the search met besides the modes."""
    if landscape.mode is None:
        return []
    found = _plateaus(landscape, traits, _UNENDING)
    if landscape.unscanned:
        found.append(causes.many_peaks_reason(traits.of(landscape.unscanned).names))
    if funnels and (share := funnel_share(landscape)) > tolerance / 5:
        funnel = next(stray for stray in landscape.strays if stray.cause == Cause.FUNNEL)
        found.append(causes.hidden_funnel_reason(traits.names[funnel.coordinates[0]], share))
    return found


def _governing(posterior: Posterior, effects: Sequence[str]) -> Array:
    """The coordinates that set the spread of these effects."""
    governors = {name for effect in effects for name in posterior.effects[effect]}
    sizes = [v.size for v in posterior.named_layout.variables]
    return np.repeat([name in governors for name in posterior.free_names], sizes)


def unseen_mass(
    posterior: Posterior,
    landscape: Landscape,
    coordinates: Array,
    tolerance: float,
    *,
    funnels: bool,
    uneven: bool,
) -> list[str]:
    """For a searched density of these coordinates.

    ``funnels`` says that the draws could miss one, and ``uneven`` that their weights could hide a
    tail with no end.
    """
    traits = posterior.traits.of(coordinates)
    if (found := _strays(landscape, traits, tolerance, funnels)) or landscape.mode is None:
        return found
    layout, flat = posterior.named_layout, posterior.traits.flat
    loose = [x for x in posterior.effects if flat[layout.slices[x]].any()]
    if loose and not funnels:  # the integral over an ICAR's island can cancel a scale's prior
        scales = _governing(posterior, loose)[coordinates] & ~traits.flat
        if level := level_tails(landscape.density, landscape.mode, scales):
            return [causes.plateau_reason(traits.of(level))]
    # The usual way for a hierarchy to be improper.
    scales = _governing(posterior, list(posterior.effects))[coordinates] & traits.flat
    if not (scales.any() or (uneven and posterior.may_be_improper)):
        return []
    endless = endless_tails(landscape.density, landscape.mode, 1.0 * traits.flat + scales)
    return [causes.endless_reason(traits.of(endless))] if endless else []


def improper_marginal(fit: Fit) -> list[str]:
    """That the outer parameters' marginal does not end, whatever the joint density does."""
    why, posterior = fit.nested.irregularity if fit.nested else None, fit.posterior
    if why is None or why.cause not in _UNENDING or not posterior.may_be_improper:
        return []
    return [causes.endless_reason(posterior.traits.of(why.coordinates))]


def _diverges(posterior: Posterior, density: Density, why: Irregularity) -> bool:
    """Whether the cause of a missing mode is also that of an infinite integral."""
    if why.cause == Cause.FUNNEL and not why.thins and density.size <= MAX_FOLLOWED:
        travel = why.point - posterior.initial_point
        travel *= np.arange(travel.size) == why.coordinates[0]
        return runaway_cause(density, why.point, travel, why.coordinates[0]) == Cause.ESCAPE
    if why.cause == Cause.RIDGE:
        return bool(posterior.traits.flat[why.coordinates].any())
    return why.cause in _UNENDING


def impropriety(fit: Fit) -> str | None:
    """The sentence with the cause, if the posterior has been shown improper.

    To have no mode is not enough, as with a kink or most funnels; nor is a heavy tail.
    """
    posterior, landscape, traits = fit.posterior, fit.landscape, fit.posterior.traits
    if not posterior.may_be_improper:
        return None
    with np.errstate(all="ignore"):
        if fit.nested and not fit.nested.irregularity:
            solver, landscape, _ = fit.nested.regular
            traits = traits.of(solver.hierarchy.outer)
        elif (why := landscape.irregularity) and _diverges(posterior, landscape.density, why):
            return causes.irregular_reason(why, traits)
        found = improper_marginal(fit) or _plateaus(landscape, traits, [Cause.ESCAPE])
        if not found and landscape.mode:
            endless = endless_tails(landscape.density, landscape.mode, 1.0 * traits.flat, DIVERGENT)
            found = [causes.endless_reason(traits.of(endless))] if endless else []
    return found[0] if found else None
