"""Estimate each scalar's true CDF, and its Monte Carlo error, from a stream of weighted draws.

A draw is reduced to what the verdict needs: the bin between knots that each scalar falls in.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np

from pymc_normality._core.budget import spend
from pymc_normality._core.density import Array
from pymc_normality._importance.marginals.control_variates import Control, ControlVariate
from pymc_normality._importance.marginals.normal import (
    DRAW_ELEMENTS,
    LOWER,
    SCORES,
    UPPER,
    CDFs,
    MarginalErrors,
    Marginals,
    NormalMarginals,
    cumulate,
)
from pymc_normality._importance.marginals.quantiles import tail_sizes
from pymc_normality._importance.marginals.rao_blackwell import LEAST_MCSE, RaoBlackwell
from pymc_normality._importance.weighted_draws import WeightedDraws

UNTRUSTED_MCSE = 0.03  # an uncertainty with which nothing is called adequate at the usual tolerance
# Where the weights have failed, so many of the largest are levelled. A gap in the CDF is certain if
# both sets of weights show it to be gross, and its size is then known to within this share.
LEVELLED_DRAWS = 100
GROSS_ERROR = 0.3
GROSS_ERROR_UNCERTAINTY = 0.3

MAX_STORED_SCALARS = 600  # whose values are stored too, for what lies beyond the knots
# With this many elements of points, and this many points, the share in the ellipsoid is known well.
ELLIPSOID_ELEMENTS = 2**21
MIN_ELLIPSOID_POINTS = 256
LARGE_BLOCK = 2**26  # bytes; only large blocks go back to the system when they are freed
FIRST_BATCH_ELEMENTS = 2**22  # 32 MiB of whole points, from which to judge other scalars later
MAX_AVERAGED_SIZE = 4000  # so many draws give a tail as well as a coarse grid can
BIN_WORK = 25  # for one scalar of one point


class MarginalEstimator:
    """It collects the batches of one run, and turns them into the errors of the normal's marginals.

    Points are binned only when they must be, since the estimates of most trial runs are never used.

    Parameters
    ----------
    normal_marginals : NormalMarginals
        The scalars, and their knots.
    make_control : callable
        Gives the control variate, or None. It is called once, when estimates are first wanted.
    rao_blackwell : RaoBlackwell, optional
        It is given the draws too, and its estimates replace those from bins.

    Attributes
    ----------
    first_batches : list of WeightedDraws
        The first batches with their whole points, as many as fit in ``FIRST_BATCH_ELEMENTS``.
    is_averaged : boolean array of shape (scalars,)
        The scalars whose latest estimates are those of ``rao_blackwell``.
    """

    def __init__(
        self,
        normal_marginals: NormalMarginals,
        make_control: Callable[[], ControlVariate | None],
        rao_blackwell: RaoBlackwell | None = None,
    ) -> None:
        self.normal_marginals = normal_marginals
        self.rao_blackwell = rao_blackwell
        self.is_averaged = np.zeros(normal_marginals.coordinates.size, bool)
        self.first_batches: list[WeightedDraws] = []
        self._elements_seen = 0
        self._make_control = cache(make_control)
        self._stored_scalars = _scalars_to_store(normal_marginals.is_quoted)
        self._pending: list[Array] = []  # each (points, size)
        self._bins: list[Array] = []  # each (scalars, points)
        self._values: list[Array] = []  # each (stored scalars, points), for the first points only
        self._in_ellipsoid = np.empty(0, bool)  # for the first points only
        self._control: Control | None = None  # of the latest estimates

    def add(self, draws: WeightedDraws) -> None:
        """Take the whole points of one batch."""
        self._elements_seen += draws.whole.size
        room = FIRST_BATCH_ELEMENTS
        if self.rao_blackwell:
            self.rao_blackwell.add(draws)
            if self.rao_blackwell.conditionals.are_normal:  # a few points then serve any scalar
                room *= 8
        if self._elements_seen <= room:
            self.first_batches.append(draws)
        self._pending.append(draws.whole.reshape(-1, draws.whole.shape[-1]))
        if sum(points.size for points in self._pending) > DRAW_ELEMENTS // 4:
            self._bin_pending()

    @property
    def is_controlled(self) -> Array:
        """A mask ``(scalars,)`` of those whose latest estimates had a control variate."""
        mask = np.zeros(self.is_averaged.size, bool)
        if self._control:
            mask[self._control.rows] = True
        return mask

    def frozen(self) -> "MarginalEstimator":
        """A copy that further draws do not change. Call ``errors`` first."""
        other = copy(self)
        other.first_batches, other._pending, other.rao_blackwell = [], [], None
        other._bins, other._values = list(self._bins), list(self._values)
        return other

    def _bin_pending(self) -> None:
        """Reduce the points that are waiting to their bins.

        Nothing is stored of a batch until all is computed, since the clock may interrupt that.
        """
        marginals = self.normal_marginals
        while self._pending:
            points = self._pending[0]
            spend(BIN_WORK * len(points) * marginals.coordinates.size)
            values = []
            if sum(block.size for block in self._values) < DRAW_ELEMENTS // 2:
                values.append(marginals.measure(points, self._stored_scalars))
            tested = self._in_ellipsoid.size
            in_ellipsoid = np.empty(0, bool)
            if tested * points.shape[1] < ELLIPSOID_ELEMENTS or tested < MIN_ELLIPSOID_POINTS:
                in_ellipsoid = marginals.in_ellipsoid(points)
            self._bins.append(marginals.bins(points))
            self._merge_small_blocks()
            self._values += values
            self._in_ellipsoid = np.r_[self._in_ellipsoid, in_ellipsoid]
            del self._pending[0]

    def _merge_small_blocks(self) -> None:
        """Join the latest blocks of bins, once together they make a ``LARGE_BLOCK``."""
        small = [block for block in self._bins if block.size < LARGE_BLOCK]
        if sum(block.size for block in small) >= LARGE_BLOCK:
            self._bins[-len(small) :] = [np.hstack(self._bins[-len(small) :])]

    def _all_bins(self) -> Array:
        """The bins ``(scalars, points)`` of every point so far."""
        self._bin_pending()
        if len(self._bins) > 1:
            self._bins = [np.hstack(self._bins)]
        return self._bins[0]

    def _errors_under(self, draws: WeightedDraws, weights: Array) -> MarginalErrors:
        """The errors if the draws have these normalised ``weights``, of shape ``(draws,)``."""
        all_bins = self._all_bins()[:, : draws.shares.size]
        found = self.rao_blackwell.estimates(weights) if self.rao_blackwell else None
        self.is_averaged = found[1] if found else np.zeros(len(all_bins), bool)
        binned = ~self.is_averaged
        estimates = self._from_bins(_rows(all_bins, binned), binned, draws, weights)
        if found:
            for whole, part in zip(found[0], estimates, strict=True):
                whole[binned] = part
            estimates = found[0]
        return self.normal_marginals.errors(*estimates, overwrite=True)

    def _from_bins(self, bins: Array, binned: Array, draws: WeightedDraws, weights: Array) -> CDFs:
        """The estimates for the scalars in the mask ``binned``, which have these ``bins``.

        A scalar with a control variate gets the control's CDF, corrected by the difference of the
        two sets of weights. The standard errors come from the scatter of the draws' groups.
        """
        marginals = self.normal_marginals
        scalars = len(bins)
        if not scalars:
            return CDFs(np.empty((0, SCORES.size)), *np.empty((2, 0)))
        repeats = draws.shares.shape[1]
        point_weights = (weights[:, None] * draws.shares).ravel()
        groups = np.repeat(draws.groups, repeats)
        control_variate = self._make_control()
        control = control_variate(draws, weights) if control_variate else None
        self._control = control

        if control is not None and len(control.rows) == scalars:
            cdf = np.empty((scalars, SCORES.size))
        else:
            cdf = cumulate(bins, point_weights)
        controlled = np.zeros(scalars, bool)
        # One over the number of other draws that a CDF rests on: the control's, or the knots'.
        noise = np.zeros(scalars)
        # No standard error is below the weight of one point, or of what a control leaves of it.
        least = np.full(scalars, 1 / point_weights.size)
        if control:
            controlled[np.flatnonzero(binned).searchsorted(control.rows)] = True
            control_weights = np.repeat(control.weights / repeats, repeats)
            differences = point_weights - control_weights
            total = 1 - control_weights.sum() + control.mass
            cdf[controlled] = (control.cdf + cumulate(_rows(bins, controlled), differences)) / total
            noise[controlled] = control.noise
            typical_rest = max(np.sqrt(np.mean((weights - control.weights) ** 2)), LEAST_MCSE)
            least[controlled] = min(least[0], typical_rest)
        plain = ~controlled
        noise[marginals.general[binned] & plain] = 1 / max(len(marginals.base), 1)

        def mcse(low: Array, high: Array, unit_variance: float) -> Array:
            """That of the probability of the bins from low to high, for each scalar."""
            residuals = _group_residuals(bins, low, high, point_weights, groups)
            if control:
                residuals[controlled] -= _group_residuals(
                    _rows(bins, controlled),
                    low[controlled],
                    high[controlled],
                    control_weights,
                    groups,
                )
            variance = residuals.shape[1] * residuals.var(axis=1, ddof=1).astype(float)
            if plain.any():  # a variance from few groups is noisy, and must not pass for small
                floor = np.maximum(variance, np.median(variance[plain]))
                variance[plain] = (variance + floor)[plain] / 2
            return np.sqrt(variance + unit_variance * noise + least**2)

        # One draw's variance, p (1 - p), is at most 1/4, and about 1/20 for a 95% interval.
        zeros = np.zeros(scalars, np.uint8)
        cdf_mcse = mcse(zeros, marginals.worst_knots(cdf, binned).astype(np.uint8), 1 / 4)
        coverage_mcse = mcse(zeros + LOWER + 1, zeros + UPPER, 1 / 20)
        return CDFs(cdf, cdf_mcse, coverage_mcse)

    def errors(self, draws: WeightedDraws, mass_is_far: bool) -> MarginalErrors:
        """The errors of the normal's marginals, with more uncertainty the worse the weights are.

        ``draws`` are all that were added. ``mass_is_far`` says that their weight lies far outside
        the proposal's bulk. By Markov's inequality it is then mostly real, however few draws show
        it.
        """
        weights = draws.weights
        errors = self._errors_under(draws, weights.values)
        if weights.reliable:
            return errors
        if weights.usable:
            return errors.with_least_mcse(weights.tail_mass / 2)

        # A few heavy draws make any scalar look wrong, so only what many bear out is believed.
        levelled = self._errors_under(
            draws, draws.truncated_weights(min(LEVELLED_DRAWS, len(draws) // 4))
        )
        errors = errors.with_least_mcse(np.maximum(UNTRUSTED_MCSE, 2 * errors.cdf_error_mcse))
        if mass_is_far:
            return errors
        least_mcse = weights.ess**-0.5
        errors = replace(
            errors,
            cdf_error_mcse=np.maximum(errors.cdf_error_mcse, least_mcse),
            coverage_error_mcse=np.maximum(errors.coverage_error_mcse, least_mcse),
        )
        gross = replace(
            errors,
            cdf=levelled.cdf,
            cdf_error=levelled.cdf_error,
            cdf_error_mcse=GROSS_ERROR_UNCERTAINTY * levelled.cdf_error,
        )
        return errors.where(self._is_gross(errors.cdf, levelled.cdf), gross)

    def _is_gross(self, cdf: Array, levelled_cdf: Array) -> Array:
        """A mask of the scalars whose two CDFs show a gross gap at one knot, of one sign."""
        marginals = self.normal_marginals
        worst = np.arange(len(cdf)), marginals.worst_knots(levelled_cdf)
        gap = cdf[worst] - marginals.nominal[worst]
        levelled_gap = levelled_cdf[worst] - marginals.nominal[worst]
        are_large = np.minimum(np.abs(gap), np.abs(levelled_gap)) >= GROSS_ERROR
        return are_large & (gap * levelled_gap > 0) & ~marginals.constant

    def ellipsoid(self, weights: Array) -> tuple[float, float]:
        """The true probability of the normal's 95% ellipsoid, and its standard error.

        ``weights``, of shape ``(points,)``, are those of the whole points. Call ``errors`` first.
        """
        inside = self._in_ellipsoid[: weights.size]
        weights = weights[: inside.size] / weights[: inside.size].sum()
        probability = float(weights @ inside)
        return probability, float(np.linalg.norm(weights * (inside - probability)))

    def interval(self, marginals: Marginals, weights: Array, inside: Array) -> Array:
        """The true central 95% intervals ``(2, scalars)``, on the natural scale.

        They come from the knots where those resolve them, and else from the stored values. An end
        that neither gives is NaN.

        Parameters
        ----------
        marginals : Marginals
            The true CDFs at the knots.
        weights : array of shape (points,)
            Those of the whole points.
        inside : array of shape (size,)
            Any point in the support.
        """
        ends = marginals.true_interval()
        unresolved = np.flatnonzero(np.isnan(ends[:, self._stored_scalars]).any(axis=0))
        if not unresolved.size:
            return ends
        scalars = self._stored_scalars[unresolved]
        values = np.hstack([block[unresolved] for block in self._values])[:, : weights.size]
        weights = weights[: values.shape[1]]
        measured = self.normal_marginals.knots[:, :2].copy()  # valid values for the other scalars
        for scalar, row in zip(scalars, values, strict=True):
            order = np.argsort(row)
            totals = weights[order].cumsum()
            places = totals.searchsorted(totals[-1] * np.array([0.025, 0.975]))
            measured[scalar] = row[order[places]]
        natural = np.sort(self.normal_marginals.to_natural(measured, inside), axis=1)
        ends[:, scalars] = natural[scalars].T
        return ends

    def tail_sizes(self, errors: MarginalErrors, weights: Array) -> tuple[Array, Array]:
        """The effective sizes ``(scalars,)`` in the tails: of the draws, and of the estimated CDFs.

        A control variate raises the second, unless its tail is unlike the true one. ``weights``,
        of shape ``(draws, repeats)``, are those of the whole points. Call ``errors`` first.
        """
        cdf = errors.cdf
        bins = self._all_bins()[:, : weights.size]
        of_draws = tail_sizes(bins, cdf, weights, weights)
        of_cdfs = of_draws.copy()
        if control := self._control:
            rows = control.rows if len(control.rows) < len(bins) else slice(None)  # with no copy
            differences = weights - control.weights[:, None] / weights.shape[1]
            of_cdfs[rows] = tail_sizes(bins[rows], cdf[rows], weights, differences)
        # One draw would give a 95% interval's probability a variance of about 1/20.
        sizes = 1 / 20 / errors.coverage_error_mcse[self.is_averaged] ** 2
        of_cdfs[self.is_averaged] = np.minimum(sizes, MAX_AVERAGED_SIZE)
        return of_draws, of_cdfs

    def natural_values(
        self, wanted: Array, marginals: Marginals, inside: Array
    ) -> tuple[Array, Array]:
        """The stored scalars in a mask ``(scalars,)``, and their values ``(those, first points)``.

        The values are on the natural scale. The other arguments are as for ``interval``.
        """
        is_wanted = wanted[self._stored_scalars]
        rows = self._stored_scalars[is_wanted]
        values = np.hstack([block[is_wanted] for block in self._values])
        is_transformed = (marginals.values[rows] != self.normal_marginals.knots[rows]).any(axis=1)
        values[is_transformed] = self.normal_marginals.to_natural(
            values[is_transformed], inside, rows[is_transformed]
        )
        return rows, values


def _scalars_to_store(is_quoted: Array) -> Array:
    """The indices of up to ``MAX_STORED_SCALARS``; if there are more, of quoted ones if any are."""
    indices = np.sort(np.argsort(~is_quoted, kind="stable")[:MAX_STORED_SCALARS])
    if is_quoted.size > MAX_STORED_SCALARS and is_quoted.any():
        return indices[is_quoted[indices]]
    return indices


def _rows(bins: Array, mask: Array) -> Array:
    """The masked rows, with no copy if they are all."""
    return bins if mask.all() else bins[mask]


def _group_residuals(bins: Array, low: Array, high: Array, weights: Array, groups: Array) -> Array:
    """Each group's weight in a range of bins, less what its total weight would lead one to expect.

    Parameters
    ----------
    bins : array of shape (scalars, points)
    low, high : arrays of shape (scalars,)
        The first and the last bin of each scalar's range.
    weights, groups : arrays of shape (points,)

    Returns
    -------
    array of shape (scalars, groups)
    """
    by_group = np.zeros((weights.size, groups.max() + 1), np.float32)
    by_group[np.arange(weights.size), groups] = weights
    blocks = np.array_split(np.arange(len(bins)), 1 + bins.size // 2**20)
    in_range = (
        (bins[rows] >= low[rows, None]) & (bins[rows] <= high[rows, None]) for rows in blocks
    )
    masses = np.vstack([mask.astype(np.float32) @ by_group for mask in in_range])
    totals = by_group.sum(0)
    return masses - masses.sum(axis=1, keepdims=True) * totals / (totals.sum() + 1e-30)
