"""The posterior mode as a weighted fit to adjusted data: Eaves and Chang (1992), Section 4.1."""

import numpy as np
from scipy.linalg import cho_solve

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality.priors._conjugate.prior import CoefficientPrior

ITERATIONS = 200  # Newton's method gains at least a factor of two in the mean per step
HALVINGS = 60  # after which a step is below rounding error
SETTLED = 1e-12  # the squared length of a last step, in standard errors
DRIFT = 1e-3  # on the way to infinity, such a step still moves θ by 1 / log(1 / SETTLED) of itself


def adjust(prior: CoefficientPrior, y: Array, dispersion: float) -> tuple[Array, Array]:
    """The responses and weights whose likelihood is the posterior."""
    weights = prior.adjusted_weights(dispersion)
    return ((y + dispersion * prior.added).T / weights).T, weights


def _information(basis: Array, blocks: Array) -> Array:
    """The sum over rows of the Kronecker products of ``x x'`` and each row's block."""
    columns, width = basis.shape[1], blocks.shape[-1]
    total = np.empty((columns, width, columns, width))
    for g, h in zip(*np.triu_indices(width), strict=True):
        total[:, g, :, h] = total[:, h, :, g] = (basis.T * blocks[:, g, h]) @ basis
    return total.reshape(columns * width, -1)


def fit(prior: CoefficientPrior, response: Array, weights: Array) -> tuple[Array, Array]:
    """The coefficients that maximise the weighted likelihood, and the inverse information."""
    family, (low, high) = prior.family, prior.family._bounds
    basis, whitening = prior.design.orthonormal()
    rows, width = len(basis), prior.offset[0].size
    weighted = (weights * prior.free(response).T).T

    def objective(theta: Array) -> tuple[float, float]:
        """Its value, and a bound on its rounding error."""
        if not ((low < theta) & (theta < high)).all():
            return -np.inf, 0.0
        terms = np.append(weighted * theta, -weights * family.cumulant(theta))
        return (terms.sum(), 1e-14 * np.abs(terms).sum())

    beta = prior.near((response + response.mean(axis=0)) / 2)
    with np.errstate(all="ignore"):
        for _ in range(ITERATIONS):
            theta = prior.offset + prior.design.matrix @ beta
            score = basis.T @ (weighted - (weights * prior.free(family.mean(theta)).T).T)
            blocks = weights[:, None, None] * family._information(theta).reshape(rows, width, width)
            try:
                factor = np.linalg.cholesky(_information(basis, blocks)), True
                step = cho_solve(factor, score.ravel()).reshape(prior.shape)
            except ValueError:
                break
            move, size = basis @ step, np.abs(theta).max()
            if np.vdot(step, score) < SETTLED or np.abs(move).max() < 1e-11 * size:
                if np.abs(move).max() > DRIFT * max(size, 1):
                    break
                back = np.kron(whitening, np.eye(width))
                return beta + whitening @ step, back @ cho_solve(factor, back.T)
            value, noise = objective(theta)
            lengths = (0.5**i for i in range(HALVINGS))
            length = next(
                (t for t in lengths if objective(theta + t * move)[0] >= value - noise), 0
            )
            if not length:
                break
            beta = beta + length * whitening @ step
    raise NormalityError(
        "The posterior has no finite mode: the data are separated or a cell is empty, and this "
        "prior does not offset that. Leave out kappa and lam to use the reference prior, or "
        "get them from from_moments or from_quantiles."
    )
