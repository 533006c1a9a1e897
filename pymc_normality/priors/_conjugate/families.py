"""Families with their variance functions, links, cumulants and conjugate priors.

Eaves and Chang (1992), Tables 1 and 2. Both classes have the same private methods, which the prior
and the estimator use. In those, ``xp`` is ``standard.NUMPY`` or ``pytensor.tensor``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any, TypeAlias

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate import standard
from pymc_normality.priors._conjugate.arguments import broadcast_arguments, finite_array, require
from pymc_normality.priors._conjugate.standard import NUMPY, Standard

NAMES = ("normal", "poisson", "binomial", "gamma", "negative_binomial", "multinomial")
ROUNDING = 1e-12  # the relative size at which a difference is taken for rounding error

# The family that each accepted spelling means, once it is reduced to lower-case letters.
_ALIASES = {"gaussian": "normal", "bernoulli": "binomial", "categorical": "multinomial"}
_ALIASES |= {name.replace("_", ""): name for name in NAMES}

# The r, s and t of the variance function, for the named families that have no trials.
_VARIANCES = {"normal": (1.0, 0.0, 0.0), "poisson": (0.0, 1.0, 0.0), "gamma": (0.0, 0.0, 1.0)}


@dataclass(frozen=True, eq=False)
class Centring:
    """The shift and scales that relate a quadratic family to one of the six standard ones.

    Attributes
    ----------
    standard : Standard
        The standard family, whose canonical parameter is ``eta`` and whose mean is ``m``.
    rate, origin, unit : arrays of shape () or (rows,)
        ``eta = rate * theta``, and the quadratic family's mean is ``origin + unit * m``.
    """

    standard: Standard
    rate: Array
    origin: Array
    unit: Array

    def to_standard_parameters(self, kappa: Array, lam: Array) -> tuple[Array, Array]:
        """Return the standard family's ``kappa`` and ``lam`` for the same conjugate prior."""
        return (kappa - lam * self.origin) / self.rate, lam * self.unit / self.rate

    def from_standard_parameters(self, kappa: Array, lam: Array) -> tuple[Array, Array]:
        """Return the quadratic family's ``kappa`` and ``lam``, given the standard family's."""
        lam = lam * self.rate / self.unit
        return kappa * self.rate + lam * self.origin, lam

    def standardize(self, mean: Array) -> Array:
        """Return the standard family's mean ``m``, given the quadratic family's."""
        return (mean - self.origin) / self.unit


def _centring(r: float, s: float, t: Array) -> Centring:
    """Classify the variance function ``r + s * mean + t * mean**2`` by its degree and its roots.

    ``t`` has the shape () or (rows,). A variance that is nowhere positive raises ``InputError``.
    """
    one = np.ones_like(t)
    discriminant = s * s - 4 * r * t
    if (t == 0).all() and s != 0:
        return Centring(standard.POISSON, rate=s * one, origin=-r / s * one, unit=one / s)
    if (t == 0).all() and r > 0:
        return Centring(standard.NORMAL, rate=one, origin=0 * one, unit=r * one)
    radical = np.sqrt(np.abs(discriminant))
    has_double_root = (np.abs(discriminant) <= ROUNDING * s * s).all()
    if not has_double_root and (discriminant > 0).all():
        standard_family = standard.GEOMETRIC if (t > 0).all() else standard.BERNOULLI
        # The root at which the variance turns positive, by whichever formula does not cancel.
        root = -2 * r / (radical + s) if s > 0 else (radical - s) / (2 * t)
        return Centring(standard_family, rate=radical, origin=root, unit=radical / np.abs(t))
    if (t <= 0).all():
        raise InputError(f"The variance {r:g} + {s:g} μ + {t:g} μ² is not positive at any mean.")
    vertex = -s / (2 * t)
    if has_double_root:
        return Centring(standard.EXPONENTIAL, rate=one, origin=vertex, unit=1 / t)
    return Centring(standard.SECANT, rate=radical / 2, origin=vertex, unit=radical / (2 * t))


@dataclass(frozen=True, eq=False)
class QuadraticFamily:
    """A family with the variance function ``r + s * mean + t * mean**2``.

    Make one with `family` or `quadratic_family`. Its methods act elementwise on arrays, which
    broadcast against ``t``.

    Attributes
    ----------
    name : str
    r, s : float
    t : array of shape () or (rows,)
        With k trials, it is -1/k for the binomial and 1/k for the negative binomial.
    """

    name: str
    r: float
    s: float
    t: Array

    @cached_property
    def _form(self) -> Centring:
        """The standard family of which this is a shifted and rescaled copy, with that change."""
        return _centring(self.r, self.s, self.t)

    def variance(self, mean: Any) -> Array:
        """The variance of an observation with this mean."""
        mean = np.asarray(mean)
        return self.r + (self.s + self.t * mean) * mean

    def link(self, mean: Any) -> Array:
        """The canonical parameter θ, whose derivative is one over the variance."""
        centring = self._form
        return centring.standard.link(centring.standardize(np.asarray(mean))) / centring.rate

    def mean(self, theta: Any) -> Array:
        """The mean at the canonical parameter θ: the inverse of `link`."""
        centring = self._form
        return centring.origin + centring.unit * centring.standard.mean(centring.rate * theta)

    def cumulant(self, theta: Any) -> Array:
        """The function b(θ) whose derivative is the mean."""
        with np.errstate(divide="ignore"):
            return self._cumulant(np.asarray(theta), NUMPY)

    def log_prior(self, theta: Any, *, kappa: Any, lam: Any) -> Array:
        """The unnormalised conjugate log density of θ, ``kappa * θ - lam * b(θ)``."""
        return np.multiply(kappa, theta) - np.multiply(lam, self.cumulant(theta))

    @property
    def reference(self) -> tuple[Array, Array]:
        """The ``kappa`` and ``lam`` at which the conjugate prior is Jeffreys': s/2 and -t."""
        kappa = np.float64(self.s / 2) + 0 * self.t  # in the shape of t
        lam = 0.0 - self.t  # -t would be -0.0 where t is zero
        return kappa, lam

    def __repr__(self) -> str:
        t = f"{self.t:g}" if self.t.ndim == 0 else "t[row]"
        return f"{self.name} family: variance {self.r:g} + {self.s:g} μ + {t} μ²"

    def _cumulant(self, theta: Any, xp: Any) -> Any:
        """Return b(θ) elementwise, for an array or a PyTensor graph."""
        centring = self._form
        standard_value = centring.standard.cumulant(theta * centring.rate, xp)
        value = standard_value * (centring.unit / centring.rate)
        return value + theta * centring.origin if centring.origin.any() else value

    def _information(self, theta: Array) -> Array:
        """Return the Fisher information b''(θ) of one observation, elementwise."""
        centring = self._form
        return centring.rate * centring.unit * centring.standard.variance(centring.rate * theta)

    @property
    def _theta_range(self) -> tuple[float, float]:
        """The open range of θ. It is the same in every row, even if the trials differ."""
        rate = float(np.abs(self._form.rate).max())
        low, high = self._form.standard.etas
        return low / rate, high / rate

    @property
    def _mean_range(self) -> tuple[Array, Array]:
        """The ends of the open range of the mean, each in the shape of ``t``."""
        centring = self._form
        ends = [centring.origin + centring.unit * m for m in centring.standard.means]
        return np.minimum(ends[0], ends[1]), np.maximum(ends[0], ends[1])

    def _propriety_margin(self, kappa: Array, lam: Array) -> Array:
        """Return a number whose sign says whether each conjugate prior is proper.

        It is positive for a proper prior, zero for a limit of those, and otherwise negative. All
        arrays have the shape (rows,).
        """
        kappa, lam = self._form.to_standard_parameters(kappa, lam)
        margin = np.min(self._form.standard.margins(kappa, lam), axis=0)
        return np.where(np.abs(margin) <= ROUNDING * np.abs(lam), 0, margin)

    def _draw_theta(self, rng: np.random.Generator, kappa: Array, lam: Array) -> Array:
        """Draw one θ from each of some proper conjugate priors. All shapes are (rows,)."""
        centring = self._form
        assert centring.standard.draw is not None
        eta = centring.standard.draw(rng, *centring.to_standard_parameters(kappa, lam))
        return eta / centring.rate


@dataclass(frozen=True, eq=False)
class MultinomialFamily:
    """The family of counts in several categories. Make one with `family`.

    Means and ``kappa`` have the shape (..., categories). θ has the shape (..., categories - 1):
    it holds the log odds of each later category against the first.

    Attributes
    ----------
    trials : array of shape () or (rows,)
    categories : int or None
        Their number, or None if the data or the prior are to tell it.
    """

    trials: Array
    categories: int | None
    name = "multinomial"
    _theta_range = (-inf, inf)

    def variance(self, mean: Any) -> Array:
        """The covariance matrix of the counts, of shape (..., categories, categories)."""
        column = np.asarray(mean)[..., None]
        return column * (np.eye(column.shape[-2]) - column.mT / self.trials[..., None, None])

    def link(self, mean: Any) -> Array:
        """The canonical parameter θ at these means."""
        logs = np.log(mean)
        return logs[..., 1:] - logs[..., :1]

    def mean(self, theta: Any) -> Array:
        """The mean of every category at θ: the inverse of `link`."""
        return self.trials[..., None] * np.exp(_log_probabilities(np.asarray(theta), NUMPY))

    def cumulant(self, theta: Any) -> Array:
        """The function b(θ) whose gradient is the mean of the later categories."""
        return self._cumulant(np.asarray(theta), NUMPY)

    def log_prior(self, theta: Any, *, kappa: Any, lam: Any) -> Array:
        """The unnormalised conjugate log density of θ, ``kappa · θ - lam * b(θ)``."""
        return (np.asarray(kappa)[..., 1:] * theta).sum(-1) - np.multiply(lam, self.cumulant(theta))

    @property
    def reference(self) -> tuple[Array, Array]:
        """The ``kappa`` and ``lam`` at which the conjugate prior is Jeffreys'."""
        if self.categories is None:
            raise InputError("Say how many categories the multinomial has, with categories=.")
        return np.full(self.categories, 0.5), self.categories / (2 * self.trials)

    def __repr__(self) -> str:
        if self.categories:
            return f"multinomial family: {self.categories} categories"
        return "multinomial family"

    def _cumulant(self, theta: Any, xp: Any) -> Any:
        """Return b(θ) for an array or a PyTensor graph, whose last axis it removes."""
        return -_log_probabilities(theta, xp)[..., 0] * self.trials

    def _information(self, theta: Array) -> Array:
        """Return the Fisher information of θ, of shape (..., categories - 1, categories - 1)."""
        return self.variance(self.mean(theta))[..., 1:, 1:]

    def _propriety_margin(self, kappa: Array, lam: Array) -> Array:
        """Return each row's least Dirichlet parameter, which is positive for a proper prior."""
        return kappa.min(axis=-1)

    def _draw_theta(self, rng: np.random.Generator, kappa: Array, lam: Array) -> Array:
        """Draw θ, of shape (rows, categories - 1), as the log odds of Dirichlet(kappa) draws."""
        logs = standard.log_gamma_draws(rng, kappa)
        return logs[..., 1:] - logs[..., :1]

    def _with_categories(self, count: int, source: str) -> "MultinomialFamily":
        """Return a copy with ``count`` categories. An error names ``source``, which gave that."""
        if count < 2 or self.categories not in (None, count):
            raise InputError(
                f"{source} needs an entry on its last axis for each of the "
                f"{self.categories or 'two or more'} categories, but has {count}."
            )
        return replace(self, categories=count)


Family: TypeAlias = QuadraticFamily | MultinomialFamily


def _log_probabilities(theta: Any, xp: Any) -> Any:
    """Return the log probability of every category, of shape (..., categories), at θ."""
    logits = xp.concatenate([xp.zeros_like(theta[..., :1]), theta], axis=-1)
    return xp.special.log_softmax(logits, axis=-1)


def canonical_name(name: Any) -> str:
    """Return the entry of ``NAMES`` that a user's spelling means, or a family object's name."""
    if isinstance(name, Family):
        return name.name
    if not isinstance(name, str):
        raise TypeError(f"family must be one of {NAMES} or a quadratic_family, not {name!r}.")
    key = "".join(filter(str.isalpha, name.lower()))
    if key not in _ALIASES:
        raise InputError(f"family must be one of {NAMES} or a quadratic_family, not {name!r}.")
    return _ALIASES[key]


def family(name: str | Family, *, trials: Any = None, categories: int | None = None) -> Family:
    """One of the named families of Eaves and Chang (1992), Tables 1 and 2.

    Parameters
    ----------
    name : str
        ``"normal"``, ``"poisson"``, ``"binomial"``, ``"gamma"``, ``"negative_binomial"`` or
        ``"multinomial"``.
    trials : float or array of shape (rows,), optional
        For all rows or for each: the binomial or multinomial total (1 by default), or the
        negative binomial's known shape, which PyMC calls ``alpha``.
    categories : int, optional
        The multinomial's number of categories.

    Returns
    -------
    family
        With the methods ``variance``, ``link``, ``mean``, ``cumulant`` and ``log_prior``, and the
        pair ``reference``.

    Examples
    --------
    >>> import pymc_normality as pmn
    >>> binomial = pmn.priors.family("binomial", trials=20)
    >>> print(binomial.mean(0.0), *binomial.reference)
    10.0 0.5 0.05
    """
    key = canonical_name(name)
    if categories is not None:
        if key != "multinomial":
            raise InputError(f"categories is for the multinomial family, not the {key}.")
        if not isinstance(categories, int | np.integer) or categories < 2:
            raise InputError(f"categories must be an integer of 2 or more, not {categories!r}.")
    if isinstance(name, Family):
        if trials is not None:
            raise InputError("Give trials when you make the family, or give the family by name.")
        if isinstance(name, MultinomialFamily) and categories is not None:
            return name._with_categories(categories, "The variable")
        return name
    if key in _VARIANCES:
        if trials is not None:
            raise InputError(f"The {key} family has no trials. For an exposure, use offset.")
        r, s, t = _VARIANCES[key]
        return QuadraticFamily(key, r, s, np.array(t))
    if key == "negative_binomial" and trials is None:
        raise InputError("Give the negative binomial's known shape (PyMC's alpha) as trials.")
    trials = finite_array(1 if trials is None else trials, "trials")
    require(trials > 0, "trials must be positive, not {}{where}. Drop rows with no trials.", trials)
    if key == "multinomial":
        return MultinomialFamily(trials, categories)
    sign = -1 if key == "binomial" else 1
    return QuadraticFamily(key, r=0.0, s=1.0, t=np.asarray(sign / trials))


def quadratic_family(r: float, s: float, t: float) -> QuadraticFamily:
    """The family with any variance function ``r + s * mean + t * mean**2``.

    Eaves and Chang (1992), Proposition 2.1. It can be passed wherever ``family`` is asked for.

    Parameters
    ----------
    r, s, t : float
        Where the variance is positive on two half-lines, the means are those of the upper one.

    Examples
    --------
    >>> import pymc_normality as pmn
    >>> print(*pmn.priors.quadratic_family(1, 0, 0.25).reference)
    0.0 -0.25
    """
    r_array, s_array, t_array = broadcast_arguments(r=r, s=s, t=t)
    if r_array.ndim:
        raise InputError("r, s and t must each be one number.")
    _centring(float(r_array), float(s_array), t_array)  # raises if the variance is never positive
    return QuadraticFamily("quadratic", float(r_array), float(s_array), t_array)
