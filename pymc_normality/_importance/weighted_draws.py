"""Weighted draws from a posterior: the one type that every sampler gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.psis import Weights, smooth

BATCH_ELEMENTS = 2**22  # 32 MiB of points at a time
GROUPS = 64  # of independent draws; their scatter then gives a standard error to within 9%
HEAVIEST = 4  # the most draws from which to look for a new mode
# The least weight of such a draw, as a multiple of the mean. A proposal that fits has none.
MIN_HEAVY_WEIGHT = 2.0


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Draws from a proposal, with their raw importance weights.

    In a hierarchy a draw is a value of the outer parameters, which is completed by several draws of
    the effects (its *repeats*) to as many *whole* points. Otherwise there is one repeat.

    Attributes
    ----------
    points : array of shape (draws, proposed)
        The coordinates that were proposed: all, or a hierarchy's outer ones.
    log_weights : array of shape (draws,)
        The mean of the weights estimates the integral of the density.
    groups : integer array of shape (draws,)
        Draws of different groups are independent, so the scatter of the groups gives the Monte
        Carlo error.
    log_controls : array of shape (draws,)
        The log weights under a distribution that is known exactly, which is a control variate.
        They are zero if there is none.
    log_laplace : array of shape (draws,)
        The log weights under Laplace's approximation to the marginal of the outer parameters, or
        ``log_weights`` if nothing was integrated out.
    shares : array of shape (draws, repeats)
        How each draw's weight is divided among its whole points.
    whole : array of shape (draws, repeats, size)
        Those points. They are used batch by batch, and dropped when draws are ``joined``.
    logp : array of shape (draws, repeats), or None
        The log density at those points, if the sampler gives it. It is dropped with them.
    """

    points: Array
    log_weights: Array
    groups: Array
    log_controls: Array
    log_laplace: Array
    shares: Array
    whole: Array
    logp: Array | None = None

    @classmethod
    def of(cls, points: Array, log_weights: Array, logp: Array | None = None) -> "WeightedDraws":
        """Independent draws of whole points ``(draws, size)``, with no control variate."""
        count = len(points)
        return cls(
            points=points,
            log_weights=log_weights,
            groups=np.arange(count) % GROUPS,
            log_controls=np.zeros(count),
            log_laplace=log_weights,
            shares=np.ones((count, 1)),
            whole=points[:, None],
            logp=None if logp is None else logp[:, None],
        )

    @classmethod
    def joined(cls, parts: Sequence["WeightedDraws"]) -> "WeightedDraws":
        """A copy of these draws, one part after another, without the ``whole`` points."""
        names = "points", "log_weights", "groups", "log_controls", "log_laplace", "shares"
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**arrays, whole=np.empty((*arrays["shares"].shape, 0)))

    def __len__(self) -> int:
        return self.log_weights.size

    def without_points(self) -> "WeightedDraws":
        """A copy with no columns in ``points`` or ``whole``, to save memory."""
        return WeightedDraws.joined([replace(self, points=np.empty((len(self), 0)))])

    @cached_property
    def weights(self) -> Weights:
        """The Pareto-smoothed, normalised weights."""
        return smooth(self.log_weights)

    @cached_property
    def log_mass(self) -> float:
        """The log of the mean raw weight, which estimates the log integral of the density."""
        largest = self.log_weights.max()
        if not np.isfinite(largest):
            return float(largest)
        return float(largest + np.log(np.exp(self.log_weights - largest).mean()))

    def truncated_weights(self, least: int) -> Array:
        """Normalised weights ``(draws,)``, truncated if their effective size is below ``least``.

        The ``least`` largest are then all cut to the smallest among them. That biases estimates
        towards the proposal, but no single draw decides them.
        """
        weights = self.weights.values
        if self.weights.ess < least:
            finite = np.sort(self.log_weights[np.isfinite(self.log_weights)])
            if finite.size:
                weights = np.exp(np.minimum(self.log_weights - finite[-least:][0], 0))
        return weights / weights.sum()

    def heaviest(self) -> "WeightedDraws":
        """The ``HEAVIEST`` draws by ``log_laplace``, which they take as their log weights.

        Unlike a nested draw's true weight, that is never large by the luck of its effects.
        """
        rows = np.argsort(-self.log_laplace, kind="stable")[:HEAVIEST]
        return WeightedDraws.of(self.points[rows], self.log_laplace[rows])

    def heavy_among(self, draws: "WeightedDraws") -> Array:
        """Those of the ``heaviest`` points that weigh well over the mean of ``draws``.

        They suggest mass that the proposal lacks, such as a mode that the search did not find. The
        result has the shape ``(points, proposed)``, and may have no rows.
        """
        logs = np.fmax(draws.log_laplace, -np.inf)
        threshold = np.logaddexp.reduce(logs) + np.log(MIN_HEAVY_WEIGHT / logs.size)
        heaviest = self.heaviest()
        return heaviest.points[heaviest.log_weights > threshold]


def batch_length(size: int) -> int:
    """How many draws of ``size`` coordinates to make at a time."""
    return int(np.clip(BATCH_ELEMENTS // size, 512, 8192))


def weighted_draws(
    density: Density, proposal: Proposal, rng: np.random.Generator, count: int
) -> WeightedDraws:
    """Draw ``count`` points from the proposal, and weight them by the density over the proposal.

    The denominator is the whole mixture. So these weights give each mode its true share of the
    mass, whatever share its components have in the proposal. The proposal's reference normal is the
    control variate.
    """
    points = proposal.draw(rng, count)
    log_proposal = proposal.logpdf(points)
    logp = density.logp(points)
    draws = WeightedDraws.of(points, logp - log_proposal, logp)
    return replace(draws, log_controls=proposal.reference.logpdf(points) - log_proposal)
