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
from pymc_normality._methods.hodges.rays import (
    Contour,
    RayQuantity,
    RayStatus,
    Shell,
    radius_of,
)
from pymc_normality._methods.hodges.results import (
    QUANTILES,
    HodgesContours,
    HodgesIntegrals,
)
from pymc_normality._methods.hodges.sphere import (
    Extreme,
    Survey,
    extreme_near,
    find_extreme,
    likely_directions,
    survey,
    unit_vectors,
)
from pymc_normality._methods.hodges.subject import WhitenedPosterior, requested_subject
from pymc_normality._verdict.diagnosis import ModelOrReport

# Bounds are vacuous if they allow anything from this share of the nominal probability up to one.
VACUOUS_SHARE = 0.5
NEARLY_ONE = 0.999  # what counts as one for a contour, whose probability only tends to it


def _check_probability(name: str, value: Any) -> None:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a probability, such as 0.95, not {value!r}.")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{name} is a probability under the normal, from 0 to 1, not {value!r}.")


def _starts(subject: WhitenedPosterior, quantity: RayQuantity) -> Array:
    """The directions to survey beside the random ones, ``(directions, size)``."""
    return np.vstack([likely_directions(quantity, subject.normal), subject.mode_directions])


def _shared_fields(
    subject: WhitenedPosterior, least: Extreme, greatest: Extreme, surveyed: Survey
) -> dict[str, Any]:
    """The fields that both kinds of result fill in alike."""
    names = list(subject.density.names)
    normal = subject.normal
    status = surveyed.rays.status[: surveyed.random_count]
    unwhitened = np.vstack([least.direction, greatest.direction]) @ normal.factor.T
    min_direction, max_direction = unit_vectors(unwhitened)
    return {
        "min_direction": pd.Series(min_direction, names),
        "max_direction": pd.Series(max_direction, names),
        "min_status": str(least.status),
        "max_status": str(greatest.status),
        "ray_shares": {str(kind): float(np.mean(status == kind)) for kind in RayStatus},
        "normalization": subject.normalization,
        "log_evidence": subject.log_evidence.log,
        "log_evidence_mcse": subject.log_evidence.mcse,
        "_trusted": subject.log_evidence.trusted,
        "_sd": pd.Series(normal.sd, names),
        "_profiled": subject.profiled,
    }


def _random_quantiles(surveyed: Survey) -> Array:
    """The ``QUANTILES`` of the quantity over the random directions of a survey."""
    values = surveyed.rays.values[: surveyed.random_count]
    return np.exp(np.quantile(values, QUANTILES, method="nearest"))


def _shell_bounds(
    subject: WhitenedPosterior, nominal: float, least: Extreme, greatest: Extreme
) -> list[float]:
    """The lower and upper bounds on a shell's probability, widened by the error of the evidence."""
    log_ratios = [least.value - subject.log_error, greatest.value + subject.log_error]
    return np.fmin(nominal * np.exp(log_ratios), 1.0).tolist()


def ellipsoid_bounds(
    subject: WhitenedPosterior, known: HodgesIntegrals, level: float
) -> list[float]:
    """The lower and upper bounds on the probability of the normal's ellipsoid of this level.

    There is no full search: short ascents start from the extreme directions that are ``known``
    for another ellipsoid.
    """
    shell = Shell(subject.density, 0.0, level)
    directions = np.vstack([known.min_direction, known.max_direction])
    whitened = directions @ subject.normal.inverse_factor.T
    starts = unit_vectors(np.vstack([whitened, -whitened, subject.mode_directions]))
    least = extreme_near(shell, starts, -1)
    greatest = extreme_near(shell, starts, 1)
    return _shell_bounds(subject, level, least, greatest)


def integrals_of(
    subject: WhitenedPosterior, inner: float, outer: float, rng: np.random.Generator
) -> HodgesIntegrals:
    """Hodges' integrals (Section 3.2) over the shell between two of the normal's probabilities."""
    shell = Shell(subject.density, inner, outer)
    surveyed = survey(shell, _starts(subject, shell), rng)
    least = find_extreme(shell, surveyed, -1, rng)
    greatest = find_extreme(shell, surveyed, 1, rng)

    min_ratio = float(np.exp(least.value))
    max_ratio = float(np.exp(greatest.value))
    nominal = outer - inner
    lower, upper = _shell_bounds(subject, nominal, least, greatest)
    return HodgesIntegrals(
        lower=lower,
        upper=upper,
        spread=pd.Series(_random_quantiles(surveyed), QUANTILES),
        vacuous=min_ratio < VACUOUS_SHARE and nominal * max_ratio >= 1,
        inner=inner,
        outer=outer,
        min_ratio=min_ratio,
        max_ratio=max_ratio,
        **_shared_fields(subject, least, greatest, surveyed),
    )


def _ball_probability(radii: Array, size: int) -> Array:
    """The standard normal's probability within each radius; NaN for zero, which is no root."""
    return np.where(radii > 0, chdtr(size, radii**2), np.nan)


def _contour_bound(
    subject: WhitenedPosterior, contour: Contour, extreme: Extreme, sign: int
) -> float:
    """p1 (for a ``sign`` of -1) or p2 (for 1), widened by the error of the evidence."""
    if subject.log_error == np.inf:
        return 1.0 if sign > 0 else 0.0
    shifted = replace(contour, log_offset=sign * subject.log_error)
    log_radius = shifted(extreme.direction[None], fine=True).values[0]
    return float(chdtr(subject.density.size, np.exp(2 * log_radius)))


def _contours_of(
    subject: WhitenedPosterior, level: float, rng: np.random.Generator
) -> HodgesContours:
    """Hodges' contours (Section 3.3) at one of the normal's probabilities."""
    size = subject.density.size
    first_root = Contour(subject.density, radius_of(level, size), outermost=False)
    last_root = replace(first_root, outermost=True)
    starts = _starts(subject, first_root)
    surveyed = survey(last_root, starts, rng)
    greatest = find_extreme(last_root, surveyed, 1, rng)
    # The first root is the last as well, unless some ray said otherwise.
    if (surveyed.rays.status == RayStatus.REGULAR).all():
        least = find_extreme(first_root, surveyed, -1, rng)
    else:
        least = find_extreme(first_root, survey(first_root, starts, rng), -1, rng)

    radii = np.exp([least.value, greatest.value])
    p1, p2 = _ball_probability(radii, size).tolist()
    return HodgesContours(
        lower=_contour_bound(subject, first_root, least, -1),
        upper=_contour_bound(subject, last_root, greatest, 1),
        spread=pd.Series(_ball_probability(_random_quantiles(surveyed), size), QUANTILES),
        vacuous=p1 < VACUOUS_SHARE * level and p2 > NEARLY_ONE,
        level=level,
        p1=p1,
        p2=p2,
        min_radius=float(radii[0]),
        max_radius=float(radii[1]),
        **_shared_fields(subject, least, greatest, surveyed),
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
        result = _contours_of(subject, float(level), rng)
        bar.advance()
    return result
