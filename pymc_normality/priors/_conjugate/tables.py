"""Tests of homogeneity on an adjusted table: Eaves and Chang (1992), Section 5.2."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate.arguments import finite_array, require

# Cochran's rule: a chi-square p-value can be trusted if no expected count is below this.
MIN_EXPECTED_COUNT = 5


@dataclass(frozen=True, eq=False)
class TableTest:
    """Three tests that the columns of a table are samples from one population.

    Attributes
    ----------
    deviance, pearson, wald : float
        The statistics. The Wald test is of all log odds ratios; it is NaN if one is infinite.
    df : int
        The degrees of freedom of their chi-square distribution.
    added : float
        What was added to every cell.
    adjusted : array of shape (rows, columns)
        The table that was tested.
    """

    deviance: float
    pearson: float
    wald: float
    df: int
    added: float
    adjusted: Array

    @property
    def p_values(self) -> dict[str, float]:
        """The chi-square p-values, under the keys ``"deviance"``, ``"pearson"`` and ``"wald"``."""
        names = ("deviance", "pearson", "wald")
        return {name: float(chdtrc(self.df, getattr(self, name))) for name in names}

    def __repr__(self) -> str:
        rows, columns = self.adjusted.shape
        degrees = "degrees" if self.df > 1 else "degree"
        lines = [
            f"Homogeneity of a {rows} × {columns} table with {self.added:.3g} added to each cell "
            f"({self.df} {degrees} of freedom)"
        ]
        for name, p_value in self.p_values.items():
            if np.isnan(p_value):
                result = "undefined: a cell is empty"
            else:
                result = f"{getattr(self, name):8.3f}   p = {p_value:.3g}"
            lines.append(f"{name.title():9}{result}")
        if _expected_counts(self.adjusted).min() < MIN_EXPECTED_COUNT:
            lines.append(
                f"Some expected counts are below {MIN_EXPECTED_COUNT}, so the p-values are rough."
            )
        return "\n".join(lines)


def _expected_counts(table: Array) -> Array:
    """Return the counts that homogeneity predicts from the margins, in the shape of the table."""
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def _wald_statistic(table: Array) -> float:
    """Return the Wald statistic for all log odds ratios of a table, or NaN if a cell is empty.

    It equals the residual sum of squares when row and column effects are fitted to the log counts,
    with the counts as weights. ``table`` has the shape (rows, columns).
    """
    if not table.all():
        return float("nan")
    if table.shape[0] < table.shape[1]:
        table = table.T  # only the column effects need a linear solve, so let them be the fewer
    row_shares = table / table.sum(axis=1, keepdims=True)

    def without_row_effects(values: Array) -> Array:
        return values - (row_shares * values).sum(axis=1, keepdims=True)

    log_counts = without_row_effects(np.log(table))
    information = np.diag(table.sum(axis=0)) - table.T @ row_shares
    # The first column is the baseline, whose effect is zero.
    column_effects = np.linalg.solve(information[1:, 1:], (table * log_counts).sum(axis=0)[1:])
    residuals = without_row_effects(log_counts - np.append(0, column_effects))
    return float((table * residuals**2).sum())


def table_test(table: Any, *, added: float = 0.5) -> TableTest:
    """Deviance, Pearson and Wald tests for an r × c table, adjusted by the reference prior.

    Eaves and Chang (1992), Section 5.2.

    Parameters
    ----------
    table : array or DataFrame of shape (rows, columns)
        The counts, without margins.
    added : float
        Added to every cell. The default is Jeffreys' prior for the full model, whichever margins
        are fixed; 0 gives the usual tests.

    Examples
    --------
    >>> import pymc_normality as pmn
    >>> pmn.priors.table_test([[0, 2], [2, 0]])
    Homogeneity of a 2 × 2 table with 0.5 added to each cell (1 degree of freedom)
    Deviance    2.911   p = 0.088
    Pearson     2.667   p = 0.102
    Wald        2.159   p = 0.142
    Some expected counts are below 5, so the p-values are rough.
    """
    counts = finite_array(table, "table")
    amount = finite_array(added, "added")
    if counts.ndim != 2 or min(counts.shape) < 2:
        raise InputError(f"table needs two or more rows and columns, but has shape {counts.shape}.")
    require(counts >= 0, "table must hold counts, but has {}{where}.", counts)
    if amount.ndim or amount < 0:
        raise InputError(f"added must be one number, zero or more, not {added!r}.")
    adjusted = counts + amount
    for axis, word in ((1, "Row"), (0, "Column")):
        empty = np.flatnonzero(adjusted.sum(axis=axis) == 0)
        if empty.size:
            raise InputError(
                f"{word} {empty[0]} of table is empty. Drop it, or make added positive."
            )
    expected = _expected_counts(adjusted)
    return TableTest(
        deviance=max(float(2 * xlogy(adjusted, adjusted / expected).sum()), 0.0),
        pearson=float(((adjusted - expected) ** 2 / expected).sum()),
        wald=_wald_statistic(adjusted),
        df=(counts.shape[0] - 1) * (counts.shape[1] - 1),
        added=float(amount),
        adjusted=adjusted,
    )
