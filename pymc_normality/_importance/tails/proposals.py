"""Proposals for the posterior given a rare event, which are built about its design points.

At such a point that posterior is about normal along the event's boundary, and falls off
exponentially across it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._importance.proposals.distributions import Student
from pymc_normality._importance.proposals.mixture import Component, Proposal, product_proposal
from pymc_normality._importance.tails.design_points import design_points
from pymc_normality._importance.tails.regions import Region, unit_rows, widths
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.refine import LOOSE, refine_mode
from pymc_normality._optimize.variational import fit_normal

MAX_DROP = 7.0  # in log mass below the best, beyond which a point has under 0.1% of the event
MAX_REFINED = 4  # points that get a Hessian of their own
EXTRA_SHARE = 0.05  # added to each point's, since its mass is rough
WIDE_SHARE = 0.08  # of a proposal, spread in all directions for a part that the search missed
CARRIED_SHARE = 0.3
# The depth and the width of each slice, in units over which the density first falls by e.
SLICES = ((1, 0.8), (3, 1.5), (7, 2.5), (14, 5), (28, 10))
MAX_SLICE_DROP = 3.0  # in log mass below the heaviest slice, after which there are no more
VARIATIONAL_STEPS = 5
MASS_DRAWS = 32  # from which a slice's mass is judged


def _slice_tilt(depth: float, width: float, u: Array) -> tuple[Array, Array]:
    """Return the log of a factor that keeps the density to a slice of depths u, and its slope."""
    return u - ((u - depth) / width) ** 2 / 2, 1 - (u - depth) / width**2


def _whitened(normal: Normal, density: Density, region: Region) -> tuple[Density, Region]:
    """Return a density and a region in the whitened coordinates of a normal."""

    def logp_and_gradient(z: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(normal.points(z))
        return logp, normal.whiten_gradients(gradient)

    whitened = density.altered(lambda z: density.logp(normal.points(z)), logp_and_gradient)
    return whitened, region.whitened(normal)


@dataclass(frozen=True, eq=False)
class _Neighbourhood:
    """The density about one design point.

    Attributes
    ----------
    density : Density
    region : Region
    point : array of shape (size,)
    slope : array of shape (size,)
        The margin's gradient there.
    unit : float
        The margin at the depth into the region at which the density has fallen by a factor of e.
    first : Normal
        The bulk's normal, at the point and with that depth as its standard deviation across.
    """

    density: Density
    region: Region
    point: Array
    slope: Array
    unit: float
    first: Normal

    def _tilted(self, tilt: Callable[[Array], tuple[Array, Array]]) -> Density:
        """Return the density times a factor. ``tilt`` maps depths to its log and that's slope."""

        def logp(points: Array) -> Array:
            log_factor, _ = tilt(self.region.margin(points) / self.unit)
            return np.fmax(self.density.logp(points) + log_factor, -np.inf)

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            logp, gradient = self.density.logp_and_gradient(points)
            log_factor, slope = tilt(self.region.margin(points) / self.unit)
            gradient = gradient + slope[:, None] * self.region.gradient(points) / self.unit
            return np.fmax(logp + log_factor, -np.inf), gradient

        return self.density.altered(logp, logp_and_gradient)

    def _across(self, normal: Normal) -> Array:
        """Return the move (size,) along a normal's regression line that adds one to the margin."""
        direction = normal.covariance @ self.slope
        return direction / (self.slope @ direction)

    def laplace(self, with_hessian: bool) -> Normal:
        """Return the conditional Laplace approximation, moved in by the mean of the exponential.

        With u the depth, it is that of the density times exp(u - u² / 2), an augmented Lagrangian.
        """
        normal = self.first
        if with_hessian:
            lagrangian = self._tilted(partial(_slice_tilt, 0, 1))
            mode = refine_mode(lagrangian, self.point, normal.factor, True, LOOSE)
            # Far from the boundary the Lagrangian means nothing.
            if isinstance(mode, Mode) and abs(self.region.margin(mode.point[None])[0]) < self.unit:
                normal = mode.normal
        return Normal(normal.mean + self.unit * self._across(normal), normal.factor)

    def by_rays(self, normal: Normal) -> Proposal:
        """Return a proposal that follows the density within the region along a normal's axes."""

        def within(points: Array) -> Array:
            return np.where(self.region.margin(points) > 0, self.density.logp(points), -np.inf)

        [height] = within(normal.mean[None])
        if self.density.is_large or not np.isfinite(height):
            return Proposal.around(normal)
        truncated = self.density.altered(within, self.density.logp_and_gradient)
        fitted = product_proposal(truncated, Mode.irregular(normal, height))
        return Proposal.around(normal).mixed(fitted.components, 0.5)

    def by_slices(self, normal: Normal, rng: np.random.Generator) -> Proposal:
        """Return a mixture of variational normals at growing depths, from one at the first.

        This serves where the mass lies far from the highest point, or the other coordinates spread
        out as the depth grows. A scale's tail then reaches much further than its slope says.
        """
        slices = []
        log_masses = []
        for depth, width in SLICES:
            tilted = self._tilted(partial(_slice_tilt, depth, width))
            [old_depth] = self.region.margin(normal.mean[None]) / self.unit
            moved = normal.mean + (depth - old_depth) * self.unit * self._across(normal)
            normal = fit_normal(tilted, Normal(moved, normal.factor), rng, VARIATIONAL_STEPS)
            z = rng.standard_normal((MASS_DRAWS, moved.size))
            logs = self.density.logp(normal.points(z)) + np.vecdot(z, z) / 2
            slices.append(Proposal.around(normal))
            log_masses.append(max(np.median(logs) + normal.log_det, -1e300))
            if log_masses[-1] < max(log_masses) - MAX_SLICE_DROP:
                break
        return mixture(slices, softmax(log_masses) + EXTRA_SHARE)

    def carried(self, normal: Normal, whole: Proposal, at_mode: Normal) -> Proposal:
        """Return the whole density's proposal, under the map from its mode's normal to this one.

        That keeps its skew and its tails. Across the boundary it is centred as this normal is.
        """
        stretch = normal.factor @ at_mode.inverse_factor
        offset = stretch @ (whole.reference.mean - at_mode.mean)
        origin = normal.mean - (self.slope @ offset) * self._across(normal)
        moved = {
            x: Normal(origin + stretch @ (x.mean - at_mode.mean), stretch @ x.factor)
            for x in (whole.reference, *(component.normal for component in whole.components))
        }
        components = [replace(x, normal=moved[x.normal]) for x in whole.components]
        return Proposal(components, moved[whole.reference], whole.shape)


def _neighbourhoods(
    density: Density, region: Region, bulk: Normal, starts: Array
) -> list[tuple[float, _Neighbourhood]]:
    """Return the design points that matter, each with its rough log mass, the greatest first."""
    whitened, in_z = _whitened(bulk, density, region)
    z = design_points(whitened, in_z, bulk.whiten(starts))
    if not len(z):
        return []
    logp, gradient = whitened.logp_and_gradient(z)
    slopes = in_z.gradient(z)
    inwards = unit_rows(slopes)
    # Where the density is flat, the event is as deep as it is far, unless it ends sooner.
    depths = 1 / np.fmax(-np.vecdot(gradient, inwards), 1 / (1 + np.linalg.norm(z, axis=1)))

    def margin_at(rows: Array, distances: Array) -> Array:
        return in_z.margin(z[rows] + distances[:, None] * inwards[rows])

    depths = widths(margin_at, np.arange(len(z)), 0 * depths, 2 * depths) / 2
    log_masses = np.where(np.isfinite(inwards).all(axis=1), logp + np.log(depths), -np.inf)
    found = []
    for i in np.argsort(-log_masses)[: np.sum(log_masses > log_masses.max() - MAX_DROP)]:
        point = bulk.points(z[i])
        narrowed = np.eye(point.size) + (depths[i] - 1) * np.outer(inwards[i], inwards[i])
        first = Normal(point, bulk.factor @ gram_factor(narrowed))
        [slope] = region.gradient(point[None])
        unit = depths[i] * (slopes[i] @ inwards[i])
        found.append((log_masses[i], _Neighbourhood(density, region, point, slope, unit, first)))
    return found


def mixture(proposals: list[Proposal], shares: Array) -> Proposal:
    """Return the mixture of some proposals. Its reference is that of the first."""
    components = [
        replace(component, share=share * component.share)
        for proposal, share in zip(proposals, shares / shares.sum(), strict=True)
        for component in proposal.components
    ]
    return Proposal(components, proposals[0].reference, proposals[0].shape)


def first_proposals(
    density: Density,
    region: Region,
    whole: Proposal,
    at_mode: Normal,
    starts: Array,
    is_cheap: bool,
    rng: np.random.Generator,
) -> Iterator[Proposal]:
    """Yield proposals for the density within a region, to be tried in turn; none if it is not met.

    Parameters
    ----------
    density : Density
    region : Region
    whole : Proposal
        One that suits the whole density.
    at_mode : Normal
        The Laplace approximation to that.
    starts : array of shape (starts, size)
        Draws of the density that lie towards the region.
    is_cheap : bool
        Whether the density may be evaluated some hundreds of times to shape a proposal.
    rng : Generator
    """
    bulk = whole.reference
    found = _neighbourhoods(density, region, bulk, starts)
    if not found:
        return
    shares = softmax([log_mass for log_mass, _ in found]) + EXTRA_SHARE
    parts = [(x, x.laplace(rank < MAX_REFINED)) for rank, (_, x) in enumerate(found)]
    distance = np.linalg.norm(bulk.whiten(parts[0][0].point))
    spread = max(distance / np.sqrt(density.size), 1.0)
    wide = [Component(1.0, Normal(bulk.mean, spread * bulk.factor), Student(4))]

    def joined(proposals: list[Proposal]) -> Proposal:
        return mixture(proposals, shares).mixed(wide, WIDE_SHARE)

    # The whole density's proposal knows its heavy tails, so it has a share in the others too.
    carried = joined([x.carried(normal, whole, at_mode) for x, normal in parts])
    if is_cheap:
        by_rays = joined([x.by_rays(normal) for x, normal in parts])
        yield by_rays.mixed(carried.components, CARRIED_SHARE)
        by_slices = joined([x.by_slices(normal, rng) for x, normal in parts])
        yield by_slices.mixed(carried.components, CARRIED_SHARE)
    else:
        plain = joined([Proposal.around(normal) for _, normal in parts])
        yield plain.mixed(carried.components, CARRIED_SHARE)
    yield carried
