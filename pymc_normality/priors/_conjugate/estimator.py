"""The posterior mode as a weighted fit to adjusted data: Eaves and Chang (1992), Section 4.1.

The conjugate prior has the form of the likelihood. So the posterior is itself a weighted
likelihood of adjusted responses, and Newton's method maximises it as for any canonical-link fit.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality.priors._conjugate.prior import CoefficientPrior

# Far from the mode, each Newton step brings a mean at least a factor of two closer.
MAX_ITERATIONS = 200
# After this many halvings, a step is below rounding error.
MAX_HALVINGS = 60
# The iteration stops at this Newton decrement: the squared length of a step, in standard errors.
DECREMENT_TOLERANCE = 1e-12
# It also stops when a step changes θ by less than this fraction of the largest θ.
STEP_TOLERANCE = 1e-11
# A last step that changes θ by more than this fraction shows that there is no finite mode. On the
# way to infinity the decrement vanishes too, but the step that passes its test still changes θ by
# 1 / log(1 / DECREMENT_TOLERANCE) of itself.
DIVERGING_STEP = 1e-3
# The bound on the rounding error of a sum, as a fraction of the sum of its absolute terms.
SUM_ROUNDING = 1e-14


def adjusted_data(prior: CoefficientPrior, y: Array, dispersion: float) -> tuple[Array, Array]:
    """Return the responses and weights whose weighted likelihood is the posterior.

    Parameters
    ----------
    y : array of shape (rows,) or (rows, categories)
        The observed responses.

    Returns
    -------
    response : array of the shape of ``y``
        ``(y + a * kappa) / (1 + a * lam)``, where a is the dispersion times the row's share ω / n.
    weights : array of shape (rows,)
        ``1 + a * lam``.
    """
    weights = prior.adjusted_weights(dispersion)
    return ((y + dispersion * prior.pseudo_responses).T / weights).T, weights


def maximize_likelihood(
    prior: CoefficientPrior, response: Array, weights: Array
) -> tuple[Array, Array]:
    """Maximise the weighted likelihood of adjusted data, by Newton's method with step halving.

    Steps are solved for in an orthonormal basis of the columns of X, so that the coding of those
    columns does not affect the conditioning.

    Parameters
    ----------
    prior : CoefficientPrior
        It supplies the family, the design and the offset.
    response : array of shape (rows,) or (rows, categories)
    weights : array of shape (rows,)
        Both are from ``adjusted_data``.

    Returns
    -------
    beta : array of shape (columns,) or (columns, categories - 1)
    inverse_information : array of shape (beta.size, beta.size)

    Raises
    ------
    NormalityError
        If no finite mode is found.
    """
    family = prior.family
    low, high = family._theta_range
    basis, whitening = prior.design.orthonormal()
    rows = len(basis)
    thetas_per_row = prior.offset[0].size

    def weighted(values: Array) -> Array:
        return (weights * prior.without_baseline(values).T).T

    weighted_response = weighted(response)

    def log_likelihood(theta: Array) -> tuple[float, float]:
        """Return the weighted log likelihood, and a bound on its rounding error."""
        if not ((low < theta) & (theta < high)).all():
            return -np.inf, 0.0
        terms = np.append(weighted_response * theta, -weights * family.cumulant(theta))
        return terms.sum(), SUM_ROUNDING * np.abs(terms).sum()

    beta = prior.coefficients_near((response + response.mean(axis=0)) / 2)
    with np.errstate(all="ignore"):
        for _ in range(MAX_ITERATIONS):
            theta = prior.offset + prior.design.matrix @ beta
            score = basis.T @ (weighted_response - weighted(family.mean(theta)))
            blocks = family._information(theta).reshape(rows, thetas_per_row, thetas_per_row)
            blocks = weights[:, None, None] * blocks
            try:
                lower_factor = np.linalg.cholesky(_total_information(basis, blocks))
                step = cho_solve((lower_factor, True), score.ravel()).reshape(prior.shape)
            except ValueError:  # the information is singular, or something is not finite
                break

            theta_step = basis @ step
            largest_theta = np.abs(theta).max()
            largest_change = np.abs(theta_step).max()
            decrement = np.vdot(step, score)
            if decrement < DECREMENT_TOLERANCE or largest_change < STEP_TOLERANCE * largest_theta:
                if largest_change > DIVERGING_STEP * max(largest_theta, 1):
                    break
                from_basis = np.kron(whitening, np.eye(thetas_per_row))
                inverse_information = from_basis @ cho_solve((lower_factor, True), from_basis.T)
                return beta + whitening @ step, inverse_information

            length = _step_length(log_likelihood, theta, theta_step)
            if length is None:
                break
            beta = beta + length * whitening @ step
    raise NormalityError(
        "The posterior has no finite mode: the data are separated or a cell is empty, and this "
        "prior does not offset that. Leave out kappa and lam to use the reference prior, or "
        "get them from from_moments or from_quantiles."
    )


def _total_information(basis: Array, blocks: Array) -> Array:
    """Return the information of the raveled coefficients, from that of each row's θ.

    It is the sum over rows of the Kronecker product of ``x x'`` and the row's block.

    Parameters
    ----------
    basis : array of shape (rows, columns)
        Its rows are the x.
    blocks : array of shape (rows, width, width)
        The width is the number of θ in a row: 1, or a multinomial's categories less one.

    Returns
    -------
    array of shape (columns * width, columns * width)
    """
    columns = basis.shape[1]
    width = blocks.shape[-1]
    total = np.empty((columns, width, columns, width))
    for i, j in zip(*np.triu_indices(width), strict=True):
        total[:, i, :, j] = total[:, j, :, i] = (basis.T * blocks[:, i, j]) @ basis
    return total.reshape(columns * width, -1)


def _step_length(
    log_likelihood: Callable[[Array], tuple[float, float]], theta: Array, theta_step: Array
) -> float | None:
    """Return the first of 1, 1/2, 1/4, ... that loses no more than rounding error, or None.

    ``log_likelihood`` gives a value and a bound on its rounding error. ``theta`` and the full step
    ``theta_step`` have the shape (rows,) or (rows, categories - 1).
    """
    value, rounding_error = log_likelihood(theta)
    for halvings in range(MAX_HALVINGS):
        length = 0.5**halvings
        if log_likelihood(theta + length * theta_step)[0] >= value - rounding_error:
            return length
    return None
