"""Reasons, from the search and the tails, to think that draws round the modes would miss mass."""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Traits
from pymc_normality._fitting import causes
from pymc_normality._fitting.fit import Fit
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.irregular import Cause
from pymc_normality._modes.search import Landscape, funnel_share
from pymc_normality._modes.tails import endless_tails

# A plateau this far below the mode needs to be 20,000 times as wide to hold as much mass.
PLATEAU_DEPTH = 10.0
_UNENDING = (Cause.RIDGE, Cause.SEPARATION, Cause.ESCAPE)


def _strays(landscape: Landscape, traits: Traits, tolerance: float, funnels: bool) -> list[str]:
    """What the search met besides the modes."""
    if landscape.mode is None:
        return []
    found = [
        causes.plateau_reason(traits.of(stray.coordinates))
        for stray in landscape.strays
        if stray.cause in _UNENDING and stray.logp > landscape.mode.logp - PLATEAU_DEPTH
    ][:1]
    if landscape.unscanned:
        found.append(causes.many_peaks_reason(traits.of(landscape.unscanned).names))
    if funnels and (share := funnel_share(landscape)) > tolerance / 5:
        funnel = next(stray for stray in landscape.strays if stray.cause == Cause.FUNNEL)
        found.append(causes.hidden_funnel_reason(traits.names[funnel.coordinates[0]], share))
    return found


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
    governors = {name for names in posterior.effects.values() for name in names}
    governing = np.repeat(
        [name in governors for name in posterior.free_names],
        [v.size for v in posterior.named_layout.variables],
    )
    scales = governing[coordinates] & traits.flat  # the usual way for a hierarchy to be improper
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


def impropriety(fit: Fit) -> str | None:
    """The sentence with the cause, if the posterior has been shown improper.

    To have no mode is not enough: a funnel or a kink has none.
    """
    posterior, why = fit.posterior, fit.landscape.irregularity
    if not posterior.may_be_improper:
        return None
    if fit.nested and not fit.nested.irregularity:
        solver, landscape, _ = fit.nested.regular
        coordinates = solver.hierarchy.outer
    elif why and why.cause in _UNENDING:
        return causes.irregular_reason(why, posterior.traits)
    else:
        landscape, coordinates = fit.landscape, np.arange(posterior.initial_point.size)
    found = improper_marginal(fit)
    if not found and landscape.mode:
        traits = posterior.traits.of(coordinates)
        with np.errstate(all="ignore"):
            endless = endless_tails(landscape.density, landscape.mode, 1.0 * traits.flat)
        found = [causes.endless_reason(traits.of(endless))] if endless else []
    return found[0] if found else None
