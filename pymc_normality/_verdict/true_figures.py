"""What trusted draws say of each scalar besides its 95% interval: moments and quantiles."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_normality._core.deferred import Deferred
from pymc_normality._core.density import Array
from pymc_normality._importance.marginals.control_variates import FREE_DRAWS
from pymc_normality._importance.marginals.estimator import MarginalEstimator
from pymc_normality._importance.marginals.normal import SCORES, MarginalErrors, Marginals
from pymc_normality._importance.marginals.quantiles import (
    TrueQuantiles,
    has_draws_beyond,
    quantiles_by_knots,
    quantiles_by_values,
)
from pymc_normality._importance.marginals.true_moments import moments_by_knots, moments_by_values
from pymc_normality._importance.result import SamplingResult
from pymc_normality._importance.samplers.nested import NestedSampler

# The knots suffice for a scalar that nobody quotes if they give its 99% interval and its moments.
WANTED_SCORE = 2.576
MAX_TAIL_ESS = 3 * FREE_DRAWS  # a control variate's CDF is no better than so many draws would give
# The gain from a control variate is measured on the few draws in a tail, so no more is believed.
MAX_CONTROL_GAIN = 2


@dataclass(frozen=True, eq=False)
class TrueFigures:
    """The columns "true_mean", "true_sd" and "tail_ess", each (scalars,), and some quantiles.

    "tail_ess" is the effective size behind the tails of the true CDFs at the knots, or NaN if a
    scalar's true figures are withdrawn. The quantiles reach beyond the knots.
    """

    columns: dict[str, Array]
    quantiles: TrueQuantiles | None


def true_figures(
    sampling: SamplingResult, marginals: Marginals, knots_are_kept: bool
) -> Deferred[TrueFigures]:
    """Return the figures of the draws so far, deferred because the verdict needs none of them."""
    run = sampling.run
    return Deferred(
        partial(
            _from_draws,
            sampling.error_estimates.estimator.frozen(),
            *sampling.error_estimates.estimates,
            run.point_weights.reshape(run.draws.shares.shape),
            run.weights.ess,
            sampling.support_point,
            marginals,
            knots_are_kept,
            isinstance(run.sampler, NestedSampler) and run.sampler.is_near_normal,
        )
    )


@np.errstate(all="ignore")
def _from_draws(
    estimator: MarginalEstimator,
    errors: MarginalErrors,
    methods: Array,
    weights: Array,
    ess: float,
    support_point: Array,
    marginals: Marginals,
    knots_are_kept: bool,
    is_near_normal: bool,
) -> TrueFigures:
    """Compute the figures, from weights of the shape (draws, repeats).

    The stored values are sorted only for the scalars that people quote, and for those that the
    knots do not serve. That is all of them if the results will not keep the knots.
    """
    normal_marginals = estimator.normal_marginals
    of_draws, of_cdfs = estimator.tail_sizes(errors, weights)
    # A general scalar's control variate is from the draws of the normal that gave its knots.
    most = np.where(normal_marginals.general, len(normal_marginals.base), MAX_TAIL_ESS)
    tail_ess = np.minimum(np.minimum(MAX_CONTROL_GAIN * of_draws, of_cdfs), most)
    tail_ess[estimator.is_averaged] = of_cdfs[estimator.is_averaged]
    sizes = np.where(estimator.is_averaged, tail_ess, np.minimum(tail_ess, ess))
    moments = moments_by_knots(marginals, sizes)
    # A short run has too few values to give a mean. But it is short because the outer parameters
    # are near normal, and a control variate has their CDFs.
    outer = np.flatnonzero(estimator.is_controlled & is_near_normal)
    of_outer = Marginals(
        marginals.values[outer], marginals.approximate[outer], marginals.true[outer]
    )
    outer_means, _ = moments_by_knots(of_outer, errors.cdf_error_mcse[outer] ** -2 / 4)
    tail_ess[methods == "ray"] = 0  # no draws lie behind the tails of a ray

    is_served = ~normal_marginals.is_quoted & np.isfinite(moments[1]) & knots_are_kept
    is_served &= has_draws_beyond(WANTED_SCORE, tail_ess)
    for score in (-WANTED_SCORE, WANTED_SCORE):
        is_served &= np.isfinite(quantiles_by_knots(marginals, score))
    rows, values = estimator.natural_values(~is_served, marginals, support_point)
    quantiles, by_values = _figures_by_values(values, weights)

    # The knots are the more precise if a control variate helps them, or the values are too few.
    stored_share = min(values.shape[1] / weights.size, 1)
    prefers_knots = (of_cdfs > stored_share * of_draws)[rows]
    tail_ess[rows[~prefers_knots]] = 0
    # But only the values show whether a moment exists, or a grid that holds all the mass.
    exists = np.isfinite(by_values) | estimator.is_averaged[rows]
    keeps = prefers_knots & np.isfinite(moments[:, rows]) & exists
    moments[:, rows] = np.where(keeps, moments[:, rows], by_values)
    moments[0, outer] = np.where(np.isnan(moments[0, outer]), outer_means, moments[0, outer])
    columns = {"true_mean": moments[0], "true_sd": moments[1], "tail_ess": tail_ess}
    return TrueFigures(columns, TrueQuantiles(rows, quantiles))


def _figures_by_values(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the quantiles (rows, knots) and the moments (2, rows) of values (rows, points).

    ``weights`` has the shape (draws, repeats). The points may be those of only the first draws.
    """
    weights = weights[: values.shape[1] // weights.shape[1]]
    weights = weights / weights.sum()
    quantiles = np.empty((len(values), SCORES.size))
    moments = np.empty((2, len(values)))
    for i, row in enumerate(values):
        draws = row[: weights.size].reshape(weights.shape)
        quantiles[i] = quantiles_by_values(draws, weights)
        moments[:, i] = moments_by_values(draws, weights)
    return quantiles, moments
