"""Integrate independent blocks of effects, all at once, on shifted rank-one lattices.

The effects are whitened, so each block is roughly standard normal. A lattice in the unit cube is
shifted, and each coordinate u is mapped to z = w sinh(a t) / a, where t is the normal quantile of
u. The width w and the tails a decide only the scatter of the result. A uniform shift makes the
integral unbiased (Cranley and Patterson 1976). A shift through a draw from the integrand makes its
reciprocal unbiased.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from pymc_normality._core.density import Array
from pymc_normality._core.halton import primes
from pymc_normality._core.normal import LOG_2PI
from pymc_normality._core.sparse import summed, summing

# Numbers of points: primes, so that every generator reaches every point, and each about twice the
# last. The first is for models too dear for the second.
LATTICES = (5, 7, 13, 29, 61, 127, 251)
LARGE_BLOCK = 9  # effects, from which so few points do no better than independent ones
# Wide points are wasted in many dimensions, so log w and a² fall as this power of a block's size.
# In Poisson and binary blocks of 2 to 20 effects, 1 is too wide for the large and 2 too narrow.
NARROWING = 1.5
POINTS_PER_SD = 3  # of the distance to another mode; the points there are then 1.4 sd apart
KOROBOV_WEIGHT = 5  # of each coordinate's Bernoulli polynomial; so small that pairs count most
EDGE = 1e-15  # the least distance from a face of the cube, so that every quantile is finite


@dataclass(frozen=True, eq=False)
class Partition:
    """Effects in blocks. ``labels``, of shape ``(size,)``, numbers each one's block from 0."""

    labels: Array

    @cached_property
    def sizes(self) -> Array:
        """The size of each effect's block."""
        return np.bincount(self.labels)[self.labels]

    @cached_property
    def ranks(self) -> Array:
        """Each effect's place in its block."""
        order = np.argsort(self.labels, kind="stable")
        ranks = np.empty(order.size, int)
        ranks[order] = np.arange(order.size) - self.labels[order].searchsorted(self.labels[order])
        return ranks

    @cached_property
    def _summing(self) -> sparse.csr_array | None:
        if np.array_equal(self.labels, np.arange(self.labels.size)):
            return None
        return summing(self.labels, self.labels.max() + 1)

    def sums(self, x: Array) -> Array:
        """From ``(..., size)`` to ``(..., blocks)``; ``x`` itself if that adds nothing up."""
        return x if self._summing is None else summed(self._summing, x)


@cache
def _korobov(points: int, size: int) -> Array:
    """The lattice ``(points, size)`` of least worst-case error for smooth periodic integrands."""
    powers = np.array([[pow(a, j, points) for j in range(size)] for a in range(1, max(points, 2))])
    x = np.arange(points)[:, None, None] * powers % points / points
    errors = np.prod(1 + KOROBOV_WEIGHT * (x * x - x + 1 / 6), axis=2).sum(axis=0)
    return x[:, errors.argmin()]


@dataclass(frozen=True)
class Rule:
    """A prime number of ``points``, or one, with the ``tails`` and ``width`` of a single effect."""

    points: int
    tails: float = 0.0
    width: float = 1.0

    @classmethod
    def covering(cls, points: int, reach: float = 0.0) -> "Rule":
        """For a whole integral, with any other modes within ``reach`` standard deviations.

        At a width of the root of their number, the points lose about as much beyond their ends as
        between them. At a width of ``reach`` they are as dense as they can be that far out.
        """
        return cls(points, width=max(points**0.5, reach))

    def shifted(self, blocks: Partition, shifts: Array) -> tuple[Array, Array]:
        """The lattices with these ``shifts`` in the unit cube, of shape ``(batch, size)``.

        Returns
        -------
        z : array of shape (batch, points, size)
        log_weights : array of shape (batch, points, blocks)
            A block's integral is the weighted sum of its integrand at the points.
        """
        return self._mapped(blocks, self._quantiles(blocks, shifts))

    def through(self, blocks: Partition, draws: Array) -> tuple[Array, Array]:
        """As ``shifted``, with the whitened ``draws`` ``(batch, size)`` as the first points."""
        tails, widths = self._shapes(blocks)
        first = np.arcsinh(tails * draws / widths) / tails if self.tails else draws / widths
        quantiles = self._quantiles(blocks, ndtr(first))
        quantiles[:, 0] = first  # far out, the way through the cube would lose it
        return self._mapped(blocks, quantiles)

    def even_shifts(self, blocks: Partition, origins: Array, turns: Array) -> Array:
        """Shifts that fill the lattice's gaps evenly over ``turns`` from uniform ``origins``."""
        steps = np.sqrt(primes(LARGE_BLOCK))[blocks.ranks % LARGE_BLOCK] / self.points
        return np.modf(origins + turns[:, None] * steps)[0]

    def _shapes(self, blocks: Partition) -> tuple[Array, Array]:
        """Each effect's tails and width."""
        shares = np.arange(1, blocks.sizes.max() + 1) ** -NARROWING
        return (self.tails * shares**0.5)[blocks.sizes - 1], (self.width**shares)[blocks.sizes - 1]

    def _quantiles(self, blocks: Partition, shifts: Array) -> Array:
        size = int(min(blocks.sizes.max(), LARGE_BLOCK))
        u = _korobov(self.points, size).take(blocks.ranks % size, 1) + shifts[:, None]
        u -= u >= 1
        return ndtri(np.clip(u, EDGE, 1 - EDGE, out=u), out=u)

    def _mapped(self, blocks: Partition, quantiles: Array) -> tuple[Array, Array]:
        """The points and their log weights. The array of ``quantiles`` is long, and is reused."""
        tails, widths = self._shapes(blocks)
        z = quantiles
        logs = quantiles**2
        if self.tails:
            z = np.sinh(tails * quantiles)
            logs += np.log1p(z * z)
            z /= tails
        z *= widths
        logs = blocks.sums(logs)
        logs /= 2
        logs += blocks.sums(np.log(widths) + LOG_2PI / 2) - np.log(self.points)
        return z, logs
