"""Weighted draws, reduced to what the verdict needs: the bin that each scalar falls in."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._sampling.importance import WeightedDraws
from pymc_normality._sampling.log_evidence import Constant, controlled
from pymc_normality._sampling.proposal import Proposal
from pymc_normality._sampling.psis import Weights
from pymc_normality._weighing.judged_marginals import (
    DRAW_ELEMENTS,
    LOWER,
    SCORES,
    UPPER,
    Errors,
    JudgedMarginals,
    Marginals,
    cumulate,
)

UNTRUSTED = 0.03  # an uncertainty with which nothing is called adequate at the usual tolerance
ALL_FAR = 0.99  # the share of the weight far outside the fitted normal that discredits that normal
MAX_KEPT = 600  # scalars whose values are kept too, for intervals that lie beyond the knots
ELLIPSOID_ELEMENTS = (
    2**21
)  # of points, beyond which the share in the ellipsoid is known well enough


def untrusted(errors: Errors, ess: float) -> Errors:
    """Errors from weights that cannot be believed. A few heavy draws make any scalar look wrong."""
    errors, least = errors.doubted(np.maximum(UNTRUSTED, 2 * errors.cdf_error_mcse)), ess**-0.5
    return replace(
        errors,
        cdf_error_mcse=np.maximum(errors.cdf_error_mcse, least),
        coverage_error_mcse=np.maximum(errors.coverage_error_mcse, least),
    )


class Tally:
    """The values of the scalars ``first`` are kept, if there are too many to keep them all."""

    def __init__(self, judged_cdfs: JudgedMarginals, first: Array | None = None) -> None:
        self.judged_cdfs, count = judged_cdfs, judged_cdfs.coordinates.size
        self.kept = np.arange(count) if count <= MAX_KEPT or first is None else first
        self.kept = self.kept[:MAX_KEPT]
        self._bins: list[Array] = []
        self._values: list[Array] = []
        self.log_weights, self.in_ellipsoid = np.empty(0), np.empty(0, bool)

    def record(self, points: Array, log_weights: Array, ellipsoid: bool = True) -> None:
        self._bins.append(self.judged_cdfs.bins(points))
        if self.log_weights.size * self.kept.size < DRAW_ELEMENTS // 2:
            self._values.append(self.judged_cdfs.measure(points, self.kept))
        if ellipsoid:
            self.in_ellipsoid = np.r_[self.in_ellipsoid, self.judged_cdfs.in_ellipsoid(points)]
        self.log_weights = np.r_[self.log_weights, log_weights]

    @property
    def bins(self) -> Array:
        self._bins = [np.hstack(self._bins)] if self._bins[1:] else self._bins
        return self._bins[0]

    def ellipsoid(self, weights: Array) -> tuple[float, float]:
        weights = weights[: self.in_ellipsoid.size] / weights[: self.in_ellipsoid.size].sum()
        probability = float(weights @ self.in_ellipsoid)
        return probability, float(np.linalg.norm(weights * (self.in_ellipsoid - probability)))

    def interval(self, marginals: Marginals, weights: Array, inside: Array) -> Array:
        """The true central 95% intervals: from the knots where they reach, or else the values."""
        ends = marginals.true_interval()
        if (rows := np.flatnonzero(np.isnan(ends[:, self.kept]).any(axis=0))).size:
            values = np.hstack([x[rows] for x in self._values])
            weights, measured = weights[: values.shape[1]], self.judged_cdfs.knots[:, :2].copy()
            for row, x in zip(self.kept[rows], values, strict=True):
                order = np.argsort(x)
                totals = weights[order].cumsum()
                measured[row] = x[order[totals.searchsorted(totals[-1] * np.array([0.025, 0.975]))]]
            natural = np.sort(self.judged_cdfs.to_natural(measured, inside), axis=1)
            ends[:, self.kept[rows]] = natural[self.kept[rows]].T
        return ends


class GroupTally(Tally):
    """For draws that come in independent groups, whose scatter gives the Monte Carlo errors.

    ``known`` has some scalars, and their CDFs for unweighted draws, which are a control variate.
    """

    groups: Array = np.empty(0, int)
    known: tuple[Array, Array] = np.empty(0, int), np.empty((0, SCORES.size))

    def add(self, points: Array, log_weights: Array, groups: Array) -> None:
        room = self.in_ellipsoid.size * points.shape[1] < ELLIPSOID_ELEMENTS
        self.record(points, log_weights, ellipsoid=room or self.in_ellipsoid.size < 256)
        self.groups = np.r_[self.groups, groups]

    def _variances(self, bins: Array, low: Array, high: Array, weights: Array) -> Array:
        """Of the weighted sum over the bins from low to high, for each row."""
        count = self.groups.max() + 1
        by_group = np.zeros((weights.size, count), np.float32)
        by_group[np.arange(weights.size), self.groups] = weights
        parts = np.array_split(np.arange(len(bins)), 1 + bins.size // 2**20)
        inside = [(bins[x] >= low[x, None]) & (bins[x] <= high[x, None]) for x in parts]
        masses = np.vstack([x.astype(np.float32) @ by_group for x in inside])
        masses -= np.concatenate([x.mean(axis=1) for x in inside])[:, None] * by_group.sum(axis=0)
        return count * masses.var(axis=1, ddof=1).astype(float)

    def errors(self, weights: Array) -> Errors:
        bins, judged, (rows, known) = self.bins, self.judged_cdfs, self.known
        cdf, excess = cumulate(bins, weights), weights - 1 / weights.size
        cdf[rows] = known + cumulate(bins[rows], excess)
        zeros, own = np.zeros(len(bins), np.uint8), judged.general / max(len(judged.base), 1)
        ranges = (
            (zeros, judged.worst_knots(cdf).astype(np.uint8)),
            (zeros + LOWER + 1, zeros + UPPER),
        )
        found = []
        for (low, high), share in zip(ranges, (1 / 4, 1 / 20), strict=True):
            variance = self._variances(bins, low, high, weights)
            # So few groups give a noisy variance, which must not pass for a small one.
            variance = (variance + np.maximum(variance, np.median(variance))) / 2
            variance[rows] = (
                self._variances(bins[rows], low[rows], high[rows], excess) + share * 2e-5
            )
            found.append(np.sqrt(variance + share * own + weights.size**-2.0))
        return judged.errors(cdf, *found)


class ImportanceTally(Tally):
    """For independent draws of a proposal, whose reference normal serves as a control variate."""

    def __init__(self, proposal: Proposal, judged_cdfs: JudgedMarginals, centre: Normal) -> None:
        super().__init__(judged_cdfs)
        self.reference, self.centre = proposal.reference, centre
        self.reference_cdf = judged_cdfs.normal_cdf(proposal.reference)
        self.controls, self.far = np.empty(0), np.empty(0, bool)

    def add(self, draws: WeightedDraws) -> None:
        self.record(draws.points, draws.log_weights)
        controls = np.exp(self.reference.logpdf(draws.points) - draws.log_proposal)
        self.controls = np.r_[self.controls, controls]
        self.far = np.r_[self.far, is_far(self.centre, draws.points)]

    def constant(self, weights: Weights) -> Constant:
        return controlled(self.log_weights, self.controls, weights.reliable)

    def errors(self, weights: Weights) -> Errors:
        """The reference normal's CDF, corrected by the difference of the two sets of weights."""
        w, u = weights.values, self.controls / (self.controls.sum() + 1e-300)
        share = float(np.clip(w @ u / (u @ u + 1e-300), 0, 1))
        cdf = share * self.reference_cdf + cumulate(self.bins, w - share * u)
        u = share * u

        def mcse(inside: Array, p: Array, q: Array) -> Array:
            """Of the sum of w (1 - p) - u (1 - q) over draws inside and -(w p - u q) outside."""
            moments = np.column_stack([w * w, -2 * w * u, u * u])
            within = np.array([row @ moments for row in inside])
            beyond = moments.sum(axis=0) - within
            variance = within.T * [(1 - p) ** 2, (1 - p) * (1 - q), (1 - q) ** 2]
            variance += beyond.T * [p**2, p * q, q**2]
            return np.sqrt(np.maximum(variance.sum(axis=0), 0))

        rows, worst = np.arange(len(cdf)), self.judged_cdfs.worst_knots(cdf)
        both = cdf, self.reference_cdf
        at_worst = mcse(self.bins <= worst[:, None], *(x[rows, worst] for x in both))
        central = (self.bins > LOWER) & (self.bins <= UPPER)
        coverage = mcse(central, *(x[:, UPPER] - x[:, LOWER] for x in both))
        errors = self.judged_cdfs.errors(cdf, at_worst, coverage)
        if weights.reliable:
            return errors
        # By Markov's inequality, far mass is overestimated 100-fold at most once in 100 runs.
        return untrusted(errors, np.inf if w @ self.far > ALL_FAR else weights.ess)


def is_far(centre: Normal, points: Array) -> Array:
    """Whether points lie far outside the normal that was fitted to the bulk."""
    return np.linalg.norm(centre.whiten(points), axis=1) > 2 * np.sqrt(points.shape[1]) + 8
