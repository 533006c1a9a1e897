"""Dense Hessians for Newton's method, by differences of the gradient.

A sparse Hessian comes from the tape through ``Hierarchy``, which is a problem for the same solver.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.dense import DenseFactor
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.differences import Derivatives, whitened_derivatives
from pymc_normality._optimize.newton import Conditional, NewtonOptions, newton
from pymc_normality._optimize.noise import Noise

# In standard deviations. After Richardson's extrapolation the truncation error is of order
# STEP**4, while rounding in a third derivative is still only about 1e-11.
STEP = 4e-3
FORWARD = 0.025  # of that, for forward differences, whose error is of the order of the step itself
WIDEST_STEP = 0.3  # for a noisy gradient; a fourth derivative of one then moves the Hessian by 1.5%
STABILITY = 0.05  # how far a regular whitened Hessian may move when it is measured another way
SHRINK, SHRINKINGS = 1e-2, 7  # of an axis along which a step leaves the support: down to rounding


def resolution(frame: Normal) -> float:
    """The spacing of floating-point numbers at the centre, in standard deviations."""
    return float(np.max(np.spacing(np.abs(frame.mean)) / frame.conditional_sd))


def step_for(frame: Normal, noise: Noise) -> float:
    """The step that balances truncation against rounding, of the point and of the gradient."""
    exact = np.clip(10 * np.nan_to_num(resolution(frame)) ** (1 / 3), STEP, 0.1)
    return float(np.clip(2 * noise.slope(frame.factor) ** (1 / 3), exact, WIDEST_STEP))


@dataclass(eq=False)
class DenseProblem:
    """A ``Problem`` in all coordinates of a density, for a batch of one point.

    Differences are taken along the axes of the previous factor, so units do not matter.

    Attributes
    ----------
    whiteness : float
        A Hessian is settled if it is this near to the identity in those axes.
    central : bool
        Whether differences are central. Forward ones are good enough to steer by.
    latest : Derivatives or None
        The central differences behind the last Hessian, if it came from such.
    departure : float
        How far from the identity the last Hessian was.
    walled : bool
        Whether a step of theirs left the support.
    """

    density: Density
    whiteness: float
    noise: Noise = field(default_factory=Noise)
    central: bool = True
    latest: Derivatives | None = None
    departure: float = np.inf
    walled: bool = False
    pieces = None

    def solve(self, frame: Normal, options: NewtonOptions) -> Conditional[DenseFactor]:
        """Newton's method from the mean of a normal that is a guess at the answer."""
        guess = DenseFactor.guessed(frame.factor[None])
        return newton(self, np.empty((1, 0)), frame.mean[None], options, guess)

    def heights(self, fixed: Array, free: Array) -> Array:
        return self.density.logp(free)[:, None]

    def step(self, frame: Normal) -> float:
        return step_for(frame, self.noise)

    def measure(self, frame: Normal, central: bool = True) -> Derivatives:
        """Differences, after shortening any axis along which a step leaves the support."""
        self.walled = False
        for _ in range(SHRINKINGS):
            step = self.step(frame) if central else self.step(frame) * FORWARD
            found = whitened_derivatives(self.density, frame, step, central)
            outside = ~(np.abs(found.hessian) < 1e100).all(axis=1)
            if not outside.any():
                return found._replace(hessian=(found.hessian + found.hessian.T) / 2)
            self.walled = True
            if not np.isfinite(found.gradient).all():
                break
            frame = Normal(frame.mean, frame.factor * np.where(outside, SHRINK, 1.0))
        return found._replace(hessian=np.full(found.hessian.shape, np.nan))

    def expansion(
        self, fixed: Array, free: Array, last: DenseFactor | None, reuse: bool
    ) -> tuple[Array, Array, Array, DenseFactor]:
        assert last is not None
        found = self.measure(Normal(free[0], last.roots[0]), self.central)
        self.latest = found if self.central else None
        logp, gradient = np.array([found.logp]), found.gradient[None] @ found.frame.inverse_factor
        rounding = 4 * self.noise.slope(found.frame.factor) / found.step + found.step**2
        self.departure = np.abs(found.hessian - np.eye(free.size)).max()
        settled = np.array([self.departure < max(self.whiteness, min(rounding, 2 * STABILITY))])
        axes = DenseFactor.guessed(found.frame.factor[None])
        return logp, gradient, gradient, axes.updated(found.hessian[None], settled)


@dataclass(eq=False)
class SecantProblem(DenseProblem):
    """The same with steps so wide that they span a kink or a flat top.

    For a normal the answer is the same. For any other shape the width is still in proportion to
    the density's own, which is what a profile and a proposal need.
    """

    whiteness: float = 0.2
    span: float = 0.5  # the step in standard deviations
    widening: float = 8.0  # the most by which an axis grows in one step

    def step(self, frame: Normal) -> float:
        return self.span

    def expansion(
        self, fixed: Array, free: Array, last: DenseFactor | None, reuse: bool
    ) -> tuple[Array, Array, Array, DenseFactor]:
        assert last is not None
        self.latest = found = self.measure(Normal(free[0], last.roots[0]))
        offsets = self.span * found.frame.factor.T
        logp = self.density.logp(np.vstack([free, free + offsets, free - offsets]))
        ahead, behind = np.split(logp[1:], 2)
        # At a skewed mode the gradient vanishes, and at a kink the secant does: take the lesser.
        secant = (ahead - behind) / (2 * self.span)
        slope = np.clip(found.gradient, np.minimum(secant, 0), np.maximum(secant, 0))
        gradient = slope[None] @ found.frame.inverse_factor

        # Values outlast gradients in rounding, so they give the diagonal, which sets the volume.
        diagonal = (2 * logp[0] - ahead - behind) / self.span**2
        curvature = np.abs(diagonal)
        lesser = np.sqrt(np.fmin(curvature / np.abs(np.diag(found.hessian)), 1.0))
        hessian = found.hessian * lesser * lesser[:, None]  # so that no correlation exceeds one
        np.fill_diagonal(hessian, diagonal)
        self.departure = np.maximum(curvature, 1 / curvature).max() - 1
        settled = np.array([self.departure < self.whiteness])
        # Where it is flat, widen by degrees, so as not to leap far up the walls.
        hessian += np.diag(np.maximum(self.widening**-2 - curvature, 0))
        if last.positive[0]:  # a full correction swings for ever between a flat top and its walls
            damping = np.maximum(curvature, self.widening**-2) ** (-1 / 8)
            hessian = hessian * damping * damping[:, None]
        # Nor does an exponential wall say how far to shrink.
        limit = np.minimum(1 / SHRINK / np.sqrt(np.abs(np.diag(hessian))), 1.0)
        hessian = hessian * limit * limit[:, None]
        axes = DenseFactor.guessed(found.frame.factor[None])
        return logp[:1], gradient, gradient, axes.updated(hessian[None], settled)
