"""One slice of a Laplace profile: the normal of the other coordinates, at one value of an axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor, invert_lower
from pymc_normality._optimize.dense_hessian import SecantProblem, resolution
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.noise import noise_at
from pymc_normality._optimize.profile_options import OPTIONS
from pymc_normality._optimize.refine import COARSEST_RESOLUTION

SETTLED_GAIN = 0.5  # a height has settled if one more Newton step would add less than this


class RoundingError(Exception):
    """The arithmetic is too coarse or too noisy to give a slice."""


@dataclass(frozen=True, eq=False)
class Slice:
    """The Laplace approximation to the other coordinates, at one place along a profile.

    Attributes
    ----------
    place : float
        The distance from the origin in a log or logit. In any other coordinate it is the log of
        that distance, as a multiple of the first.
    normal : Normal
        That of the other coordinates.
    height : float
        The log density at their maximum.
    log_volume : float
        That of the normal.
    log_mass : float
        The log of their integral, for each unit of the place.
    volume_settled : bool
        Whether the normal's width has converged. If not, it is only a guess.
    """

    place: float
    normal: Normal
    height: float
    log_volume: float
    log_mass: float
    volume_settled: bool


def conditional_at_mean(normal: Normal, fixed: Sequence[int]) -> Normal:
    """Return the normal of the other coordinates, given that the ``fixed`` are at their means."""
    free = np.setdiff1d(np.arange(normal.mean.size), fixed)
    if not free.size:
        return Normal(normal.mean[free], np.empty((0, 0)))
    # In reverse order, a root of the precision is the inverse of a lower root of the covariance.
    upper = gram_factor(normal.inverse_factor[:, free[::-1]])[::-1, ::-1]
    return Normal(normal.mean[free], invert_lower(upper.T))


def _fit_peak(density: Density, guess: Normal) -> tuple[Normal, float, bool, bool]:
    """Fit a normal to the peak near a guess, by secants.

    Returns
    -------
    normal : Normal
        The guess itself, if the fit failed.
    height : float
        The log density at the peak, or -inf if the fit failed.
    volume_settled, height_settled : bool
    """
    if not density.size:
        height = float(density.logp(guess.mean[None])[0])
        return guess, height, True, bool(np.isfinite(height))
    problem = SecantProblem(density)
    fit = problem.solve(guess, OPTIONS.newton)
    if not fit.converged[0]:  # among kinks, and far from the peak, L-BFGS does better
        root = fit.factors.roots[0] if np.isfinite(fit.factors.roots).all() else guess.factor
        ends, _ = lbfgs(density, fit.free, root, iterations=40, tolerance=1e-3)
        fit = problem.solve(Normal(ends[0], root), OPTIONS.newton)
    if not np.isfinite(fit.logp[0] + fit.factors.log_det[0]):
        return guess, -np.inf, False, False
    gain = float(np.nansum(fit.step**2) / 2)
    normal = Normal(fit.free[0], fit.factors.roots[0])
    return normal, fit.logp[0] + gain, bool(fit.factors.settled[0]), gain < SETTLED_GAIN


@dataclass(frozen=True, eq=False)
class Slicer:
    """Computes the slices of a density along one coordinate, on one side of an origin.

    Attributes
    ----------
    density : Density
    origin : array of shape (size,)
    axis : int
    unit : float
        The signed move along the axis to the first slice.
    is_log : bool
        Whether the axis is a log or logit.
    held : list of int
        Further coordinates that stay at the origin.
    """

    density: Density
    origin: Array
    axis: int
    unit: float
    is_log: bool
    held: list[int]

    def distance(self, place: float) -> float:
        """Return the distance from the origin to a place, as a multiple of ``unit``."""
        return place / abs(self.unit) if self.is_log else float(np.exp(place))

    def checks_noise(self, place: float) -> bool:
        """Return whether a place is so far out that its slice is checked for rounding noise.

        Any coordinate may be a logarithm, and differences lose their digits far along one.
        """
        return self.distance(place) * abs(self.unit) > OPTIONS.far * 3 / 4

    def _extrapolated_means(self, before: Sequence[Slice], place: float) -> Array:
        """Return guesses at the other coordinates' mode at a place, ``(guesses, others)``."""
        last = before[-1]
        mean = last.normal.mean
        if len(before) < 2:
            return mean[None]
        previous = before[-2]
        a, b, c = (self.distance(x) for x in (previous.place, last.place, place))
        strides = (place - last.place) / (last.place - previous.place)
        move = mean - previous.normal.mean
        ratio = np.nan_to_num(np.abs(mean / previous.normal.mean), nan=1.0, posinf=1.0)
        linear_in_distance = mean + move * (c - b) / (b - a)
        linear_in_place = mean + move * strides
        geometric_in_place = mean * ratio**strides
        return np.vstack([mean, linear_in_distance, linear_in_place, geometric_in_place])

    def slice(self, place: float, before: Sequence[Slice], guess: Normal) -> tuple[Slice, bool]:
        """Return the slice at a place, and whether its height has settled.

        The fit starts from the slices ``before`` it, or from ``guess`` if there are none. It may
        raise ``RoundingError`` or ``LinAlgError``.
        """
        point = self.origin.copy()
        point[self.axis] += self.distance(place) * self.unit
        fixed = [self.axis, *self.held]
        conditional = self.density.given(fixed, point[fixed])
        if before:
            guess = before[-1].normal
            if conditional.size:
                means = self._extrapolated_means(before, place)
                guess = Normal(means[np.argmax(conditional.logp(means))], guess.factor)
        normal, height, volume_settled, height_settled = _fit_peak(conditional, guess)

        if np.isfinite(height) and conditional.size and resolution(normal) > COARSEST_RESOLUTION:
            raise RoundingError
        if np.isfinite(height) and self.checks_noise(place):
            point[np.setdiff1d(np.arange(point.size), fixed)] = normal.mean
            along_axis = (np.arange(point.size) == self.axis).astype(float)
            noise = noise_at(self.density, point, along_axis)
            if noise.value > OPTIONS.max_noise + 1e-12 * abs(height):
                raise RoundingError

        log_jacobian = 0.0 if self.is_log else place
        log_mass = height + normal.log_volume + log_jacobian
        new = Slice(place, normal, height, normal.log_volume, log_mass, volume_settled)
        return new, height_settled

    def ends_later(self, slices: Sequence[Slice]) -> bool:
        """Return whether the mass is far less at twice the last place, as for extreme units."""
        last = slices[-1]
        try:
            later, settled = self.slice(2 * last.place, slices, last.normal)
        except (RoundingError, np.linalg.LinAlgError):
            return False
        return settled and later.log_mass < last.log_mass - OPTIONS.depth
