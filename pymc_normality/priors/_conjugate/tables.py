"""Tests of homogeneity on an adjusted table: Eaves and Chang (1992), Section 5.2."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate.arguments import numbers, require

SPARSE = 5  # Cochran's rule for the expected count at which a chi-square p-value can be trusted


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
    adjusted : array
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
        """The chi-square tail of ``"deviance"``, ``"pearson"`` and ``"wald"``."""
        names = ("deviance", "pearson", "wald")
        return {name: float(chdtrc(self.df, getattr(self, name))) for name in names}

    def __repr__(self) -> str:
        rows, columns = self.adjusted.shape
        lines = [
            f"Homogeneity of a {rows} × {columns} table with {self.added:.3g} added to each cell "
            f"({self.df} degree{'s' * (self.df > 1)} of freedom)"
        ]
        for name, p in self.p_values.items():
            result = f"{getattr(self, name):8.3f}   p = {p:.3g}"
            lines.append(f"{name.title():9}{'undefined: a cell is empty' if p != p else result}")
        if _expected(self.adjusted).min() < SPARSE:
            lines.append(f"Some expected counts are below {SPARSE}, so the p-values are rough.")
        return "\n".join(lines)


def _expected(table: Array) -> Array:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def _wald(table: Array) -> float:
    """The weighted residual sum of squares of the log counts about row and column effects."""
    if not table.all():
        return float("nan")
    table = table if table.shape[0] >= table.shape[1] else table.T
    shares = table / table.sum(axis=1, keepdims=True)

    def centred(values: Array) -> Array:
        return values - (shares * values).sum(axis=1, keepdims=True)

    logs = centred(np.log(table))
    information = np.diag(table.sum(axis=0)) - table.T @ shares
    effects = np.linalg.solve(information[1:, 1:], (table * logs).sum(axis=0)[1:])
    return float((table * centred(logs - np.append(0, effects)) ** 2).sum())


def table_test(table: Any, *, added: float = 0.5) -> TableTest:
    """Deviance, Pearson and Wald tests for an r × c table, adjusted by the reference prior.

    Eaves and Chang (1992), Section 5.2.

    Parameters
    ----------
    table : array or DataFrame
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
    counts, amount = numbers(table, "table"), numbers(added, "added")
    if counts.ndim != 2 or min(counts.shape) < 2:
        raise InputError(f"table needs two or more rows and columns, but has shape {counts.shape}.")
    require(counts >= 0, "table must hold counts, but has {}{where}.", counts)
    if amount.ndim or amount < 0:
        raise InputError(f"added must be one number, zero or more, not {added!r}.")
    adjusted = counts + amount
    for axis, word in ((1, "Row"), (0, "Column")):
        for empty in np.flatnonzero(adjusted.sum(axis=axis) == 0):
            raise InputError(f"{word} {empty} of table is empty. Drop it, or make added positive.")
    expected = _expected(adjusted)
    return TableTest(
        deviance=max(float(2 * xlogy(adjusted, adjusted / expected).sum()), 0.0),
        pearson=float(((adjusted - expected) ** 2 / expected).sum()),
        wald=_wald(adjusted),
        df=(counts.shape[0] - 1) * (counts.shape[1] - 1),
        added=float(amount),
        adjusted=adjusted,
    )
