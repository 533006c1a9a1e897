"""The probability of an event under the normal approximation.

Along a line a normal's mass between two points is known exactly. So it is enough to find where
lines cross the event's boundary. For a scalar that is monotone in one coordinate, a single line
along that gives the answer. For any other, it is the mean over random lines that are parallel to
the direction of the event's design point, which is exact too if the boundary is flat.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, ndtr

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import AnyNormal, Normal, gram_factor
from pymc_normality._importance.tails.design_points import design_points
from pymc_normality._importance.tails.regions import Region, bisected, unit_rows
from pymc_normality._model.events import Event

# The positions on a line at which the event is tried. Beyond the last a normal's mass underflows.
_POSITIVE = np.r_[0.75 * np.arange(1, 9), 7, 8.5, 11, 16, 24, 38]
GRID = np.r_[-_POSITIVE[::-1], 0, _POSITIVE]
BISECTIONS = 24  # which give a tail probability to five digits
MAX_DRAWS = 16_384  # plain draws of the normal
MIN_DRAWS = 1024
BATCH_ELEMENTS = 2**22
MIN_COUNT = 100  # of those in the event or outside, to give a probability within 10%
STARTS = 8
FIRST_LINES = 64
MAX_LINES = 4096
WANTED_ERROR = 0.01  # relative, of the mean over the lines
MAX_DENSE = 500  # coordinates of an event, up to which it is studied in their own marginal

# Maps points (points, size) in the coordinates of the normal to the margins (points, scalars).
Margins = Callable[[Array], Array]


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
        crossings = bisected(
            lambda t, before=before: is_inside(t) != before,  # type: ignore[misc]
            GRID[cells],
            GRID[cells + 1],
            BISECTIONS,
        )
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
            return Region(
                lambda z: reduced.margin(marginal.points(z)),
                lambda z: reduced.gradient(marginal.points(z)) @ marginal.factor,
            ), lambda points: marginal.whiten(points[:, used])
    return Region(
        lambda z: region.margin(normal.points(z)),
        lambda z: normal.whiten_gradients(region.gradient(normal.points(z))),
    ), normal.whiten


def _by_lines(normal: AnyNormal, region: Region, draws: Array, rng: np.random.Generator) -> float:
    """Return a region's probability, from draws (draws, size) of the normal; NaN if it is not met."""
    nearest = draws[np.argsort(-region.margin(draws))[:STARTS]]
    standard, whiten = _in_standard_coordinates(
        normal, region, np.vstack([nearest, draws[:STARTS]])
    )
    starts = whiten(nearest)
    size = starts.shape[1]
    density = Density(
        lambda z: -np.vecdot(z, z) / 2, lambda z: (-np.vecdot(z, z) / 2, -z), [""] * size
    )
    points = design_points(density, standard, starts)
    if not len(points):
        return np.nan
    [direction] = unit_rows(standard.gradient(points[:1]))
    # Lines pass near each design point. For the first they need no shift.
    centres = points - np.outer(points @ direction, direction)
    centres[0] = 0.0

    masses = np.empty(0)
    while len(masses) < MAX_LINES:
        count = min(max(len(masses), FIRST_LINES), max(BATCH_ELEMENTS // size, 1))
        origins = rng.standard_normal((count, size))
        origins -= np.outer(origins @ direction, direction)
        origins += centres[np.arange(count) % len(centres)]
        log_ratios = origins @ centres.T - np.vecdot(centres, centres) / 2
        weights = len(centres) * np.exp(-logsumexp(log_ratios, axis=1))

        def is_inside(t: Array, origins: Array = origins) -> Array:
            return standard.margin(origins + np.outer(t, direction)) > 0

        masses = np.r_[masses, weights * _mass_inside(is_inside, count)]
        if masses.std() <= WANTED_ERROR * masses.mean() * np.sqrt(masses.size):
            break
    return float(masses.mean())


def _general(
    normal: AnyNormal, event: Event, margins: Margins, rows: Array, rng: np.random.Generator
) -> Array:
    """Return the probabilities of the scalars ``rows``: by lines while work is left, or by draws."""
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
        elif not rarer[i]:  # no way leads to it
            probabilities[i] = float(is_likely)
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

    probabilities = np.empty(event.variable.size)
    # A narrow interval would slip through the grid, so it is the difference of two tails.
    is_interval = (
        event.is_interval & event.is_smooth if event.is_interval.any() else event.is_interval
    )
    intervals, others = np.flatnonzero(is_interval), np.flatnonzero(~is_interval)
    probabilities[others] = of(event, others)
    above, beyond = (of(event.beyond(x), intervals) for x in ("above", "below"))
    probabilities[intervals] = above - beyond
    return np.clip(probabilities, 0.0, 1.0)
