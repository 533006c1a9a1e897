"""Hodges' two comparisons of a posterior with its normal approximation."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr

from pymc_normality._core.arguments import Seed
from pymc_normality._core.compat import random_generator
from pymc_normality._core.density import Array
from pymc_normality._core.progress import progress
from pymc_normality._laplace.given_normal import ApproximationLike
from pymc_normality._methods.hodges.rays import Contour, Measure, Ray, Shell, radius_of
from pymc_normality._methods.hodges.results import SPREAD, HodgesContours, HodgesIntegrals
from pymc_normality._methods.hodges.sphere import (
    Extreme,
    Survey,
    extreme,
    followed,
    promising,
    survey,
    unit,
)
from pymc_normality._methods.hodges.subject import Subject, requested_subject
from pymc_normality._verdict.diagnosis import ModelOrReport


def _check_probability(name: str, value: Any) -> None:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a probability, such as 0.95, not {value!r}.")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{name} is a probability under the normal, from 0 to 1, not {value!r}.")


def _starts(subject: Subject, measure: Measure) -> Array:
    return np.vstack([promising(measure, subject.normal), subject.leads])


def _shared(subject: Subject, least: Extreme, greatest: Extreme, surveyed: Survey) -> Any:
    """The fields that both kinds of result fill in alike."""
    names, normal = list(subject.density.names), subject.normal
    status = surveyed.reading.status[: surveyed.random]
    low, high = unit(np.vstack([least.direction, greatest.direction]) @ normal.factor.T)
    return {
        "min_direction": pd.Series(low, names),
        "max_direction": pd.Series(high, names),
        "min_status": str(least.status),
        "max_status": str(greatest.status),
        "ray_shares": {str(kind): float(np.mean(status == kind)) for kind in Ray},
        "normalization": subject.normalization,
        "log_evidence": subject.constant.log,
        "log_evidence_mcse": subject.constant.mcse,
        "_trusted": subject.constant.trusted,
        "_sd": pd.Series(normal.sd, names),
        "_profiled": subject.profiled,
    }


def _quantiles(surveyed: Survey) -> Array:
    values = surveyed.reading.values[: surveyed.random]
    return np.exp(np.quantile(values, SPREAD, method="nearest"))


def _bounds(subject: Subject, nominal: float, least: Extreme, greatest: Extreme) -> list[float]:
    logs = [least.value - subject.margin, greatest.value + subject.margin]
    return np.fmin(nominal * np.exp(logs), 1.0).tolist()


def bounds_like(subject: Subject, known: HodgesIntegrals, level: float) -> list[float]:
    """The bounds on another ellipsoid, by following the extreme directions that are known."""
    shell = Shell(subject.density, 0.0, level)
    found = np.vstack([known.min_direction, known.max_direction]) @ subject.normal.inverse_factor.T
    starts = unit(np.vstack([found, -found, subject.leads]))
    return _bounds(subject, level, followed(shell, starts, -1), followed(shell, starts, 1))


def integrals_of(
    subject: Subject, inner: float, outer: float, rng: np.random.Generator
) -> HodgesIntegrals:
    """Hodges' integrals over one shell."""
    shell = Shell(subject.density, inner, outer)
    surveyed = survey(shell, _starts(subject, shell), rng)
    least, greatest = (extreme(shell, surveyed, sign, rng) for sign in (-1, 1))
    low, high, nominal = float(np.exp(least.value)), float(np.exp(greatest.value)), outer - inner
    lower, upper = _bounds(subject, nominal, least, greatest)
    return HodgesIntegrals(
        lower=lower,
        upper=upper,
        spread=pd.Series(_quantiles(surveyed), SPREAD),
        vacuous=low < 0.5 and nominal * high >= 1,
        inner=inner,
        outer=outer,
        min_ratio=low,
        max_ratio=high,
        **_shared(subject, least, greatest, surveyed),
    )


def _contours(subject: Subject, level: float, rng: np.random.Generator) -> HodgesContours:
    size = subject.density.size
    first = Contour(subject.density, radius_of(level, size), outermost=False)
    last, starts = replace(first, outermost=True), _starts(subject, first)
    surveyed = survey(last, starts, rng)
    greatest = extreme(last, surveyed, 1, rng)
    # The first root is the last as well, unless some ray said otherwise.
    simple = (surveyed.reading.status == Ray.REGULAR).all()
    least = extreme(first, surveyed if simple else survey(first, starts, rng), -1, rng)

    def probability(radius: Any) -> Any:
        return np.where(radius > 0, chdtr(size, radius**2), np.nan)

    def widened(contour: Contour, found: Extreme, sign: int) -> float:
        if subject.margin == np.inf:
            return float(sign > 0)
        moved = replace(contour, lift=sign * subject.margin)(found.direction[None], fine=True)
        return float(chdtr(size, np.exp(2 * moved.values[0])))

    radii = np.exp([least.value, greatest.value])
    p1, p2 = probability(radii).tolist()
    return HodgesContours(
        lower=widened(first, least, -1),
        upper=widened(last, greatest, 1),
        spread=pd.Series(probability(_quantiles(surveyed)), SPREAD),
        vacuous=p1 < level / 2 and p2 > 0.999,
        level=level,
        p1=p1,
        p2=p2,
        min_radius=float(radii[0]),
        max_radius=float(radii[1]),
        **_shared(subject, least, greatest, surveyed),
    )


def hodges_integrals(
    model: ModelOrReport | None = None,
    *,
    inner: float = 0.0,
    outer: float = 0.95,
    approximation: ApproximationLike = None,
    normalization: str | float = "evidence",
    var_names: str | Sequence[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> HodgesIntegrals:
    """Bound the true probability of the shell between two of the normal's ellipsoids.

    I(g, h) is the probability that the shell would have if the posterior were in every direction
    as it is along h (Hodges 1987, Section 3.2). The true probability is its average over h, so it
    lies between the least and the greatest, which are found by a search from many starts.

    Parameters
    ----------
    model : Model or Report, optional
        By default that of the enclosing ``with`` block. A report lends the normal that it judged,
        and so its ``scale`` and ``jacobian``.
    inner, outer : float
        The probabilities of the two ellipsoids under the normal; ``outer`` may be 1.
    approximation : (mean, covariance) or result of ``pymc_extras.fit_laplace``, optional
        Compare with this normal instead. A pair is unconstrained, or on the report's scale.
    normalization : {"evidence", "mode"} or float
        "evidence" estimates the normalising constant by importance sampling, and widens the bounds
        by its error. A number is the known log of the integral of ``exp(model.logp())``. "mode" is
        the likelihood form (Section 4.2), which gives the density the normal's height at its
        mode and needs no proper posterior.
    var_names : str or sequence of str, optional
        With ``normalization="mode"``: the free variables or scalars (``"beta[age]"``) to compare.
        The density is maximised over the rest.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    HodgesIntegrals

    Raises
    ------
    NormalityError
        If there is no regular mode and no ``approximation``, or no evidence to estimate.

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model():
    ...     rate = pm.Gamma("rate", 10.0, 1.0)
    ...     bounds = pmn.hodges_integrals(outer=0.9, normalization=0.0)
    >>> round(bounds.lower, 3), round(bounds.upper, 3)
    (0.859, 0.924)
    """
    _check_probability("inner", inner)
    _check_probability("outer", outer)
    if not inner < outer:
        raise ValueError(f"inner must be less than outer, but they are {inner} and {outer}.")
    rng = random_generator(random_seed)
    with progress("Integrating along rays", 2, progressbar) as bar, np.errstate(all="ignore"):
        subject = requested_subject(model, var_names, approximation, normalization, rng)
        bar.advance()
        result = integrals_of(subject, float(inner), float(outer), rng)
        bar.advance()
    return result


def hodges_contours(
    model: ModelOrReport | None = None,
    *,
    level: float = 0.95,
    approximation: ApproximationLike = None,
    normalization: str | float = "evidence",
    var_names: str | Sequence[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> HodgesContours:
    """Find the normal's two ellipsoids between which a contour of the true density lies.

    The contour is as high as the normal's own at ``level`` (Hodges 1987, Section 3.3). If the
    normal is right, ``p1`` and ``p2`` both equal ``level``. With ``normalization="mode"`` and flat
    priors it bounds the likelihood-ratio confidence region (Section 4.2).

    Parameters
    ----------
    level : float
        A probability under the normal, strictly between 0 and 1.
    model, approximation, normalization, var_names, random_seed, progressbar
        As in ``hodges_integrals``.

    Returns
    -------
    HodgesContours

    Examples
    --------
    The Fieller-Creasy problem of Hodges' Table 4.1:

    >>> import pymc as pm, pymc_normality as pmn
    >>> with pm.Model():
    ...     mean, ratio = pm.Flat("mean", initval=1.0), pm.Flat("ratio")
    ...     y = pm.Normal("y", [mean, mean * ratio], 1.00071, observed=[3.0, 0.0])
    ...     contours = pmn.hodges_contours(normalization="mode", random_seed=1)
    >>> round(contours.p1, 4), round(contours.p2, 5)
    (0.8474, 0.99998)
    """
    _check_probability("level", level)
    if level in (0, 1):
        raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}.")
    rng = random_generator(random_seed)
    with progress("Tracing the contour", 2, progressbar) as bar, np.errstate(all="ignore"):
        subject = requested_subject(model, var_names, approximation, normalization, rng)
        bar.advance()
        result = _contours(subject, float(level), rng)
        bar.advance()
    return result
