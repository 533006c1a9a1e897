"""Look for *hidden modes*, which have weight in the posterior only once a unit is left out.

No importance ratio can show such a mode, because no draw comes near it. But it is a part of the
mixture of all the leave-one-out posteriors (Silva and Zanella 2022). That is a single density, so
one search of it, by scans along the axes and by L-BFGS, serves all units.
"""

from dataclasses import dataclass
from functools import cache
from itertools import islice

import numpy as np
from scipy.special import entr, logsumexp, softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.text import listed
from pymc_normality._laplace.fit import Fit
from pymc_normality._loo.deletion import weighted_density
from pymc_normality._loo.estimates import TARGET_ERROR
from pymc_normality._loo.units import Units
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.differences import widths
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.peaks import OPTIONS, apart, separate
from pymc_normality._optimize.scan import OUTWARDS, scan
from pymc_normality._optimize.starts import jittered, mirrored, usable
from pymc_normality._tape.function import finite_or_zero_density

SEARCH_WORK = 2e8  # a fifth of a second, for the scans and again for the ascents
BATCH_ELEMENTS = 2**22  # points times observations that are evaluated at a time
MIN_SCANS = 4  # so many axes are scanned, however expensive the density
# The highest peak of a scan within so many standard deviations of its centre is that of the draws.
MAIN_PEAK_RADIUS = 3.0
# The limits on the number of starts of each kind.
MIN_STARTS = 2
MAX_STARTS = 8
SCALE_SHIFTS = (-6.0, 6.0, -3.0, 3.0)  # a log or a logit is moved by these for a start
ASCENT_STEPS = 60
ASCENT_TOLERANCE = 1e-3  # in the log density

MAX_PEAKS = 40  # the mass of so many is estimated, the highest first; there are no more refits
LOG_MASS_MARGIN = 3.0  # allows for an estimate that rests on the widths along the axes alone
# If a unit's absence adds less than this to a mode's log odds, the mode moves its estimate by
# under 0.1.
MIN_GAIN = 0.2
COMPARED_DRAWS = 100  # so many draws stand for the posterior in comparisons with a point
VISITED_SHARE = 0.025  # if a larger share of the draws is in a mode, the ratios show that mode
MIN_VALLEY = 2.0  # draws cross a shallower dip in the log density with ease


@dataclass(frozen=True, eq=False)
class HiddenMode:
    """A mode that the draws lack.

    Attributes
    ----------
    point : array of shape (size,)
    log_odds : array of shape (units,)
        Roughly the log of its mass over that of the draws' mode, when each unit is left out.
    gains : array of shape (units,)
        The part of the log odds that is due to leaving the unit out.
    """

    point: Array
    log_odds: Array
    gains: Array

    @property
    def units(self) -> list[int]:
        """The units whose absence may give this mode enough weight to matter."""
        has_weight = self.log_odds + LOG_MASS_MARGIN > np.log(TARGET_ERROR)
        return np.flatnonzero(has_weight & (self.gains > MIN_GAIN)).tolist()


def find_hidden_modes(
    fit: Fit, units: Units, elpd: Array, draws: Array, bimodal: Array, rng: np.random.Generator
) -> tuple[dict[int, list[HiddenMode]], list[str]]:
    """Find the units whose absence may give weight to a mode that the draws lack.

    Parameters
    ----------
    elpd : array of shape (units,)
        Each unit's log predictive density, as far as the draws show it.
    draws : array of shape (draws, size)
        Draws of the whole posterior, unconstrained and in random order.
    bimodal : integer array
        The units whose second mode an integral over their effect has already counted.

    Returns
    -------
    modes : dict
        The hidden modes of each such unit.
    warnings : list of str
        A sentence if the search found some, and ended before it had looked everywhere.
    """
    candidates = _minor_modes_of_nested_fit(fit, units)
    complete = True
    if not _has_one_mode(fit.posterior):
        of_mixture, complete = _search_mixture(fit, units, elpd, draws, rng)
        candidates += of_mixture

    outer = ~fit.posterior.mask_of(fit.posterior.effects)
    modes: dict[int, list[HiddenMode]] = {}
    for mode in candidates:
        # An integral over an effect cannot have counted a mode that moves an outer parameter.
        moves_outer = _outside_range(mode.point, draws)[outer].any()
        affected = mode.units if moves_outer else np.setdiff1d(mode.units, bimodal)
        for unit in affected:
            modes.setdefault(int(unit), []).append(mode)
    if complete or not modes:
        return modes, []
    names = listed([units.axes.labels[i] for i in sorted(modes)])
    return modes, [
        f"The posterior gains another mode without {names}, and the search for such modes ended "
        f"before it had tried everything. The predictive density of other {units.noun}s may "
        "therefore be too high. Use K-fold cross-validation, or a model with one mode."
    ]


def is_visited(density: Density, point: Array, draws: Array, share: float = VISITED_SHARE) -> bool:
    """Whether more than ``share`` of the draws have no valley between them and a point.

    ``point`` has the shape ``(size,)`` and ``draws`` ``(draws, size)``. Only the first few count.
    """
    compared = draws[:COMPARED_DRAWS]
    return len(apart(density, compared, [point], MIN_VALLEY)) < (1 - share) * len(compared)


def _minor_modes_of_nested_fit(fit: Fit, units: Units) -> list[HiddenMode]:
    """The light modes of a hierarchy's outer parameters, with their masses by Laplace's method."""
    if fit.nested is None or fit.nested.irregularity:
        return []
    solver, mode_search, _ = fit.nested.parts
    modes = mode_search.peaks + mode_search.negligible_modes
    if len(modes) < 2:
        return []
    points = solver.with_effects_at_mode(np.array([mode.point for mode in modes]))
    log_masses = np.array([mode.log_mass for mode in modes])
    log_likelihood = units.log_likelihood(points)
    gains = log_likelihood[np.argmax(log_masses)] - log_likelihood
    return [
        HiddenMode(points[i], log_masses[i] - log_masses.max() + gains[i], gains[i])
        for i in np.flatnonzero(softmax(log_masses) < VISITED_SHARE)
    ]


def _movable(posterior: Posterior) -> Array:
    """A mask ``(size,)`` of what the search moves: all but the scales of a hierarchy's effects.

    Those stay where they are, since the density's heights say nothing of its mass otherwise.
    """
    return ~(posterior.is_hyperparameter & posterior.transformed)


def _has_one_mode(posterior: Posterior) -> bool:
    """Whether the log density is concave in all the coordinates that the search may move."""
    density = posterior.density()
    if density.concave:
        return True
    return posterior.recordings[density][0].is_concave(np.flatnonzero(_movable(posterior)))


def _mixture(posterior: Posterior, units: Units, elpd: Array) -> Density:
    """The sum over units of the posterior without each, all on the scale of the whole posterior.

    Its gradient is that of the model in which a unit's weight is one less its share of the sum.
    ``elpd``, of shape ``(units,)``, is what brings each term to that scale.
    """
    whole = posterior.density()
    weighted = cache(lambda: weighted_density(posterior, units.observations, units.pseudo_prior))

    def logp(points: Array) -> Array:
        chunks = np.array_split(points, 1 + len(points) * units.members.size // BATCH_ELEMENTS)
        sums = [logsumexp(elpd - units.log_likelihood(x), axis=1) for x in chunks if len(x)]
        return finite_or_zero_density(whole.logp(points) + np.concatenate(sums))

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        logs = units.log_likelihood(points)
        shares = softmax(elpd - logs, axis=1)
        if units.summed:
            value = finite_or_zero_density(whole.logp(points) + logsumexp(elpd - logs, axis=1))
            return value, units.summed.mixture_gradient(points, np.nan_to_num(shares), logs)
        weights = 1 - np.nan_to_num(shares)[:, units.members]
        value, gradient = weighted().logp_and_gradient(np.hstack([points, weights]))
        value = finite_or_zero_density(value + shares @ elpd + entr(shares).sum(axis=1))
        return value, gradient[:, : whole.size]

    cost = whole.cost + units.cost
    return Density(logp, logp_and_gradient, whole.names, cost, whole.overhead)


def _axis_widths(density: Density, point: Array) -> Array:
    """Roughly the density's conditional standard deviations ``(size,)`` at a point."""
    return widths(density, point, None, 0.01)[0]


def _outside_range(points: Array, draws: Array) -> Array:
    """A mask of the coordinates of points ``(..., size)`` that lie outside the draws' range."""
    return (points < draws.min(axis=0)) | (points > draws.max(axis=0))


def _search_mixture(
    fit: Fit, units: Units, elpd: Array, draws: Array, rng: np.random.Generator
) -> tuple[list[HiddenMode], bool]:
    """The mixture's peaks that a valley parts from the draws, and whether the search was complete.

    The arguments are as in ``find_hidden_modes``.
    """
    posterior = fit.posterior
    whole = posterior.density()
    moving = _movable(posterior)
    mixture = _mixture(posterior, units, elpd)
    centre = draws[np.argmax(whole.logp(draws[:COMPARED_DRAWS]))]
    starts, complete = _starts(fit, mixture, centre, draws.std(axis=0) * moving, rng)

    # Ascend the mixture from every start, and the whole posterior to its main mode.
    basis = _axis_widths(whole, centre) * moving
    ends, heights = lbfgs(
        mixture, starts, basis, iterations=ASCENT_STEPS, first_step=3, tolerance=ASCENT_TOLERANCE
    )
    [main_mode], _ = lbfgs(
        whole, centre[None], basis, iterations=ASCENT_STEPS, tolerance=ASCENT_TOLERANCE
    )
    main_height = whole.logp(main_mode[None])[0]

    # Keep one end on each separate peak that is high enough, the highest first.
    high_enough = np.sum(heights > main_height - OPTIONS.depth - moving.sum())
    ends = ends[np.argsort(-heights)][:high_enough]
    if posterior.mask_of(posterior.effects).any():
        # Effects may have countless modes, which the draws visit one by one.
        ends = ends[_outside_range(ends, draws).any(axis=1)]
    peaks = list(islice(separate(mixture, ends, [main_mode], MIN_VALLEY), MAX_PEAKS + 1))
    if not peaks:
        return [], complete

    # Estimate the mass of each as its height times its widths.
    modes = []
    main_widths = _axis_widths(mixture, main_mode)
    for point in peaks[:MAX_PEAKS]:
        log_volume = np.log(_axis_widths(mixture, point) / main_widths)[moving].sum()
        gains = elpd - units.log_likelihood(point[None])[0]
        log_odds = whole.logp(point[None])[0] - main_height + log_volume + gains
        mode = HiddenMode(point, log_odds, gains)
        if mode.units and not is_visited(mixture, point, draws):
            modes.append(mode)
    return modes, complete and len(peaks) <= MAX_PEAKS


def _starts(
    fit: Fit, mixture: Density, centre: Array, sd: Array, rng: np.random.Generator
) -> tuple[Array, bool]:
    """The starts ``(starts, size)`` of the ascents, and whether the scans for them were complete.

    ``centre`` is a high draw, and ``sd`` the posterior's standard deviations with zeros for what
    may not move. Both have the shape ``(size,)``.
    """
    posterior = fit.posterior
    mode_search = fit.mode_search
    effects = posterior.mask_of(posterior.effects)
    moving = _movable(posterior)
    outer_axes = rng.permutation(np.flatnonzero(moving & ~effects))
    effect_axes = rng.permutation(np.flatnonzero(moving & effects))
    peaks, complete = _scanned_peaks(mixture, centre, sd, np.concatenate([outer_axes, effect_axes]))

    scales = moving & ~effects & posterior.transformed
    count = int(np.clip(SEARCH_WORK / (12 * ASCENT_STEPS * mixture.cost), MIN_STARTS, MAX_STARTS))
    starts = np.vstack(
        [
            centre,
            peaks,
            *(x.point for x in mode_search.modes + mode_search.negligible_modes),
            *(x.point for x in mode_search.other_irregularities),
            _starts_at_other_scales(mixture, centre, sd, scales, count),
            posterior.prior_draws(rng, count),
            posterior.initial_point + jittered(0 * centre, rng, count // 2),
            mirrored(centre, posterior.transformed, rng, count),
        ]
    )
    return usable(mixture, np.where(moving, starts, centre), centre)[0], complete


def _scanned_peaks(density: Density, centre: Array, sd: Array, axes: Array) -> tuple[Array, bool]:
    """Scan lines through the centre, along as many of the ``axes`` as can be afforded, in order.

    Returns the highest peaks ``(peaks, size)`` other than that of the centre, and whether every
    axis was scanned and every peak returned.
    """
    max_scans = max(int(SEARCH_WORK / (OUTWARDS.size * density.cost)), MIN_SCANS)
    points = []
    heights = []
    for axis in axes[:max_scans]:
        on_line, logp = scan(density, centre, axis, centre[axis] + OUTWARDS * sd[axis])
        is_near = np.abs(on_line[:, axis] - centre[axis]) < MAIN_PEAK_RADIUS * sd[axis]
        main_peak = np.flatnonzero(is_near)[:1]
        points.append(np.delete(on_line, main_peak, axis=0))
        heights.append(np.delete(logp, main_peak))
    peaks = np.vstack(points)[np.argsort(-np.concatenate(heights))]
    affordable = SEARCH_WORK / (3 * ASCENT_STEPS * density.cost)
    max_peaks = int(np.clip(affordable, MIN_STARTS, 2 * MAX_PEAKS))
    return peaks[:max_peaks], len(axes) <= max_scans and len(peaks) <= max_peaks


def _starts_at_other_scales(
    density: Density, centre: Array, sd: Array, scales: Array, count: int
) -> Array:
    """Up to ``count`` starts with one log or logit moved far away, and the rest optimised to suit.

    ``scales`` is a mask ``(size,)`` of those logs and logits. A mode in which a scale is small is
    too narrow in the other coordinates for any other start to fall into it.
    """
    moves = [(axis, shift) for shift in SCALE_SHIFTS for axis in np.flatnonzero(scales)][:count]
    starts = np.tile(centre, (len(moves), 1))
    if not moves:
        return starts
    for start, (axis, shift) in zip(starts, moves, strict=True):
        start[axis] += shift
    basis = sd * ~scales
    ends, _ = lbfgs(
        density, starts, basis, iterations=ASCENT_STEPS // 2, tolerance=ASCENT_TOLERANCE
    )
    return ends
