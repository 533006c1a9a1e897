"""Each supported likelihood as an exponential family, cell by cell.

A family is a function from the data ``y`` and the parameters of PyTensor's op, which are not always
those of PyMC's constructor, to ``Cells``. ``_FAMILIES`` lists them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_normality._core.errors import NormalityError
from pymc_normality._model.likelihoods.logs import log_abs, log_mean_failures, log_probabilities
from pymc_normality._model.likelihoods.risk_sets import CoxRV, MatchedRV


@dataclass(frozen=True, eq=False)
class Cells:
    """Graphs that describe one observed variable, each up to broadcasting.

    A cell is one observation, or one category of it. With natural parameter η and cumulants κ₂
    and κ₃, everything is stated for a predictor ξ that determines η when the dispersion is held.
    That keeps the figures finite where η or κ₂ would overflow.

    Attributes
    ----------
    predictor
        ξ: the mean of a normal, the logit of a binomial, and otherwise the log of the mean.
    log_weight
        The log of the Fisher information for ξ, which is κ₂ η'².
    score
        The slope of the log likelihood in ξ, which is (y - mean) η'.
    bend
        η''/η', the curvature of the link. It is zero if ξ is the natural parameter.
    skew
        η' κ₃/κ₂, which is the slope of log κ₂ in ξ.
    log_dispersion
        The log of the normal's σ, or of the shape of a gamma or negative binomial.
    dispersion_weight
        The Fisher information for ``log_dispersion``, if it has a closed form.
    other_parameter
        What defines the distribution in PyMC besides the dispersion: a gamma's scale, or a negative
        binomial's p.
    share, bend_fall, skew_fall
        How ``bend`` and ``skew`` change with ξ. ``share`` is a probability whose logit is ξ plus a
        constant. ``bend + bend_fall * share`` and ``skew + skew_fall * share`` are free of ξ.
    index, counts
        A person's matched set or survival time, and whether they are a case or had the event.
    """

    predictor: Any
    log_weight: Any
    score: Any
    bend: Any = 0.0
    skew: Any = 1.0
    log_dispersion: Any = 0.0
    dispersion_weight: Any = None
    other_parameter: Any = None
    share: Any = 0.0
    bend_fall: Any = 0.0
    skew_fall: Any = 0.0
    index: Any = 0.0
    counts: Any = 0.0


def _normal(y: Any, mu: Any, sigma: Any) -> Cells:
    log_sigma = log_abs(sigma)
    return Cells(
        predictor=mu,
        log_weight=-2 * log_sigma,
        score=(y - mu) / sigma**2,
        skew=0.0,
        log_dispersion=log_sigma,
        dispersion_weight=2.0,
    )


def _binomial(y: Any, n: Any, p: Any) -> Cells:
    log_p, log_q, logit = log_probabilities(p)
    p = pt.exp(log_p)
    q = pt.exp(log_q)
    return Cells(
        predictor=logit,
        log_weight=log_abs(n) + log_p + log_q,
        score=y * q - (n - y) * p,
        skew=q - p,
        share=p,
        skew_fall=2.0,
    )


def _bernoulli(y: Any, p: Any) -> Cells:
    return _binomial(y, pt.constant(1), p)


def _poisson(y: Any, mu: Any) -> Cells:
    log_mu = log_abs(mu)
    return Cells(predictor=log_mu, log_weight=log_mu, score=y - mu)


def _gamma(y: Any, shape: Any, scale: Any) -> Cells:
    log_mu = log_abs(shape * scale)
    log_shape = log_abs(shape)
    shape = shape.astype("float64")
    return Cells(
        predictor=log_mu,
        log_weight=log_shape,
        score=shape * (y * pt.exp(-log_mu) - 1),
        bend=-1.0,
        skew=2.0,
        log_dispersion=log_shape,
        dispersion_weight=shape**2 * pt.polygamma(1, shape) - shape,
        other_parameter=scale,
    )


def _exponential(y: Any, scale: Any) -> Cells:
    log_mu = log_abs(scale)
    score = y * pt.exp(-log_mu) - 1
    return Cells(predictor=log_mu, log_weight=0.0, score=score, bend=-1.0, skew=2.0)


def _negative_binomial(y: Any, n: Any, p: Any) -> Cells:
    log_mu = log_mean_failures(n, p)
    log_n = log_abs(n)
    log_weight = log_n - pt.softplus(log_n - log_mu)
    return Cells(
        predictor=log_mu,
        log_weight=log_weight,
        score=y * p - pt.exp(log_weight),
        bend=p - 1,
        skew=2 - p,
        log_dispersion=log_n,
        other_parameter=p,
        share=1 - p,
        bend_fall=1.0,
        skew_fall=-1.0,
    )


def _multinomial(y: Any, n: Any, p: Any) -> Cells:
    # The probabilities sum to one, so the information is that of independent Poisson counts.
    log_p = log_abs(p)
    log_mean = pt.shape_padright(log_abs(n)) + log_p
    return Cells(predictor=log_p, log_weight=log_mean, score=y - pt.shape_padright(n) * p)


def _categorical(y: Any, p: Any) -> Cells:
    counts = pt.eq(pt.shape_padright(y), pt.arange(p.shape[-1])).astype("float64")
    return _multinomial(counts, pt.constant(1), p)


def _matched(y: Any, log_p: Any, sets: Any) -> Cells:
    return Cells(predictor=log_p, log_weight=log_p, score=y - pt.exp(log_p), index=sets, counts=y)


def _cox(y: Any, log_risk: Any, log_total: Any, time: Any) -> Cells:
    # Its cells are pairs of a person and a death, too many to list; see _methods.influence.cox.
    return Cells(predictor=log_risk, log_weight=0.0, score=pt.zeros_like(y), index=time, counts=y)


_FAMILIES: dict[str, tuple[type, Callable[..., Cells]]] = {
    "Normal": (pm.Normal, _normal),
    "Bernoulli": (pm.Bernoulli, _bernoulli),
    "Binomial": (pm.Binomial, _binomial),
    "Poisson": (pm.Poisson, _poisson),
    "Exponential": (pm.Exponential, _exponential),
    "Gamma": (pm.Gamma, _gamma),
    "NegativeBinomial": (pm.NegativeBinomial, _negative_binomial),
    "Categorical": (pm.Categorical, _categorical),
    "Multinomial": (pm.Multinomial, _multinomial),
    "MatchedCaseControl": (MatchedRV, _matched),
    "CoxRegression": (CoxRV, _cox),
}
# For messages. The last two families are this package's, and are listed with its prefix.
SUPPORTED = (
    f"{', '.join(list(_FAMILIES)[:-2])}, pmn.MatchedCaseControl and (for influence) "
    "pmn.CoxRegression"
)


def family_of(rv: Any) -> str:
    """Return the name of an observed variable's family, or raise if it is not supported."""
    op = getattr(rv.owner.op, "core_op", rv.owner.op)
    for name, (kind, _) in _FAMILIES.items():
        if isinstance(op, kind):
            return name
    name = getattr(op, "_print_name", [type(op).__name__.removesuffix("RV")])[0]
    if name == "Unknown" or not name:
        name = type(op).__name__.removesuffix("RV")
    raise NormalityError(
        f"'{rv.name}' has a {name} likelihood, but this method needs an exponential family. "
        f"The supported likelihoods are {SUPPORTED}. pmn.diagnose takes any likelihood."
    )


def cells_of(family: str, observed: Any, parameters: list[Any]) -> Cells:
    """Return the cells of a family, from its data and the parameters of its PyTensor op."""
    _, make_cells = _FAMILIES[family]
    return make_cells(observed.astype(np.float64), *parameters)
