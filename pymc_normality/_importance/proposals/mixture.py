"""Mixture proposals for importance sampling, and the first one, which the modes suggest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri, softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._importance.proposals.distributions import (
    Distribution,
    Gaussian,
    Student,
    fit_axes,
)
from pymc_normality._importance.proposals.triangular import fit_transport
from pymc_normality._laplace.third_order import mean_shift
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.partition import Part, PeakMixture

MAX_SHIFT = 3.0  # standard deviations on one axis; beyond it the expansion has broken down
LEAST_SHARE = 0.02  # added to each peak's, so that a light one is still weighed well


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
        laws = [(0.5, shape), (0.3, Gaussian()), (0.15, Student(4)), (0.05, Student(0.5))]
        return cls([Component(share, frame, law) for share, law in laws], frame, shape)

    def mixed(self, others: Sequence[Component], share: float) -> "Proposal":
        """This mixture, with ``share`` of its draws handed to the others."""
        total = sum(c.share for c in others)
        kept = [Component(c.share * (1 - share), c.frame, c.law) for c in self.components]
        added = [Component(c.share * share / total, c.frame, c.law) for c in others]
        return Proposal(kept + added, self.reference, self.shape)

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
    ridges, size = fit_transport(density, mode), density.size
    z = np.clip(ridges.draw(rng, 1024 + 16 * size, size), -12, 12)
    # It is at least a tenth as wide as the mode's normal, even where the clipping leaves no spread.
    spread = gram_factor(np.vstack([(z - z.mean(axis=0)) / np.sqrt(len(z)), np.eye(size) / 10]))
    reference = Normal(mode.normal.points(z.mean(axis=0)), mode.normal.factor @ spread)
    parts = [
        Component(0.5, mode.normal, ridges),
        Component(0.15, mode.normal, replace(ridges, narrowest=-6.0)),  # for the neck of a funnel
        Component(0.25, mode.normal, replace(ridges, base=Student(5 + size / 2))),
        Component(0.085, reference, Student(4)),
        Component(0.015, reference, Student(0.5)),
    ]
    return Proposal(parts, reference, Gaussian())


def first_proposal(
    mode_search: ModeSearch, rng: np.random.Generator, ridges: bool = False
) -> Proposal:
    """A proposal over the peaks, and the plateaus under them, by their mass.

    ``ridges`` is for few parameters.
    """
    around = partial(_along_ridges, rng=rng) if ridges else _around_mode
    density, peaks = mode_search.density, mode_search.peaks + mode_search.plateaus
    if len(peaks) == 1:
        return around(density, peaks[0])
    mixture = PeakMixture.of(peaks, np.arange(density.size), mode_search.hints.periodic)
    parts = [Part(mixture, i).density(density) for i in range(len(peaks))]
    tops = [
        replace(x, logp=part.logp(x.point[None])[0]) for x, part in zip(peaks, parts, strict=True)
    ]
    first, *others = map(around, parts, tops)
    shares = softmax([peak.log_mass for peak in peaks]) + LEAST_SHARE
    extra = [
        Component(share * c.share, c.frame, c.law)
        for other, share in zip(others, shares[1:], strict=True)
        for c in other.components
    ]
    return first.mixed(extra, 1 - shares[0] / shares.sum())
