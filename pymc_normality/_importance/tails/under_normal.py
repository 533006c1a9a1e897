"""The probability of an event under the normal approximation.

Along a line a normal's mass between two points is known exactly. So it is enough to find where
lines cross the event's boundary. For a scalar that is monotone in one coordinate, a single line
along that gives the answer. For any other, it is the mean over random lines that are parallel to
the direction of the event's design point, which is exact too if the boundary is flat.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logsumexp, ndtr

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import AnyNormal, Normal, gram_factor
from pymc_normality._importance.tails.design_points import STARTS, design_points, starts_among
from pymc_normality._importance.tails.regions import Region, bisected, unit_rows
from pymc_normality._model.events import Event

# The positions on a line at which the event is tried. Beyond the last a normal's mass underflows.
_POSITIVE = np.r_[0.75 * np.arange(1, 9), 7, 8.5, 11, 16, 24, 38]
GRID = np.r_[-_POSITIVE[::-1], 0, _POSITIVE]
BISECTIONS = 16  # which give a tail probability to four digits
MAX_DRAWS = 16_384  # plain draws of the normal
MIN_DRAWS = 1024
BATCH_ELEMENTS = 2**22
MIN_COUNT = 100  # of those in the event or outside, to give a probability within 10%
FIRST_LINES = 64
MAX_LINES = 16_384
WANTED_ERROR = 0.02  # relative, of the mean over the lines
MAX_ERROR = 0.05
MAX_DENSE = 500  # coordinates of an event, up to which it is studied in their own marginal

# Maps points (points, size) in the coordinates of the normal to the margins (points, scalars).
Margins = Callable[[Array], Array]


def _differs(is_inside: Callable[[Array], Array], before: Array, positions: Array) -> Array:
    return is_inside(positions) != before


def _mass_inside(is_inside: Callable[[Array], Array], lines: int) -> Array:
    """Return the standard normal mass (lines,) of where a test holds on each of some lines.

    ``is_inside`` maps a position on each line, of shape (lines,), to a mask of that shape.
    """
    inside = np.array([is_inside(np.full(lines, t)) for t in GRID])
    changes = inside[1:] != inside[:-1]
    # The mass is counted from the centre outwards, so that a small one is never a difference.
    mass = inside[GRID.size // 2].astype(float)
    while changes.any():
        cells = changes.argmax(axis=0)
        has_change = changes.any(axis=0)
        before = inside[cells, np.arange(lines)]
        has_changed = partial(_differs, is_inside, before)
        crossings = bisected(has_changed, GRID[cells], GRID[cells + 1], BISECTIONS)
        is_inside_beyond = before == (cells < GRID.size // 2)
        mass += has_change * np.where(is_inside_beyond, 1, -1) * ndtr(-np.abs(crossings))
        changes[cells, np.arange(lines)] = False
    return mass


def _by_coordinate(normal: AnyNormal, margins: Margins, coordinates: Array, rows: Array) -> Array:
    """Return the probabilities of the scalars ``rows``, each of which has its own coordinate."""
    own = coordinates[rows]

    def is_inside(positions: Array) -> Array:
        point = normal.mean.copy()
        point[own] += positions * normal.sd[own]
        return margins(point[None])[0, rows] > 0

    return _mass_inside(is_inside, rows.size)


def _in_standard_coordinates(
    normal: AnyNormal, region: Region, draws: Array
) -> tuple[Region, Callable[[Array], Array]]:
    """Return the region in coordinates that are standard normal, and the map from points to those.

    If the gradients at some ``draws`` (draws, size) show that it depends on few coordinates, the
    others are left out.
    """
    used = np.flatnonzero((region.gradient(draws) != 0).any(axis=0))
    if 0 < used.size <= MAX_DENSE:
        marginal = Normal(normal.mean[used], gram_factor(normal.factor_rows(used.tolist()).T))
        reduced = region.given(normal.mean, used)
        if np.allclose(reduced.margin(draws[:, used]), region.margin(draws), rtol=1e-9, atol=0):
            return reduced.whitened(marginal), lambda points: marginal.whiten(points[:, used])
    return region.whitened(normal), normal.whiten


def _standard_normal(size: int) -> Density:
    def logp(z: Array) -> Array:
        return -np.vecdot(z, z) / 2

    return Density(logp, lambda z: (logp(z), -z), [""] * size)


def _mean_over_lines(region: Region, points: Array, rng: np.random.Generator) -> float:
    """Return a standard normal's mass in a region that has these design points (points, size).

    It is NaN if the lines leave it uncertain by more than ``MAX_ERROR``.
    """
    size = points.shape[1]
    distance = np.linalg.norm(points[0])
    [direction] = unit_rows(points[:1] if distance > 1 else region.gradient(points[:1]))
    # Lines pass near each design point, and some go wide for a boundary that curves inwards.
    centres = np.vstack([points - np.outer(points @ direction, direction), 0 * points])
    sds = np.repeat([1.0, max(distance / np.sqrt(size), 1.0)], len(points))

    masses, weights = np.empty((2, 0))
    while not masses.size or (masses.size < MAX_LINES and budget.current().left > 0):
        count = min(max(len(masses), FIRST_LINES), max(BATCH_ELEMENTS // size, 1))
        kinds = np.arange(count) % len(centres)
        noise = rng.standard_normal((count, size))
        origins = centres[kinds] + sds[kinds, None] * (
            noise - np.outer(noise @ direction, direction)
        )
        squares = np.array([np.sum((origins - x) ** 2, axis=1) for x in centres]).T
        log_mixture = logsumexp(-squares / (2 * sds**2) - (size - 1) * np.log(sds), axis=1)
        weights = np.r_[weights, np.exp(-squares[:, -1] / 2 - log_mixture)]
        is_inside = partial(_is_inside_on_lines, region, origins, direction)
        masses = np.r_[masses, _mass_inside(is_inside, count)]
        mean = weights @ masses / weights.sum()
        error = np.linalg.norm(weights * (masses / mean - 1)) / weights.sum()
        if error <= WANTED_ERROR or (not mean and distance > GRID[-1]):
            return float(mean)
    return float(mean) if error <= MAX_ERROR else np.nan


def _is_inside_on_lines(region: Region, origins: Array, direction: Array, t: Array) -> Array:
    return region.margin(origins + np.outer(t, direction)) > 0


def _by_lines(normal: AnyNormal, region: Region, draws: Array, rng: np.random.Generator) -> float:
    """Return a region's probability, given draws (draws, size) of the normal; NaN if unknown."""
    nearest = starts_among(draws, region)
    tried = np.vstack([nearest, draws[:STARTS]])
    standard, whiten = _in_standard_coordinates(normal, region, tried)
    starts = whiten(nearest)
    points = design_points(_standard_normal(starts.shape[1]), standard, starts)
    return _mean_over_lines(standard, points, rng) if len(points) else np.nan


def _general(
    normal: AnyNormal, event: Event, margins: Margins, rows: Array, rng: np.random.Generator
) -> Array:
    """Return the probabilities of the scalars ``rows``: by lines while work is left, or draws."""
    size = normal.mean.size
    batch = max(BATCH_ELEMENTS // max(size, event.variable.size), 1)
    total = int(np.clip(batch, MIN_DRAWS, MAX_DRAWS))
    counts = np.zeros(rows.size)
    for start in range(0, total, batch):
        draws = normal.points(rng.standard_normal((min(batch, total - start), size)))
        counts += (margins(draws)[:, rows] > 0).sum(axis=0)
    rarer = np.minimum(counts, total - counts)
    probabilities = np.where(rarer >= MIN_COUNT, counts / total, np.nan)
    for i in np.argsort(rarer) if event.is_smooth else ():
        if budget.current().left < 0:
            break
        is_likely = counts[i] > total / 2
        mass = _by_lines(normal, Region.of(event, rows[i], is_likely), draws[:MIN_DRAWS], rng)
        if np.isfinite(mass):
            probabilities[i] = 1 - mass if is_likely else mass
    return probabilities


def _one_sided(
    normal: AnyNormal, event: Event, margins: Margins, rows: Array, rng: np.random.Generator
) -> Array:
    probabilities = np.empty(rows.size)
    is_monotone = event.coordinates[rows] >= 0
    if is_monotone.any():
        own = rows[is_monotone]
        probabilities[is_monotone] = _by_coordinate(normal, margins, event.coordinates, own)
    if not is_monotone.all():
        probabilities[~is_monotone] = _general(normal, event, margins, rows[~is_monotone], rng)
    return probabilities


def normal_probabilities(
    normal: AnyNormal, event: Event, to_event: Callable[[Array], Array], rng: np.random.Generator
) -> Array:
    """Return each scalar's probability (scalars,) of an event; NaN if it cannot be found.

    ``to_event`` takes points of the normal to the event's ``scale``.
    """

    def of(part: Event, rows: Array) -> Array:
        return _one_sided(normal, part, lambda x: part.margins(to_event(x), rng), rows, rng)

    probabilities = event.by_thresholds
    # A narrow interval would slip through the grid, so it is the difference of two tails.
    is_interval = event.is_interval
    if is_interval.any() and not event.is_smooth:
        is_interval = np.zeros_like(is_interval)
    intervals = np.flatnonzero(is_interval)
    others = np.flatnonzero(~is_interval & np.isnan(probabilities))
    probabilities[others] = of(event, others)
    above, beyond = (of(event.beyond(x), intervals) for x in ("above", "below"))
    probabilities[intervals] = above - beyond
    return np.clip(probabilities, 0.0, 1.0)
