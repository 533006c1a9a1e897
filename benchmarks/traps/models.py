"""Posteriors that are known exactly, and that a search or a sampler can get wrong unawares.

Each of ``CASES`` adds its variables to the enclosing model, and returns the distribution function
of every element of ``x``, or None if the posterior is improper. None has an adequate normal. Each
of ``DISGUISES`` adds something that leaves the posterior of ``x`` as it is.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from benchmarks._cases import Cases

Cdf = Callable[[np.ndarray], np.ndarray]
CASES = Cases()
DISGUISES = Cases()


def mixture_cdf(weights: list[float], means: list[float], sds: list[float]) -> Cdf:
    """Return the distribution function of a mixture of normals."""
    return lambda x: stats.norm.cdf(x[..., None], means, sds) @ weights


def two_normals(size: int, sd: float, offset: float) -> Cdf:
    """Add 0.7 N(0, I) + 0.3 N(offset, sd² I), whose second part is on the flank of the first."""
    x = pm.Normal("x", 0, 10, shape=size)
    first = np.log(0.7) - 0.5 * (x**2).sum()
    second = np.log(0.3) - size * np.log(sd) - 0.5 * ((x - offset) ** 2).sum() / sd**2
    pm.Potential("peaks", (x**2).sum() / 200 + pt.logaddexp(first, second))
    return mixture_cdf([0.7, 0.3], [0, offset], [1, sd])


@CASES.add
def near_mode() -> Cdf:
    return two_normals(5, 0.3, 1.5)


@CASES.add
def needle() -> Cdf:
    return two_normals(3, 0.1, 1.0)


@CASES.add
def wide_minor_mode() -> Cdf:
    pm.NormalMixture("x", w=[0.7, 0.3], mu=[0, 10], sigma=[1, 2])
    return mixture_cdf([0.7, 0.3], [0, 10], [1, 2])


@CASES.add
def mirrored_cusps() -> Cdf:
    pm.Potential("peaks", -4 * abs(abs(pm.Flat("x", initval=1.0)) - 5))
    return lambda x: stats.laplace.cdf(x[..., None], [-5, 5], 0.25).mean(-1)


@CASES.add
def spike_on_slab() -> Cdf:
    both = pm.NormalMixture.dist(w=[0.8, 0.2], mu=[0, 0], sigma=[1, 300])
    pm.Potential("prior", pm.logp(both, pm.Flat("x")))
    return mixture_cdf([0.8, 0.2], [0, 0], [1, 300])


@CASES.add
def cauchy() -> Cdf:
    pm.Cauchy("x", 0, 1, shape=4)
    return stats.cauchy.cdf


@CASES.add
def improper_ratio() -> None:
    """The marginal of x falls as 1 / |x|."""
    a = pm.Flat("a", initval=1.0)
    pm.Normal("y", [a, a * pm.Flat("x")], 1.0, observed=[3.0, 0.0])


@DISGUISES.add
def bare() -> None:
    """Add nothing."""


@DISGUISES.add
def constant() -> None:
    pm.Potential("constant", pt.constant(-0.7))


@DISGUISES.add
def kink() -> None:
    pm.Laplace("kink", 0, 1)


@DISGUISES.add
def more_60() -> None:
    pm.Normal("more", shape=60)


@DISGUISES.add
def more_700() -> None:
    pm.Normal("more", shape=700)


@DISGUISES.add
def long_table() -> None:
    rng = np.random.default_rng(0)
    eta = rng.normal(size=(8000, 12)) @ pm.Normal("slopes", shape=12)
    pm.Bernoulli("table", logit_p=eta, observed=rng.random(8000) < 0.5)


@DISGUISES.add
def children() -> None:
    pm.Normal("more", 0.1 * pt.tanh(pm.modelcontext(None)["x"].sum()), shape=200)
