"""Mixture proposals for importance sampling, and the first one, which covers every known peak.

The shares of the components were chosen by trial. They affect only how even the weights are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri, softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._importance.proposals.distributions import (
    MAX_SHIFT,
    Distribution,
    Gaussian,
    Student,
    fit_axes,
)
from pymc_normality._importance.proposals.tails import fit_tails
from pymc_normality._importance.proposals.triangular import fit_transport
from pymc_normality._laplace.third_order import mean_shift
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.partition import Part, PeakMixture

# The share of a peak's draws that follow its heavy tails, if it has any. Twice as many effective
# draws are made as are wanted, so the tails then have nearly as many as they need.
TAILS_SHARE = 0.4
# A coordinate may have a heavy tail if this share of its variance is from axes that are not normal.
MIN_SUSPECT_SHARE = 0.25
# A transport may hide one if some axis reaches so many standard deviations, twice a normal's reach.
MIN_SUSPECT_REACH = 9.0
EXTRA_SHARE = 0.02  # added to each peak's, so that a light one still gets draws enough
MAX_MOMENT_DISTANCE = 12  # standard deviations, at which draws are clipped to take their moments
NECK_LOG_SCALE = -6.0  # how far the component for the neck of a funnel may lower a log scale


@dataclass(frozen=True, eq=False)
class Component:
    """One part of a mixture, which is taken with the probability ``share``.

    Its draws are ``normal.points(z)``, with z from ``distribution``. So the normal serves only as
    an affine transform. One that ``follows_tails`` keeps its share in every refit.
    """

    share: float
    normal: Normal
    distribution: Distribution
    follows_tails: bool = False


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture distribution from which to draw, whose density is known exactly.

    Attributes
    ----------
    components : list of Component
        Their shares sum to one.
    reference : Normal
        A normal close to the bulk of the posterior. Its marginals are known, which makes it a
        control variate.
    shape : Distribution
        The shape of the posterior in that normal's whitened coordinates, which a refit keeps.
    """

    components: list[Component]
    reference: Normal
    shape: Distribution

    @classmethod
    def around(cls, normal: Normal, shape: Distribution | None = None) -> "Proposal":
        """A defensive mixture about one normal.

        Most of it is the ``shape`` and the normal itself. Two Student t's look for mass that those
        would miss. The one with half a degree of freedom spreads over many orders of magnitude of
        distance.
        """
        shape = shape or Gaussian()
        components = [
            Component(0.5, normal, shape),
            Component(0.3, normal, Gaussian()),
            Component(0.15, normal, Student(4)),
            Component(0.05, normal, Student(0.5)),
        ]
        return cls(components, normal, shape)

    @classmethod
    def close_to(cls, normal: Normal) -> "Proposal":
        """A mixture like ``around``, with fewer far draws, for a normal that is expected to fit."""
        components = [
            Component(0.85, normal, Gaussian()),
            Component(0.13, normal, Student(4)),
            Component(0.02, normal, Student(0.5)),
        ]
        return cls(components, normal, Gaussian())

    def mixed(self, others: Sequence[Component], share: float) -> "Proposal":
        """This mixture, with ``share`` of its draws divided among the others by their shares."""
        total = sum(c.share for c in others)
        kept = [replace(c, share=c.share * (1 - share)) for c in self.components]
        added = [replace(c, share=c.share * share / total) for c in others]
        return Proposal(kept + added, self.reference, self.shape)

    def succeeding(self, old: "Proposal", share: float) -> "Proposal":
        """This mixture as the refit of an ``old`` one, which keeps ``share`` of the draws.

        The old components that follow heavy tails keep all they had. A refit cannot learn those
        from draws, and would seem the better for losing them.
        """
        tails = [c for c in old.components if c.follows_tails]
        if not tails:
            return self.mixed(old.components, share)
        bulk = self._without_tails().mixed(old._without_tails().components, share)
        return bulk.mixed(tails, sum(c.share for c in tails))

    def _without_tails(self) -> "Proposal":
        bulk = [c for c in self.components if not c.follows_tails]
        total = sum(c.share for c in bulk)
        return replace(self, components=[replace(c, share=c.share / total) for c in bulk])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Points ``(count, size)``, of which each component gives its share up to rounding.

        They are in the order of the components, and not shuffled.
        """
        ends = np.cumsum([c.share for c in self.components])
        counts = np.diff(np.r_[0, np.floor(count * ends / ends[-1] + rng.random())]).astype(int)
        size = self.reference.mean.size
        pairs = zip(self.components, counts, strict=True)
        return np.vstack([c.normal.points(c.distribution.draw(rng, n, size)) for c, n in pairs])

    def from_uniforms(self, uniforms: Array) -> Array:
        """Points ``(count, size)`` from uniforms ``(count, size + 2)``, for quasi-Monte Carlo.

        The first column picks the component, and the last sets the scale of a Student t.
        """
        ends = np.cumsum([c.share for c in self.components])
        labels = ends.searchsorted(uniforms[:, 0] * ends[-1])
        normals = ndtri(uniforms[:, 1:-1])
        points = np.empty(normals.shape)
        for i, component in enumerate(self.components):
            rows = labels == i
            z = component.distribution.from_normals(normals[rows], uniforms[rows, -1])
            points[rows] = component.normal.points(z)
        return points

    def moved(self, offset: Array) -> "Proposal":
        """The same mixture, shifted by an ``offset`` of shape ``(size,)``."""

        def shifted(normal: Normal) -> Normal:
            return Normal(normal.mean + offset, normal.factor)

        # Components that shared a normal still do, so that ``log_components`` whitens once.
        normals = {c.normal: shifted(c.normal) for c in self.components}
        components = [replace(c, normal=normals[c.normal]) for c in self.components]
        return Proposal(components, shifted(self.reference), self.shape)

    def log_components(self, points: Array) -> Array:
        """The log of each share times its density: ``(components, count)`` at ``(count, size)``."""
        logs = np.empty((len(self.components), len(points)))
        normal = None
        z = points
        for i, component in enumerate(self.components):
            if component.normal is not normal:
                normal = component.normal
                z = normal.whiten(points)
            log_density = component.distribution.logpdf(z)
            logs[i] = np.log(component.share) + log_density - component.normal.log_det
        return logs

    def logpdf(self, points: Array) -> Array:
        """The log density ``(count,)`` of the whole mixture at points ``(count, size)``."""
        logs = self.log_components(points)
        largest = np.maximum(logs.max(axis=0), -1e300)
        with np.errstate(divide="ignore"):
            return largest + np.log(np.exp(logs - largest).sum(axis=0))


def _with_tails(proposal: Proposal, density: Density, mode: Mode, suspects: Array) -> Proposal:
    """The proposal, with a component for any heavy tails of ``suspects``, a mask ``(size,)``."""
    tails = fit_tails(density, mode, np.flatnonzero(suspects))
    if tails is None:
        return proposal
    return proposal.mixed([Component(1.0, mode.normal, tails, follows_tails=True)], TAILS_SHARE)


def product_proposal(density: Density, mode: Mode) -> Proposal:
    """A proposal for one peak, whose axes are independent and follow the density along their rays.

    Each axis is also moved by what the others add to its mean, as the third derivatives tell it.
    """
    shape, centre, sd = fit_axes(density, mode)
    if mode.third_is_stable:
        shift = mean_shift(mode)
        shift[shape.axes] -= np.diag(mode.third)[shape.axes] / 2  # already in the ray's mean
        centre = centre + np.clip(shift, -MAX_SHIFT, MAX_SHIFT)
    proposal = Proposal.around(Normal(mode.normal.points(centre), mode.normal.factor * sd), shape)
    shares = np.sum(mode.normal.factor[:, shape.axes] ** 2, axis=1) / mode.normal.sd**2
    return _with_tails(proposal, density, mode, shares > MIN_SUSPECT_SHARE)


def triangular_proposal(density: Density, mode: Mode, rng: np.random.Generator) -> Proposal:
    """A proposal for one peak that is mostly a triangular transport, with light and heavy tails.

    Its reference normal has the moments of the transport's draws.
    """
    size = density.size
    transport = fit_transport(density, mode)
    z = transport.draw(rng, 1024 + 16 * size, size)
    z = np.clip(z, -MAX_MOMENT_DISTANCE, MAX_MOMENT_DISTANCE)
    # It is at least a tenth as wide as the mode's normal, even where the clipping leaves no spread.
    spread = gram_factor(np.vstack([(z - z.mean(axis=0)) / np.sqrt(len(z)), np.eye(size) / 10]))
    reference = Normal(mode.normal.points(z.mean(axis=0)), mode.normal.factor @ spread)
    components = [
        Component(0.5, mode.normal, transport),
        Component(0.15, mode.normal, replace(transport, min_log_scale=NECK_LOG_SCALE)),
        Component(0.25, mode.normal, replace(transport, base=Student(5 + size / 2))),
        Component(0.085, reference, Student(4)),
        Component(0.015, reference, Student(0.5)),
    ]
    reaches_far = np.abs(transport.product.quantiles[:, [1, -2]]).max() > MIN_SUSPECT_REACH
    proposal = Proposal(components, reference, Gaussian())
    return _with_tails(proposal, density, mode, np.full(size, reaches_far))


def first_proposal(
    mode_search: ModeSearch, rng: np.random.Generator, triangular: bool = False
) -> Proposal:
    """The proposal to start from, in which each peak has components by its Laplace mass.

    This is where a second mode gets its share of the *draws*: its share of the mass by Laplace's
    method, plus ``EXTRA_SHARE``, normalised. Its share of the *posterior* is then set by the
    importance weights (``weighted_draws``), which correct any error in Laplace's. A mode that the
    search missed is added from heavy draws by ``_laplace/new_modes.py``, and this is called again.
    Under NUTS the shares come from ``_nuts/modes.py`` instead.

    Parameters
    ----------
    mode_search : ModeSearch
        It must have a peak. Any plateaus under the peaks are treated as further peaks.
    rng : Generator
    triangular : bool
        Whether to follow each peak's curved ridges with a triangular transport, which suits few
        parameters. Otherwise a peak's whitened axes are independent.

    Returns
    -------
    Proposal
        Its ``reference`` and ``shape`` are those of the first peak.
    """
    fit_peak = partial(triangular_proposal, rng=rng) if triangular else product_proposal
    density = mode_search.density
    peaks = mode_search.peaks + mode_search.plateaus
    if len(peaks) == 1:
        return fit_peak(density, peaks[0])

    # Each peak is fitted to its part of the density, so that a ray does not run into another peak.
    mixture = PeakMixture.of(peaks, np.arange(density.size), mode_search.hints.periodic)
    parts = [Part(mixture, i).density(density) for i in range(len(peaks))]
    peaks_of_parts = [
        replace(peak, logp=part.logp(peak.point[None])[0])
        for peak, part in zip(peaks, parts, strict=True)
    ]
    first, *others = map(fit_peak, parts, peaks_of_parts)

    shares = softmax([peak.log_mass for peak in peaks]) + EXTRA_SHARE
    other_components = [
        replace(component, share=share * component.share)
        for other, share in zip(others, shares[1:], strict=True)
        for component in other.components
    ]
    return first.mixed(other_components, 1 - shares[0] / shares.sum())
