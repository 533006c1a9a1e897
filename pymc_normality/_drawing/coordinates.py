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
from scipy.optimize import minimize

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import covariance_factor
from pymc_normality._drawing.frames import Frame

WORK = 2e9  # array elements for the fit, which is about two seconds
MAX_STEPS, MIN_STEPS = 150, 8
BENDING_WORK, BENDING_OVERHEAD = 60, 70_000  # for each effect at one point, and for each batch
WIDER = 1.7  # the variance of the outer draws over the posterior's, so that they reach the neck
RIDGE = 1e-4  # keeps coefficients that the draws cannot tell apart near zero
LEAST_GAIN = 0.1  # in the bound; less does not pay for the arithmetic in each step of NUTS


@dataclass(frozen=True, eq=False)
class Bend:
    """The map from z to w.

    With f a one followed by the outer part of z, the outer part of w is ``f @ outer``, and
    ``f @ inner`` is a, b, c and e side by side. ``log_scale`` is d.
    """

    outer: Array
    inner: Array
    log_scale: Array

    @classmethod
    def identity(cls, outer: int, size: int) -> "Bend":
        inner = np.zeros((outer + 1, 4 * (size - outer)))
        return cls(np.eye(outer + 1)[:, 1:], inner, np.full(size - outer, np.log(2) / 2))

    @property
    def flat(self) -> Array:
        return np.r_[self.outer.ravel(), self.inner.ravel(), self.log_scale]

    def like(self, flat: Array) -> "Bend":
        """The inverse of ``flat``."""
        outer, inner, log_scale = np.split(flat, np.cumsum([self.outer.size, self.inner.size]))
        return Bend(outer.reshape(self.outer.shape), inner.reshape(self.inner.shape), log_scale)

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
class Coordinates:
    """A density as NUTS sees it: of z, which a ``bend`` takes to w and the ``frame`` to a point."""

    density: Density
    frame: Frame
    bend: Bend | None = None

    @property
    def work(self) -> float:
        """What the change of coordinates adds to the gradient at one point."""
        bending = BENDING_WORK * self.density.size + self.bend.inner.size / 4 if self.bend else 0
        return self.frame.work + bending

    def points(self, z: Array) -> Array:
        return self.frame.mean + self.frame.offsets(self.bend.forward(z)[0] if self.bend else z)

    def logp_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """Up to a constant."""
        frame, bend = self.frame, self.bend
        w, log_jacobian, kept = bend.forward(z) if bend else (z, 0.0, ())
        logp, gradient = self.density.logp_and_gradient(frame.mean + frame.offsets(w))
        gradient = frame.pulled(gradient)
        if bend:
            k, n = frame.outer, bend.log_scale.size
            by_lines = bend.backward(gradient, kept)[0]
            gradient[:, :k] = gradient[:, :k] @ bend.outer[1:].T + by_lines @ bend.inner[1:].T
            gradient[:, k:] = by_lines[:, n : 2 * n]
        return logp + log_jacobian, gradient


def _design(frame: Frame, pairs: int, rng: np.random.Generator) -> Array:
    """Draws whose noise cancels on a normal: the effects are plus and minus one, in pairs."""
    outer = rng.standard_normal((pairs // 2, frame.outer))
    outer = np.vstack([outer, -outer])
    if frame.outer:
        outer = outer @ covariance_factor(outer.T @ outer / len(outer))
    signs = rng.choice([-1.0, 1.0], (len(outer), frame.mean.size - frame.outer))
    return np.block([[outer, signs], [outer, -signs]])


def _bound(at: Coordinates, z: Array) -> tuple[float, Array]:
    """The evidence lower bound, with more weight on the outer entropy, and its gradient."""
    frame, bend, k = at.frame, at.bend, at.frame.outer
    assert bend is not None
    w, log_jacobian, kept = bend.forward(z)
    logp, gradient = at.density.logp_and_gradient(frame.mean + frame.offsets(w))
    gradient, f = frame.pulled(gradient), np.column_stack([np.ones(len(z)), z[:, :k]]) / len(z)
    by_lines, by_d = bend.backward(gradient, kept)
    by_outer, diagonal = f.T @ gradient[:, :k], np.diag(bend.outer[1:])
    by_outer[1:] = np.tril(by_outer[1:]) + np.diag(WIDER / diagonal)
    value = np.mean(logp + log_jacobian) + WIDER * np.log(diagonal).sum()
    slope = Bend(by_outer, f.T @ by_lines - RIDGE * bend.inner, by_d.mean(axis=0))
    return value - RIDGE * np.sum(bend.inner**2) / 2, slope.flat


def _maximised(at: Coordinates, z: Array, steps: int) -> Bend:
    """By L-BFGS, which only ever improves on the start."""
    start = at.bend
    assert start is not None
    first = _bound(at, z)[0]

    def loss(flat: Array) -> tuple[float, Array]:
        value, slope = _bound(replace(at, bend=start.like(flat)), z)
        if not np.isfinite(value + slope.sum()):
            return 10.0, np.zeros(flat.size)  # worse than the start, so the search steps back
        if value < first:  # an overflowing loss would shrink the next trial step to nothing
            return np.log1p(first - value), -slope / (1 + first - value)
        return first - value, -slope

    options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-5, "gtol": 1e-3}
    found = minimize(loss, start.flat, jac=True, method="L-BFGS-B", options=options)
    return start.like(found.x) if np.isfinite(first) else start


def _narrowed(bend: Bend) -> Bend:
    """The same map, with the outer part of z rescaled to the posterior's own width."""
    rows = np.r_[1, np.full(bend.outer.shape[1], WIDER**-0.5)][:, None]
    return Bend(bend.outer * rows, bend.inner * rows, bend.log_scale)


def fitted(density: Density, frame: Frame, rng: np.random.Generator) -> Coordinates:
    """The frame, bent if that fits fresh draws clearly better."""
    straight, k = Coordinates(density, frame), frame.outer
    bent = replace(straight, bend=Bend.identity(k, density.size))
    pairs = 32 + 12 * k
    steps = int(min(WORK / (2 * pairs * (3 * density.cost + bent.work)), MAX_STEPS))
    if steps < MIN_STEPS or k == density.size:
        return straight
    bend = _narrowed(_maximised(bent, _design(frame, pairs, rng), steps))
    bent, z = replace(bent, bend=bend), _design(frame, pairs, rng)
    gains = bent.logp_and_gradient(z)[0] - straight.logp_and_gradient(z)[0]
    gain = np.mean(gains) + np.log(np.diag(bend.outer[1:])).sum()
    return bent if gain > LEAST_GAIN else straight
