"""Where to start an ascent, and what is known of a density that helps to choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import Mode

Prior: TypeAlias = Callable[[int], Array]


class NoStartError(Exception):
    """No start has a finite density and gradient."""


@dataclass(frozen=True, eq=False)
class SearchHints:
    """What is known of a density besides its values. The arrays mark coordinates.

    Attributes
    ----------
    transformed, periodic : boolean arrays
        The logs or logits of bounded parameters, and the angles.
    concave : boolean array
        Those in which it is concave given the others, so that starts need not differ in them.
    prior : callable or None
        Returns up to the given number of further starts.
    expected : sequence of arrays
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
        """Of a density about which nothing is known."""
        return cls(*np.zeros((3, size), dtype=bool))

    def of(self, coordinates: Array) -> "SearchHints":
        """Those of the marginal of some coordinates."""
        at, prior = coordinates, self.prior
        draws = prior and (lambda count: prior(min(count, 2))[:, at])
        masks = self.transformed[at], self.periodic[at], self.concave[at]
        return SearchHints(*masks, draws, [point[at] for point in self.expected], self.spiky)


def jittered(start: Array, rng: np.random.Generator, pairs: int) -> Array:
    """Pairs on opposite sides of the start, which split the mirror images of a symmetric model."""
    offsets = rng.uniform(-2, 2, size=(pairs, start.size))
    return start + np.vstack([offsets, -offsets])


def scattered(mode: Mode, rng: np.random.Generator) -> Array:
    """Pairs of starts from 4 to 256 standard deviations away, the nearest first."""
    size = mode.point.size
    z = rng.normal(size=(7, size))
    z *= (2.0 ** np.arange(2, 9) * np.sqrt(size) / np.linalg.norm(z, axis=1))[:, None]
    return mode.normal.points(np.stack([z, -z], axis=1).reshape(-1, size))


def mirrored(point: Array, transformed: Array, rng: np.random.Generator, count: int = 3) -> Array:
    """The point with all its signs reversed, and then some at random; a scale keeps its own."""
    flips = np.vstack([np.ones(point.size, bool), rng.random((count - 1, point.size)) < 0.5])
    return np.where(flips & ~transformed, -point, point)


def usable(density: Density, starts: Array, anchor: Array) -> tuple[Array, Array]:
    """The starts, drawn towards the anchor until the density can be climbed from them."""
    starts = np.where(np.isfinite(starts), starts, anchor)
    logp, bad = np.zeros(len(starts)), np.ones(len(starts), dtype=bool)
    for _ in range(5):
        logp[bad], gradient = density.logp_and_gradient(starts[bad])
        bad[bad] = ~((logp[bad] > -1e100) & (np.abs(gradient) < 1e100).all(axis=1))
        if not bad.any():
            break
        starts[bad] = anchor + (starts[bad] - anchor) / 4
    return starts[~bad], logp[~bad]


def first_start(
    density: Density, start: Array, prior: Prior | None, rng: np.random.Generator
) -> Array:
    """The model's own start if it will do, or else a point uphill of the best of many around it."""
    logp, gradient = density.logp_and_gradient(start[None])
    if np.isfinite(logp[0]) and np.isfinite(gradient).all():
        return start
    centre = np.nan_to_num(start, posinf=0.0, neginf=0.0)
    around = [centre + 10.0**k * jittered(0 * centre, rng, 8) for k in range(-2, 4)]
    starts, logp = usable(density, np.vstack([*around, prior(8) if prior else centre]), centre)
    if not len(starts):
        raise NoStartError
    # It may be only just inside the region where the arithmetic works.
    return lbfgs(density, starts[[np.argmax(logp)]], np.ones(start.size), iterations=10)[0][0]
