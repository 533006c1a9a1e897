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

# Numbers of points: primes, so that every generator visits every point, and each about twice the
# last. The first is for models that are too expensive for the second.
LATTICES = (5, 7, 13, 29, 61, 127, 251)
LARGE_BLOCK = 9  # effects, from which so few points do no better than independent ones
# Wide points are wasted in many dimensions, so log w and a² fall as this power of a block's size.
# In Poisson and binary blocks of 2 to 20 effects, 1 is too wide for the large and 2 too narrow.
NARROWING = 1.5
POINTS_PER_SD = 3  # of the distance to another mode; the points there are then 1.4 sd apart
KOROBOV_WEIGHT = 5  # of each coordinate's Bernoulli polynomial; so small that pairs count most
# The quantiles of so many effects are looked up in a table of this length.
TABLED_EFFECTS = 10_000
TABLE_LENGTH = 2**14
EDGE = 1e-15  # the least distance from a face of the cube, so that every quantile is finite


@dataclass(frozen=True, eq=False)
class Partition:
    """A division of effects into blocks.

    Attributes
    ----------
    labels : integer array of shape (effects,)
        The number of each effect's block, counted from 0.
    """

    labels: Array

    @cached_property
    def sizes(self) -> Array:
        """The size of each effect's block, of shape ``(effects,)``."""
        return np.bincount(self.labels)[self.labels]

    @cached_property
    def ranks(self) -> Array:
        """Each effect's position in its block, counted from 0, of shape ``(effects,)``."""
        order = np.argsort(self.labels, kind="stable")
        sorted_labels = self.labels[order]
        ranks = np.empty(order.size, int)
        ranks[order] = np.arange(order.size) - sorted_labels.searchsorted(sorted_labels)
        return ranks

    @cached_property
    def _summing(self) -> sparse.csr_array | None:
        """The matrix that adds up each block, or None if that is the identity."""
        if np.array_equal(self.labels, np.arange(self.labels.size)):
            return None
        return summing(self.labels, self.labels.max() + 1)

    def sums(self, x: Array) -> Array:
        """The sums over each block, from ``(..., effects)`` to ``(..., blocks)``.

        If each effect is a block, in order, this is ``x`` itself and no copy.
        """
        return x if self._summing is None else summed(self._summing, x)


@cache
def _korobov(points: int, size: int) -> Array:
    """The Korobov lattice in the unit cube, of shape ``(points, size)``.

    Its generator is the one with the least worst-case error for smooth periodic integrands.
    """
    generators = range(1, max(points, 2))
    powers = np.array([[pow(a, j, points) for j in range(size)] for a in generators])
    lattices = np.arange(points)[:, None, None] * powers % points / points
    bernoulli = lattices * lattices - lattices + 1 / 6
    errors = np.prod(1 + KOROBOV_WEIGHT * bernoulli, axis=2).sum(axis=0)
    return lattices[:, errors.argmin()]


@dataclass(frozen=True)
class Rule:
    """A lattice rule, and its map from the unit cube to whitened effects.

    Attributes
    ----------
    points : int
        The number of points: a prime, or one.
    tails : float
        The a of the map, for a block of one effect. At zero the map is z = w t.
    width : float
        The w of the map, for a block of one effect.
    """

    points: int
    tails: float = 0.0
    width: float = 1.0

    @classmethod
    def covering(cls, points: int, mode_distance: float = 0.0) -> "Rule":
        """The rule for a whole integral, with any other modes up to ``mode_distance`` sd away.

        At a width of the root of their number, the points lose about as much beyond their ends as
        between them. At a width of ``mode_distance`` they are as dense as they can be that far out.
        """
        return cls(points, width=max(points**0.5, mode_distance))

    def shifted(self, blocks: Partition, shifts: Array) -> tuple[Array, Array]:
        """The lattices with these ``shifts`` in the unit cube, of shape ``(batch, effects)``.

        Returns
        -------
        z : array of shape (batch, points, effects)
            The whitened points.
        log_weights : array of shape (batch, points, blocks)
            A block's integral is the weighted sum of its integrand at the points.
        """
        many = shifts.shape[1] > TABLED_EFFECTS
        quantiles = (self._tabled_quantiles if many else self._quantiles)(blocks, shifts)
        return self._points_and_weights(blocks, quantiles)

    def through(self, blocks: Partition, draws: Array) -> tuple[Array, Array]:
        """As ``shifted``, with the whitened ``draws``, ``(batch, effects)``, as first points."""
        tails, widths = self._tails_and_widths(blocks)
        first = np.arcsinh(tails * draws / widths) / tails if self.tails else draws / widths
        quantiles = self._quantiles(blocks, ndtr(first))
        quantiles[:, 0] = first  # far out, the way through the cube would lose it to rounding
        return self._points_and_weights(blocks, quantiles)

    def even_shifts(self, blocks: Partition, origins: Array, turns: Array) -> Array:
        """Shifts, ``(batch, effects)``, of sequences that fill the lattice's gaps evenly.

        Each row is term number ``turns``, ``(batch,)``, of a Kronecker sequence that starts at a
        uniform row of ``origins``, ``(batch, effects)``.
        """
        steps = np.sqrt(primes(LARGE_BLOCK))[blocks.ranks % LARGE_BLOCK] / self.points
        return np.modf(origins + turns[:, None] * steps)[0]

    def _tails_and_widths(self, blocks: Partition) -> tuple[Array, Array]:
        """Each effect's a and w, narrowed for the size of its block; both ``(effects,)``."""
        narrowing = np.arange(1, blocks.sizes.max() + 1) ** -NARROWING
        tails_by_size = self.tails * narrowing**0.5
        widths_by_size = self.width**narrowing
        return tails_by_size[blocks.sizes - 1], widths_by_size[blocks.sizes - 1]

    def _quantiles(self, blocks: Partition, shifts: Array) -> Array:
        """The normal quantiles t of the shifted lattices, of shape ``(batch, points, effects)``."""
        size = int(min(blocks.sizes.max(), LARGE_BLOCK))
        u = _korobov(self.points, size).take(blocks.ranks % size, 1) + shifts[:, None]
        u -= u >= 1  # modulo one, in place
        return ndtri(np.clip(u, EDGE, 1 - EDGE, out=u), out=u)

    def _tabled_quantiles(self, blocks: Partition, shifts: Array) -> Array:
        """As ``_quantiles``, with each shift rounded to a fine lattice whose quantiles are tabled.

        The first effect's shift places that lattice, so every shift is still uniform.
        """
        size = int(min(blocks.sizes.max(), LARGE_BLOCK))
        fineness = TABLE_LENGTH // self.points
        length = fineness * self.points
        steps = np.rint(_korobov(self.points, size) * self.points).astype(np.int32) * fineness
        quantiles = np.empty((len(shifts), self.points, shifts.shape[1]))
        for out, row in zip(quantiles, shifts * length, strict=True):
            u = (np.arange(length) + row[0] % 1) / length
            table = np.tile(ndtri(np.clip(u, EDGE, 1 - EDGE)), 2)  # twice, in place of a modulo
            places = steps.take(blocks.ranks % size, 1) if size > 1 else steps
            table.take(places + row.astype(np.int32), out=out, mode="clip")
        return quantiles

    def _points_and_weights(self, blocks: Partition, quantiles: Array) -> tuple[Array, Array]:
        """What ``shifted`` returns. The array of ``quantiles`` is long, so it may be overwritten.

        A weight is the map's Jacobian, dz/du = w cosh(a t) / φ(t), over the number of points.
        """
        tails, widths = self._tails_and_widths(blocks)
        z = quantiles
        log_weights = quantiles**2
        if self.tails:
            z = np.sinh(tails * quantiles)
            log_weights += np.log1p(z * z)
            z /= tails
        z *= widths
        log_weights = blocks.sums(log_weights)
        log_weights /= 2
        log_weights += blocks.sums(np.log(widths) + LOG_2PI / 2) - np.log(self.points)
        return z, log_weights
