"""The marginals of a hierarchy's effects, as averages of their full conditionals.

An effect's marginal is the posterior mean of its full conditional (Gelfand and Smith 1990). Among
many effects each is only loosely tied to the rest, so that conditional hardly differs from one draw
to the next. A dozen draws then say more than thousands would by their own values.

The conditionals are masses on a coarse, even grid. A smooth density follows from such masses by
Whittaker's cardinal series, and the part of them that alternates in sign shows if it is not smooth.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, sici

from pymc_normality._core.budget import spend
from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.normal import (
    LOWER,
    SCORES,
    UPPER,
    CDFs,
    NormalMarginals,
    row_blocks,
)
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.nested.full_conditionals import (
    GRID,
    FullConditionals,
    normalised_masses,
)

FINE_GRID = np.linspace(-6, 6, 121)  # on which a linear CDF is off by 0.0003
MAX_STRIDE = 6  # of the draws near the bulk, at least one in so many is used
FAR = 3.0  # standard deviations in any outer parameter, beyond which every draw with weight is used
NO_WEIGHT = 1e-9  # as a share of the total so far
LEAST_FAR_WEIGHT = 0.1  # as a share of the mean weight so far
MIN_USED_ESS = 5  # of the draws that are used; fewer say nothing of their own scatter
MAX_STORED = 2**28  # masses, which take 1 GiB
# An effect is served if the grid misses less than this at the mode, and twice this on average.
MAX_ROUGHNESS = 0.002
LEAST_MCSE = 1e-3  # for the interpolation
MIN_CONTROLLED_SHARE = 1e-3  # of an effect's variance that is due to the outer parameters

_ALTERNATING = (-1.0) ** np.arange(GRID.size)


@cache
def _cardinal_cdfs() -> tuple[Array, Array]:
    """The matrix ``(len(GRID), len(FINE_GRID))`` from masses to CDFs, and a row to add to those.

    The row makes the result exact for a standard normal.
    """
    spacing = GRID[1] - GRID[0]
    matrix = 0.5 + sici(np.pi * (FINE_GRID - GRID[:, None]) / spacing)[0] / np.pi
    standard = normalised_masses(-(GRID[:, None] ** 2) / 2)[:, 0]
    return matrix, ndtr(FINE_GRID) - standard @ matrix


def _between(values: Array, below: Array, places: Array) -> Array:
    """Linear interpolation along the last axis, at ``places`` whose whole parts are ``below``."""
    low = values.take(below, -1)
    return low + (places - below) * (values.take(below + 1, -1) - low)


def _normal_masses(means: Array, variances: Array) -> Array:
    return normalised_masses(-((GRID[:, None] - means) ** 2) / (2 * variances))


class _UsedDraw(NamedTuple):
    """A draw's place in the run, its outer parameters, and its masses ``(len(GRID), rows)``.

    One that ``is_far`` was used for that reason, and the others by chance.
    """

    place: int
    is_far: bool
    outer: Array
    masses: Array


@dataclass(eq=False)
class RaoBlackwell:
    """It collects the full conditionals at some of a run's draws, and averages them.

    Attributes
    ----------
    conditionals : FullConditionals
    normal_marginals : NormalMarginals
    proposal : Proposal
        That of the outer parameters.
    repeats : int
        The whole points to use of each draw: two if they are an antithetic pair.
    stride : int
        Of the draws near the bulk, one in so many is used, picked at random: a regular step would
        resonate with the quasi-random sequence. It may be changed at any time.
    """

    conditionals: FullConditionals
    normal_marginals: NormalMarginals
    proposal: Proposal
    repeats: int
    stride: int
    _seen: int = 0
    _log_total: float = -np.inf
    _memory_stride: int = 1  # the least stride that keeps the masses within MAX_STORED
    _picks: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    _pick: int = 0
    _end_of_turn: int = 0
    _used: list[_UsedDraw] = field(default_factory=list)

    @cached_property
    def _rows_and_places(self) -> tuple[Array, Array]:
        """The scalars that are served, and their places among the effects of the conditionals."""
        conditionals = self.conditionals
        at_mode = conditionals.at(conditionals.normal.mean)
        (places,) = np.nonzero(_roughness(at_mode, at_mode[None], np.ones(1)) < MAX_ROUGHNESS)
        place = np.full(conditionals.normal.mean.size + 1, -1)  # the last is for general scalars
        place[conditionals.hierarchy.inner[conditionals.effects[places]]] = places
        places = place[self.normal_marginals.coordinates]
        return np.flatnonzero(places >= 0), places[places >= 0]

    @property
    def rows(self) -> Array:
        """The indices of the scalars that are served, in ascending order."""
        return self._rows_and_places[0]

    def add(self, draws: WeightedDraws) -> None:
        """Take one batch, with its whole points."""
        bulk = self.proposal.reference
        are_far = (np.abs(draws.points - bulk.mean) > FAR * bulk.sd).any(axis=1)
        for i, log_weight in enumerate(draws.log_weights):
            index = self._seen
            self._seen += 1
            self._log_total = np.logaddexp(self._log_total, log_weight)
            is_heavy = log_weight > self._log_total + np.log(LEAST_FAR_WEIGHT / self._seen)
            if index == self._end_of_turn:
                self._end_of_turn += max(self.stride, self._memory_stride)
                self._pick = int(self._picks.integers(index, self._end_of_turn))
            is_far = bool(are_far[i] and is_heavy)
            if not (is_far or index == self._pick):
                continue
            # A draw with no weight counts in the control variate all the same.
            masses = np.zeros((GRID.size, self.rows.size), np.float32)
            if log_weight > self._log_total + np.log(NO_WEIGHT):
                masses = self._masses(draws.whole[i], draws.shares[i])
            self._used.append(_UsedDraw(index, is_far, draws.points[i], masses))
            if sum(not x.is_far for x in self._used) * masses.size > MAX_STORED:
                self._used = [x for j, x in enumerate(self._used) if x.is_far or j % 2]
                self._memory_stride = 2 * max(self.stride, self._memory_stride)

    def _masses(self, points: Array, shares: Array) -> Array:
        """The masses of one draw, from its whole points ``(repeats, size)`` and their shares."""
        # Evenly spaced repeats are an antithetic pair. One stands for all only if they are alike.
        is_even = np.ptp(shares) < 1e-6
        chosen = range(0, shares.size, shares.size // self.repeats if is_even else 1)
        spend(5 * GRID.size * self.rows.size * len(chosen))
        weights = (shares[chosen] / shares[chosen].sum()).tolist()
        first, *others = (
            weight * self.conditionals.at(points[i])
            for i, weight in zip(chosen, weights, strict=True)
            if weight
        )
        return sum(others, first).take(self._rows_and_places[1], 1)

    def estimates(self, weights: Array) -> tuple[CDFs, Array] | None:
        """The CDFs under the run's normalised ``weights`` ``(draws,)``, and which are filled in.

        Both have a row for every scalar. The mask has those ``rows`` that the grid serves well.
        Returns None if too few draws were used, or a grid left the support.
        """
        used = [x for x in self._used if x.place < weights.size]
        if len(used) < MIN_USED_ESS:
            return None
        indices, are_far, outer, masses = zip(*used, strict=True)
        # The draws that were picked by chance stand for all that are not far.
        picked = max(len(used) - sum(are_far), 1)
        stand_for = np.where(are_far, 1, (weights.size - sum(are_far)) / picked)
        points = np.array(outer)
        shares = weights[list(indices)] * stand_for
        shares /= shares.sum()
        if not 1 / (shares @ shares) >= MIN_USED_ESS:
            return None
        bulk = self.proposal.reference
        controls = np.exp(bulk.logpdf(points) - self.proposal.logpdf(points)) * stand_for
        controls /= controls.sum()

        shape = self.normal_marginals.knots.shape
        result = CDFs(np.empty(shape), *np.empty((2, shape[0])))
        is_served = np.zeros(shape[0], bool)
        for block in row_blocks(self.rows.size, max(len(used) * GRID.size // 4, FINE_GRID.size)):
            part = np.array([x[:, block] for x in masses])
            mean = np.tensordot(shares, part, 1)
            if np.isnan(mean.sum()):
                return None
            roughness = _roughness(mean, part, shares)
            is_served[self.rows[block]] = roughness < 2 * MAX_ROUGHNESS
            # Each draw's part in the error of the mean, as masses.
            part -= mean
            part *= shares[:, None, None]
            self._apply_control(block, bulk, points, controls, mean, part)
            self._fill(result, block, mean, part / np.sqrt(1 - shares @ shares), roughness)
        return result, is_served

    def _apply_control(
        self, block: slice, bulk: Normal, outer: Array, weights: Array, mean: Array, errors: Array
    ) -> None:
        """Take the noise that is due to the outer parameters out of ``mean`` and ``errors``.

        The control variate is the nested normal's conditional given those, whose mean is known if
        they follow the normal ``bulk``. The ``weights`` make the ``outer`` draws do so.
        """
        normal = self.conditionals.normal
        effects = self.conditionals.effects[self._rows_and_places[1][block]]
        sd = normal.sd[normal.inner[effects]]
        slopes = normal.slope[effects] / sd[:, None]
        spread = np.sum((slopes @ bulk.factor) ** 2, axis=1)
        (matter,) = np.nonzero(spread > MIN_CONTROLLED_SHARE)
        if not matter.size or not 1 / (weights @ weights) >= MIN_USED_ESS:
            return
        slopes = slopes[matter]
        variances = (normal.conditional_variance[effects] / sd**2)[matter]
        centre = normal.mean[normal.outer]
        control = np.array([_normal_masses(slopes @ (x - centre), variances) for x in outer])
        average = np.tensordot(weights, control, 1)
        expected = _normal_masses(slopes @ (bulk.mean - centre), variances + spread[matter])
        controlled = errors[..., matter] - weights[:, None, None] * (control - average)
        # Where the effects do not follow the outer parameters in line, it would only add noise.
        helps = 2 * np.sum(controlled**2, axis=(0, 1)) < np.sum(
            errors[..., matter] ** 2, axis=(0, 1)
        )
        mean[:, matter[helps]] += (expected - average)[:, helps]
        errors[..., matter[helps]] = controlled[..., helps]

    def _fill(
        self, result: CDFs, block: slice, mean: Array, errors: Array, roughness: Array
    ) -> None:
        """Write a block of the result, from masses ``(len(GRID), rows)`` and the draws' errors."""
        marginals = self.normal_marginals
        normal = self.conditionals.normal
        rows = self.rows[block]
        coordinates = marginals.coordinates[rows]
        matrix, offsets = _cardinal_cdfs()

        # The knots' places on the fine grid. The nested normal's own are the same for all rows.
        centres, units = normal.mean[coordinates, None], normal.sd[coordinates, None]
        scores = (marginals.knots[rows[:, None], [0, UPPER, -1]] - centres) / units
        are_shared = np.abs(scores - SCORES[[0, UPPER, -1]]).max() < 1e-6
        scores = SCORES if are_shared else (marginals.knots[rows] - centres) / units
        places = (scores - FINE_GRID[0]) / (FINE_GRID[1] - FINE_GRID[0])
        below = np.clip(places, 0, FINE_GRID.size - 1.001, out=places).astype(int)
        if are_shared:
            cdf = mean.T @ _between(matrix, below, places) + _between(offsets, below, places)
        else:
            starts = FINE_GRID.size * np.arange(rows.size)[:, None]
            cdf = _between((mean.T @ matrix + offsets).ravel(), below + starts, places + starts)
        result.cdf[rows] = cdf
        below = np.broadcast_to(below, cdf.shape)

        def mcse(functionals: Array) -> Array:
            variances = np.sum(np.einsum("dgr,gr->dr", errors, functionals) ** 2, axis=0)
            return np.sqrt(variances + roughness**2 + LEAST_MCSE**2)

        worst = np.abs(cdf - marginals.nominal[rows]).argmax(axis=1)
        result.cdf_mcse[rows] = mcse(matrix[:, below[np.arange(rows.size), worst]])
        result.coverage_mcse[rows] = mcse(matrix[:, below[:, UPPER]] - matrix[:, below[:, LOWER]])


def _roughness(mean: Array, masses: Array, shares: Array) -> Array:
    """An allowance ``(rows,)`` for what the grid misses: between its points, and beyond its ends.

    ``mean`` is the average of the ``masses`` ``(draws, len(GRID), rows)``. One conditional may be
    far narrower than that, since it is only summed and not interpolated.
    """
    between = np.abs(_ALTERNATING @ mean) / 2 + shares @ (_ALTERNATING @ masses) ** 4 / 10
    return between + 2 * (mean[0] + mean[-1])
