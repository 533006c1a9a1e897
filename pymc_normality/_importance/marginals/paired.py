"""The normal's errors from draws that have two sets of weights: the posterior's and the normal's.

Sorting a scalar's values gives both CDFs at once, so its knots need no draws of their own. Where
the two distributions are close, nearly all the noise of one cancels against that of the other. This
needs all the draws at hand, and so suits small models; ``estimator`` takes them as a stream.
"""

import numpy as np
from scipy.special import ndtr

from pymc_normality._core.density import Array
from pymc_normality._importance.marginals.normal import (
    LOWER,
    SCORES,
    UPPER,
    MarginalErrors,
    Marginals,
)

NOMINAL = ndtr(SCORES)
MAX_TIED_SHARE = 0.02  # of the draws; far ones tie where a function overflows or saturates
SLOPE_KNOTS = 6  # on either side of an interval's end, over which the two densities are compared


def _influence(true: Array, normal: Array, inside: Array, ratio: Array | float = 1.0) -> Array:
    """Return each draw's part in the error of a true probability, up to a quantile of the normal.

    ``true`` and ``normal`` are the weights (draws,), and ``inside`` (scalars, draws) marks the
    draws in each scalar's range. The noise of the quantile counts ``ratio`` (scalars, 1) times, as
    the true density there is so many times the normal's. The result has the shape of ``inside``.
    """
    weights = np.array([true, normal])
    indicator = inside.astype(float)
    signs = np.column_stack(np.broadcast_arrays(np.ones((len(inside), 1)), -ratio))
    return indicator * (signs @ weights) - (signs * (indicator @ weights.T)) @ weights


def _mcse(influence: Array) -> Array:
    """Return the standard errors (scalars,), which are never below the weight of a typical draw."""
    return np.sqrt(np.vecdot(influence, influence) + influence.shape[1] ** -2.0)


def paired_errors(
    values: Array, true: Array, normal: Array
) -> tuple[MarginalErrors, Marginals] | None:
    """Return the errors of the normal's marginals; None if one that varies has an atom.

    Parameters
    ----------
    values : array of shape (scalars, draws)
        Independent draws, on the natural scale.
    true, normal : arrays of shape (draws,)
        Their normalised weights under the two distributions.
    """
    values = np.ascontiguousarray(values)
    order = values.argsort(axis=1)
    rows = np.arange(len(values))[:, None]
    ascending = values[rows, order]
    varies = ~np.isclose(ascending[:, 0], ascending[:, -1], rtol=1e-13, atol=0)
    if (np.mean(ascending[:, 1:] == ascending[:, :-1], axis=1) > MAX_TIED_SHARE)[varies].any():
        return None

    # Each row is lifted above the one before, so that one search serves them all.
    normal_cdf = normal[order].cumsum(axis=1) + 2 * rows
    places = normal_cdf.ravel().searchsorted(NOMINAL + 2 * rows)
    knots = ascending.ravel()[places]
    gaps = (true - normal)[order].cumsum(axis=1).ravel()[places] * varies[:, None]
    cdf = np.maximum.accumulate(np.clip(NOMINAL + gaps, 0, 1), axis=1)
    gaps = cdf - NOMINAL

    # At the largest gap the two densities are equal.
    worst = np.abs(gaps).argmax(axis=1)[:, None]
    at_worst = _influence(true, normal, values <= knots[rows, worst])

    def at_end(knot: int) -> Array:
        around = [knot - SLOPE_KNOTS, knot + SLOPE_KNOTS]
        ratio = np.diff(cdf[:, around]) / np.diff(NOMINAL[around])
        return _influence(true, normal, values <= knots[:, [knot]], ratio)

    errors = MarginalErrors(
        cdf=cdf,
        cdf_error=np.abs(gaps).max(axis=1),
        cdf_error_mcse=_mcse(at_worst) * varies,
        coverage_error=np.abs(gaps[:, UPPER] - gaps[:, LOWER]),
        coverage_error_mcse=_mcse(at_end(UPPER) - at_end(LOWER)) * varies,
    )
    return errors, Marginals(knots, np.broadcast_to(NOMINAL, cdf.shape), cdf)


def error_bounds(true: Array, normal: Array) -> MarginalErrors:
    """Return the largest errors that any scalar can have, as those of one scalar with no knots.

    They are the total variation distance, and the largest error in the probability of a region to
    which the normal gives 5%. The arguments are as for ``paired_errors``.
    """
    gaps = true - normal
    order = np.argsort(true / (normal + 1e-300))
    share = NOMINAL[LOWER] + 1 - NOMINAL[UPPER]
    regions = np.zeros((3, true.size), bool)
    regions[0] = gaps > 0
    for region, rows in zip(regions[1:], (order, order[::-1]), strict=True):
        region[rows[: normal[rows].cumsum().searchsorted(share) + 1]] = True
    errors = np.abs(regions @ gaps)
    mcse = _mcse(_influence(true, normal, regions))
    worse = 1 + errors[1:].argmax(keepdims=True)
    return MarginalErrors(np.empty((1, 0)), errors[:1], mcse[:1], errors[worse], mcse[worse])
