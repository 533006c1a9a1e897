"""Each scalar's true mean and standard deviation, where they exist and the draws determine them.

A moment is a sum with a term for each draw. It is believed if those terms would pass as importance
weights (Vehtari et al. 2024): they have an effective size of 100, and no heavy Pareto tail. That
puts a mean within a tenth of the mean absolute deviation, and a standard deviation within 5%. The
terms of a moment that does not exist have a k-hat of one or more, whatever the proposal.
"""

import numpy as np
from scipy.special import ndtr

from pymc_normality._core.density import Array
from pymc_normality._importance.marginals.knots import FEWEST_DRAWS
from pymc_normality._importance.marginals.normal import SCORES, Marginals, row_blocks
from pymc_normality._importance.psis import MIN_ESS, smooth

# A weight below this may stand for zero, since smoothing has a floor, and its value may overflow.
NEGLIGIBLE_WEIGHT = 1e-200
ROUNDING = 1e-13  # a scalar that varies by no more than this share of itself is a constant
# A sum that diverges slowly can look stable if many draws are very far out. So no more than this
# share of it may come from so little of the mass. For a t with 3 degrees of freedom it is 2%.
FAR_MASS = 1e-6
MAX_FAR_SHARE = 0.1

# The mass beyond the knots is put at the last, and may make this share of the variance. A t with 15
# degrees of freedom just passes, and its standard deviation is then 0.3% too small.
MAX_OUTER_SHARE = 0.025
MAX_BIN_MASS = 0.1  # a normal that is so coarsely binned seems 0.3% too wide
# The normal's CDF at a knot is further than this from the knot's score only at an atom.
MAX_RANK_ERROR = 2 / FEWEST_DRAWS


@np.errstate(all="ignore")
def moments_by_values(values: Array, weights: Array) -> tuple[float, float]:
    """One scalar's mean and sd, or NaN, from values and normalised weights ``(draws, repeats)``."""
    heaviest = values.flat[weights.argmax()]
    # Measured from one of the values, those of a constant are exactly zero.
    offsets = np.where(weights > NEGLIGIBLE_WEIGHT, values - heaviest, 0)
    shift = np.sum(weights * offsets)
    if not np.isfinite(shift):
        return np.nan, np.nan
    distances = np.where(weights > NEGLIGIBLE_WEIGHT, np.abs(offsets - shift), 0)
    if distances.max() <= ROUNDING * abs(heaviest):
        return float(heaviest), 0.0
    beyond = np.flatnonzero(distances > distances.max(where=weights >= FAR_MASS, initial=0))
    outermost = beyond[distances.ravel()[beyond].argsort()[::-1]]
    far = outermost[: weights.ravel()[outermost].cumsum().searchsorted(FAR_MASS)]

    def is_stable(terms: Array) -> bool:
        total = terms.sum()
        is_near = np.isfinite(total) and terms.ravel()[far].sum() <= MAX_FAR_SHARE * total
        return bool(is_near) and smooth(np.log(terms.sum(axis=1))).reliable

    if not is_stable(weights * distances):
        return np.nan, np.nan
    squares = weights * distances * distances
    return float(heaviest + shift), float(np.sqrt(squares.sum())) if is_stable(squares) else np.nan


@np.errstate(all="ignore")
def moments_by_knots(marginals: Marginals, ess: Array) -> Array:
    """The means and sds ``(2, scalars)``, from CDFs that rest on ``ess`` ``(scalars,)`` draws.

    They are NaN unless the knots are fine enough, and leave almost nothing beyond them.
    """
    moments = np.empty((2, len(marginals.values)))
    for rows in row_blocks(len(marginals.values)):
        knots = marginals.values[rows]
        nominal = marginals.approximate[rows]
        centres = np.hstack([knots[:, :1], (knots[:, 1:] + knots[:, :-1]) / 2, knots[:, -1:]])
        masses = np.diff(marginals.true[rows], prepend=0, append=1)
        mean, variance, is_stable = _binned_moments(centres, masses, ess[rows])
        # Few draws may miss a tail that a transform makes heavy, but the normal's CDF shows it.
        normal_masses = np.diff(nominal, prepend=0, append=1)
        *_, normal_is_stable = _binned_moments(centres, normal_masses, ess[rows])
        has_no_atoms = np.abs(nominal - ndtr(SCORES)).max(axis=1) <= MAX_RANK_ERROR
        is_fine = masses.max(axis=1) <= MAX_BIN_MASS
        is_known = is_stable & normal_is_stable & has_no_atoms & is_fine
        moments[:, rows] = np.where(is_known, [mean, np.sqrt(variance)], np.nan)
    return moments


def _binned_moments(centres: Array, masses: Array, ess: Array) -> tuple[Array, Array, Array]:
    """The mean and variance ``(rows,)`` of bins ``(rows, bins)``, and whether they are stable."""
    mean = np.einsum("ij,ij->i", masses, centres)
    squares = (centres - mean[:, None]) ** 2
    terms = masses * squares
    variance = terms.sum(axis=1)
    kurtosis = np.einsum("ij,ij->i", terms, squares) / variance**2
    outer_share = (terms[:, 0] + terms[:, -1]) / variance
    return mean, variance, (outer_share <= MAX_OUTER_SHARE) & (ess / kurtosis >= MIN_ESS)
