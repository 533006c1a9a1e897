"""Look for modes that the posterior has only once a unit is left out.

No importance ratio can show such a mode, because no draw comes near it. But it is a part of the
mixture of all the leave-one-out posteriors (Silva and Zanella 2022), and that is a single density,
which can be scanned and climbed.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.special import entr, logsumexp, softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.text import listed
from pymc_normality._laplace.fit import Fit
from pymc_normality._loo.deletion import weighted_density
from pymc_normality._loo.estimates import AIM
from pymc_normality._loo.units import Units
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.differences import widths
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.peaks import OPTIONS, apart, separate
from pymc_normality._optimize.scan import OUTWARDS, scan
from pymc_normality._optimize.starts import jittered, mirrored, usable
from pymc_normality._tape.function import finite_or_zero_density

WORK = 2e8  # array elements, or a fifth of a second, for the scans and again for the climbs
OWN = 3.0  # standard deviations, within which the highest peak of a scan is that of the draws
FEWEST_LINES = 4  # that are scanned, however dear the density
FEWEST_STARTS, MOST_STARTS = 2, 8  # of each kind
SHIFTS = (-6.0, 6.0, -3.0, 3.0)  # in a log or a logit
STEPS = 60  # of one climb
MOST_SUMMITS = 40  # whose mass is estimated, the highest first; there are no more refits either
MARGIN = 3.0  # in the log of such a mass, which rests on the widths along the axes alone
GAIN = 0.2  # in a mode's log share; if a unit's absence adds less, the mode moves it by under 0.1
WITNESSES, VISITED = 100, 0.025  # draws, and the share of them in a mode that lets ratios show it
VALLEY = 2.0  # in the log density; draws cross a shallower one with ease
BATCH_ELEMENTS = 2**22


@dataclass(frozen=True, eq=False)
class Summit:
    """A mode that the draws lack.

    Attributes
    ----------
    point : array of shape (parameters,)
    log_odds : array of shape (units,)
        Roughly the log of its mass over that of the draws, when each unit is left out.
    gains : array of shape (units,)
        The part of that which is due to leaving the unit out.
    """

    point: Array
    log_odds: Array
    gains: Array

    @property
    def units(self) -> list[int]:
        """Those whose absence may give it weight."""
        return np.flatnonzero((self.log_odds + MARGIN > np.log(AIM)) & (self.gains > GAIN)).tolist()


def is_visited(density: Density, point: Array, draws: Array, share: float = VISITED) -> bool:
    """Whether more than this share of some draws have no valley between them and a point."""
    some = draws[:WITNESSES]
    return len(apart(density, some, [point], VALLEY)) < (1 - share) * len(some)


def _mixture(posterior: Posterior, units: Units, elpd: Array) -> Density:
    """The sum over units of the posterior without each, all on the scale of the whole posterior.

    Its gradient is that of the model in which a unit's weight is one less its share of the sum.
    """
    whole = posterior.density()
    weighted = weighted_density(posterior, units.observations, units.pseudo_prior)

    def logp(points: Array) -> Array:
        parts = np.array_split(points, 1 + len(points) * units.members.size // BATCH_ELEMENTS)
        sums = [logsumexp(elpd - units.log_likelihood(x), axis=1) for x in parts if len(x)]
        return finite_or_zero_density(whole.logp(points) + np.concatenate(sums))

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        shares = softmax(elpd - units.log_likelihood(points), axis=1)
        weights = 1 - np.nan_to_num(shares)[:, units.members]
        value, gradient = weighted.logp_and_gradient(np.hstack([points, weights]))
        value = finite_or_zero_density(value + shares @ elpd + entr(shares).sum(axis=1))
        return value, gradient[:, : whole.size]

    cost = whole.cost + units.pointwise.cost
    return Density(logp, logp_and_gradient, whole.names, cost, whole.overhead)


def _widths(density: Density, point: Array) -> Array:
    return widths(density, point, None, 0.01)[0]


def _beyond(points: Array, draws: Array) -> Array:
    """Which coordinates of the points lie outside the range of the draws."""
    return (points < draws.min(axis=0)) | (points > draws.max(axis=0))


def _scanned_peaks(density: Density, centre: Array, sd: Array, axes: Array) -> tuple[Array, bool]:
    """The high peaks on lines through the centre, but its own, and whether those are all.

    The lines are along as many of the ``axes`` as can be afforded, in their order.
    """
    lines = max(int(WORK / (OUTWARDS.size * density.cost)), FEWEST_LINES)
    points, heights = [], []
    for axis in axes[:lines]:
        found, logp = scan(density, centre, axis, centre[axis] + OUTWARDS * sd[axis])
        own = np.flatnonzero(np.abs(found[:, axis] - centre[axis]) < OWN * sd[axis])[:1]
        points.append(np.delete(found, own, axis=0))
        heights.append(np.delete(logp, own))
    peaks = np.vstack(points)[np.argsort(-np.concatenate(heights))]
    most = int(np.clip(WORK / (3 * STEPS * density.cost), FEWEST_STARTS, 2 * MOST_SUMMITS))
    return peaks[:most], len(axes) <= lines and len(peaks) <= most


def _at_other_scales(
    density: Density, centre: Array, sd: Array, scales: Array, count: int
) -> Array:
    """The centre with one of the logs or logits far away, and the rest climbed to suit that.

    A mode in which a scale is small is too narrow in the rest for any start to fall into it.
    """
    moves = [(axis, shift) for shift in SHIFTS for axis in np.flatnonzero(scales)][:count]
    starts = np.tile(centre, (len(moves), 1))
    for start, (axis, shift) in zip(starts, moves, strict=True):
        start[axis] += shift
    if not moves:
        return starts
    return lbfgs(density, starts, sd * ~scales, iterations=STEPS // 2, tolerance=1e-3)[0]


def _starts(
    fit: Fit, mixture: Density, centre: Array, sd: Array, scales: Array, rng: np.random.Generator
) -> Array:
    """The places that the fit knew, other values of the ``scales``, the prior, and mirrors."""
    posterior, mode_search = fit.posterior, fit.mode_search
    count = int(np.clip(WORK / (12 * STEPS * mixture.cost), FEWEST_STARTS, MOST_STARTS))
    return np.vstack(
        [
            *(x.point for x in mode_search.modes + mode_search.negligible_modes),
            *(x.point for x in mode_search.other_irregularities),
            _at_other_scales(mixture, centre, sd, scales, count),
            posterior.prior_draws(rng, count),
            posterior.initial_point + jittered(0 * centre, rng, count // 2),
            mirrored(centre, posterior.transformed, rng, count),
        ]
    )


def _movable(posterior: Posterior) -> Array:
    """All coordinates but the scales of a hierarchy's effects.

    Those stay where they are, since its heights say nothing of its mass otherwise.
    """
    return ~(posterior.governing & posterior.transformed)


def _has_one_mode(posterior: Posterior) -> bool:
    """Whether the density is concave in all that the search may move."""
    whole = posterior.density()
    return whole.concave or posterior.recordings[whole][0].is_concave(
        np.flatnonzero(_movable(posterior))
    )


def _climbed(
    fit: Fit, units: Units, elpd: Array, draws: Array, rng: np.random.Generator
) -> tuple[list[Summit], bool]:
    """The summits of the mixture that a valley parts from the draws, and if that is all of them."""
    posterior, whole = fit.posterior, fit.posterior.density()
    effects = posterior.marked(posterior.effects)
    moving, mixture = _movable(posterior), _mixture(posterior, units, elpd)
    centre, sd = draws[np.argmax(whole.logp(draws[:WITNESSES]))], draws.std(axis=0) * moving
    axes = [rng.permutation(np.flatnonzero(moving & x)) for x in (~effects, effects)]
    peaks, complete = _scanned_peaks(mixture, centre, sd, np.concatenate(axes))
    starts = _starts(fit, mixture, centre, sd, moving & ~effects & posterior.transformed, rng)
    starts = np.where(moving, np.vstack([centre, peaks, starts]), centre)
    starts = usable(mixture, starts, centre)[0]

    basis = _widths(whole, centre) * moving
    points, heights = lbfgs(mixture, starts, basis, iterations=STEPS, first_step=3, tolerance=1e-3)
    main = lbfgs(whole, centre[None], basis, iterations=STEPS, tolerance=1e-3)[0][0]
    top = whole.logp(main[None])[0]
    left = points[np.argsort(-heights)][: np.sum(heights > top - OPTIONS.depth - moving.sum())]
    if effects.any():  # effects may have countless modes, which the draws visit one by one
        left = left[_beyond(left, draws).any(axis=1)]

    summits, found = [], list(islice(separate(mixture, left, [main], VALLEY), MOST_SUMMITS + 1))
    main_widths = _widths(mixture, main) if found else basis
    for point in found[:MOST_SUMMITS]:
        volume = np.log(_widths(mixture, point) / main_widths)[moving].sum()
        gains = elpd - units.log_likelihood(point[None])[0]
        summit = Summit(point, whole.logp(point[None])[0] - top + volume + gains, gains)
        if summit.units and not is_visited(mixture, point, draws):
            summits.append(summit)
    return summits, complete and len(found) <= MOST_SUMMITS


def _of_outer_parameters(fit: Fit, units: Units) -> list[Summit]:
    """The lesser modes that a hierarchy's fit found, with their masses by Laplace's method."""
    if fit.nested is None or fit.nested.irregularity:
        return []
    solver, mode_search, _ = fit.nested.regular
    if len(modes := mode_search.peaks + mode_search.negligible_modes) < 2:
        return []
    points = solver.completed(np.array([x.point for x in modes]))
    masses, logs = np.array([x.log_mass for x in modes]), units.log_likelihood(points)
    gains = logs[np.argmax(masses)] - logs
    return [
        Summit(points[i], masses[i] - masses.max() + gains[i], gains[i])
        for i in np.flatnonzero(softmax(masses) < VISITED)
    ]


def raised_modes(
    fit: Fit, units: Units, elpd: Array, draws: Array, counted: Array, rng: np.random.Generator
) -> tuple[dict[int, list[Summit]], list[str]]:
    """The units whose absence may give weight to a mode that the draws lack.

    Parameters
    ----------
    elpd : array of shape (units,)
        Each unit's log predictive density, as far as the draws show it.
    draws : array of shape (draws, parameters)
        Of the whole posterior, unconstrained and in random order.
    counted : array
        The units whose second mode an integral over their effect has already counted.

    Returns
    -------
    modes : dict
        Those modes, for each such unit.
    warnings : list of str
        A sentence if the search found some, and ended before it had looked everywhere.
    """
    summits, complete = _of_outer_parameters(fit, units), True
    if not _has_one_mode(fit.posterior):
        climbed, complete = _climbed(fit, units, elpd, draws, rng)
        summits += climbed
    outer = ~fit.posterior.marked(fit.posterior.effects)
    modes: dict[int, list[Summit]] = {}
    for summit in summits:
        beyond = _beyond(summit.point, draws)
        for unit in summit.units if beyond[outer].any() else np.setdiff1d(summit.units, counted):
            modes.setdefault(int(unit), []).append(summit)
    if complete or not modes:
        return modes, []
    names = listed([units.axes.labels[i] for i in sorted(modes)])
    return modes, [
        f"The posterior gains another mode without {names}, and the search for such modes ended "
        f"before it had tried everything. The predictive density of other {units.noun}s may "
        "therefore be too high. Use K-fold cross-validation, or a model with one mode."
    ]
