"""Weighted draws, reduced to what the verdict needs: the bin that each scalar falls in."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from pymc_normality._core.budget import spend
from pymc_normality._core.density import Array
from pymc_normality._importance.marginals.control_variates import Controlling
from pymc_normality._importance.marginals.normal import (
    DRAW_ELEMENTS,
    LOWER,
    UPPER,
    MarginalErrors,
    Marginals,
    NormalMarginals,
    cumulate,
)
from pymc_normality._importance.weighted_draws import WeightedDraws

UNTRUSTED = 0.03  # an uncertainty with which nothing is called adequate at the usual tolerance
PLAIN = 0.3  # a gap in the CDF that is beyond doubt if levelled weights show it too
MAX_KEPT = 600  # scalars whose values are kept too, for intervals that lie beyond the knots
ELLIPSOID_ELEMENTS = 2**21  # of points, beyond which the share in the ellipsoid is known well
LARGE_BLOCK = 2**26  # bytes
BIN_WORK = 25  # for one scalar of one point


class MarginalEstimator:
    """Points are binned only when they must be, since most trial runs are never asked."""

    def __init__(
        self, normal_marginals: NormalMarginals, control: Callable[[], Controlling | None]
    ) -> None:
        self.normal_marginals, self._control = normal_marginals, cache(control)
        self._kept = np.sort(np.argsort(~normal_marginals.foremost, kind="stable")[:MAX_KEPT])
        if normal_marginals.foremost.size > MAX_KEPT and normal_marginals.foremost.any():
            self._kept = self._kept[normal_marginals.foremost[self._kept]]
        self._pending: list[Array] = []
        self._bins: list[Array] = []
        self._values: list[Array] = []
        self._in_ellipsoid = np.empty(0, bool)

    def add(self, draws: WeightedDraws) -> None:
        self._pending.append(draws.whole.reshape(-1, draws.whole.shape[-1]))
        if sum(x.size for x in self._pending) > DRAW_ELEMENTS // 4:
            self._record()

    def _record(self) -> None:
        while self._pending:
            points, known = self._pending[0], self._in_ellipsoid.size
            spend(BIN_WORK * len(points) * self.normal_marginals.coordinates.size)
            room = sum(x.size for x in self._values) < DRAW_ELEMENTS // 2
            values = [self.normal_marginals.measure(points, self._kept)] if room else []
            room = known * points.shape[1] < ELLIPSOID_ELEMENTS or known < 256
            inside = self.normal_marginals.in_ellipsoid(points) if room else self._in_ellipsoid[:0]
            self._bins.append(self.normal_marginals.bins(points))
            # Only large blocks go back to the system when they are freed.
            recent = [x for x in self._bins if x.size < LARGE_BLOCK]
            if sum(x.size for x in recent) >= LARGE_BLOCK:
                self._bins[-len(recent) :] = [np.hstack(self._bins[-len(recent) :])]
            self._values += values
            self._in_ellipsoid = np.r_[self._in_ellipsoid, inside]
            del self._pending[0]

    def _cdfs(self, draws: WeightedDraws, weights: Array) -> MarginalErrors:
        """The control's CDFs, corrected by the difference of the two sets of weights."""
        self._record()
        self._bins = [np.hstack(self._bins)] if self._bins[1:] else self._bins
        normal_marginals, repeats = self.normal_marginals, draws.shares.shape[1]
        bins, w = self._bins[0][:, : draws.shares.size], (weights[:, None] * draws.shares).ravel()
        groups, noise = np.repeat(draws.groups, repeats), np.zeros(len(bins))
        plain, controlling = np.ones(len(bins), bool), self._control()
        control = controlling(draws, weights) if controlling else None
        covered = control is not None and len(control.rows) == len(bins)
        cdf = np.empty(normal_marginals.knots.shape) if covered else cumulate(bins, w)
        if control:
            u, plain[control.rows] = np.repeat(control.weights / repeats, repeats), False
            total = 1 - u.sum() + control.mass
            cdf[~plain] = (control.cdf + cumulate(_rows(bins, ~plain), w - u)) / total
            noise[~plain] = control.noise
        noise[normal_marginals.general & plain] = 1 / max(len(normal_marginals.base), 1)

        zeros, found = np.zeros(len(bins), np.uint8), []
        worst = normal_marginals.worst_knots(cdf).astype(np.uint8)
        for low, high, spread in (
            (zeros, worst, 1 / 4),
            (zeros + LOWER + 1, zeros + UPPER, 1 / 20),
        ):
            excess = _excess(bins, low, high, w, groups)
            if control:
                excess[~plain] -= _excess(_rows(bins, ~plain), low[~plain], high[~plain], u, groups)
            variance = excess.shape[1] * excess.var(axis=1, ddof=1).astype(float)
            if plain.any():  # a variance from few groups is noisy, and must not pass for small
                floor = np.maximum(variance, np.median(variance[plain]))
                variance[plain] = (variance + floor)[plain] / 2
            found.append(np.sqrt(variance + spread * noise + w.size**-2.0))
        return normal_marginals.errors(cdf, found[0], found[1], overwrite=True)

    def errors(self, draws: WeightedDraws, lost: bool) -> MarginalErrors:
        """``lost`` says that the weight lies far out. By Markov it is then mostly real."""
        weights = draws.weights
        errors = self._cdfs(draws, weights.values)
        if weights.usable:
            return errors if weights.reliable else errors.doubted(weights.tail_mass / 2)
        # A few heavy draws make any scalar look wrong, so only what many bear out is believed.
        levelled = self._cdfs(draws, draws.levelled(min(100, len(draws) // 4)))
        at = np.arange(len(errors.cdf)), self.normal_marginals.worst_knots(levelled.cdf)
        own, other = (x.cdf[at] - self.normal_marginals.nominal[at] for x in (errors, levelled))
        plain = (np.minimum(np.abs(own), np.abs(other)) >= PLAIN) & (own * other > 0)
        errors = errors.doubted(np.maximum(UNTRUSTED, 2 * errors.cdf_error_mcse))
        least = 0.0 if lost else weights.ess**-0.5
        errors = replace(
            errors,
            cdf_error_mcse=np.maximum(errors.cdf_error_mcse, least),
            coverage_error_mcse=np.maximum(errors.coverage_error_mcse, least),
        )
        rough = replace(errors, cdf=levelled.cdf, cdf_error=levelled.cdf_error)
        rough = replace(rough, cdf_error_mcse=0.3 * rough.cdf_error)
        return errors.where(plain & ~self.normal_marginals.constant & (not lost), rough)

    def ellipsoid(self, weights: Array) -> tuple[float, float]:
        """The probability of the normal's 95% ellipsoid, given the weight of each point."""
        inside = self._in_ellipsoid[: weights.size]
        weights = weights[: inside.size] / weights[: inside.size].sum()
        probability = float(weights @ inside)
        return probability, float(np.linalg.norm(weights * (inside - probability)))

    def interval(self, marginals: Marginals, weights: Array, inside: Array) -> Array:
        """The true central 95% intervals: from the knots where they reach, or else the values."""
        ends = marginals.true_interval()
        if (rows := np.flatnonzero(np.isnan(ends[:, self._kept]).any(axis=0))).size:
            values = np.hstack([x[rows] for x in self._values])[:, : weights.size]
            weights, measured = (
                weights[: values.shape[1]],
                self.normal_marginals.knots[:, :2].copy(),
            )
            for row, x in zip(self._kept[rows], values, strict=True):
                order = np.argsort(x)
                totals = weights[order].cumsum()
                measured[row] = x[order[totals.searchsorted(totals[-1] * np.array([0.025, 0.975]))]]
            natural = np.sort(self.normal_marginals.to_natural(measured, inside), axis=1)
            ends[:, self._kept[rows]] = natural[self._kept[rows]].T
        return ends


def _rows(bins: Array, chosen: Array) -> Array:
    return bins if chosen.all() else bins[chosen]


def _excess(bins: Array, low: Array, high: Array, weights: Array, groups: Array) -> Array:
    """For each row and group, the weight in the bins from low to high, less its due share."""
    by_group = np.zeros((weights.size, groups.max() + 1), np.float32)
    by_group[np.arange(weights.size), groups] = weights
    parts = np.array_split(np.arange(len(bins)), 1 + bins.size // 2**20)
    inside = ((bins[x] >= low[x, None]) & (bins[x] <= high[x, None]) for x in parts)
    masses, totals = np.vstack([x.astype(np.float32) @ by_group for x in inside]), by_group.sum(0)
    return masses - masses.sum(axis=1, keepdims=True) * totals / (totals.sum() + 1e-30)
