"""The most probable points of a rare event, and a proposal that is built about them.

Such a *design point* (Hasofer and Lind 1974) lies on the event's boundary. Given the event, the
posterior there is about normal along the boundary, and falls off exponentially across it. An event
may have several, as ``abs(x) > 5`` has two.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._importance.proposals.distributions import Student
from pymc_normality._importance.proposals.mixture import Component, Proposal, product_proposal
from pymc_normality._importance.tails.regions import Region, entry_distances, unit_rows
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.refine import LOOSE, refine_mode

MAX_STEPS = 30  # along the boundary
MIN_GAIN = 0.01  # in the log density, that a step must be expected to bring
SAME_DIRECTION = 0.95  # the cosine of the angle within which two points are taken to be one
MAX_DROP = 7.0  # in log mass below the best, beyond which a point has under 0.1% of the event
MAX_REFINED = 4  # points that get a Hessian of their own
EXTRA_SHARE = 0.05  # added to each point's, since its mass is rough
WIDE_SHARE = 0.08  # of the proposal, spread in all directions for a part that the search missed


def _onto_boundary(margin: Callable[[Array], Array], z: Array, inwards: Array) -> Array:
    """Move points (points, size) to the boundary along unit directions; NaN if it is not met."""
    is_inside = margin(z) > 0
    signs = np.where(is_inside, -1.0, 1.0)
    moves = signs[:, None] * inwards

    def margin_at(rows: Array, distances: Array) -> Array:
        return signs[rows] * margin(z[rows] + distances[:, None] * moves[rows])

    distances = entry_distances(margin_at, len(z))
    return z + np.where(np.isfinite(distances), distances, np.nan)[:, None] * moves


def _distinct(z: Array, logp: Array) -> Array:
    """Return the indices of the highest point in each direction from the origin, the best first."""
    directions = unit_rows(z)
    kept: list[int] = []
    for i in np.argsort(-logp)[: np.isfinite(logp).sum()]:
        if not (directions[kept] @ directions[i] > SAME_DIRECTION).any():
            kept.append(i)
    return np.array(kept, int)


def design_points(whitened: Density, region: Region, starts: Array) -> Array:
    """Return the distinct local maxima (points, size) of a density on a region's boundary.

    All are in coordinates in which the density is roughly a standard normal. There a unit step
    along the boundary is that of Rackwitz and Fiessler (1978), and is halved while it fails.
    ``starts``, of shape (starts, size), are draws that lie towards the region.
    """
    by_gradient = _onto_boundary(region.margin, starts, unit_rows(region.gradient(starts)))
    # Under heavy tails a rare event comes about as the less rare ones do, only further out.
    by_ray = _onto_boundary(region.margin, starts, unit_rows(starts))
    z = np.vstack([by_gradient, by_ray])
    z = z[np.isfinite(z).all(axis=1)]
    if not len(z):
        return z
    logp, gradient = whitened.logp_and_gradient(z)
    lengths = np.ones(len(z))
    for _ in range(MAX_STEPS):
        kept = _distinct(z, logp)
        z, logp, gradient, lengths = z[kept], logp[kept], gradient[kept], lengths[kept]
        if not kept.size:
            break
        inwards = unit_rows(region.gradient(z))
        tangents = gradient - np.vecdot(gradient, inwards)[:, None] * inwards
        rows = np.flatnonzero(lengths * np.vecdot(tangents, tangents) > MIN_GAIN)
        if not rows.size:
            break
        moved = z[rows] + lengths[rows, None] * tangents[rows]
        moved = _onto_boundary(region.margin, moved, inwards[rows])
        new_logp, new_gradient = whitened.logp_and_gradient(np.nan_to_num(moved))
        is_better = (new_logp > logp[rows]) & np.isfinite(moved).all(axis=1)
        better = rows[is_better]
        z[better], logp[better], gradient[better] = (
            x[is_better] for x in (moved, new_logp, new_gradient)
        )
        lengths[rows] *= np.where(is_better, 1.3, 0.35)
    return z[_distinct(z, logp)]


def whitened_by(normal: Normal, density: Density, region: Region) -> tuple[Density, Region]:
    """Return a density and a region in the whitened coordinates of a normal."""

    def logp_and_gradient(z: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(normal.points(z))
        return logp, gradient @ normal.factor

    return density.altered(lambda z: density.logp(normal.points(z)), logp_and_gradient), Region(
        lambda z: region.margin(normal.points(z)),
        lambda z: region.gradient(normal.points(z)) @ normal.factor,
    )


def _conditional_normal(
    whitened: Density, region: Region, z: Array, rate: float, with_hessian: bool
) -> Normal:
    """Return a normal for the posterior given the event, about a design point z of shape (size,).

    ``rate`` is the slope with which the log density falls into the region. Let u be the margin
    times that rate, in units of distance. The normal is the Laplace approximation to the density
    times exp(u - u² / 2), an augmented Lagrangian, moved in by the mean of the exponential.
    """
    [slope] = region.gradient(z[None])
    [inwards] = unit_rows(slope[None])
    scale = rate / (slope @ inwards)

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        logp, gradient = whitened.logp_and_gradient(points)
        u = scale * region.margin(points)
        gradient = gradient + (scale * (1 - u))[:, None] * region.gradient(points)
        return np.fmax(logp + u - u**2 / 2, -np.inf), gradient

    def logp(points: Array) -> Array:
        u = scale * region.margin(points)
        return np.fmax(whitened.logp(points) + u - u**2 / 2, -np.inf)

    factor = gram_factor(np.eye(z.size) + (1 / rate - 1) * np.outer(inwards, inwards))
    if with_hessian:
        mode = refine_mode(whitened.altered(logp, logp_and_gradient), z, factor, True, LOOSE)
        # Far from the boundary the Lagrangian means nothing.
        if isinstance(mode, Mode) and abs(scale * region.margin(mode.point[None])[0]) < 1:
            z, factor = mode.point, mode.normal.factor
    return Normal(z + inwards / rate, factor)


def proposal_for(
    density: Density, region: Region, bulk: Normal, starts: Array, by_rays: bool
) -> Proposal | None:
    """Return a proposal for the density within a region; None if that has no design point.

    Parameters
    ----------
    density : Density
    region : Region
    bulk : Normal
        It is close to the whole density.
    starts : array of shape (starts, size)
        Draws of the density that lie towards the region.
    by_rays : bool
        Whether the density is cheap enough to fit the proposal's shape along each axis.
    """
    whitened, in_z = whitened_by(bulk, density, region)
    z = design_points(whitened, in_z, bulk.whiten(starts))
    if not len(z):
        return None
    logp, gradient = whitened.logp_and_gradient(z)
    distances = np.linalg.norm(z, axis=1)
    # Where the density is flat, the event is as wide as it is far, or as the bulk.
    rates = np.fmax(-np.vecdot(gradient, unit_rows(in_z.gradient(z))), 1 / (1 + distances))
    log_masses = logp - np.log(rates)
    order = np.argsort(-log_masses)
    order = order[log_masses[order] > log_masses.max() - MAX_DROP]

    def within(points: Array) -> Array:
        return np.where(region.margin(points) > 0, density.logp(points), -np.inf)

    proposals = []
    for rank, i in enumerate(order):
        local = _conditional_normal(whitened, in_z, z[i], rates[i], rank < MAX_REFINED)
        normal = Normal(bulk.points(local.mean), bulk.factor @ local.factor)
        [height] = within(normal.mean[None])
        proposal = Proposal.around(normal)
        if by_rays and np.isfinite(height) and not density.is_large:
            truncated = density.altered(within, density.logp_and_gradient)
            fitted = product_proposal(truncated, Mode.irregular(normal, height))
            proposal = proposal.mixed(fitted.components, 0.5)
        proposals.append(proposal)

    shares = softmax(log_masses[order]) + EXTRA_SHARE
    shares *= (1 - WIDE_SHARE) / shares.sum()
    components = [
        replace(component, share=share * component.share)
        for proposal, share in zip(proposals, shares, strict=True)
        for component in proposal.components
    ]
    spread = max(distances[order[0]] / np.sqrt(bulk.mean.size), 1.0)
    components.append(Component(WIDE_SHARE, Normal(bulk.mean, spread * bulk.factor), Student(4)))
    return Proposal(components, proposals[0].reference, proposals[0].shape)
