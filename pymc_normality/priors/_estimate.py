"""The posterior mode estimator, with labels and intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pymc_normality._core.alignment import in_order_of_rows
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate import estimator, families
from pymc_normality.priors._conjugate.arguments import numbers, probability, require
from pymc_normality.priors._conjugate.design import Design
from pymc_normality.priors._conjugate.families import Family, MultinomialFamily
from pymc_normality.priors._conjugate.prior import CoefficientPrior


@dataclass(frozen=True, eq=False)
class PosteriorMode:
    """The mode of a generalised linear model under a conjugate prior, and its uncertainty.

    Attributes
    ----------
    coefficients : array
        One for each column of X; for a multinomial, a column of them for each later category.
    covariance : array
        Of the raveled coefficients: the inverse information of the adjusted data.
    labels : list
        Of the raveled coefficients.
    fitted : array
        The means at the mode.
    adjusted_response, adjusted_weights : array
        A canonical-link fit to these responses with these prior weights, in any GLM program,
        has the same coefficients. The responses are on the scale of ``y``.
    dispersion : float
        As given, or Pearson's estimate.
    df : float
        The degrees of freedom of the t intervals; infinite for a known dispersion.
    """

    coefficients: Array
    covariance: Array
    labels: list[Any]
    fitted: Array
    adjusted_response: Array
    adjusted_weights: Array
    dispersion: float
    df: float
    _title: str

    @property
    def standard_errors(self) -> Array:
        """In the shape of ``coefficients``."""
        return np.sqrt(np.diag(self.covariance)).reshape(self.coefficients.shape)

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each coefficient's ``estimate``, ``se``, and central interval ``lower`` to ``upper``."""
        level = (1 + probability(prob, "prob")) / 2
        reach = special.ndtri(level) if np.isinf(self.df) else special.stdtrit(self.df, level)
        estimate, se = self.coefficients.ravel(), self.standard_errors.ravel()
        columns = {"lower": estimate - reach * se, "upper": estimate + reach * se}
        return pd.DataFrame({"estimate": estimate, "se": se, **columns}, index=self.labels)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=40)
        basis = "a normal approximation"
        if np.isfinite(self.df):
            basis = f"t on {self.df:g} degrees of freedom (dispersion {self.dispersion:.4g})"
        return f"{self._title}\n{table}\n95% intervals from {basis}; pmn.diagnose can check them."


def _response(y: Any, rows: int, is_multinomial: bool) -> Array:
    y = numbers(y, "y")
    if y.ndim != 1 + is_multinomial or len(y) != rows:
        each = "a row of counts, one for each category," if is_multinomial else "one value"
        raise InputError(f"y has shape {y.shape}, but needs {each} for each of X's {rows} rows.")
    return y


def _check_range(family: Family, y: Array) -> None:
    if isinstance(family, MultinomialFamily):
        total = y.sum(axis=1)
        message = "y sums to {}{where}, but trials is {}."
        require(np.isclose(total, family.trials), message, total, family.trials)
        return
    low, high = family._means
    require(
        (low <= y) & (y <= high + families.ROUNDING * np.abs(high)),
        f"y is {{}}{{where}}, outside the {family.name} family's range of {{}} to {{}}."
        + " Give the number of trials as trials." * (family.name == "binomial"),
        y,
        low + 0.0,
        high,
    )


def _known_dispersion(dispersion: Any, family: Family) -> float | None:
    if dispersion is None:
        return None if family.name in ("normal", "gamma") else 1.0
    if isinstance(dispersion, str) and dispersion == "unknown":
        return None
    if isinstance(dispersion, int | float | np.number) and 0 < dispersion < np.inf:
        return float(dispersion)
    raise InputError(f"dispersion must be a positive number or 'unknown', not {dispersion!r}.")


def posterior_mode(
    X: ArrayLike,
    y: ArrayLike,
    *,
    family: str | Family,
    kappa: ArrayLike | None = None,
    lam: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    dispersion: float | str | None = None,
) -> PosteriorMode:
    """Estimates, standard errors and intervals under a reference or conjugate prior, with no MCMC.

    Eaves and Chang (1992), Sections 4.1 and 5.1. Under the reference prior the estimates are
    finite even with complete separation or empty cells.

    Parameters
    ----------
    X : array or DataFrame
        The design, with a column of ones if there is an intercept.
    y : array
        The responses. For a multinomial, a row of counts for each row of X; the first category
        is the baseline.
    family : str or family
        See `family` and `quadratic_family`. The link is the canonical one.
    kappa, lam : float or array, optional
        As in `ConjugatePrior`. Without them the prior is the reference prior, and with both
        zero it is flat.
    trials : float or array, optional
        As in `family`. For a multinomial it defaults to the row totals of ``y``.
    offset : float or array, optional
        Added to ``X @ beta``.
    dispersion : float or "unknown", optional
        The φ in ``var(y) = φ * variance(mean)``. If it is unknown, its prior is dφ/φ and the
        intervals are t intervals. The default is unknown for the normal and gamma, and else 1.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc_normality as pmn
    >>> X = pd.DataFrame({"intercept": 1, "dose": np.arange(1, 11)})
    >>> pmn.priors.posterior_mode(X, X.dose >= 7, family="binomial")
    Posterior mode for 10 rows of the binomial family, under the reference prior
               estimate     se    lower  upper
    intercept    -5.296  2.937   -11.05 0.4609
    dose         0.8325 0.4502 -0.04982  1.715
    95% intervals from a normal approximation; pmn.diagnose can check them.
    """
    is_multinomial = families.canonical_name(family) == "multinomial"
    y, offset, trials, kappa, lam = (
        in_order_of_rows(x, X) for x in (y, offset, trials, kappa, lam)
    )
    design, categories = Design.of(X), list(getattr(y, "columns", []))
    y = _response(y, len(design.matrix), is_multinomial)
    if is_multinomial:
        require(y >= 0, "y must hold counts, but has {}{where}.", y)
        trials = y.sum(axis=1) if trials is None and isinstance(family, str) else trials
    family = families.family(family, trials=trials)
    if isinstance(family, MultinomialFamily):
        family = family._with_categories(y.shape[1], "y")
    if (kappa is None) != (lam is None) and not (is_multinomial and lam is None):
        raise InputError("Give both kappa and lam, or neither for the reference prior.")
    known = _known_dispersion(dispersion, family)
    prior = CoefficientPrior.of(design, family, offset, None if kappa is None else (kappa, lam))
    prior.check(known or 1.0)
    _check_range(family, y)
    df = np.inf if known else prior.offset.size - np.prod(prior.shape)
    if df == 0:
        raise InputError(
            "X has as many columns as rows, which leaves nothing to estimate the dispersion "
            "from. Give dispersion as a number."
        )

    response, weights = estimator.adjust(prior, y, known or 1.0)
    beta, covariance = estimator.fit(prior, response, weights)
    theta = prior.offset + design.matrix @ beta
    fitted = family.mean(theta)
    scale = known
    if scale is None:
        variance = fitted if is_multinomial else family._information(theta)
        scale = float(((y - fitted) ** 2 / variance).sum() / df)
    labels = design.labels or list(range(len(beta)))
    if is_multinomial:
        later = (categories or list(range(y.shape[1])))[1:]
        labels = [f"{label}, {category}" for label in labels for category in later]
    title = (
        f"Posterior mode for {len(y):,} row{'s' * (len(y) > 1)} of the {family.name} family, under "
        f"{'the reference' if kappa is None else 'a conjugate'} prior"
    )
    return PosteriorMode(
        beta, scale * covariance, labels, fitted, response, weights, scale, float(df), title
    )
