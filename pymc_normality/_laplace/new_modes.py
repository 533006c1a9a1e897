"""Fit again if draws have met mass that the fit lacks: a new mode, or counts beyond their cut."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import Fit, fit_marginalized, fit_posterior, refit
from pymc_normality._laplace.search import room_for_density
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode_search import ModeSearch

MAX_MODE_ROUNDS = 3  # of drawing and finding a new mode, after which the list counts as unfinished
MIN_LOG_MASS_GAIN = 1  # by which a new search's heaviest peak must outweigh the old one's


def with_modes_from(
    approximation: Approximation, points: Array, rng: np.random.Generator
) -> Approximation | None:
    """The approximation refitted with any new peak uphill of these points; None if there is none.

    A new peak may be the highest, so the search is made again from all that are known.

    Parameters
    ----------
    points : array of shape (points, size) or (points, outer)
        Points of the whole model, or of a hierarchy's outer parameters alone.
    """
    new_peaks = new_peaks_from(approximation.fit, points)
    return with_peaks(approximation, new_peaks, rng) if len(new_peaks) else None


def new_peaks_from(fit: Fit, points: Array) -> Array:
    """A point on each new peak that is uphill of these points, in the same coordinates."""
    mode_search = _search_of_size(fit, points.shape[1])
    assert mode_search is not None
    with room_for_density(mode_search.density):
        return np.reshape(mode_search.new_peak_points(points), (-1, points.shape[1]))


def with_peaks(
    approximation: Approximation, new_peaks: Array, rng: np.random.Generator
) -> Approximation | None:
    """The approximation searched again from ``new_peaks_from``; None if that adds nothing."""
    fit = approximation.fit
    size = new_peaks.shape[1]
    mode_search = _search_of_size(fit, size)
    assert mode_search is not None
    with room_for_density(mode_search.density):
        peaks = np.array([*new_peaks, *(peak.point for peak in mode_search.peaks)])
        posterior = fit.posterior.with_expected_modes(list(_model_points(fit, peaks)))

    refitted = _refitted(approximation, posterior, rng)
    new_search = _search_of_size(refitted.fit, size)
    return None if new_search and not _has_found_more(new_search, mode_search) else refitted


def with_more_states(
    approximation: Approximation, draws: Array, rng: np.random.Generator
) -> Approximation | None:
    """The approximation refitted with counts summed further out, if unweighted draws need that.

    ``draws`` are points of either kind that ``with_modes_from`` takes.
    """
    fit = approximation.fit
    if not fit.posterior.is_cut:
        return None
    wider = fit.posterior.with_more_states(_model_points(fit, draws))
    return _refitted(approximation, wider, rng) if wider else None


def _refitted(
    approximation: Approximation, posterior: Posterior, rng: np.random.Generator
) -> Approximation:
    """The same kind of approximation, by a whole new search of a posterior like its own."""
    fit = approximation.fit
    if fit.marginalized:
        new_fit = fit_marginalized(posterior, fit.marginalized, fit.jacobian, rng)
    else:
        new_fit = fit_posterior(posterior, rng, sparse=fit.mode is None)
        new_fit = refit(new_fit, fit.jacobian, fit.scale, rng)
    normal = new_fit.normal if approximation.source == "mode" else approximation.normal
    return replace(approximation, fit=new_fit, normal=normal, is_unfinished=False)


def _search_of_size(fit: Fit, size: int) -> ModeSearch | None:
    """The fit's search in this many coordinates: that of the marginal, the joint one, or None."""
    for candidate in (fit.usable_nested, fit):
        if candidate:
            mode_search, coordinates = candidate.search_and_coordinates
            if coordinates.size == size:
                return mode_search
    return None


def _model_points(fit: Fit, points: Array) -> Array:
    """Points of the whole model. Outer parameters are completed by their effects' mode."""
    if points.shape[1] == fit.mode_search.density.size:
        return points
    assert fit.nested is not None
    solver, _, _ = fit.nested.parts
    return solver.with_effects_at_mode(points)


def _has_found_more(new: ModeSearch, old: ModeSearch) -> bool:
    """Whether a second search has a further peak or funnel, a far heavier peak, or a gap."""
    if len(new.peaks) > len(old.peaks) or not new.has_all_peaks:
        return True
    if _runaway_scales(new) - _runaway_scales(old):
        return True
    return _greatest_log_mass(new) > _greatest_log_mass(old) + MIN_LOG_MASS_GAIN


def _runaway_scales(mode_search: ModeSearch) -> set[int]:
    """The coordinates along which an ascent ran off, as down a funnel."""
    return {x.coordinates[0] for x in mode_search.irregularities if x.cause.is_runaway}


def _greatest_log_mass(mode_search: ModeSearch) -> float:
    return max((peak.log_mass for peak in mode_search.peaks), default=np.inf)
