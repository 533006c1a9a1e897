"""Conjugate parameters from a prior opinion of the mean: Eaves and Chang (1992), Section 3."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import special

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate import families
from pymc_normality.priors._conjugate.arguments import aligned, numbers, probability, require
from pymc_normality.priors._conjugate.families import Family, MultinomialFamily, QuadraticFamily

LOG_SHAPES = (-12.0, 28.0)  # Gamma and Beta shapes that SciPy's distribution functions resolve
BISECTIONS = 50  # narrow that range to rounding error
TAIL_ERROR = 1e-5  # relative error in a tail probability at which a solution is refused

_UNREACHABLE = (
    "No conjugate prior could be found with lower = {} and upper = {}{where}: they are too close "
    "together or too extreme. Move them, or use from_moments."
)


@dataclass(frozen=True, eq=False)
class ConjugateParameters:
    """The ``kappa`` and ``lam`` to pass to `ConjugatePrior` or `posterior_mode`.

    The prior counts for ``lam`` observations whose sum is ``kappa``.
    """

    kappa: Array
    lam: Array

    def __repr__(self) -> str:
        kappa, lam = (
            np.array2string(np.asarray(x), formatter={"all": "{:.4g}".format}, threshold=12)
            for x in (self.kappa, self.lam)
        )
        return f"Conjugate prior worth lam = {lam} observations that sum to kappa = {kappa}"


def _bisect(excess: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """For each element, the shape parameter at which a falling function is zero."""
    low, high = (np.full(shape, end) for end in LOG_SHAPES)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        below = excess(np.exp(middle)) <= 0  # NaN comes from underflow at the smallest shapes
        low, high = np.where(below, low, middle), np.where(below, middle, high)
    return np.exp(high)


def _gamma(lower: Array, upper: Array, tail: float) -> tuple[Array, Array, Array]:
    """The shape and rate with these tails, and the tails attained."""
    shape = _bisect(
        lambda a: special.gammainc(a, special.gammainccinv(a, tail) * lower / upper) - tail,
        lower.shape,
    )
    rate = special.gammainccinv(shape, tail) / upper
    return shape, rate, np.array([special.gammainc(shape, rate * lower)])


def _beta(lower: Array, upper: Array, tail: float) -> tuple[Array, Array, Array]:
    """The two shapes with these tails, and the tails attained."""
    a = _bisect(
        lambda a: special.betainc(special.btdtrib(a, tail, lower), a, 1 - upper) - tail, lower.shape
    )
    b = special.btdtrib(a, tail, lower)
    return a, b, np.array([special.betainc(a, b, lower), special.betaincc(a, b, upper)])


def _secant_tails(mode: float, precision: float, low: float, high: float) -> Array:
    """Tails of x = asinh(mean), whose log density has that mode and curvature."""
    from scipy.integrate import quad  # slow to import, and only this family needs it

    def log_density(x: float) -> float:
        return precision * (2 * np.sinh(mode) * np.arctan(np.tanh(x / 2)) - np.logaddexp(x, -x))

    def mass(start: float, stop: float) -> float:
        def density(z: float) -> float:
            return np.exp(log_density(mode + z * width) - log_density(mode))

        return quad(density, start, stop, epsabs=0, epsrel=1e-10, full_output=True)[0]

    width = precision**-0.5
    a, b = (low - mode) / width, (high - mode) / width
    masses = np.array([mass(-np.inf, a), mass(b, np.inf), mass(a, b)])
    return masses[:2] / masses.sum()


def _secant(lower: float, upper: float, tail: float) -> tuple[float, ...]:
    """``kappa``, ``lam`` and the two tails attained, by quadrature from a normal first guess."""
    low, high, z = np.arcsinh(lower), np.arcsinh(upper), special.ndtri(tail)
    sd = (low - high) / (2 * z)

    def unpack(x: Array) -> tuple[float, float]:
        return (low + high) / 2 + sd * x[0], np.exp(x[1]) / sd**2

    mode, precision = unpack(
        scipy.optimize.least_squares(
            lambda x: (
                special.ndtri(_secant_tails(*unpack(x), low, high).clip(1e-300, 1 - 1e-16)) - z
            ),
            np.zeros(2),
            method="lm",
            xtol=1e-12,
        ).x
    )
    return precision * np.sinh(mode), precision - 1, *_secant_tails(mode, precision, low, high)


def _solve(name: str, lower: Array, upper: Array, tail: float) -> tuple[Array, Array, Array]:
    """A standard family's ``kappa`` and ``lam``, and the tails that they attain."""
    if name == "normal":
        lam = (2 * special.ndtri(tail) / (upper - lower)) ** 2
        return lam * (lower + upper) / 2, lam, np.full((1, lam.size), tail)
    if name == "poisson":
        return _gamma(lower, upper, tail)
    if name == "exponential":
        shape, rate, tails = _gamma(1 / upper, 1 / lower, tail)
        return rate, shape - 1, tails
    if name == "bernoulli":
        a, b, tails = _beta(lower, upper, tail)
        return a, a + b, tails
    if name == "geometric":
        a, b, tails = _beta(lower / (1 + lower), upper / (1 + upper), tail)
        return a, b - 1, tails
    solved = np.array([_secant(*pair, tail) for pair in zip(lower, upper, strict=True)]).T
    return solved[0], solved[1], solved[2:]


def _check_means(family: QuadraticFamily, **means: Array) -> None:
    low, high = family._means
    for name, mean in means.items():
        message = f"{name} must lie strictly between {{}} and {{}}, but is {{}}{{where}}."
        require((low < mean) & (mean < high), message, low, high, mean)


def _shares(
    name: Any, mean: Any, trials: Any, category: int, **others: Any
) -> tuple[Array, Array, list[Array]]:
    """A multinomial's means, and its totals and other arguments broadcast to their rows."""
    if mean is None:
        raise InputError("The multinomial also needs mean, the prior mean of every category.")
    mean = np.atleast_1d(numbers(mean, "mean"))
    by_default = trials is None and isinstance(name, str)
    require(mean.min(axis=-1) > 0, "Every category needs a positive mean{where}.")
    family = families.family(name, trials=mean.sum(axis=-1) if by_default else trials)
    assert isinstance(family, MultinomialFamily)
    family._with_categories(mean.shape[-1], "mean")
    if not isinstance(category, int | np.integer) or not 0 <= category < mean.shape[-1]:
        raise InputError(f"category must be from 0 to {mean.shape[-1] - 1}, not {category!r}.")
    total, k, *rest = aligned(mean=mean.sum(axis=-1), trials=family.trials, **others)
    require(np.isclose(total, k), "mean sums to {}{where}, but there are {} trials.", total, k)
    return mean, k, rest


def _univariate(name: Any, trials: Any) -> QuadraticFamily:
    family = families.family(name, trials=trials)
    assert isinstance(family, QuadraticFamily)
    return family


def from_moments(
    family: str | Family, *, mean: Any, sd: Any, trials: Any = None, category: int = 0
) -> ConjugateParameters:
    """The conjugate prior under which the expected outcome has this mean and standard deviation.

    Eaves and Chang (1992), Table 3: ``lam = t + variance(mean) / sd**2``, ``kappa = lam * mean``.

    Parameters
    ----------
    family : str or family
    mean, sd : float or array
        For all rows or for each, on the scale of the outcome: counts, not proportions. A
        multinomial's ``mean`` has every category on its last axis.
    trials : float or array, optional
        As in `family`. For a multinomial it defaults to the sum of ``mean``.
    category : int
        The multinomial category that ``sd`` describes.

    Examples
    --------
    >>> import pymc_normality as pmn
    >>> pmn.priors.from_moments("poisson", mean=5, sd=2)
    Conjugate prior worth lam = 1.25 observations that sum to kappa = 6.25
    """
    if families.canonical_name(family) == "multinomial":
        mean, k, [sd] = _shares(family, mean, trials, category, sd=sd)
        lam = from_moments("binomial", mean=mean[..., category], sd=sd, trials=k).lam
        return ConjugateParameters(lam[..., None] * mean, lam)
    family = _univariate(family, trials)
    mean, sd, t = aligned(mean=mean, sd=sd, trials=family.t)
    _check_means(family, mean=mean)
    require(sd > 0, "sd must be positive, not {}{where}.", sd)
    lam = t + family.variance(mean) / sd**2
    with np.errstate(divide="ignore"):
        largest = np.sqrt(family.variance(mean) / np.abs(t))
    message = "With mean {}, sd must be below {}, but is {}{where}: the outcome is bounded."
    require(lam > families.ROUNDING * -t, message, mean, largest, sd)
    return ConjugateParameters(lam * mean, lam)


def _by_odds_ratio(share: Array, k: Array, lower: Array, upper: Array, tail: float) -> Array:
    """The ``lam`` at which one category's upper and lower points have these points' odds ratio."""
    wanted = special.logit(upper / k) - special.logit(lower / k)

    def excess(total: Array) -> Array:
        a, b = total * share, total * (1 - share)
        points = special.betaincinv(a, b, tail), special.betaincinv(b, a, tail)
        return -special.logit(points[0]) - special.logit(points[1]) - wanted

    total = _bisect(excess, wanted.shape)
    require(np.abs(excess(total)) < TAIL_ERROR * wanted, _UNREACHABLE, lower, upper)
    return total / k


def from_quantiles(
    family: str | Family,
    *,
    lower: Any,
    upper: Any,
    tail: float = 0.05,
    trials: Any = None,
    mean: Any = None,
    category: int = 0,
) -> ConjugateParameters:
    """The conjugate prior under which the expected outcome has these two percentage points.

    Eaves and Chang (1992), Section 3.2.

    Parameters
    ----------
    family : str or family
    lower, upper : float or array
        For all rows or for each, on the scale of the outcome: counts, not proportions.
    tail : float
        The prior probability below ``lower``, and also that above ``upper``.
    trials : float or array, optional
        As in `family`. For a multinomial it defaults to the sum of ``mean``.
    mean : array
        For a multinomial only: the prior means, with every category on the last axis. One
        number is then left to choose, so the prior matches the odds ratio of ``upper`` to
        ``lower``, and not the points themselves.
    category : int
        The multinomial category that ``lower`` and ``upper`` describe.

    Examples
    --------
    >>> import pymc_normality as pmn
    >>> pmn.priors.from_quantiles("binomial", lower=2, upper=10, trials=20)
    Conjugate prior worth lam = 0.6224 observations that sum to kappa = 3.475
    """
    tail = probability(tail, "tail", below=0.5)
    is_multinomial = families.canonical_name(family) == "multinomial"
    if is_multinomial:
        mean, trials, (lower, upper) = _shares(
            family, mean, trials, category, lower=lower, upper=upper
        )
    elif mean is not None:
        raise InputError("lower and upper fix the prior: mean is only for the multinomial.")
    family = _univariate("binomial" if is_multinomial else family, trials)
    lower, upper, _ = aligned(lower=lower, upper=upper, trials=family.t)
    _check_means(family, lower=lower, upper=upper)
    require(
        lower < upper, "lower must be below upper, but they are {} and {}{where}.", lower, upper
    )
    with np.errstate(all="ignore"):
        if is_multinomial:
            lam = _by_odds_ratio(mean[..., category] / trials, trials, lower, upper, tail)
            return ConjugateParameters(lam[..., None] * mean, lam)
        form = family._form
        ends = np.sort([form.standardize(lower).ravel(), form.standardize(upper).ravel()], axis=0)
        distinct, row = np.unique(ends, axis=1, return_inverse=True)
        kappa, lam, tails = _solve(form.standard.name, distinct[0], distinct[1], tail)
    row = row.reshape(lower.shape)
    require(np.abs(tails / tail - 1).max(axis=0)[row] < TAIL_ERROR, _UNREACHABLE, lower, upper)
    return ConjugateParameters(*form.from_parameters(kappa[row], lam[row]))
