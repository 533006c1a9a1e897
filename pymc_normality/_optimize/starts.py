"""Where to start an ascent, and what is known of a density that helps to choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TypeAlias

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import Mode

Prior: TypeAlias = Callable[[int], Array]

JITTER = 2  # the greatest offset of a jittered start in each coordinate
FIRST_PAIRS = 3  # of such starts, in a first sweep
SCATTER_DISTANCES = 2.0 ** np.arange(2, 9)  # in standard deviations
MARGINAL_PRIOR_STARTS = 2  # the most that a sweep over a marginal takes from the prior
# A start is tried this many times, and its distance from the centre is divided after each failure.
START_ATTEMPTS = 5
START_SHRINKAGE = 4


class NoStartError(Exception):
    """No start has a finite density and gradient."""


@dataclass(frozen=True, eq=False)
class SearchHints:
    """What is known of a density besides its values.

    Attributes
    ----------
    transformed : boolean array of shape (size,)
        The logs or logits of bounded parameters.
    periodic : boolean array of shape (size,)
        The angles.
    concave : boolean array of shape (size,)
        The coordinates in which the log density is concave given the others, so that starts need
        not differ in them.
    prior : callable or None
        Returns up to the given number of further starts, of shape ``(starts, size)``.
    expected : sequence of arrays of shape (size,)
        Points on peaks that an earlier search or some draws have met.
    spiky : bool
        Whether it may have steps and spikes that hold no mass, as Laplace's marginal has where the
        effects change from one mode to another.
    """

    transformed: Array
    periodic: Array
    concave: Array
    prior: Prior | None = None
    expected: Sequence[Array] = ()
    spiky: bool = False

    @classmethod
    def none(cls, size: int) -> "SearchHints":
        """Return the hints for a density about which nothing is known."""
        transformed, periodic, concave = np.zeros((3, size), dtype=bool)
        return cls(transformed, periodic, concave)

    def of(self, coordinates: Array) -> "SearchHints":
        """Return the hints for the marginal of the coordinates with these indices."""

        def marginal_prior(count: int) -> Array:
            assert self.prior is not None
            return self.prior(min(count, MARGINAL_PRIOR_STARTS))[:, coordinates]

        return SearchHints(
            transformed=self.transformed[coordinates],
            periodic=self.periodic[coordinates],
            concave=self.concave[coordinates],
            prior=marginal_prior if self.prior else None,
            expected=[point[coordinates] for point in self.expected],
            spiky=self.spiky,
        )


def jittered(start: Array, rng: np.random.Generator, pairs: int) -> Array:
    """Return random points around a start, of shape ``(2 * pairs, size)``.

    Those of a pair lie on opposite sides, which splits the mirror images of a symmetric model.
    """
    offsets = rng.uniform(-JITTER, JITTER, size=(pairs, start.size))
    return start + np.vstack([offsets, -offsets])


def scattered(mode: Mode, rng: np.random.Generator) -> Array:
    """Return opposite pairs of starts around a mode, ``(starts, size)``, the nearest first.

    They are from 4 to 256 standard deviations away, as a root mean square over the axes.
    """
    size = mode.point.size
    z = rng.normal(size=(SCATTER_DISTANCES.size, size))
    z *= (SCATTER_DISTANCES * np.sqrt(size) / np.linalg.norm(z, axis=1))[:, None]
    return mode.normal.points(np.stack([z, -z], axis=1).reshape(-1, size))


def mirrored(point: Array, transformed: Array, rng: np.random.Generator, count: int = 3) -> Array:
    """Return mirror images of a point, of shape ``(count, size)``.

    The first has all signs reversed, and the others a random half. The logs and logits, which
    ``transformed`` marks, keep their signs.
    """
    flips = np.vstack([np.ones(point.size, bool), rng.random((count - 1, point.size)) < 0.5])
    return np.where(flips & ~transformed, -point, point)


def varied_starts(
    start: Array,
    hints: SearchHints,
    modes: Sequence[Mode],
    tops: Sequence[Array],
    pairs: int,
    rng: np.random.Generator,
) -> Array:
    """Return the starts of one sweep, of shape ``(starts, size)``.

    They are mirror images of the ``tops``, points around the ``modes``, draws from the prior, and
    so many ``pairs`` around the model's ``start``. The kinds take turns, so that the first few are
    still varied. Coordinates in which the density is concave are those of the first mode.
    """
    kinds = [mirrored(point, hints.transformed, rng) for point in tops]
    kinds += [scattered(mode, rng) for mode in modes]
    if hints.prior:
        kinds.append(hints.prior(pairs + 1))
    kinds.append(jittered(start, rng, pairs))
    starts = np.array([x for turn in zip_longest(*kinds) for x in turn if x is not None])
    if not modes:
        return starts
    top = modes[0].point
    starts[:, hints.concave] = top[hints.concave]
    return starts[(starts != top).any(axis=1)]


def usable(density: Density, starts: Array, centre: Array) -> tuple[Array, Array]:
    """Draw starts towards a centre until their log densities and gradients are finite.

    Parameters
    ----------
    starts : array of shape (starts, size)
    centre : array of shape (size,), or one for each start

    Returns
    -------
    starts : array of shape (kept, size)
        Those that still fail after a few attempts are dropped.
    logp : array of shape (kept,)
    """
    starts = np.where(np.isfinite(starts), starts, centre)
    logp = np.zeros(len(starts))
    bad = np.ones(len(starts), dtype=bool)
    for _ in range(START_ATTEMPTS):
        logp[bad], gradient = density.logp_and_gradient(starts[bad])
        bad[bad] = ~((logp[bad] > -1e100) & (np.abs(gradient) < 1e100).all(axis=1))
        if not bad.any():
            break
        starts[bad] = (centre + (starts - centre) / START_SHRINKAGE)[bad]
    return starts[~bad], logp[~bad]


def first_start(
    density: Density, start: Array, prior: Prior | None, rng: np.random.Generator
) -> Array:
    """Return a point of shape ``(size,)`` at which the log density and its gradient are finite.

    It is ``start`` if that will do, or else a point uphill of the best of many around it and from
    the prior. If none of those will do either, this raises ``NoStartError``.
    """
    logp, gradient = density.logp_and_gradient(start[None])
    if np.isfinite(logp[0]) and np.isfinite(gradient).all():
        return start
    centre = np.nan_to_num(start, posinf=0.0, neginf=0.0)
    candidates = [centre + 10.0**power * jittered(0 * centre, rng, 8) for power in range(-2, 4)]
    candidates.append(prior(8) if prior else centre)
    starts, logp = usable(density, np.vstack(candidates), centre)
    if not len(starts):
        raise NoStartError
    # The best may be only just inside the region where the arithmetic works.
    ends, _ = lbfgs(density, starts[[np.argmax(logp)]], np.ones(start.size), iterations=10)
    return ends[0]
