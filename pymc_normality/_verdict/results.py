"""What a diagnosis found, as plain values that need no model."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_normality._core.deferred import Deferred
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import AnyNormal
from pymc_normality._core.ranking import levels
from pymc_normality._importance.marginals.normal import LOWER, UPPER, Marginals
from pymc_normality._importance.marginals.quantiles import TrueQuantiles
from pymc_normality._laplace.third_order import ThirdOrder
from pymc_normality._verdict.intervals import (
    CI_PROB,
    checked_level,
    normal_end_by_coordinates,
    normal_end_by_knots,
    true_end,
)
from pymc_normality._verdict.rule import Advice, Verdict
from pymc_normality._verdict.true_figures import TrueFigures

# The numeric columns of the summary, in groups.
MOMENTS = ("mode", "mean", "sd", "four_r_star")
INTERVALS = ("lower", "upper", "true_lower", "true_upper")
TRUE_MOMENTS = ("true_mean", "true_sd")
TRUE_FIGURES = (*TRUE_MOMENTS, "tail_ess")  # the last is not shown
ERRORS = ("cdf_error", "cdf_error_mcse", "coverage_error", "coverage_error_mcse")


@dataclass(frozen=True, eq=False)
class Laplace:
    """The normal that was judged. Arrays are flat, in the order of ``model.free_RVs``.

    Attributes
    ----------
    mean, sd : array of shape (parameters,)
    covariance : array of shape (parameters, parameters)
        Refused for more than 5,000 parameters.
    labels : list of str
        The coordinates: ``sigma_log__`` on the unconstrained scale, ``sigma`` on the natural one.
    log_evidence : float
        Laplace's approximation to the log marginal likelihood, from this normal.
    """

    log_evidence: float
    _normal: AnyNormal
    _layout: Layout

    @property
    def mean(self) -> Array:
        return self._normal.mean.copy()

    @property
    def covariance(self) -> Array:
        return self._normal.dense("report.laplace.covariance").covariance.copy()

    @property
    def sd(self) -> Array:
        return self._normal.sd.copy()

    @property
    def labels(self) -> list[str]:
        return list(self._layout.labels)

    def __repr__(self) -> str:
        return f"Laplace({self._layout.size} parameters, log_evidence={self.log_evidence:.6g})"


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The part of a ``Report`` that can be stored. The public fields are described there.

    Attributes
    ----------
    _layout : Layout
        The scalars that were judged.
    _columns : dict of arrays of shape (scalars,)
        The columns of ``summary``, in the order of ``_layout``. Reports that were stored in format
        version 1 lack INTERVALS and "integration_error", so read those with ``_column``.
    _marginals : Marginals or None
        The normal's and the true CDF of each scalar, in arrays of shape (scalars, knots). None if
        no errors were estimated.
    _true_figures : Deferred of TrueFigures, or None
        Further columns, unless ``_columns`` has revised them, and quantiles. Only trusted draws
        give them.
    _marginalized : tuple of str
        The effects that were integrated out.
    _summed_out : tuple of str
        The discrete variables.
    """

    verdict: Verdict
    advice: Advice
    reasons: list[str]
    tolerance: float
    jacobian: bool
    scale: str
    source: str
    laplace: Laplace | None
    third_order: ThirdOrder | None
    _layout: Layout
    _columns: dict[str, Array]
    _marginals: Marginals | None = None
    khat: float = np.nan
    ess: float = np.nan
    importance_draws: int = 0
    ellipsoid_probability: float = np.nan
    ellipsoid_probability_mcse: float = np.nan
    mode_shares: list[float] = field(default_factory=list)
    log_evidence: float = np.nan
    log_evidence_mcse: float = np.nan
    integration_error: float = np.nan
    _marginalized: tuple[str, ...] = ()
    _summed_out: tuple[str, ...] = ()
    _true_figures: Deferred[TrueFigures] | None = None

    @property
    def marginalized(self) -> list[str]:
        return [*self._summed_out, *self._marginalized]

    @property
    def _true_quantiles(self) -> TrueQuantiles | None:
        return self._true_figures().quantiles if self._true_figures else None

    def _has_column(self, name: str) -> bool:
        return name in self._columns or (name in TRUE_FIGURES and self._true_figures is not None)

    def _column(self, name: str) -> Array:
        """Return a column of the summary, of shape (scalars,), also if the report predates it.

        Missing intervals are read off the marginals, and any other missing column is NaN.
        """
        if name in self._columns:
            return self._columns[name]
        if name in TRUE_FIGURES and self._true_figures:
            return self._true_figures().columns[name]
        if name not in INTERVALS or self._marginals is None:
            return np.full(self._layout.size, np.nan)
        normal_ends = self._marginals.values[:, [LOWER, UPPER]].T
        true_ends = self._marginals.true_interval()
        if np.isnan(self.ellipsoid_probability):  # the weights were not trusted
            true_ends = np.full_like(true_ends, np.nan)
        return [*normal_ends, *true_ends][INTERVALS.index(name)]

    def _tail_ess(self) -> Array:
        """Return the column "tail_ess", or what stands in for it if the report predates it."""
        if self._has_column("tail_ess"):
            return self._column("tail_ess")
        is_trusted = np.isfinite([self._column("true_lower"), self._column("true_upper")]).any(0)
        methods = self._column("method")
        # After a revision the knots are from the final draws, whose effective size was not stored.
        has_weights = np.isin(methods, ["importance", "nested"]) & ~(methods == "draws").any()
        return np.where(is_trusted, np.where(has_weights, self.ess, 0.0), np.nan)

    def _ends(self, score: float) -> tuple[Array, Array]:
        """Return the normal's and the true quantiles at a normal score, each (scalars,)."""
        ends = np.full(self._layout.size, np.nan)
        if laplace := self.laplace:
            ends = normal_end_by_coordinates(
                laplace._normal, laplace._layout, self._layout, self._column("mode"), score
            )
        if self._marginals is not None and np.isnan(ends).any():
            ends = np.where(np.isnan(ends), normal_end_by_knots(self._marginals, score), ends)
        return ends, true_end(self._marginals, self._true_quantiles, self._tail_ess(), score)

    def _at_largest(self, error: str, column: str) -> float:
        """Return a column's value for the scalar that has the largest ``error``."""
        return float(self._columns[column][np.argmax(self._columns[error])])

    @property
    def cdf_error(self) -> float:
        return self._at_largest("cdf_error", "cdf_error")

    @property
    def cdf_error_mcse(self) -> float:
        return self._at_largest("cdf_error", "cdf_error_mcse")

    @property
    def coverage_error(self) -> float:
        return self._at_largest("coverage_error", "coverage_error")

    @property
    def coverage_error_mcse(self) -> float:
        return self._at_largest("coverage_error", "coverage_error_mcse")

    def summary(self, ci_prob: float = CI_PROB) -> pd.DataFrame:
        """A row for each scalar, labelled as in ``az.summary``.

        Parameters
        ----------
        ci_prob : float
            The probability of the central intervals, between 0 and 1. It changes no other column:
            ``coverage_error`` and the verdicts are always those of the 95% interval.

        Returns
        -------
        DataFrame
            ``mode`` and ``sd`` are those of the normal and ``mean`` the second-order posterior
            mean, all carried to the natural scale by the delta method. ``four_r_star`` is the
            scalar's own 4R*. Each error comes with its Monte Carlo standard error, and ``method``
            says whether it was found by "importance" sampling, its "nested" form, along a "ray",
            or from the final "draws" of ``pmn.sample``; reports of earlier releases may also say
            "tempering". ``lower`` and ``upper`` are the normal's central interval, and
            ``true_lower`` and ``true_upper`` the posterior's, or NaN where the draws do not
            determine it. ``integration_error`` is given for the outer scalars of a nested normal.
            ``true_mean`` and ``true_sd`` are the posterior's, or NaN if the draws cannot be
            trusted, or the moment does not exist or is unstable.

        Notes
        -----
        Above 95%, a true end is NaN unless ten effective draws lie beyond it, which give the tail's
        probability to about a third of itself. Above 99.99% it always is. The same count applies to
        the normal's ends for a Deterministic, or another scalar that depends on several
        coordinates, since those come from draws of the normal.

        Examples
        --------
        >>> import pymc as pm, pymc_normality as pmn
        >>> with pm.Model():
        ...     rate = pm.Gamma("rate", 1.0, 1.0)
        ...     row = pmn.diagnose(random_seed=1).summary(ci_prob=0.99).loc["rate"]
        >>> print(f"{row.upper:.0f} {row.true_upper:.0f} {row.true_mean:.1f} {row.true_sd:.1f}")
        13 5 1.0 1.0
        """
        level = checked_level(ci_prob)
        order = (*MOMENTS, *ERRORS, "verdict", "method", *INTERVALS, "integration_error")
        columns = {name: self._column(name) for name in (*order, *TRUE_MOMENTS)}
        if level != CI_PROB:
            score = float(ndtri((1 - level) / 2))
            columns["lower"], columns["true_lower"] = self._ends(score)
            columns["upper"], columns["true_upper"] = self._ends(-score)
        return pd.DataFrame(columns, self._layout.labels)


def worst_first(results: Results) -> list[int]:
    """Return the positions of the scalars, from the worst verdict to the best.

    Within a verdict, effects that were integrated out come last, and larger errors first.
    """
    columns = results._columns
    is_effect = np.zeros(results._layout.size)
    for name in set(results._marginalized) & set(results._layout.slices):
        is_effect[results._layout.slices[name]] = 1
    has_verdict = [columns["verdict"] == verdict for verdict in Verdict]
    verdict_ranks = np.select(has_verdict, range(len(Verdict)))
    severities = np.nan_to_num(np.maximum(columns["cdf_error"], 2 * columns["coverage_error"]))
    return np.lexsort((levels(severities), is_effect, -verdict_ranks)).tolist()
