"""Add to the list of modes what draws have met, and fit again if that changes anything."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import Fit, fit_marginalized, fit_posterior, refit
from pymc_normality._laplace.search import room_for
from pymc_normality._optimize.mode_search import ModeSearch

ROUNDS = 3  # of drawing and finding a new mode, after which the list counts as unfinished


def _mode_searches(fit: Fit) -> list[tuple[ModeSearch, Array]]:
    """Those that were searched, each with its coordinates: the marginal's first."""
    return [x.searched for x in (fit.usable_nested, fit) if x]


def _whole(fit: Fit, coordinates: Array, points: Array) -> Array:
    """Points of the model. A hierarchy's effects are at their mode given the outer parameters."""
    if coordinates.size == fit.mode_search.density.size:
        return points
    assert fit.nested is not None
    return fit.nested.regular[0].completed(points)


def _knows_more(new: ModeSearch, old: ModeSearch) -> bool:
    """Whether a second search has a further peak or funnel, or a peak that outweighs the old."""
    runaways = [
        {x.coordinates[0] for x in y.irregularities if x.cause.is_runaway} for y in (new, old)
    ]
    if len(new.peaks) > len(old.peaks) or not new.has_all_peaks or runaways[0] - runaways[1]:
        return True
    masses = [max((peak.log_mass for peak in x.peaks), default=np.inf) for x in (new, old)]
    return masses[0] > masses[1] + 1


def with_modes_from(
    approximation: Approximation, points: Array, rng: np.random.Generator
) -> Approximation | None:
    """The fit with any new peak that is uphill of these points; None if there is none.

    ``points`` has the shape ``(points, parameters)``, or a hierarchy's outer parameters alone. The
    new peak may be the highest, so the search is made again from all that are known.
    """
    fit = approximation.fit
    mode_search, coordinates = next(x for x in _mode_searches(fit) if x[1].size == points.shape[1])
    with room_for(mode_search.density):
        if not (summits := mode_search.new_peak_points(points)):
            return None
        known = np.array([*summits, *(peak.point for peak in mode_search.peaks)])
        posterior = fit.posterior.expecting(list(_whole(fit, coordinates, known)))
    if fit.marginalized:
        new = fit_marginalized(posterior, fit.marginalized, fit.jacobian, rng)
    else:
        new = fit_posterior(posterior, rng, sparse=fit.mode is None)
        new = refit(new, fit.jacobian, fit.scale, rng)
    again = [x for x, at in _mode_searches(new) if at.size == coordinates.size]
    if again and not _knows_more(again[0], mode_search):
        return None
    return replace(
        approximation,
        fit=new,
        normal=new.normal if approximation.source == "mode" else approximation.normal,
    )
