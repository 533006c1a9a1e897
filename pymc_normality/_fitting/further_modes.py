"""Add to the list of modes what draws have met, and fit again if that changes anything."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._fitting.approximation import Judged
from pymc_normality._fitting.fit import Fit, fit_marginalized, fit_posterior, refit
from pymc_normality._fitting.searching import room_for
from pymc_normality._modes.landscape import Landscape

ROUNDS = 3  # of drawing and finding a new mode, after which the list counts as unfinished


def _landscapes(fit: Fit) -> list[tuple[Landscape, Array]]:
    """Those that were searched, each with its coordinates: the marginal's first."""
    found = [(fit.landscape, np.arange(fit.landscape.density.size))]
    if nested := fit.usable_nested:
        solver, landscape, _ = nested.regular
        found.insert(0, (landscape, solver.hierarchy.outer))
    return found


def _whole(fit: Fit, coordinates: Array, points: Array) -> Array:
    """Points of the model. A hierarchy's effects are at their mode given the outer parameters."""
    if coordinates.size == fit.landscape.density.size:
        return points
    assert fit.nested is not None
    return fit.nested.regular[0].completed(points)


def with_modes_from(judged: Judged, points: Array, rng: np.random.Generator) -> Judged | None:
    """The fit with any new peak that is uphill of these points; None if there is none.

    ``points`` has the shape ``(points, parameters)``, or a hierarchy's outer parameters alone. The
    new peak may be the highest, so the search is made again from all that are known.
    """
    fit = judged.fit
    landscape, coordinates = next(x for x in _landscapes(fit) if x[1].size == points.shape[1])
    with room_for(landscape.density):
        if not len(summits := landscape.new_summits(points)):
            return None
        known = np.vstack([summits, *(peak.point for peak in landscape.peaks)])
        posterior = fit.posterior.expecting(list(_whole(fit, coordinates, known)))
    if fit.marginalized:
        new = fit_marginalized(posterior, fit.marginalized, fit.jacobian, rng)
    else:
        new = fit_posterior(posterior, rng, sparse=fit.mode is None)
        new = refit(new, fit.jacobian, fit.scale, rng)
    again = [x for x, at in _landscapes(new) if at.size == coordinates.size]
    if again and len(again[0].peaks) <= len(landscape.peaks) and again[0].has_all_peaks:
        # A faint peak changes nothing, unless it has made one of the others faint.
        masses = [max(peak.log_mass for peak in x.peaks) for x in (again[0], landscape)]
        if masses[0] < masses[1] + 1:
            return None
    return replace(judged, fit=new, normal=new.normal if judged.source == "mode" else judged.normal)
