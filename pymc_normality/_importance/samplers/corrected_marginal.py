"""Place a proposal on the true marginal of the outer parameters, where Laplace's is far from it.

Each nested draw measures the error of Laplace's marginal at its point. That error is smooth, so a
quadratic fits it from draws that are too unevenly weighted to give even a mean. The marginal with
that quadratic added has cheap gradients, and is searched and followed like any other density.
"""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._importance.proposals.mixture import Proposal, triangular_proposal
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._optimize.mode import FailedAscent
from pymc_normality._optimize.refine import LOOSE, refine_mode

DRAWS_PER_TERM = 3  # the heaviest so many are fitted, with equal weights if they are uneven
# Standard deviations over the draws: of an error that is worth fitting, and of what the fit may
# leave. A fit to noisier weights has a curvature that leads far astray.
LEAST_ERROR = 0.7
MAX_MISFIT = 0.4
MAX_MOVE = 4.0  # standard deviations of the draws, beyond which a mode rests on extrapolation
REACH = 10.0  # standard deviations, towards which the quadratic levels off


def _with_quadratic(marginal: Density, draws: WeightedDraws) -> tuple[Density, Normal] | None:
    """The marginal with its fitted error, and a normal of the draws; None if the fit is no use."""
    size = marginal.size
    first, second = np.triu_indices(size)
    fitted = DRAWS_PER_TERM * (1 + size + first.size)
    errors = draws.log_weights - draws.log_laplace
    kept = np.isfinite(errors)
    if kept.sum() < 2 * fitted:
        return None
    weights = draws.truncated_weights(fitted)[kept]
    roots = np.sqrt(weights / weights.sum())
    points, errors = draws.points[kept], errors[kept]
    mean = roots**2 @ points
    normal = Normal(mean, gram_factor(roots[:, None] * (points - mean)))

    def levelled(points: Array) -> Array:
        return REACH * np.tanh(normal.whiten(points) / REACH)

    z = levelled(points)
    design = roots[:, None] * np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])
    targets = roots * (errors - roots**2 @ errors)
    coefficients = np.linalg.lstsq(design, targets)[0]
    misfit = np.linalg.norm(targets - design @ coefficients)
    if np.linalg.norm(targets) < LEAST_ERROR or misfit > MAX_MISFIT:
        return None
    slope = coefficients[1 : size + 1]
    curvature = np.zeros((size, size))
    curvature[first, second] = coefficients[size + 1 :]
    curvature += curvature.T

    def correction(points: Array) -> tuple[Array, Array]:
        z = levelled(points)
        gradient = (slope + z @ curvature) * (1 - (z / REACH) ** 2)
        return np.vecdot(z, slope + z @ curvature / 2), gradient @ normal.inverse_factor

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        (logp, gradient), (error, error_gradient) = (
            marginal.logp_and_gradient(points),
            correction(points),
        )
        return logp + error, gradient + error_gradient

    return marginal.altered(
        lambda x: marginal.logp(x) + correction(x)[0], logp_and_gradient
    ), normal


def corrected_proposal(
    marginal: Density, draws: WeightedDraws, rng: np.random.Generator
) -> Proposal | None:
    """A proposal about the mode of the corrected marginal.

    ``marginal`` is Laplace's, and must have one peak. Returns None if its error is small, or is
    not fitted well, or leaves no regular mode among the draws.
    """
    found = _with_quadratic(marginal, draws)
    if found is None:
        return None
    density, normal = found
    mode = refine_mode(density, normal.mean, normal.factor, tolerances=LOOSE)
    if isinstance(mode, FailedAscent) or np.linalg.norm(normal.whiten(mode.point)) > MAX_MOVE:
        return None
    return triangular_proposal(density, mode, rng)
