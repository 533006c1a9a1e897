"""Solve for the conjugate prior that has two given quantiles: Eaves and Chang (1992), Section 3.2.

Throughout, the prior of the mean is to have the probability ``tail`` below ``lower``, and the same
above ``upper``. The solvers do not raise when they fail. They return what they attained, for
``elicitation`` to check.
"""

from collections.abc import Callable

import numpy as np
import scipy
from scipy import special

from pymc_normality._core.density import Array

# The logarithms of the Gamma and Beta shapes that SciPy's distribution functions resolve.
LOG_SHAPE_RANGE = (-12.0, 28.0)
# This many bisections narrow that range to rounding error.
BISECTIONS = 50
# The relative tolerances of the quadrature and of the solver for the hyperbolic secant family.
QUADRATURE_TOLERANCE = 1e-10
SOLVER_TOLERANCE = 1e-12
# Probabilities are clipped to this range, in which their normal quantiles are finite.
PROBABILITY_RANGE = (1e-300, 1 - 1e-16)


def match_quantiles(
    standard_name: str, lower: Array, upper: Array, tail: float
) -> tuple[Array, Array, Array]:
    """Return the conjugate parameters of a standard family that give its mean these quantiles.

    Parameters
    ----------
    standard_name : str
        The name of one of the six families in ``standard``.
    lower, upper : arrays of shape (pairs,)
        On the scale of that family's mean.

    Returns
    -------
    kappa, lam : arrays of shape (pairs,)
    attained_tails : array of shape (1, pairs) or (2, pairs)
        The tail probabilities of the solution, which all equal ``tail`` if it is right. A tail
        that is right by construction may be left out.
    """
    if standard_name == "normal":
        lam = (2 * special.ndtri(tail) / (upper - lower)) ** 2
        return lam * (lower + upper) / 2, lam, np.full((1, lam.size), tail)
    if standard_name == "poisson":  # the mean is Gamma(kappa, rate lam)
        return _match_gamma(lower, upper, tail)
    if standard_name == "exponential":  # 1 / mean is Gamma(lam + 1, rate kappa)
        shape, rate, attained_tails = _match_gamma(1 / upper, 1 / lower, tail)
        return rate, shape - 1, attained_tails
    if standard_name == "bernoulli":  # the mean is Beta(kappa, lam - kappa)
        a, b, attained_tails = _match_beta(lower, upper, tail)
        return a, a + b, attained_tails
    if standard_name == "geometric":  # mean / (1 + mean) is Beta(kappa, lam + 1)
        a, b, attained_tails = _match_beta(lower / (1 + lower), upper / (1 + upper), tail)
        return a, b - 1, attained_tails
    solutions = np.array([_match_secant(*pair, tail) for pair in zip(lower, upper, strict=True)]).T
    return solutions[0], solutions[1], solutions[2:]


def match_log_odds_ratio(share: Array, log_odds_ratio: Array, tail: float) -> tuple[Array, Array]:
    """Find the Beta distribution with a given mean and a given odds ratio of its two quantiles.

    This is the distribution of one category's probability under a multinomial's Dirichlet prior.

    Parameters
    ----------
    share : array
        The mean. It broadcasts to the shape of ``log_odds_ratio``.
    log_odds_ratio : array of any shape
        The logit of the upper quantile less that of the lower.

    Returns
    -------
    concentration, error : arrays of the shape of ``log_odds_ratio``
        The sum of the two Beta shapes, and the log odds ratio that it attains less the one wanted.
    """

    def excess_log_odds_ratio(concentration: Array) -> Array:
        a = concentration * share
        b = concentration * (1 - share)
        lower = special.betaincinv(a, b, tail)
        one_minus_upper = special.betaincinv(b, a, tail)
        return -special.logit(lower) - special.logit(one_minus_upper) - log_odds_ratio

    concentration = _bisect_log_shape(excess_log_odds_ratio, log_odds_ratio.shape)
    return concentration, excess_log_odds_ratio(concentration)


def _bisect_log_shape(excess: Callable[[Array], Array], array_shape: tuple[int, ...]) -> Array:
    """Return the Gamma or Beta shape parameters at which a decreasing function is zero.

    ``excess`` acts elementwise on an array of ``array_shape``, which is also the result's shape.
    """
    low = np.full(array_shape, LOG_SHAPE_RANGE[0])
    high = np.full(array_shape, LOG_SHAPE_RANGE[1])
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        # NaN comes from underflow at the smallest shapes, so it rightly counts as too small.
        is_too_large = excess(np.exp(middle)) <= 0
        low = np.where(is_too_large, low, middle)
        high = np.where(is_too_large, middle, high)
    return np.exp(high)


def _match_gamma(lower: Array, upper: Array, tail: float) -> tuple[Array, Array, Array]:
    """Return the shape and rate of the Gamma distribution with these quantiles, and its lower tail.

    For any shape, one rate makes the upper tail right, so only the shape is searched for. The
    arrays have the shape (pairs,), but the attained tail has (1, pairs).
    """

    def excess_lower_tail(shape: Array) -> Array:
        return special.gammainc(shape, special.gammainccinv(shape, tail) * lower / upper) - tail

    shape = _bisect_log_shape(excess_lower_tail, lower.shape)
    rate = special.gammainccinv(shape, tail) / upper
    return shape, rate, np.array([special.gammainc(shape, rate * lower)])


def _match_beta(lower: Array, upper: Array, tail: float) -> tuple[Array, Array, Array]:
    """Return the shapes a and b of the Beta distribution with these quantiles, and its two tails.

    For any a, ``btdtrib`` gives the b that makes the lower tail right, so only a is searched for.
    The arrays have the shape (pairs,), but the attained tails have (2, pairs).
    """

    def excess_upper_tail(a: Array) -> Array:
        return special.betainc(special.btdtrib(a, tail, lower), a, 1 - upper) - tail

    a = _bisect_log_shape(excess_upper_tail, lower.shape)
    b = special.btdtrib(a, tail, lower)
    return a, b, np.array([special.betainc(a, b, lower), special.betaincc(a, b, upper)])


def _match_secant(lower: float, upper: float, tail: float) -> tuple[float, ...]:
    """Return ``kappa``, ``lam`` and the two attained tails for the hyperbolic secant family.

    The tails come from quadrature over ``asinh(mean)``. The unknowns are the mode and the log
    precision of that variable, relative to those of the normal that has the same quantiles.
    """
    low = np.arcsinh(lower)
    high = np.arcsinh(upper)
    normal_quantile = special.ndtri(tail)
    normal_sd = (low - high) / (2 * normal_quantile)

    def mode_and_precision(unknowns: Array) -> tuple[float, float]:
        return (low + high) / 2 + normal_sd * unknowns[0], np.exp(unknowns[1]) / normal_sd**2

    def probit_residuals(unknowns: Array) -> Array:
        tails = _secant_tails(*mode_and_precision(unknowns), low, high)
        return special.ndtri(tails.clip(*PROBABILITY_RANGE)) - normal_quantile

    solution = scipy.optimize.least_squares(
        probit_residuals, np.zeros(2), method="lm", xtol=SOLVER_TOLERANCE
    )
    mode, precision = mode_and_precision(solution.x)
    kappa = precision * np.sinh(mode)
    lam = precision - 1
    return kappa, lam, *_secant_tails(mode, precision, low, high)


def _secant_tails(mode: float, precision: float, low: float, high: float) -> Array:
    """Return the prior probabilities of x < ``low`` and of x > ``high``, of shape (2,).

    Here x is ``asinh(mean)`` for the hyperbolic secant family. Its log density has this mode, and
    the curvature ``-precision`` there.
    """
    from scipy.integrate import quad  # slow to import, and only this family needs it

    width = precision**-0.5

    def log_density(x: float) -> float:
        return precision * (2 * np.sinh(mode) * np.arctan(np.tanh(x / 2)) - np.logaddexp(x, -x))

    def relative_density(z: float) -> float:
        return np.exp(log_density(mode + z * width) - log_density(mode))

    def mass(start: float, stop: float) -> float:
        # With full_output, quad does not warn.
        return quad(
            relative_density, start, stop, epsabs=0, epsrel=QUADRATURE_TOLERANCE, full_output=True
        )[0]

    z_low = (low - mode) / width
    z_high = (high - mode) / width
    masses = np.array([mass(-np.inf, z_low), mass(z_high, np.inf), mass(z_low, z_high)])
    return masses[:2] / masses.sum()
