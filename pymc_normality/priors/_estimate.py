"""The entry point ``posterior_mode``: check its input, fit, and label the estimates."""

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
from pymc_normality.priors._conjugate.arguments import finite_array, probability, require
from pymc_normality.priors._conjugate.design import Design
from pymc_normality.priors._conjugate.families import Family, MultinomialFamily
from pymc_normality.priors._conjugate.prior import CoefficientPrior


@dataclass(frozen=True, eq=False)
class PosteriorMode:
    """The mode of a generalised linear model under a conjugate prior, and its uncertainty.

    Attributes
    ----------
    coefficients : array of shape (columns,) or (columns, categories - 1)
        One for each column of X; for a multinomial, a column of them for each later category.
    covariance : array of shape (coefficients.size, coefficients.size)
        Of the raveled coefficients: the inverse information of the adjusted data.
    labels : list
        Of the raveled coefficients.
    fitted : array of the shape of ``y``
        The means at the mode.
    adjusted_response, adjusted_weights : arrays of the shape of ``y``, and of shape (rows,)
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
        """The standard errors of the coefficients, in the shape of ``coefficients``."""
        return np.sqrt(np.diag(self.covariance)).reshape(self.coefficients.shape)

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each coefficient's ``estimate``, ``se``, and central interval ``lower`` to ``upper``."""
        level = (1 + probability(prob, "prob")) / 2
        quantile = special.ndtri(level) if np.isinf(self.df) else special.stdtrit(self.df, level)
        estimate = self.coefficients.ravel()
        se = self.standard_errors.ravel()
        columns = {
            "estimate": estimate,
            "se": se,
            "lower": estimate - quantile * se,
            "upper": estimate + quantile * se,
        }
        return pd.DataFrame(columns, index=self.labels)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=40)
        basis = "a normal approximation"
        if np.isfinite(self.df):
            basis = f"t on {self.df:g} degrees of freedom (dispersion {self.dispersion:.4g})"
        return f"{self._title}\n{table}\n95% intervals from {basis}; pmn.diagnose can check them."


def _checked_response(y: Any, rows: int, is_multinomial: bool) -> Array:
    """Return ``y`` as a finite array of shape (rows,), or (rows, categories) for a multinomial."""
    y = finite_array(y, "y")
    ndim = 2 if is_multinomial else 1
    if y.ndim != ndim or len(y) != rows:
        each = "a row of counts, one for each category," if is_multinomial else "one value"
        raise InputError(f"y has shape {y.shape}, but needs {each} for each of X's {rows} rows.")
    if is_multinomial:
        require(y >= 0, "y must hold counts, but has {}{where}.", y)
    return y


def _family_of_response(family: str | Family, trials: Any, y: Array) -> Family:
    """Return the family that a user means. A multinomial's categories and trials come from ``y``.

    The row totals of ``y`` are only a default, for a family that is given by name.
    """
    if y.ndim == 2 and trials is None and isinstance(family, str):
        trials = y.sum(axis=1)
    family = families.family(family, trials=trials)
    if isinstance(family, MultinomialFamily):
        return family._with_categories(y.shape[1], "y")
    return family


def _check_response_range(family: Family, y: Array) -> None:
    """Raise unless each response is in the family's closed range, or sums to its trials."""
    if isinstance(family, MultinomialFamily):
        total = y.sum(axis=1)
        message = "y sums to {}{where}, but trials is {}."
        require(np.isclose(total, family.trials), message, total, family.trials)
        return
    low, high = family._mean_range
    message = f"y is {{}}{{where}}, outside the {family.name} family's range of {{}} to {{}}."
    if family.name == "binomial":
        message += " Give the number of trials as trials."
    is_in_range = (low <= y) & (y <= high + families.ROUNDING * np.abs(high))
    require(is_in_range, message, y, low + 0.0, high)  # adding zero prints -0.0 as 0


def _known_dispersion(dispersion: Any, family: Family) -> float | None:
    """Return the dispersion that a user gave or the family implies, or None if it is unknown."""
    if dispersion is None:
        return None if family.name in ("normal", "gamma") else 1.0
    if isinstance(dispersion, str) and dispersion == "unknown":
        return None
    if isinstance(dispersion, int | float | np.number) and 0 < dispersion < np.inf:
        return float(dispersion)
    raise InputError(f"dispersion must be a positive number or 'unknown', not {dispersion!r}.")


def _residual_degrees_of_freedom(prior: CoefficientPrior) -> float:
    """Return the number of θ less the number of coefficients, or raise if that is zero."""
    df = prior.offset.size - np.prod(prior.shape)
    if df == 0:
        raise InputError(
            "X has as many columns as rows, which leaves nothing to estimate the dispersion "
            "from. Give dispersion as a number."
        )
    return float(df)


def _pearson_statistic(family: Family, y: Array, theta: Array, fitted: Array) -> float:
    """Return Pearson's χ² of the observed responses about the means ``fitted`` at ``theta``."""
    # For multinomial counts, the statistic divides each squared residual by the expected count.
    variance = fitted if isinstance(family, MultinomialFamily) else family._information(theta)
    return float(((y - fitted) ** 2 / variance).sum())


def _coefficient_labels(prior: CoefficientPrior, category_names: list[Any]) -> list[Any]:
    """Return a label for each raveled coefficient. Unnamed columns and categories are numbered."""
    labels = prior.design.labels or list(range(prior.shape[0]))
    if not isinstance(prior.family, MultinomialFamily):
        return labels
    categories = category_names or list(range(prior.kappa.shape[1]))
    return [f"{label}, {category}" for label in labels for category in categories[1:]]


def _title(rows: int, family: Family, is_reference: bool) -> str:
    """Return the first line of a fit's printout."""
    noun = "rows" if rows > 1 else "row"
    prior = "the reference prior" if is_reference else "a conjugate prior"
    return f"Posterior mode for {rows:,} {noun} of the {family.name} family, under {prior}"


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
    X : array or DataFrame of shape (rows, columns)
        The design, with a column of ones if there is an intercept.
    y : array of shape (rows,) or (rows, categories)
        The responses. For a multinomial, a row of counts for each row of X; the first category
        is the baseline.
    family : str or family
        See `family` and `quadratic_family`. The link is the canonical one.
    kappa, lam : float or array of shape (rows,), optional
        As in `ConjugatePrior`. Without them the prior is the reference prior, and with both
        zero it is flat.
    trials : float or array of shape (rows,), optional
        As in `family`. For a multinomial it defaults to the row totals of ``y``.
    offset : float or array of shape (rows,), optional
        Added to ``X @ beta``. A multinomial's has the shape (rows, categories - 1).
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
    design = Design.of(X)
    category_names = list(getattr(y, "columns", []))
    y = _checked_response(y, len(design.matrix), is_multinomial)
    family = _family_of_response(family, trials, y)
    is_lam_implied = is_multinomial and lam is None
    if (kappa is None) != (lam is None) and not is_lam_implied:
        raise InputError("Give both kappa and lam, or neither for the reference prior.")
    is_reference = kappa is None
    known_dispersion = _known_dispersion(dispersion, family)
    # With an unknown dispersion, the data are adjusted as for a dispersion of 1.
    adjusting_dispersion = 1.0 if known_dispersion is None else known_dispersion
    prior = CoefficientPrior.of(design, family, offset, None if is_reference else (kappa, lam))
    prior.check(adjusting_dispersion)
    _check_response_range(family, y)
    df = _residual_degrees_of_freedom(prior) if known_dispersion is None else np.inf

    response, weights = estimator.adjusted_data(prior, y, adjusting_dispersion)
    beta, inverse_information = estimator.maximize_likelihood(prior, response, weights)
    theta = prior.offset + design.matrix @ beta
    fitted = family.mean(theta)
    if known_dispersion is None:
        dispersion = _pearson_statistic(family, y, theta, fitted) / df
    else:
        dispersion = known_dispersion
    return PosteriorMode(
        coefficients=beta,
        covariance=dispersion * inverse_information,
        labels=_coefficient_labels(prior, category_names),
        fitted=fitted,
        adjusted_response=response,
        adjusted_weights=weights,
        dispersion=dispersion,
        df=df,
        _title=_title(len(y), family, is_reference),
    )
