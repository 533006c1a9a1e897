"""Coordinates z in which a posterior is near standard normal, funnels included.

Given the outer parameters, an effect's precision is the sum of what its prior and its data give,
and one of the two is a power of a scale. So in the whitened coordinates w of an affine transform
the effect's spread is

    s = exp(d) u,    u = (1 + exp(2 c))^(-1/2),

and its mean moves between two lines as u goes from 0 to 1:

    w = a + s (z + b + u e).

Here a, b, c and e are linear in the outer parameters, and d is a constant. This map from z to w is
the *conditional scaling*. It is exact for normal effects with normal data in the centred form, and
close in the non-centred one. It asks nothing of how the model is written: the coefficients maximise
the evidence lower bound (ELBO) on a fixed set of draws (Giordano, Ingram and Broderick 2024). They
decide only how fast NUTS is, since it samples the true density in any case.

Every coordinate that is not an outer parameter is treated as an effect, and is called *inner*.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import covariance_factor
from pymc_normality._nuts.affine import AffineTransform
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.partition import Part

# The work that the scaling adds to a gradient, for each coordinate of a point and for each batch.
SCALING_WORK = 60
SCALING_OVERHEAD = 70_000

FIT_WORK = 2e9  # about two seconds
# The fixed draws come in antithetic pairs: so many, and so many more for each outer parameter.
BASE_PAIRS = 32
PAIRS_PER_OUTER = 12
# The steps of L-BFGS in the bulk. If fewer than the minimum are affordable, there is no scaling.
MIN_STEPS = 8
BULK_STEPS = 60
TOLERANCE = 1e-7  # L-BFGS stops at this small a gain, since the neck adds little to the ELBO
RIDGE = 1e-5  # a penalty that keeps near zero the coefficients that the draws cannot tell apart
MIN_ELBO_GAIN = 0.1  # less does not pay for the arithmetic in each step of NUTS

MAX_TAIL_ROUNDS = 4
TAIL_DISTANCES = (2.5, 10.0)  # the range of the far draws, in standard deviations
TAIL_TEMPERATURE = 8.0  # the draws are weighted by this root of the density
MIN_TAIL_WEIGHT = 0.01  # a draw with less, as a share of the greatest weight, is dropped


@dataclass(frozen=True, eq=False)
class ConditionalScaling:
    """The map from z to w, in the notation of the module's docstring.

    Let f be a one followed by the outer part of z.

    Attributes
    ----------
    outer : array of shape (1 + outer size, outer size)
        The outer part of w is ``f @ outer``.
    inner : array of shape (1 + outer size, 4 * inner size)
        ``f @ inner`` is a, b, c and e side by side.
    log_scale : array of shape (inner size,)
        This is d.
    """

    outer: Array
    inner: Array
    log_scale: Array

    @classmethod
    def identity(cls, outer_size: int, size: int) -> "ConditionalScaling":
        """The scaling under which w equals z."""
        inner_size = size - outer_size
        return cls(
            outer=np.eye(outer_size + 1)[:, 1:],
            inner=np.zeros((outer_size + 1, 4 * inner_size)),
            log_scale=np.full(inner_size, np.log(2) / 2),
        )

    @property
    def flat(self) -> Array:
        """All the coefficients as one vector."""
        return np.r_[self.outer.ravel(), self.inner.ravel(), self.log_scale]

    def from_flat(self, flat: Array) -> "ConditionalScaling":
        """The scaling of the same shape that has this vector of coefficients."""
        outer, inner, log_scale = np.split(flat, np.cumsum([self.outer.size, self.inner.size]))
        return ConditionalScaling(
            outer.reshape(self.outer.shape), inner.reshape(self.inner.shape), log_scale
        )

    def forward(self, z: Any, xp: Any = np) -> tuple[Any, Any, tuple[Any, ...]]:
        """Map z, of shape ``(..., size)``, to w. ``xp`` is NumPy or ``pytensor.tensor``.

        Returns
        -------
        w : array of shape (..., size)
        log_jacobian : array of shape (...)
            The part of the log Jacobian determinant that varies with z.
        intermediates : tuple of arrays of shape (..., inner size)
            u², u, s, u e and z + b + u e, which ``backward`` needs.
        """
        outer_size = self.outer.shape[1]
        inner_size = self.log_scale.size
        linear = z[..., :outer_size] @ self.inner[1:] + self.inner[0]
        a, b, c, e = (linear[..., i * inner_size : (i + 1) * inner_size] for i in range(4))
        u_squared = 1 / (1 + xp.exp(2 * c))
        u = xp.sqrt(u_squared)
        s = np.exp(self.log_scale) * u
        ue = u * e
        shifted = z[..., outer_size:] + b + ue
        w_outer = z[..., :outer_size] @ self.outer[1:] + self.outer[0]
        w = xp.concatenate([w_outer, a + s * shifted], -1)
        return w, xp.log(s).sum(axis=-1), (u_squared, u, s, ue, shifted)

    def inverse(self, w: Array) -> Array:
        """The z that ``forward`` maps to w. Both have the shape ``(points, size)``."""
        outer_size = self.outer.shape[1]
        z = np.zeros(w.shape)
        z[:, :outer_size] = (w[:, :outer_size] - self.outer[0]) @ np.linalg.inv(self.outer[1:])
        at_zero, _, (_, _, s, _, _) = self.forward(z)
        z[:, outer_size:] = (w - at_zero)[:, outer_size:] / s
        return z

    def backward(self, gradient: Array, intermediates: tuple[Array, ...]) -> tuple[Array, Array]:
        """Differentiate the log density plus the log Jacobian, by the chain rule.

        ``gradient``, of shape ``(points, size)``, is that of the log density in w.

        Returns
        -------
        by_linear : array of shape (points, 4 * inner size)
            The derivatives in a, b, c and e, side by side.
        by_d : array of shape (points, inner size)
            The derivatives in d.
        """
        u_squared, u, s, ue, shifted = intermediates
        by_a = gradient[:, self.outer.shape[1] :]
        by_b = by_a * s
        by_d = by_b * shifted + 1
        by_c = (u_squared - 1) * (by_d + by_b * ue)
        by_e = by_b * u
        return np.concatenate([by_a, by_b, by_c, by_e], axis=1), by_d


@dataclass(frozen=True, eq=False)
class TransformedDensity:
    """A density in the coordinates z that NUTS moves.

    Attributes
    ----------
    density : Density
        The density in the model's coordinates.
    affine : AffineTransform
        The map from w to those coordinates.
    scaling : ConditionalScaling or None
        The map from z to w. If there is none, they are equal.
    part : Part or None
        If there are several modes, the part of the posterior that ``density`` already is.
    """

    density: Density
    affine: AffineTransform
    scaling: ConditionalScaling | None = None
    part: Part | None = None

    @property
    def is_as_written(self) -> bool:
        """Whether z is the model's own point."""
        return not self.affine.work

    @property
    def work(self) -> float:
        """The work that the change of coordinates adds to the gradient at one point."""
        if not self.scaling:
            return self.affine.work
        return self.affine.work + (SCALING_WORK * self.density.size + self.scaling.inner.size / 4)

    def points(self, z: Array) -> Array:
        """The model's points ``(points, size)`` at z of the same shape."""
        w = self.scaling.forward(z)[0] if self.scaling else z
        return self.affine.mean + self.affine.offsets(w)

    def log_posterior(self, z: Array, logp: Array) -> Array:
        """The whole posterior's log density ``(points,)``, from this one's ``logp`` at z."""
        if self.scaling:
            logp = logp - self.scaling.forward(z)[1]
        return logp - self.part.log_responsibility(self.points(z)) if self.part else logp

    def coordinates(self, points: Array) -> Array:
        """The inverse of ``points``, for an affine transform that has ``whiten``."""
        assert self.affine.whiten is not None
        w = self.affine.whiten(points - self.affine.mean)
        return self.scaling.inverse(w) if self.scaling else w

    @property
    def constant(self) -> float:
        """The constant part of the log Jacobian, which ``logp_and_gradient`` leaves out."""
        outer = np.linalg.slogdet(self.scaling.outer[1:])[1] if self.scaling else 0.0
        return self.affine.log_det + float(outer)

    def logp_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """The log density ``(points,)`` less ``constant``, and its gradient ``(points, size)``."""
        affine = self.affine
        scaling = self.scaling
        w, log_jacobian, intermediates = scaling.forward(z) if scaling else (z, 0.0, ())
        logp, gradient = self.density.logp_and_gradient(affine.mean + affine.offsets(w))
        gradient = affine.pull_back(gradient)
        if scaling:
            outer_size = affine.outer_size
            inner_size = scaling.log_scale.size
            by_linear = scaling.backward(gradient, intermediates)[0]
            through_outer = gradient[:, :outer_size] @ scaling.outer[1:].T
            gradient[:, :outer_size] = through_outer + by_linear @ scaling.inner[1:].T
            # The inner part of z enters w as b does.
            gradient[:, outer_size:] = by_linear[:, inner_size : 2 * inner_size]
        return logp + log_jacobian, gradient


def fit_coordinates(
    density: Density, affine: AffineTransform, rng: np.random.Generator, max_work: float
) -> TransformedDensity:
    """The density under an affine transform, and a conditional scaling if that is clearly better.

    The scaling is fitted in the bulk, compared with the affine transform alone on fresh draws, and
    then fitted again in the tails for as long as ``max_work`` lasts.
    """
    outer_size = affine.outer_size
    unscaled = TransformedDensity(density, affine)
    scaled = replace(unscaled, scaling=ConditionalScaling.identity(outer_size, density.size))
    pairs = BASE_PAIRS + PAIRS_PER_OUTER * outer_size
    step_work = 2 * pairs * (3 * density.cost + scaled.work) + 2 * density.overhead
    steps = int(min(max_work, FIT_WORK) / step_work)
    if steps < MIN_STEPS or outer_size == density.size:
        return unscaled

    scaled = _maximise_elbo(scaled, _fixed_draws(affine, pairs, rng), min(steps, BULK_STEPS))
    if not _elbo_gain(scaled, _fixed_draws(affine, pairs, rng)) > MIN_ELBO_GAIN:
        return unscaled
    if not outer_size:
        return scaled

    # Each round fits the neck further down, which brings more of it into the next. With twice the
    # draws and twice the steps, it costs four times the fit in the bulk.
    for _ in range(min((steps - BULK_STEPS) // (4 * BULK_STEPS), MAX_TAIL_ROUNDS)):
        z, weights = _spread_into_tails(scaled, _fixed_draws(affine, 2 * pairs, rng), rng)
        if len(z):
            scaled = _maximise_elbo(scaled, z, 2 * BULK_STEPS, weights)
    return scaled


def _fixed_draws(affine: AffineTransform, pairs: int, rng: np.random.Generator) -> Array:
    """Draws ``(2 * pairs, size)`` of z whose noise cancels in the ELBO if the density is normal.

    The outer parts have exactly the standard normal's mean and covariance. The inner parts are plus
    or minus one, and the second half of the draws is the first with those signs reversed.
    """
    outer = rng.standard_normal((pairs // 2, affine.outer_size))
    outer = np.vstack([outer, -outer])
    if affine.outer_size:
        outer = outer @ covariance_factor(outer.T @ outer / len(outer))
    signs = rng.choice([-1.0, 1.0], (len(outer), affine.mean.size - affine.outer_size))
    return np.block([[outer, signs], [outer, -signs]])


def _elbo_and_gradient(
    transformed: TransformedDensity, z: Array, weights: Array | None
) -> tuple[float, Array]:
    """The penalised ELBO up to a constant, and its gradient in the scaling's flat coefficients.

    ``z`` has the shape ``(draws, size)``. If the draws have ``weights``, of shape ``(draws,)``, the
    gradient in the map of the outer parameters is set to zero, which holds that map fixed.
    """
    affine = transformed.affine
    scaling = transformed.scaling
    assert scaling is not None
    outer_size = affine.outer_size
    w, log_jacobian, intermediates = scaling.forward(z)
    logp, gradient = transformed.density.logp_and_gradient(affine.mean + affine.offsets(w))
    gradient = affine.pull_back(gradient)
    by_linear, by_d = scaling.backward(gradient, intermediates)

    shares = np.full(len(z), 1 / len(z)) if weights is None else weights
    weighted_f = np.vstack([shares, z[:, :outer_size].T * shares])
    # The map of the outer parameters stays triangular, so its diagonal gives its determinant.
    diagonal = np.diag(scaling.outer[1:])
    by_outer = weighted_f @ gradient[:, :outer_size]
    by_outer[1:] = np.tril(by_outer[1:]) + np.diag(1 / diagonal)
    if weights is not None:
        by_outer *= 0.0
    slopes = scaling.inner[1:]
    by_inner = weighted_f @ by_linear
    by_inner[1:] -= RIDGE * slopes

    elbo = shares @ (logp + log_jacobian) + np.log(diagonal).sum() - RIDGE * np.sum(slopes**2) / 2
    return elbo, ConditionalScaling(by_outer, by_inner, shares @ by_d).flat


def _coefficient_scales(scaling: ConditionalScaling, z: Array, weights: Array | None) -> Array:
    """For each flat coefficient, the step that changes the ELBO by about a half.

    These precondition L-BFGS, which needs them because in a funnel's neck the step of a is tiny.
    """
    u_squared, _, s, ue, shifted = scaling.forward(z)[2]
    f_squared = np.vstack([np.ones(len(z)), z[:, : scaling.outer.shape[1]].T ** 2])
    f_squared *= 1 / len(z) if weights is None else weights
    curvature_in_c = (1 - u_squared) ** 2 * (1 + (shifted + ue) ** 2)
    curvatures = ConditionalScaling(
        outer=np.ones(scaling.outer.shape),
        inner=f_squared @ np.hstack([s**-2, np.ones(s.shape), curvature_in_c, u_squared]),
        log_scale=f_squared[0] @ (1 + shifted**2),
    )
    return (curvatures.flat + 0.1) ** -0.5


def _maximise_elbo(
    transformed: TransformedDensity, z: Array, steps: int, weights: Array | None = None
) -> TransformedDensity:
    """Refit the scaling on draws ``(draws, size)`` by L-BFGS, which never ends below its start."""
    start = transformed.scaling
    assert start is not None

    def elbo_and_gradient(coefficients: Array) -> tuple[Array, Array]:
        candidate = replace(transformed, scaling=start.from_flat(coefficients[0]))
        elbo, gradient = _elbo_and_gradient(candidate, z, weights)
        return np.fmax([elbo], -np.inf), gradient[None]

    names = [""] * start.flat.size
    objective = Density(lambda x: elbo_and_gradient(x)[0], elbo_and_gradient, names)
    scales = _coefficient_scales(start, z, weights)
    (best,), _ = lbfgs(objective, start.flat[None], scales, iterations=steps, tolerance=TOLERANCE)
    return replace(transformed, scaling=start.from_flat(best))


def _spread_into_tails(
    transformed: TransformedDensity, z: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Move half of the pairs of ``_fixed_draws`` far out in one outer parameter, and weight all.

    A funnel's neck is far beyond the draws of a normal. The weights are a root of the posterior's
    density, so they keep the neck and drop the places that no chain will visit.

    Returns
    -------
    z : array of shape (kept draws, size)
    weights : array of shape (kept draws,)
        They add up to one.
    """
    outer_size = transformed.affine.outer_size
    count = len(z) // 4
    z = z.reshape(2, len(z) // 2, -1).copy()
    pairs = rng.permutation(z.shape[1])[:count]
    # The outer parameters take turns, each first upwards and then downwards.
    axes = np.arange(count) % outer_size
    signs = (-1.0) ** (np.arange(count) // outer_size)
    z[:, pairs, axes] = rng.uniform(*TAIL_DISTANCES, count) * signs

    logp, gradient = transformed.logp_and_gradient(z.reshape(-1, z.shape[2]))
    logp = np.where(np.isfinite(gradient).all(axis=1), logp, -np.inf)
    pair_logp = logp.reshape(2, -1).mean(axis=0)
    upper_quartile = np.quantile(pair_logp, 0.75, method="higher")
    weights = np.exp(np.minimum(pair_logp - upper_quartile, 0) / TAIL_TEMPERATURE)
    kept = weights > MIN_TAIL_WEIGHT
    return z[:, kept].reshape(-1, z.shape[2]), np.tile(weights[kept] / weights[kept].sum() / 2, 2)


def _elbo_gain(scaled: TransformedDensity, z: Array) -> float:
    """How much the scaling adds to the ELBO of the affine transform, on draws ``(draws, size)``."""
    unscaled = replace(scaled, scaling=None)
    with_scaling = scaled.logp_and_gradient(z)[0] + scaled.constant
    without_scaling = unscaled.logp_and_gradient(z)[0] + unscaled.constant
    return float(np.mean(with_scaling - without_scaling))
