"""Problems for Newton's method whose Hessians are dense, and come from differences of the gradient.

``Hierarchy`` is a problem for the same solver, whose sparse Hessian comes from the tape.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.dense import DenseFactor
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.differences import Derivatives, whitened_derivatives
from pymc_normality._optimize.newton import Conditional, NewtonOptions, newton
from pymc_normality._optimize.noise import Noise

# The usual step of central differences, in standard deviations. After Richardson's extrapolation
# the truncation error is of order STEP**4, while rounding in a third derivative is still only
# about 1e-11.
STEP = 4e-3
# The step of forward differences as a share of that, since their error is of the step's order.
FORWARD_STEP_SHARE = 0.025
WIDEST_EXACT_STEP = 0.1  # where floating-point numbers are coarse, but the gradient has no noise
WIDEST_STEP = 0.3  # for a noisy gradient; a fourth derivative of one then moves the Hessian by 1.5%
STABILITY = 0.05  # how far a regular whitened Hessian may move when it is measured another way
# An axis along which a step leaves the support is shrunk by this factor, up to this many times,
# which takes it down to rounding.
SHRINK_FACTOR = 1e-2
MAX_SHRINKS = 7


def resolution(whitening: Normal) -> float:
    """Return the spacing of floating-point numbers at a normal's mean, in standard deviations.

    It is that of the coordinate in which the spacing is coarsest.
    """
    return float(np.max(np.spacing(np.abs(whitening.mean)) / whitening.conditional_sd))


def difference_step(whitening: Normal, noise: Noise) -> float:
    """Return the step of central differences that balances truncation against rounding.

    The step is in standard deviations. The rounding is that of the point and that of the gradient.
    """
    without_noise = np.clip(
        10 * np.nan_to_num(resolution(whitening)) ** (1 / 3), STEP, WIDEST_EXACT_STEP
    )
    return float(np.clip(2 * noise.slope(whitening.factor) ** (1 / 3), without_noise, WIDEST_STEP))


@dataclass(eq=False)
class DenseProblem:
    """A ``Problem`` in which all coordinates of a density are free, for a batch of one point.

    Differences are taken along the axes of the previous factor, so units do not matter. In those
    axes the Hessian tends to the identity as Newton's method converges.

    Attributes
    ----------
    density : Density
    allowed_departure : float
        A Hessian is settled if its ``departure`` is less than this.
    noise : Noise
        The density's rounding noise, which widens the step.
    central : bool
        Whether differences are central. Forward ones are good enough to steer by.
    latest : Derivatives or None
        The differences behind the last Hessian, if they were central.
    departure : float
        How far the last whitened Hessian was from the identity, in its worst entry.
    left_support : bool
        Whether a step of the last differences left the support.
    """

    density: Density
    allowed_departure: float
    noise: Noise = field(default_factory=Noise)
    central: bool = True
    latest: Derivatives | None = None
    departure: float = np.inf
    left_support: bool = False
    pieces = None

    def solve(self, guess: Normal, options: NewtonOptions) -> Conditional[DenseFactor]:
        """Run Newton's method from the mean of a normal that is a guess at the answer."""
        axes = DenseFactor.guessed(guess.factor[None])
        nothing_fixed = np.empty((1, 0))
        return newton(self, nothing_fixed, guess.mean[None], options, axes)

    def heights(self, fixed: Array, free: Array) -> Array:
        """Return the log density as a single piece, of shape ``(batch, 1)``."""
        return self.density.logp(free)[:, None]

    def step(self, whitening: Normal) -> float:
        """Return the step of central differences, in standard deviations."""
        return difference_step(whitening, self.noise)

    def measure(self, whitening: Normal, central: bool = True) -> Derivatives:
        """Return the derivatives at a normal's mean, by differences along its axes.

        An axis along which a step leaves the support is shortened first, so the result has its own
        ``whitening``. Its Hessian is symmetric, and is NaN if no shortening helps.
        """
        self.left_support = False
        for _ in range(MAX_SHRINKS):
            step = self.step(whitening)
            if not central:
                step = step * FORWARD_STEP_SHARE
            derivatives = whitened_derivatives(self.density, whitening, step, central)
            hessian = derivatives.hessian
            outside = ~(np.abs(hessian) < 1e100).all(axis=1)
            if not outside.any():
                return derivatives._replace(hessian=(hessian + hessian.T) / 2)
            self.left_support = True
            if not np.isfinite(derivatives.gradient).all():
                break
            shrunk = whitening.factor * np.where(outside, SHRINK_FACTOR, 1.0)
            whitening = Normal(whitening.mean, shrunk)
        return derivatives._replace(hessian=np.full(hessian.shape, np.nan))

    def expansion(
        self, fixed: Array, free: Array, last: DenseFactor | None, reuse: bool
    ) -> tuple[Array, Array, Array, DenseFactor]:
        """Return what ``Problem.expansion`` does, from differences along the axes of ``last``."""
        assert last is not None
        derivatives = self.measure(Normal(free[0], last.roots[0]), self.central)
        self.latest = derivatives if self.central else None
        whitening = derivatives.whitening
        logp = np.array([derivatives.logp])
        gradient = derivatives.gradient[None] @ whitening.inverse_factor

        # The Hessian cannot be asked to settle more closely than the differences can measure it.
        error = 4 * self.noise.slope(whitening.factor) / derivatives.step + derivatives.step**2
        allowed = max(self.allowed_departure, min(error, 2 * STABILITY))
        self.departure = np.abs(derivatives.hessian - np.eye(free.size)).max()
        settled = np.array([self.departure < allowed])
        axes = DenseFactor.guessed(whitening.factor[None])
        return logp, gradient, gradient, axes.updated(derivatives.hessian[None], settled)


@dataclass(eq=False)
class SecantProblem(DenseProblem):
    """A ``DenseProblem`` whose differences are so wide that they span a kink or a flat top.

    For a normal density the answer is the same. For any other shape, the fitted normal's width is
    still in proportion to the density's, which is what a profile and a proposal need.

    Attributes
    ----------
    span : float
        The step of the differences, in standard deviations.
    max_widening : float
        The largest factor by which an axis grows in one Newton step.
    departure : float
        The largest factor by which a whitened curvature differed from one, less one.
    """

    allowed_departure: float = 0.2
    span: float = 0.5
    max_widening: float = 8.0

    def step(self, whitening: Normal) -> float:
        return self.span

    def expansion(
        self, fixed: Array, free: Array, last: DenseFactor | None, reuse: bool
    ) -> tuple[Array, Array, Array, DenseFactor]:
        """Return what ``Problem.expansion`` does, from values and gradients a ``span`` away."""
        assert last is not None
        derivatives = self.measure(Normal(free[0], last.roots[0]))
        self.latest = derivatives
        whitening = derivatives.whitening
        logp = derivatives.stencil_logp
        ahead, behind = logp[1:].reshape(2, -1)

        # At a skewed mode the gradient vanishes, and at a kink the secant does: take the lesser.
        secant = (ahead - behind) / (2 * self.span)
        slope = np.clip(derivatives.gradient, np.minimum(secant, 0), np.maximum(secant, 0))
        gradient = slope[None] @ whitening.inverse_factor

        # Values outlast gradients in rounding, so they give the diagonal, which sets the volume.
        diagonal = (2 * logp[0] - ahead - behind) / self.span**2
        curvature = np.abs(diagonal)
        # Where that lowers the diagonal, the rest shrinks too, so that no correlation exceeds one.
        shrinkage = np.sqrt(np.fmin(curvature / np.abs(np.diag(derivatives.hessian)), 1.0))
        hessian = derivatives.hessian * shrinkage * shrinkage[:, None]
        np.fill_diagonal(hessian, diagonal)

        self.departure = np.maximum(curvature, 1 / curvature).max() - 1
        settled = np.array([self.departure < self.allowed_departure])
        hessian = self._moderated(hessian, curvature, damp=last.positive[0])
        axes = DenseFactor.guessed(whitening.factor[None])
        return logp[:1].copy(), gradient, gradient, axes.updated(hessian[None], settled)

    def _moderated(self, hessian: Array, curvature: Array, damp: bool) -> Array:
        """Return a whitened Hessian drawn towards the identity, so that no axis changes too fast.

        ``hessian``, of shape ``(size, size)``, is overwritten. ``curvature`` is the absolute value
        of its diagonal.
        """
        # Where the density is flat, widen by degrees, so as not to leap far up the walls.
        least_curvature = self.max_widening**-2
        hessian += np.diag(np.maximum(least_curvature - curvature, 0))
        if damp:  # a full correction swings for ever between a flat top and its walls
            damping = np.maximum(curvature, least_curvature) ** (-1 / 8)
            hessian = hessian * damping * damping[:, None]
        # Nor does an exponential wall say how far to shrink.
        limit = np.minimum(1 / SHRINK_FACTOR / np.sqrt(np.abs(np.diag(hessian))), 1.0)
        return hessian * limit * limit[:, None]
