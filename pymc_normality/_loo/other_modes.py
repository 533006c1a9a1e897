"""Look for modes that the posterior has only once a unit is left out.

No importance ratio can show such a mode, because no draw comes near it. But it is a mode of the
mixture of all the leave-one-out posteriors (Silva and Zanella 2022), and that is a single density,
which can be scanned and climbed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, logsumexp, softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._drawing.peaks import apart, widths
from pymc_normality._fitting.fit import Fit
from pymc_normality._loo.estimates import AIM
from pymc_normality._loo.units import Units
from pymc_normality._model.deletion import weighted_density
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.climb import climb
from pymc_normality._modes.search import DEPTH
from pymc_normality._modes.starts import jittered, usable
from pymc_normality._tape.function import finite_or_zero_density

WORK = 2e8  # array elements, or a fifth of a second, for the scans and again for the climbs
SCAN = 2 * np.sinh(np.linspace(-7, 7, 257))  # standard deviations: up to 1,100, in steps of 5%
FEWEST_LINES, FEWEST_STARTS, MOST_STARTS = 4, 2, 8  # the latter two of each of five kinds
SHIFTS = (-6.0, 6.0, -3.0, 3.0)  # in a log or a logit
STEPS = 60  # of one climb
MOST_SUMMITS = 8  # whose mass is estimated, the highest first
MARGIN = 3.0  # in the log of such a mass, which rests on the widths along the axes alone
GAIN = 0.2  # in a mode's log share; if a unit's absence adds less, the mode moves it by under 0.1
WITNESSES, VISITED = 100, 0.03  # draws, and the share of them in a mode that lets ratios show it
BATCH_ELEMENTS = 2**22


@dataclass(frozen=True, eq=False)
class _Summit:
    """A mode that the draws lack, and the log of its mass over theirs when each unit is absent."""

    point: Array
    log_odds: Array
    gains: Array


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


def _marked(posterior: Posterior, names: set[str]) -> Array:
    """A mask of the coordinates of these free variables."""
    variables = posterior.named_layout.variables
    return np.repeat([v.name in names for v in variables], [v.size for v in variables])


def _scanned_peaks(density: Density, centre: Array, sd: Array, axes: Array) -> Array:
    """The peaks on lines through the centre along these axes, but its own; the highest first."""
    points, heights = [], []
    for axis in axes:
        line = np.tile(centre, (SCAN.size, 1))
        line[:, axis] += SCAN * sd[axis]
        logp = density.logp(line)
        is_peak = logp > np.fmax(np.r_[np.inf, logp[:-1]], np.r_[logp[1:], np.inf])
        is_peak[np.argmax(np.where(np.abs(SCAN) < 3, logp, -np.inf))] = False
        points.append(line[is_peak])
        heights.append(logp[is_peak])
    return np.vstack(points)[np.argsort(-np.concatenate(heights))]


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
    return climb(density, starts, sd * ~scales, iterations=STEPS // 2, tolerance=1e-3)[0]


def _starts(
    fit: Fit, mixture: Density, centre: Array, sd: Array, outer: Array, rng: np.random.Generator
) -> Array:
    """The places that the fit knew, scanned peaks, other scales, the prior, and mirror images.

    ``outer`` marks the coordinates to scan, and ``sd`` is zero in those that may not move.
    """
    posterior, landscape = fit.posterior, fit.landscape
    lines = max(int(WORK / (SCAN.size * mixture.cost)), FEWEST_LINES)
    count = int(np.clip(WORK / (15 * STEPS * mixture.cost), FEWEST_STARTS, MOST_STARTS))
    flips = np.vstack([np.ones(centre.size), rng.random((count - 1, centre.size)) < 0.5])
    return np.vstack(
        [
            centre,
            *(x.point for x in landscape.modes + landscape.faint),
            *(x.point for x in landscape.strays),
            _scanned_peaks(mixture, centre, sd, rng.permutation(np.flatnonzero(outer))[:lines])[
                :count
            ],
            _at_other_scales(mixture, centre, sd, outer & posterior.transformed, count),
            posterior.prior_draws(rng, count),
            posterior.initial_point + jittered(0 * centre, rng, count // 2),
            np.where((flips > 0) & ~posterior.transformed, -centre, centre),
        ]
    )


def _climbed(
    fit: Fit, units: Units, elpd: Array, draws: Array, rng: np.random.Generator
) -> Iterator[_Summit]:
    """The summits of the mixture that a valley parts from the draws.

    In a hierarchy the effects' scales stay where they are, since its heights say nothing of its
    mass otherwise. A summit that differs only in effects is left to the rungs that integrate them.
    """
    posterior, whole = fit.posterior, fit.posterior.density()
    effects = _marked(posterior, set(posterior.effects))
    governors = _marked(posterior, {x for names in posterior.effects.values() for x in names})
    moving = ~(governors & posterior.transformed)
    locations, outer = np.flatnonzero(~posterior.transformed), moving & ~effects
    is_regression = effects.any() and posterior.recordings[whole][0].is_concave(locations)
    if whole.concave or is_regression or not outer.any():
        return
    mixture = _mixture(posterior, units, elpd)
    centre, sd = draws[np.argmax(whole.logp(draws[:WITNESSES]))], draws.std(axis=0) * moving
    starts = _starts(fit, mixture, centre, sd, outer, rng)
    starts = usable(mixture, np.where(moving, starts, centre), centre)[0]
    basis = widths(whole.logp_and_gradient, centre, rng) * moving
    points, heights = climb(mixture, starts, basis, iterations=STEPS, first_step=3, tolerance=1e-3)
    main = climb(whole, centre[None], basis, iterations=STEPS, tolerance=1e-3)[0][0]
    top, left = whole.logp(main[None])[0], points[np.argsort(-heights)]
    left = left[: np.sum(heights > top - DEPTH - moving.sum())]
    if effects.any():
        beyond = (left < draws.min(axis=0)) | (left > draws.max(axis=0))
        left = left[beyond[:, outer].any(axis=1)]
    left = apart(mixture, left, [main])
    for _ in range(MOST_SUMMITS):
        if not len(left):
            return
        point, left = left[0], apart(mixture, left[1:], [left[0]])
        if len(apart(mixture, draws[:WITNESSES], [point])) > (1 - VISITED) * WITNESSES:
            own, theirs = (widths(mixture.logp_and_gradient, x, rng) for x in (point, main))
            gains = elpd - units.log_likelihood(point[None])[0]
            log_mass = whole.logp(point[None])[0] - top + np.log(own / theirs)[moving].sum()
            yield _Summit(point, log_mass + gains, gains)


def _of_outer_parameters(fit: Fit, units: Units) -> Iterator[_Summit]:
    """The lesser modes that a hierarchy's fit found, with their masses by Laplace's method."""
    if fit.nested is None or fit.nested.irregularity:
        return
    solver, landscape, _ = fit.nested.regular
    if len(modes := [*landscape.modes, *landscape.faint]) < 2:
        return
    anchors = [solver.anchor_at(x.point, x.normal.sd)[0] for x in modes]
    points = np.array([solver.hierarchy.in_model(x.outer, x.effects) for x in anchors])
    masses, logs = np.array([x.log_mass for x in modes]), units.log_likelihood(points)
    main = np.argmax(masses)
    for i in np.flatnonzero(softmax(masses) < VISITED):
        gains = logs[main] - logs[i]
        yield _Summit(points[i], masses[i] - masses[main] + gains, gains)


def raised_modes(
    fit: Fit, units: Units, elpd: Array, draws: Array, rng: np.random.Generator
) -> dict[int, Array]:
    """The units whose absence may give weight to a mode that the draws lack.

    Parameters
    ----------
    elpd : array of shape (units,)
        Each unit's log predictive density, as far as the draws show it.
    draws : array of shape (draws, parameters)
        Of the whole posterior, unconstrained and in random order.

    Returns
    -------
    dict
        For each such unit those modes, as an array of shape (modes, parameters).
    """
    found: dict[int, list[Array]] = {}
    for summit in (*_of_outer_parameters(fit, units), *_climbed(fit, units, elpd, draws, rng)):
        raised = (summit.log_odds + MARGIN > np.log(AIM)) & (summit.gains > GAIN)
        for unit in np.flatnonzero(raised).tolist():
            found.setdefault(unit, []).append(summit.point)
    return {unit: np.array(points) for unit, points in found.items()}
