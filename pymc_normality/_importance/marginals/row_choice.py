"""Choose, among very many scalars, the few whose marginals are likely to be the least normal.

Near the mode a scalar is a monotone function of one direction in the parameters, and the error of
its marginal depends on that direction alone. So scalars with the same direction are judged once.
The largest part of the error is usually the *shift* from the normal's centre to the true mean.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal
from pymc_normality._core.ranking import largest, ranked

MAX_CHOSEN = 16  # each costs a few per cent of the quickest diagnosis
MAX_EXTREMES = 10  # of those; the rest are spread over the other directions
MAX_PROBES = 12  # pairs of points, which give a scalar's spread to within a fifth
PROBE_ELEMENTS = 2**21  # pairs times scalars, beyond which there are fewer, but at least two
SAME_DIRECTION = 0.999  # a cosine, at which two errors differ by under a twentieth of the largest
# A shift, in standard deviations, that is within the noise of a mean of a few thousand draws.
SHIFT_NOISE = 0.02


def _probes(size: int, scalars: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Return whitened points (probes, size), and their mean sum of squares along a unit vector."""
    count = int(np.clip(PROBE_ELEMENTS // scalars, 2, MAX_PROBES))
    if size <= count:
        return np.eye(size), 1.0
    return rng.standard_normal((count, size)), float(count)


def _extremes(centre: Array, shifts: Array, varies: Array, sizes: Sequence[int]) -> list[int]:
    """Return the scalars of each array with the extreme shifts and values, the most shifted first.

    The first three arguments have the shape (scalars,).
    """
    extremes = []
    for places in np.split(np.arange(centre.size), np.cumsum(sizes)[:-1]):
        places = places[varies[places]]
        if places.size:
            for amounts in (shifts[places], centre[places]):
                extremes += [places[largest(amounts)], places[largest(-amounts)]]
    return [int(extremes[i]) for i in ranked(np.abs(shifts[extremes]))]


def choose_rows(
    values: Callable[[Array], Array],
    sizes: Sequence[int],
    normal: AnyNormal,
    true_mean: Array,
    rng: np.random.Generator,
) -> Array:
    """Return the ascending places of at most ``MAX_CHOSEN`` distinct scalars that vary.

    Parameters
    ----------
    values : callable
        Maps points (points, size) in the normal's coordinates to the scalars (points, scalars).
    sizes : sequence of int
        The sizes of the arrays that the scalars make up, one after another.
    normal : Normal or SparseNormal
    true_mean : array of shape (size,)
        An estimate of the posterior mean, in the normal's coordinates.
    rng : Generator
    """
    z, sum_of_squares = _probes(normal.mean.size, sum(sizes), rng)
    probed = values(np.vstack([normal.mean, true_mean, normal.points(np.vstack([z, -z]))]))
    centre = probed[0]
    changes = probed[1:]
    changes -= centre
    changes[~np.isfinite(changes)] = 0
    directions = changes[1:]
    lengths = np.sqrt(np.einsum("ij,ij->j", directions, directions))
    varies = lengths > 0
    changes /= np.where(varies, lengths, 1)
    shifts = changes[0] * np.sqrt(2 * sum_of_squares)

    chosen: list[int] = []
    nearness = np.where(varies, 0.0, 1.0)  # the largest cosine with a scalar that is chosen

    def add(place: int) -> None:
        chosen.append(place)
        np.maximum(nearness, np.abs(directions[:, place] @ directions), out=nearness)

    for place in _extremes(centre, shifts, varies, sizes):
        if nearness[place] < SAME_DIRECTION and len(chosen) < MAX_EXTREMES:
            add(place)
    promise = np.abs(shifts) + SHIFT_NOISE
    while len(chosen) < MAX_CHOSEN and nearness.min() < SAME_DIRECTION:
        add(largest(promise * np.maximum(SAME_DIRECTION - nearness, 0)))
    return np.sort(np.array(chosen, dtype=int))
