"""Conjugate parameters from a prior opinion of the mean: Eaves and Chang (1992), Section 3."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate import families
from pymc_normality.priors._conjugate.arguments import (
    broadcast_arguments,
    finite_array,
    probability,
    require,
)
from pymc_normality.priors._conjugate.families import Family, MultinomialFamily, QuadraticFamily
from pymc_normality.priors._conjugate.quantile_matching import match_log_odds_ratio, match_quantiles

# A solution is refused at this relative error in a tail probability or a log odds ratio.
MATCH_TOLERANCE = 1e-5

_NO_SOLUTION = (
    "No conjugate prior could be found with lower = {} and upper = {}{where}: they are too close "
    "together or too extreme. Move them, or use from_moments."
)


@dataclass(frozen=True, eq=False)
class ConjugateParameters:
    """The ``kappa`` and ``lam`` to pass to `ConjugatePrior` or `posterior_mode`.

    The prior counts for ``lam`` observations whose sum is ``kappa``.

    Attributes
    ----------
    kappa, lam : float or array of shape (rows,)
        A multinomial's ``kappa`` has a further last axis, with every category.
    """

    kappa: Array
    lam: Array

    def __repr__(self) -> str:
        kappa, lam = (
            np.array2string(np.asarray(x), formatter={"all": "{:.4g}".format}, threshold=12)
            for x in (self.kappa, self.lam)
        )
        return f"Conjugate prior worth lam = {lam} observations that sum to kappa = {kappa}"


def from_moments(
    family: str | Family, *, mean: Any, sd: Any, trials: Any = None, category: int = 0
) -> ConjugateParameters:
    """The conjugate prior under which the expected outcome has this mean and standard deviation.

    Eaves and Chang (1992), Table 3: ``lam = t + variance(mean) / sd**2``, ``kappa = lam * mean``.

    Parameters
    ----------
    family : str or family
    mean, sd : float or array of shape (rows,)
        For all rows or for each, on the scale of the outcome: counts, not proportions. A
        multinomial's ``mean`` has every category on its last axis.
    trials : float or array of shape (rows,), optional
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
        mean, trials, [sd] = _multinomial_arguments(family, mean, trials, category, sd=sd)
        # The count in any one category is binomial, and has the same lam.
        lam = from_moments("binomial", mean=mean[..., category], sd=sd, trials=trials).lam
        return ConjugateParameters(lam[..., None] * mean, lam)
    family = _univariate_family(family, trials)
    mean, sd, t = broadcast_arguments(mean=mean, sd=sd, trials=family.t)
    _require_in_mean_range(family, mean=mean)
    require(sd > 0, "sd must be positive, not {}{where}.", sd)
    lam = t + family.variance(mean) / sd**2
    with np.errstate(divide="ignore"):
        largest_sd = np.sqrt(family.variance(mean) / np.abs(t))
    message = "With mean {}, sd must be below {}, but is {}{where}: the outcome is bounded."
    require(lam > families.ROUNDING * -t, message, mean, largest_sd, sd)
    return ConjugateParameters(lam * mean, lam)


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
    lower, upper : float or array of shape (rows,)
        For all rows or for each, on the scale of the outcome: counts, not proportions.
    tail : float
        The prior probability below ``lower``, and also that above ``upper``.
    trials : float or array of shape (rows,), optional
        As in `family`. For a multinomial it defaults to the sum of ``mean``.
    mean : array of shape (categories,) or (rows, categories)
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
        mean, trials, (lower, upper) = _multinomial_arguments(
            family, mean, trials, category, lower=lower, upper=upper
        )
    elif mean is not None:
        raise InputError("lower and upper fix the prior: mean is only for the multinomial.")
    family = _univariate_family("binomial" if is_multinomial else family, trials)
    lower, upper, _ = broadcast_arguments(lower=lower, upper=upper, trials=family.t)
    _require_in_mean_range(family, lower=lower, upper=upper)
    require(
        lower < upper, "lower must be below upper, but they are {} and {}{where}.", lower, upper
    )
    if is_multinomial:
        return _multinomial_from_quantiles(mean, category, trials, lower, upper, tail)
    return _univariate_from_quantiles(family, lower, upper, tail)


def _univariate_from_quantiles(
    family: QuadraticFamily, lower: Array, upper: Array, tail: float
) -> ConjugateParameters:
    """Match the quantiles on the scale of the standard family, and convert the parameters back.

    ``lower`` and ``upper`` have the same shape, () or (rows,). Equal pairs are solved only once.
    """
    with np.errstate(all="ignore"):
        centring = family._form
        # A negative unit reverses the order of the two quantiles.
        pairs = np.sort(
            [centring.standardize(lower).ravel(), centring.standardize(upper).ravel()], axis=0
        )
        distinct, pair_of_row = np.unique(pairs, axis=1, return_inverse=True)
        kappa, lam, attained_tails = match_quantiles(
            centring.standard.name, distinct[0], distinct[1], tail
        )
    pair_of_row = pair_of_row.reshape(lower.shape)
    errors = np.abs(attained_tails / tail - 1).max(axis=0)
    require(errors[pair_of_row] < MATCH_TOLERANCE, _NO_SOLUTION, lower, upper)
    kappa, lam = centring.from_standard_parameters(kappa[pair_of_row], lam[pair_of_row])
    return ConjugateParameters(kappa, lam)


def _multinomial_from_quantiles(
    mean: Array, category: int, trials: Array, lower: Array, upper: Array, tail: float
) -> ConjugateParameters:
    """Keep the prior means, and match the odds ratio of one category's two quantiles.

    ``mean`` has the shape (categories,) or (rows, categories), and the other arrays () or (rows,).
    """
    with np.errstate(all="ignore"):
        share = mean[..., category] / trials
        log_odds_ratio = special.logit(upper / trials) - special.logit(lower / trials)
        concentration, error = match_log_odds_ratio(share, log_odds_ratio, tail)
        require(np.abs(error) < MATCH_TOLERANCE * log_odds_ratio, _NO_SOLUTION, lower, upper)
        lam = concentration / trials
        return ConjugateParameters(lam[..., None] * mean, lam)


def _multinomial_arguments(
    family: Any, mean: Any, trials: Any, category: int, **others: Any
) -> tuple[Array, Array, list[Array]]:
    """Check a user's opinion of a multinomial, and return it as arrays.

    Returns
    -------
    mean : array of shape (categories,) or (rows, categories)
    trials : array of shape () or (rows,)
        For a family that is given by name, they default to the sum of ``mean``.
    others : list of arrays of the shape of ``trials``
        The keyword arguments, in their order.
    """
    if mean is None:
        raise InputError("The multinomial also needs mean, the prior mean of every category.")
    mean = np.atleast_1d(finite_array(mean, "mean"))
    require(mean.min(axis=-1) > 0, "Every category needs a positive mean{where}.")
    if trials is None and isinstance(family, str):
        trials = mean.sum(axis=-1)
    family = families.family(family, trials=trials)
    assert isinstance(family, MultinomialFamily)
    family._with_categories(mean.shape[-1], "mean")  # raises if their number is wrong
    if not isinstance(category, int | np.integer) or not 0 <= category < mean.shape[-1]:
        raise InputError(f"category must be from 0 to {mean.shape[-1] - 1}, not {category!r}.")
    total, trials, *arrays = broadcast_arguments(
        mean=mean.sum(axis=-1), trials=family.trials, **others
    )
    message = "mean sums to {}{where}, but there are {} trials."
    require(np.isclose(total, trials), message, total, trials)
    return mean, trials, arrays


def _univariate_family(name: Any, trials: Any) -> QuadraticFamily:
    """Return the family that a user means, which the caller knows not to be the multinomial."""
    family = families.family(name, trials=trials)
    assert isinstance(family, QuadraticFamily)
    return family


def _require_in_mean_range(family: QuadraticFamily, **means: Array) -> None:
    """Raise, naming the keyword, unless all entries lie in the open range of the family's mean."""
    low, high = family._mean_range
    for name, mean in means.items():
        message = f"{name} must lie strictly between {{}} and {{}}, but is {{}}{{where}}."
        require((low < mean) & (mean < high), message, low, high, mean)
