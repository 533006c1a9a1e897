"""Variance functions with their links, cumulants and conjugate priors (Tables 1 and 2)."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any, TypeAlias

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate import standard
from pymc_normality.priors._conjugate.arguments import aligned, numbers, require
from pymc_normality.priors._conjugate.standard import NUMPY, Standard

NAMES = ("normal", "poisson", "binomial", "gamma", "negative_binomial", "multinomial")
ROUNDING = 1e-12  # relative size at which a difference is taken for rounding error

_ALIASES = {"gaussian": "normal", "bernoulli": "binomial", "categorical": "multinomial"}
_ALIASES |= {name.replace("_", ""): name for name in NAMES}


@dataclass(frozen=True, eq=False)
class Centring:
    """A family as ``eta = rate * theta`` and ``mu = origin + unit * m`` of a standard one."""

    standard: Standard
    rate: Array
    origin: Array
    unit: Array

    def parameters(self, kappa: Array, lam: Array) -> tuple[Array, Array]:
        """The standard family's conjugate parameters."""
        return (kappa - lam * self.origin) / self.rate, lam * self.unit / self.rate

    def from_parameters(self, kappa: Array, lam: Array) -> tuple[Array, Array]:
        """The inverse of ``parameters``."""
        lam = lam * self.rate / self.unit
        return kappa * self.rate + lam * self.origin, lam

    def standardize(self, mean: Array) -> Array:
        return (mean - self.origin) / self.unit


def _form(r: float, s: float, t: Array) -> Centring:
    one, discriminant = np.ones_like(t), s * s - 4 * r * t
    if (t == 0).all() and s != 0:
        return Centring(standard.POISSON, s * one, -r / s * one, one / s)
    if (t == 0).all() and r > 0:
        return Centring(standard.NORMAL, one, 0 * one, r * one)
    gap = np.sqrt(np.abs(discriminant))
    double_root = (np.abs(discriminant) <= ROUNDING * s * s).all()
    if not double_root and (discriminant > 0).all():
        shape = standard.GEOMETRIC if (t > 0).all() else standard.BERNOULLI
        root = -2 * r / (gap + s) if s > 0 else (gap - s) / (2 * t)  # whichever does not cancel
        return Centring(shape, gap, root, gap / np.abs(t))
    if (t <= 0).all():
        raise InputError(f"The variance {r:g} + {s:g} μ + {t:g} μ² is not positive at any mean.")
    if double_root:
        return Centring(standard.EXPONENTIAL, one, -s / (2 * t), 1 / t)
    return Centring(standard.SECANT, gap / 2, -s / (2 * t), gap / (2 * t))


@dataclass(frozen=True, eq=False)
class QuadraticFamily:
    """A family with the variance function ``r + s * mean + t * mean**2``.

    Make one with `family` or `quadratic_family`. Its methods take and return arrays.
    """

    name: str
    r: float
    s: float
    t: Array

    @cached_property
    def _form(self) -> Centring:
        return _form(self.r, self.s, self.t)

    def variance(self, mean: Any) -> Array:
        """The variance of an observation with this mean."""
        mean = np.asarray(mean)
        return self.r + (self.s + self.t * mean) * mean

    def link(self, mean: Any) -> Array:
        """The canonical parameter θ, whose derivative is one over the variance."""
        return self._form.standard.link(self._form.standardize(np.asarray(mean))) / self._form.rate

    def mean(self, theta: Any) -> Array:
        """The inverse of `link`."""
        return self._form.origin + self._form.unit * self._form.standard.mean(
            self._form.rate * theta
        )

    def cumulant(self, theta: Any) -> Array:
        """The function b(θ) whose derivative is the mean."""
        with np.errstate(divide="ignore"):
            return self._cumulant(np.asarray(theta), NUMPY)

    def log_prior(self, theta: Any, *, kappa: Any, lam: Any) -> Array:
        """The unnormalised conjugate log density of θ, ``kappa * θ - lam * b(θ)``."""
        return np.multiply(kappa, theta) - np.multiply(lam, self.cumulant(theta))

    @property
    def reference(self) -> tuple[Array, Array]:
        """The ``kappa`` and ``lam`` at which the conjugate prior is Jeffreys'."""
        return np.float64(self.s / 2) + 0 * self.t, 0.0 - self.t

    def __repr__(self) -> str:
        t = f"{self.t:g}" if self.t.ndim == 0 else "t[row]"
        return f"{self.name} family: variance {self.r:g} + {self.s:g} μ + {t} μ²"

    def _cumulant(self, theta: Any, xp: Any) -> Any:
        form = self._form
        value = form.standard.cumulant(theta * form.rate, xp) * (form.unit / form.rate)
        return value + theta * form.origin if form.origin.any() else value

    def _information(self, theta: Array) -> Array:
        form = self._form
        return form.rate * form.unit * form.standard.variance(form.rate * theta)

    @property
    def _bounds(self) -> tuple[float, float]:
        """The open range of θ. Where it is bounded, the rate is the same in every row."""
        rate = float(np.abs(self._form.rate).max())
        return self._form.standard.etas[0] / rate, self._form.standard.etas[1] / rate

    @property
    def _means(self) -> tuple[Array, Array]:
        """The open range of the mean."""
        low, high = (self._form.origin + self._form.unit * m for m in self._form.standard.means)
        return np.minimum(low, high), np.maximum(low, high)

    def _margin(self, kappa: Array, lam: Array) -> Array:
        """Positive where the conjugate prior is proper, and zero where it is a limit of those."""
        kappa, lam = self._form.parameters(kappa, lam)
        margin = np.min(self._form.standard.margins(kappa, lam), axis=0)
        return np.where(np.abs(margin) <= ROUNDING * np.abs(lam), 0, margin)

    def _draw(self, rng: np.random.Generator, kappa: Array, lam: Array) -> Array:
        assert self._form.standard.draw is not None
        return self._form.standard.draw(rng, *self._form.parameters(kappa, lam)) / self._form.rate


@dataclass(frozen=True, eq=False)
class MultinomialFamily:
    """Counts in several categories. Make one with `family`.

    Means and ``kappa`` have every category on their last axis. θ has one fewer: the log odds
    of each later category against the first.
    """

    trials: Array
    categories: int | None
    name = "multinomial"
    _bounds = (-inf, inf)

    def variance(self, mean: Any) -> Array:
        """The covariance matrix of the counts."""
        column = np.asarray(mean)[..., None]
        return column * (np.eye(column.shape[-2]) - column.mT / self.trials[..., None, None])

    def link(self, mean: Any) -> Array:
        """The canonical parameter θ."""
        logs = np.log(mean)
        return logs[..., 1:] - logs[..., :1]

    def mean(self, theta: Any) -> Array:
        """The inverse of `link`."""
        return self.trials[..., None] * np.exp(_log_shares(np.asarray(theta), NUMPY))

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
        return "multinomial family" + f": {self.categories} categories" * bool(self.categories)

    def _cumulant(self, theta: Any, xp: Any) -> Any:
        return -_log_shares(theta, xp)[..., 0] * self.trials

    def _information(self, theta: Array) -> Array:
        return self.variance(self.mean(theta))[..., 1:, 1:]

    def _margin(self, kappa: Array, lam: Array) -> Array:
        return kappa.min(axis=-1)

    def _draw(self, rng: np.random.Generator, kappa: Array, lam: Array) -> Array:
        logs = standard.log_gamma_draws(rng, kappa)
        return logs[..., 1:] - logs[..., :1]

    def _with_categories(self, count: int, source: str) -> "MultinomialFamily":
        if count < 2 or self.categories not in (None, count):
            raise InputError(
                f"{source} needs an entry on its last axis for each of the "
                f"{self.categories or 'two or more'} categories, but has {count}."
            )
        return replace(self, categories=count)


Family: TypeAlias = QuadraticFamily | MultinomialFamily


def _log_shares(theta: Any, xp: Any) -> Any:
    logits = xp.concatenate([xp.zeros_like(theta[..., :1]), theta], axis=-1)
    return xp.special.log_softmax(logits, axis=-1)


def canonical_name(name: Any) -> str:
    """The entry of ``NAMES`` that is meant, or the name of a family already made."""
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
    trials : float or array, optional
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
    if key in ("normal", "poisson", "gamma"):
        if trials is not None:
            raise InputError(f"The {key} family has no trials. For an exposure, use offset.")
        return QuadraticFamily(
            key, float(key == "normal"), float(key == "poisson"), np.array(float(key == "gamma"))
        )
    if key == "negative_binomial" and trials is None:
        raise InputError("Give the negative binomial's known shape (PyMC's alpha) as trials.")
    k = numbers(1 if trials is None else trials, "trials")
    require(k > 0, "trials must be positive, not {}{where}. Drop rows with no trials.", k)
    if key == "multinomial":
        return MultinomialFamily(k, categories)
    return QuadraticFamily(key, 0.0, 1.0, np.asarray((-1 if key == "binomial" else 1) / k))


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
    values = aligned(r=r, s=s, t=t)
    if values[0].ndim:
        raise InputError("r, s and t must each be one number.")
    _form(float(values[0]), float(values[1]), values[2])  # refuses a variance never positive
    return QuadraticFamily("quadratic", float(values[0]), float(values[1]), values[2])
