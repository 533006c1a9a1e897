"""The six families of which every quadratic variance function is a shifted, rescaled copy.

For the variance ``r + s * mean + t * mean**2``, the signs of t, s and s² − 4rt tell them apart.
Each has a canonical parameter ``eta``, a mean ``m`` and the conjugate density
``exp(kappa * eta - lam * cumulant(eta))``. Their variance functions are 1 (normal), m (Poisson),
m − m² (Bernoulli), m² (exponential), m + m² (geometric) and 1 + m² (hyperbolic secant).
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, pi
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from pymc_normality._core.density import Array

# The NumPy functions that a cumulant needs, under the names that they have in pytensor.tensor. A
# cumulant takes either namespace as ``xp``, so one formula serves arrays and graphs alike.
NUMPY = SimpleNamespace(
    exp=np.exp,
    log=np.log,
    cos=np.cos,
    softplus=lambda x: np.logaddexp(0, x),
    log1mexp=lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    concatenate=np.concatenate,
    zeros_like=np.zeros_like,
    special=special,
)


def log_gamma_draws(rng: np.random.Generator, shape: Array) -> Array:
    """Return the logarithm of one Gamma(shape, rate 1) draw for each element of ``shape``.

    The draws themselves underflow to zero at a small shape. So this uses the fact that a Gamma(a)
    variable is a Gamma(a + 1) variable times ``U**(1 / a)``, with U uniform.
    """
    return np.log(rng.gamma(shape + 1)) - rng.exponential(size=shape.shape) / shape


@dataclass(frozen=True, eq=False)
class Standard:
    """One of the six standard families, as a table of functions that act elementwise.

    Attributes
    ----------
    name : str
        The name of its constant in this module, in lower case.
    etas, means : tuple of float
        The open ranges of the canonical parameter and of the mean.
    cumulant : callable
        ``cumulant(eta, xp)`` is the cumulant function, with ``xp`` either ``NUMPY`` or
        ``pytensor.tensor``.
    mean, variance : callable
        The first and second derivatives of the cumulant, as functions of ``eta``.
    link : callable
        ``link(m)`` is the ``eta`` at which the mean is ``m``.
    margins : callable
        ``margins(kappa, lam)`` is a list of arrays. The conjugate density is proper where all of
        them are positive.
    draw : callable or None
        ``draw(rng, kappa, lam)`` draws one ``eta`` from each conjugate density. It is None where
        there is no direct sampler.
    """

    name: str
    etas: tuple[float, float]
    means: tuple[float, float]
    cumulant: Callable[[Any, Any], Any]
    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    link: Callable[[Array], Array]
    margins: Callable[[Array, Array], list[Array]]
    draw: Callable[..., Array] | None

    def __reduce__(self) -> str:
        """Pickle the family as the name of its constant, since lambdas cannot be pickled."""
        return self.name.upper()


NORMAL = Standard(
    name="normal",
    etas=(-inf, inf),
    means=(-inf, inf),
    cumulant=lambda eta, xp: eta**2 / 2,
    mean=lambda eta: eta,
    variance=np.ones_like,
    link=lambda m: m,
    margins=lambda kappa, lam: [lam],
    draw=lambda rng, kappa, lam: rng.normal(kappa / lam, lam**-0.5),
)
POISSON = Standard(
    name="poisson",
    etas=(-inf, inf),
    means=(0, inf),
    cumulant=lambda eta, xp: xp.exp(eta),
    mean=np.exp,
    variance=np.exp,
    link=np.log,
    margins=lambda kappa, lam: [kappa, lam],
    draw=lambda rng, kappa, lam: log_gamma_draws(rng, kappa) - np.log(lam),
)
BERNOULLI = Standard(
    name="bernoulli",
    etas=(-inf, inf),
    means=(0, 1),
    cumulant=lambda eta, xp: xp.softplus(eta),
    mean=special.expit,
    variance=lambda eta: special.expit(eta) * special.expit(-eta),
    link=special.logit,
    margins=lambda kappa, lam: [kappa, lam - kappa],
    draw=lambda rng, kappa, lam: log_gamma_draws(rng, kappa) - log_gamma_draws(rng, lam - kappa),
)
EXPONENTIAL = Standard(
    name="exponential",
    etas=(-inf, 0),
    means=(0, inf),
    cumulant=lambda eta, xp: -xp.log(-eta),
    mean=lambda eta: -1 / eta,
    variance=lambda eta: eta**-2.0,
    link=lambda m: -1 / m,
    margins=lambda kappa, lam: [kappa, lam + 1],
    draw=lambda rng, kappa, lam: -rng.gamma(lam + 1) / kappa,
)
GEOMETRIC = Standard(
    name="geometric",
    etas=(-inf, 0),
    means=(0, inf),
    cumulant=lambda eta, xp: -xp.log1mexp(eta),
    mean=lambda eta: -np.exp(eta) / np.expm1(eta),
    variance=lambda eta: np.exp(eta) / np.expm1(eta) ** 2,
    link=lambda m: -np.log1p(1 / m),
    margins=lambda kappa, lam: [kappa, lam + 1],
    draw=lambda rng, kappa, lam: special.log_expit(
        log_gamma_draws(rng, kappa) - log_gamma_draws(rng, lam + 1)
    ),
)
SECANT = Standard(
    name="secant",
    etas=(-pi / 2, pi / 2),
    means=(-inf, inf),
    cumulant=lambda eta, xp: -xp.log(xp.cos(eta)),
    mean=np.tan,
    variance=lambda eta: np.cos(eta) ** -2.0,
    link=np.arctan,
    margins=lambda kappa, lam: [lam + 1],
    draw=None,
)
