"""Control variates: a second set of weights for the same draws, whose CDFs are known without them.

What the two sets share then cancels, and only their difference carries Monte Carlo error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array
from pymc_normality._core.halton import halton
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.weighted_draws import WeightedDraws

FREE_DRAWS = 8192  # of a proposal alone, with no model, which put its CDFs within about 0.003
DRAWS_PER_TERM = 6  # in a regression; with fewer, the noise of the fit undoes the gain
MAX_TERMS = 200
RIDGE_PENALTY = 0.3  # on its slopes: about as much as one more draw would say
POLYNOMIAL_RANGE = 3.5  # standard deviations, beyond which its polynomials are level


@dataclass(frozen=True, eq=False)
class Control:
    """A second set of weights for some draws, and the known values that they estimate.

    Attributes
    ----------
    rows : integer array of shape (rows,)
        The scalars that it serves, in ascending order.
    weights : array of shape (draws,)
    cdf : array of shape (rows, knots)
        The expected total of those weights up to each knot.
    mass : float
        Their expected total in all.
    noise : float
        One over the effective number of draws from which ``cdf`` came, or 0 if it counts as exact.
    """

    rows: Array
    weights: Array
    cdf: Array
    mass: float
    noise: float = 0.0


# It is given the draws, and their normalised weights of shape (draws,).
ControlVariate = Callable[[WeightedDraws, Array], Control | None]


def by_normal(cdf: Array) -> ControlVariate:
    """The control variate from the normal behind the draws' ``log_controls``.

    ``cdf``, of shape ``(scalars, knots)``, has that normal's CDFs. The control is scaled by the
    regression of the true weights on the normal's, so it counts only as far as the two agree.
    """

    def control(draws: WeightedDraws, weights: Array) -> Control:
        normal_weights = np.nan_to_num(softmax(draws.log_controls))
        slope = weights @ normal_weights / (normal_weights @ normal_weights + 1e-300)
        share = float(np.clip(slope, 0, 1))
        return Control(np.arange(len(cdf)), share * normal_weights, share * cdf, share)

    return control


def _design_matrix(proposal: Proposal, points: Array, max_terms: int) -> Array:
    """The regressors ``(points, terms)`` for the weights, at points ``(points, size)``.

    The first are each component's share of the proposal's density, with the small ones joined if
    terms are few. Then come powers of the whitened coordinates and their products in pairs, within
    the largest component. Each of those sets is included only if it fits in ``max_terms``.
    """
    shares = softmax(proposal.log_components(points), axis=0).T
    in_bulk = shares[:, np.argmax([c.share for c in proposal.components]), None]
    if shares.shape[1] + 2 * points.shape[1] > max_terms:  # leave room for the powers
        first, second, *others = np.argsort([-c.share for c in proposal.components], kind="stable")
        shares = np.column_stack([shares[:, [first, second]], shares[:, others].sum(axis=1)])
    z = np.clip(proposal.reference.whiten(points), -POLYNOMIAL_RANGE, POLYNOMIAL_RANGE)
    size = z.shape[1]
    blocks = [3 * shares]  # so scaled, they are hardly shrunk
    terms = shares.shape[1]
    for power in (z, z**2 / 2, z**3 / 4):
        if terms + size <= max_terms:
            blocks.append(in_bulk * power)
            terms += size
    i, j = np.triu_indices(size, 1)
    if terms + i.size <= max_terms:
        blocks.append(in_bulk * z[:, i] * z[:, j])
    return np.nan_to_num(np.hstack(blocks))


def _cross_fitted(design: Array, weights: Array, groups: Array) -> tuple[Array, Array]:
    """Fit each group's weights by a ridge regression on the draws of the other groups.

    Returns the fitted weights ``(draws,)``, and the slopes ``(terms,)`` averaged over the groups.
    """
    terms = design.shape[1]
    # Shrunk to zero and not to the mean weight, which is far from that of a far draw.
    gram = design.T @ design + RIDGE_PENALTY * np.eye(terms)
    moments = design.T @ weights
    fitted = np.empty(len(weights))
    mean_slopes = np.zeros(terms)
    for group in np.unique(groups):
        in_group = groups == group
        held_out = design[in_group]
        slopes = np.linalg.solve(
            gram - held_out.T @ held_out, moments - held_out.T @ weights[in_group]
        )
        fitted[in_group] = held_out @ slopes
        mean_slopes = mean_slopes + slopes * in_group.mean()
    return fitted, mean_slopes


def by_regression(
    proposal: Proposal, rows: Array, axes: Array, knots: Array, rng: np.random.Generator
) -> ControlVariate:
    """The control variate from a smooth function that is fitted to the weights.

    The function is integrated over quasi-random draws of the proposal, which need no model. Each
    group of draws gets the function that was fitted to the others, so the scatter of the groups
    stays an honest error.

    Parameters
    ----------
    proposal : Proposal
        The one that the draws come from.
    rows, axes : integer arrays of shape (rows,)
        The scalars to serve, and the coordinate of the proposal in which each is measured.
    knots : array of shape (rows, knots)
    rng : Generator
    """
    size = proposal.reference.mean.size
    free_points = proposal.from_uniforms(halton(rng, size + 2, 1, FREE_DRAWS)[:, 0])
    free_bins = [
        row.searchsorted(free_points[:, axis]) for axis, row in zip(axes, knots, strict=True)
    ]
    free_designs: dict[int, Array] = {}  # by their number of terms

    def control(draws: WeightedDraws, weights: Array) -> Control | None:
        if draws.points.shape[1] != size:  # the run has dropped its points
            return None
        max_terms = min(len(draws) // DRAWS_PER_TERM, MAX_TERMS)
        design = _design_matrix(proposal, draws.points, max_terms)
        terms = design.shape[1]
        if terms not in free_designs:
            free_designs[terms] = _design_matrix(proposal, free_points, max_terms)
        fitted, slopes = _cross_fitted(design, weights, draws.groups)
        masses = free_designs[terms] @ slopes * len(draws) / FREE_DRAWS
        cdf = np.array(
            [np.bincount(bins, masses, knots.shape[1] + 1).cumsum()[:-1] for bins in free_bins]
        )
        return Control(rows, fitted, cdf, float(masses.sum()), noise=1 / (3 * FREE_DRAWS))

    return control
