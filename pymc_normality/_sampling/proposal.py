"""Mixture proposals for importance sampling, and the first one, which the modes suggest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._modes.mode import Mode
from pymc_normality._modes.search import Landscape
from pymc_normality._modes.third_order import mean_shift
from pymc_normality._sampling.distributions import Distribution, Gaussian, Student, fit_axes
from pymc_normality._sampling.ridges import fit_ridges

MAX_SHIFT = 3.0  # standard deviations on one axis; beyond it the expansion has broken down
_CONTROL = Gaussian()


@dataclass(frozen=True, eq=False)
class Component:
    """``frame.points(z)`` with z from ``law``, taken with probability ``share``."""

    share: float
    frame: Normal
    law: Distribution


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture.

    Attributes
    ----------
    components : list of Component
    reference : Normal
        A normal close to the bulk of the posterior. Its marginals are known, which makes it a
        control variate.
    shape : Distribution
        The shape of the posterior in that normal's coordinates.
    """

    components: list[Component]
    reference: Normal
    shape: Distribution

    @classmethod
    def around(cls, frame: Normal, shape: Distribution | None = None) -> "Proposal":
        """Mostly the shape and the normal; the rest looks for mass that they would miss.

        The t with half a degree of freedom spreads over many orders of magnitude of distance.
        """
        shape = shape or Gaussian()
        laws = [(0.5, shape), (0.3, _CONTROL), (0.15, Student(4)), (0.05, Student(0.5))]
        return cls([Component(share, frame, law) for share, law in laws], frame, shape)

    def mixed(self, others: Sequence[Component], share: float) -> "Proposal":
        """This mixture, with ``share`` of its draws handed to the others."""
        total = sum(c.share for c in others)
        kept = [Component(c.share * (1 - share), c.frame, c.law) for c in self.components]
        added = [Component(c.share * share / total, c.frame, c.law) for c in others]
        return Proposal(kept + added, self.reference, self.shape)

    def without_controls(self) -> "Proposal":
        """For resampling, which has no use for draws that only serve the control variate."""
        kept = [c for c in self.components if c.law is not _CONTROL]
        total = sum(c.share for c in kept)
        parts = [Component(c.share / total, c.frame, c.law) for c in kept]
        return Proposal(parts, self.reference, self.shape)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Points, each component giving its share of them up to rounding."""
        ends = np.cumsum([c.share for c in self.components])
        counts = np.diff(np.r_[0, np.floor(count * ends / ends[-1] + rng.random())]).astype(int)
        size = self.reference.mean.size
        pairs = zip(self.components, counts, strict=True)
        return np.vstack([c.frame.points(c.law.draw(rng, n, size)) for c, n in pairs])

    def transport(self, uniforms: Array) -> Array:
        """Points from rows of two more uniforms than parameters, for quasi-Monte Carlo."""
        ends = np.cumsum([c.share for c in self.components])
        which, normals = ends.searchsorted(uniforms[:, 0] * ends[-1]), ndtri(uniforms[:, 1:-1])
        points = np.empty(normals.shape)
        for i, c in enumerate(self.components):
            at = which == i
            points[at] = c.frame.points(c.law.shaped(normals[at], uniforms[at, -1]))
        return points

    def moved(self, offset: Array) -> "Proposal":
        """The same mixture somewhere else."""
        frames = {c.frame: Normal(c.frame.mean + offset, c.frame.factor) for c in self.components}
        parts = [Component(c.share, frames[c.frame], c.law) for c in self.components]
        return Proposal(
            parts, Normal(self.reference.mean + offset, self.reference.factor), self.shape
        )

    def log_components(self, points: Array) -> Array:
        """The log of each component's part of the density, a row each."""
        logs, frame, z = np.empty((len(self.components), len(points))), None, points
        for i, c in enumerate(self.components):
            if c.frame is not frame:
                frame, z = c.frame, c.frame.whiten(points)
            logs[i] = np.log(c.share) + c.law.logpdf(z) - c.frame.log_det
        return logs

    def logpdf(self, points: Array) -> Array:
        logs = self.log_components(points)
        top = np.maximum(logs.max(axis=0), -1e300)
        with np.errstate(divide="ignore"):
            return top + np.log(np.exp(logs - top).sum(axis=0))


def _around_mode(density: Density, mode: Mode) -> Proposal:
    """Each axis as it is along its ray, moved by what the other axes add to its mean."""
    shape, centre, sd = fit_axes(density, mode)
    if mode.third_is_stable:
        shift = mean_shift(mode)
        shift[shape.axes] -= np.diag(mode.third)[shape.axes] / 2  # already in the ray's mean
        centre = centre + np.clip(shift, -MAX_SHIFT, MAX_SHIFT)
    return Proposal.around(Normal(mode.normal.points(centre), mode.normal.factor * sd), shape)


def _along_ridges(density: Density, mode: Mode, rng: np.random.Generator) -> Proposal:
    """Mostly the ridges, with light and with heavy tails. The reference has their moments."""
    ridges, size = fit_ridges(density, mode), density.size
    z = np.clip(ridges.draw(rng, 1024 + 16 * size, size), -12, 12)
    spread = gram_factor((z - z.mean(axis=0)) / np.sqrt(len(z)))
    reference = Normal(mode.normal.points(z.mean(axis=0)), mode.normal.factor @ spread)
    parts = [
        Component(0.5, mode.normal, ridges),
        Component(0.15, mode.normal, replace(ridges, narrowest=-6.0)),  # for the neck of a funnel
        Component(0.25, mode.normal, replace(ridges, base=Student(5 + size / 2))),
        Component(0.085, reference, Student(4)),
        Component(0.015, reference, Student(0.5)),
    ]
    return Proposal(parts, reference, Gaussian())


def _plateaus(density: Density, mode: Mode, rng: np.random.Generator) -> list[Component]:
    """Wide, low plateaus of mass all round the mode, which have no maximum of their own.

    Hodges' integrand r^m g(r h), along a few random rays h, has a second peak on such a plateau.
    In many dimensions that peak is too thin for draws from a heavy-tailed proposal to hit.
    """
    size, found = mode.point.size, []
    rays = rng.standard_normal((4, size))
    rays *= np.sqrt(size) / np.linalg.norm(rays, axis=1)[:, None]
    log_scales, step = np.linspace(0, 8, 33, retstep=True)
    points = mode.normal.points((rays[:, None] * np.exp(log_scales)[:, None]).reshape(-1, size))
    heights = density.logp(points).reshape(len(rays), -1) - mode.logp + size * (log_scales + 0.5)
    before, here, after = heights[:, :-2], heights[:, 1:-1], heights[:, 2:]
    for ray, i in np.argwhere((here > before) & (here > after) & (after > -np.inf)):
        slope, bend = (after - before)[ray, i] / 2, (2 * here - before - after)[ray, i]
        if (mass := here[ray, i] + slope**2 / bend / 2) > np.log(1e-3):
            scale = np.exp(log_scales[i + 1] + step * slope / bend)
            frame = Normal(mode.point, scale * mode.normal.factor)
            found.append(Component((0.1 + np.exp(min(mass, 0))) / len(rays), frame, Student(30)))
    return found


def first_proposal(
    landscape: Landscape, rng: np.random.Generator, ridges: bool = False
) -> Proposal:
    """A proposal over the modes by their mass, any irregular place nearly as high, and plateaus.

    ``ridges`` is for few parameters, among which heavy-tailed draws find plateaus unaided.
    """
    top, *others = landscape.modes
    around = partial(_along_ridges, rng=rng) if ridges else _around_mode
    proposal = around(landscape.density, top)
    shares = landscape.shares + 0.02  # so that a light mode is still weighed well
    extra = [
        Component(share * c.share, c.frame, c.law)
        for mode, share in zip(others, shares[1:], strict=True)
        for c in around(landscape.density, mode).components
    ]
    extra += [
        Component(0.05, Normal(stray.point, top.normal.factor), Student(2))
        for stray in landscape.strays
        if top.logp >= stray.logp > top.logp - 10
    ]
    extra += [] if ridges or landscape.density.concave else _plateaus(landscape.density, top, rng)
    weight = sum(c.share for c in extra)
    return proposal.mixed(extra, weight / (weight + shares[0])) if extra else proposal
