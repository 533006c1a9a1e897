"""Coordinates in which a posterior is near standard normal, funnels included.

Given the outer parameters, an effect's precision is the sum of what its prior and its data give,
and one of the two is a power of a scale. So in the coordinates w of a frame its spread is

    s = exp(d) u,    u = (1 + exp(2 c))^(-1/2),

and its mean moves between two lines as u goes from 0 to 1:

    w = a + s (z + b + u e).

Here a, b, c and e are linear in the outer parameters. That is exact for normal effects with normal
data in the centred form, and close in the other. It asks nothing of how the model is written: the
coefficients maximise the evidence lower bound on a fixed set of draws (Giordano, Ingram and
Broderick 2024). They decide only how fast NUTS is, since it samples the true density in any case.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import covariance_factor
from pymc_normality._nuts.affine import AffineTransform
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.partition import Part

WORK = 2e9  # array elements for the fit, which is about two seconds
STEPS, MIN_STEPS, ROUNDS = 60, 8, 4  # of L-BFGS in the bulk; rounds in the tails
BENDING_WORK, BENDING_OVERHEAD = 60, 70_000  # for each effect at one point, and for each batch
REACH, ROOT = (2.5, 10.0), 8.0  # standard deviations to the far draws; the root that weighs them
GAIN = 1e-7  # that of a step at which L-BFGS stops; the neck adds little to the bound
RIDGE = 1e-5  # keeps coefficients that the draws cannot tell apart near zero
LEAST_GAIN = 0.1  # in the bound; less does not pay for the arithmetic in each step of NUTS


@dataclass(frozen=True, eq=False)
class ConditionalScaling:
    """The map from z to w.

    With f a one followed by the outer part of z, the outer part of w is ``f @ outer``, and
    ``f @ inner`` is a, b, c and e side by side. ``log_scale`` is d.
    """

    outer: Array
    inner: Array
    log_scale: Array

    @classmethod
    def identity(cls, outer: int, size: int) -> "ConditionalScaling":
        inner = np.zeros((outer + 1, 4 * (size - outer)))
        return cls(np.eye(outer + 1)[:, 1:], inner, np.full(size - outer, np.log(2) / 2))

    @property
    def flat(self) -> Array:
        return np.r_[self.outer.ravel(), self.inner.ravel(), self.log_scale]

    def like(self, flat: Array) -> "ConditionalScaling":
        """The inverse of ``flat``."""
        outer, inner, log_scale = np.split(flat, np.cumsum([self.outer.size, self.inner.size]))
        return ConditionalScaling(
            outer.reshape(self.outer.shape), inner.reshape(self.inner.shape), log_scale
        )

    def forward(self, z: Any, xp: Any = np) -> tuple[Any, Any, tuple[Any, ...]]:
        """w, the part of the log Jacobian that varies, and what ``backward`` needs.

        z is one point or a batch, and ``xp`` is NumPy or ``pytensor.tensor``.
        """
        k, n = self.outer.shape[1], self.log_scale.size
        lines = z[..., :k] @ self.inner[1:] + self.inner[0]
        a, b, c, e = (lines[..., i * n : (i + 1) * n] for i in range(4))
        share = 1 / (1 + xp.exp(2 * c))
        u = xp.sqrt(share)
        s, pull = np.exp(self.log_scale) * u, u * e
        own = z[..., k:] + b + pull
        w = xp.concatenate([z[..., :k] @ self.outer[1:] + self.outer[0], a + s * own], -1)
        return w, xp.log(s).sum(axis=-1), (share, u, s, pull, own)

    def backward(self, gradient: Array, kept: tuple[Array, ...]) -> tuple[Array, Array]:
        """From a gradient in w, those of the log density with its Jacobian in a, b, c, e and d."""
        share, u, s, pull, own = kept
        by_a = gradient[:, self.outer.shape[1] :]
        by_b = by_a * s
        by_d = by_b * own + 1
        by_c = (share - 1) * (by_d + by_b * pull)
        return np.concatenate([by_a, by_b, by_c, by_b * u], axis=1), by_d


@dataclass(frozen=True, eq=False)
class TransformedDensity:
    """A density as NUTS sees it: of z, which a ``scaling`` takes to w and the ``frame`` to a point.

    If there is a ``part``, the density is that part of the model's.
    """

    density: Density
    frame: AffineTransform
    scaling: ConditionalScaling | None = None
    part: Part | None = None

    @property
    def work(self) -> float:
        """What the change of coordinates adds to the gradient at one point."""
        bending = (
            BENDING_WORK * self.density.size + self.scaling.inner.size / 4 if self.scaling else 0
        )
        return self.frame.work + bending

    def points(self, z: Array) -> Array:
        return self.frame.mean + self.frame.offsets(
            self.scaling.forward(z)[0] if self.scaling else z
        )

    @property
    def constant(self) -> float:
        """The part of the log Jacobian that ``logp_and_gradient`` leaves out."""
        outer = np.linalg.slogdet(self.scaling.outer[1:])[1] if self.scaling else 0.0
        return self.frame.log_det + float(outer)

    def logp_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """The density of z, less its ``constant``."""
        frame, scaling = self.frame, self.scaling
        w, log_jacobian, kept = scaling.forward(z) if scaling else (z, 0.0, ())
        logp, gradient = self.density.logp_and_gradient(frame.mean + frame.offsets(w))
        gradient = frame.pulled(gradient)
        if scaling:
            k, n = frame.outer, scaling.log_scale.size
            by_lines = scaling.backward(gradient, kept)[0]
            gradient[:, :k] = gradient[:, :k] @ scaling.outer[1:].T + by_lines @ scaling.inner[1:].T
            gradient[:, k:] = by_lines[:, n : 2 * n]
        return logp + log_jacobian, gradient


def _design(frame: AffineTransform, pairs: int, rng: np.random.Generator) -> Array:
    """Draws whose noise cancels on a normal: the effects are plus and minus one, in pairs."""
    outer = rng.standard_normal((pairs // 2, frame.outer))
    outer = np.vstack([outer, -outer])
    if frame.outer:
        outer = outer @ covariance_factor(outer.T @ outer / len(outer))
    signs = rng.choice([-1.0, 1.0], (len(outer), frame.mean.size - frame.outer))
    return np.block([[outer, signs], [outer, -signs]])


def _bound(at: TransformedDensity, z: Array, weights: Array | None) -> tuple[float, Array]:
    """The evidence lower bound and its gradient. With ``weights`` the outer part is held fixed."""
    frame, scaling, k = at.frame, at.scaling, at.frame.outer
    assert scaling is not None
    w, log_jacobian, kept = scaling.forward(z)
    logp, gradient = at.density.logp_and_gradient(frame.mean + frame.offsets(w))
    shares = np.full(len(z), 1 / len(z)) if weights is None else weights
    gradient, f = frame.pulled(gradient), np.vstack([shares, z[:, :k].T * shares])
    by_lines, by_d = scaling.backward(gradient, kept)
    by_outer, diagonal = f @ gradient[:, :k], np.diag(scaling.outer[1:])
    by_outer[1:] = np.tril(by_outer[1:]) + np.diag(1 / diagonal)
    by_inner, slopes = f @ by_lines, scaling.inner[1:]
    by_inner[1:] -= RIDGE * slopes
    value = shares @ (logp + log_jacobian) + np.log(diagonal).sum() - RIDGE * np.sum(slopes**2) / 2
    return value, ConditionalScaling(by_outer * (weights is None), by_inner, shares @ by_d).flat


def _units(scaling: ConditionalScaling, z: Array, weights: Array | None) -> Array:
    """Each coefficient's step that changes the bound by about a half. In a neck, a's is tiny."""
    share, _, s, pull, own = scaling.forward(z)[2]
    squares = np.vstack([np.ones(len(z)), z[:, : scaling.outer.shape[1]].T ** 2])
    squares *= 1 / len(z) if weights is None else weights
    by_c = (1 - share) ** 2 * (1 + (own + pull) ** 2)
    inner = squares @ np.hstack([s**-2, np.ones(s.shape), by_c, share])
    return (
        ConditionalScaling(np.ones(scaling.outer.shape), inner, squares[0] @ (1 + own**2)).flat
        + 0.1
    ) ** -0.5


def _maximised(
    at: TransformedDensity, z: Array, steps: int, weights: Array | None = None
) -> TransformedDensity:
    """By L-BFGS, which only ever improves on the start."""
    start = at.scaling
    assert start is not None

    def bound(coefficients: Array) -> tuple[Array, Array]:
        value, slope = _bound(replace(at, scaling=start.like(coefficients[0])), z, weights)
        return np.fmax([value], -np.inf), slope[None]

    objective = Density(lambda x: bound(x)[0], bound, [""] * start.flat.size)
    units = _units(start, z, weights)
    (best,), _ = lbfgs(objective, start.flat[None], units, iterations=steps, tolerance=GAIN)
    return replace(at, scaling=start.like(best))


def _into_the_tails(
    at: TransformedDensity, z: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The design with half of its pairs far out in one outer parameter, and weights for it.

    A funnel's neck is far beyond the reach of a normal. The weights are a root of the posterior's
    density, so they keep the neck and drop the places that no chain will see.
    """
    z, count = z.reshape(2, len(z) // 2, -1).copy(), len(z) // 4
    rows = rng.permutation(z.shape[1])[:count]
    reach = rng.uniform(*REACH, count) * (-1.0) ** (np.arange(count) // at.frame.outer)
    z[:, rows, np.arange(count) % at.frame.outer] = reach
    logp, gradient = at.logp_and_gradient(z.reshape(-1, z.shape[2]))
    heights = np.where(np.isfinite(gradient).all(axis=1), logp, -np.inf).reshape(2, -1).mean(axis=0)
    weights = np.exp(np.minimum(heights - np.quantile(heights, 0.75, method="higher"), 0) / ROOT)
    kept = weights > 0.01
    return z[:, kept].reshape(-1, z.shape[2]), np.tile(weights[kept] / weights[kept].sum() / 2, 2)


def _gain(bent: TransformedDensity, z: Array) -> float:
    """In the bound, over the frame alone."""
    new, old = (x.logp_and_gradient(z)[0] + x.constant for x in (bent, replace(bent, scaling=None)))
    return float(np.mean(new - old))


def fitted(
    density: Density, frame: AffineTransform, rng: np.random.Generator
) -> TransformedDensity:
    """The frame, bent if that fits fresh draws clearly better."""
    straight, k = TransformedDensity(density, frame), frame.outer
    bent = replace(straight, scaling=ConditionalScaling.identity(k, density.size))
    pairs = 32 + 12 * k
    steps = int(WORK / (2 * pairs * (3 * density.cost + bent.work) + 2 * density.overhead))
    if steps < MIN_STEPS or k == density.size:
        return straight
    bent = _maximised(bent, _design(frame, pairs, rng), min(steps, STEPS))
    if not _gain(bent, _design(frame, pairs, rng)) > LEAST_GAIN:
        return straight
    # Each round fits the neck further down, which brings more of it into the next.
    for _ in range(min((steps - STEPS) // (4 * STEPS), ROUNDS) if k else 0):
        z, weights = _into_the_tails(bent, _design(frame, 2 * pairs, rng), rng)
        bent = _maximised(bent, z, 2 * STEPS, weights) if len(z) else bent
    return bent
