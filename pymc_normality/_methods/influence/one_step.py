"""One-step deletion diagnostics of Moolgavkar, Lustbader and Venzon (1984).

Their formula (6) is one step of Fisher scoring from the full fit: δ = (I - Iₖ)⁻¹Uₖ, where Iₖ and Uₖ
are the information and the score that are lost with unit k. Everything here is in m whitened
coordinates, in which the total information I is the identity.
"""

from typing import NamedTuple

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._methods.surface.surface import outer_products, sums_by_label

SINGULAR = 1e-9  # with less of the information left in some direction, a step is rounding error


class Deletions(NamedTuple):
    """The one-step diagnostics of every unit.

    Attributes
    ----------
    score : array of shape (units, m)
        The score that is lost with the unit.
    delta : array of shape (units, m)
        The estimate from all the data, minus that without the unit.
    squared_residual : array of shape (units,)
        The sum of its squared Pearson residuals.
    leverage : array of shape (units,)
        1 - det(1 - H), where H is its block of the hat matrix.
    """

    score: Array
    delta: Array
    squared_residual: Array
    leverage: Array


def _solve_by_spectrum(values: Array, axes: Array, vectors: Array) -> Array:
    """Solve a stack of symmetric systems, from eigenvalues ``(k, m)`` and vectors ``(k, m, m)``."""
    return np.einsum("kab,kb->ka", axes, np.einsum("kab,ka->kb", axes, vectors) / values)


def scoring_step(lost: Array, score: Array) -> tuple[Array, Array]:
    """The step of Fisher scoring without each unit, and the unit's leverage.

    Parameters
    ----------
    lost : array of shape (units, m, m)
        The information that is lost with each unit.
    score : array of shape (units, m)

    Returns
    -------
    delta : array of shape (units, m)
        (1 - lost)⁻¹ score. It is NaN if some direction loses all its information.
    leverage : array of shape (units,)
        1 - det(1 - lost), which is then 1.
    """
    shares, axes = np.linalg.eigh(lost)
    singular = shares[:, -1] > 1 - SINGULAR
    shares[singular] = 0.0
    delta = _solve_by_spectrum(1 - shares, axes, score)
    delta[singular] = np.nan
    leverage = np.where(singular, 1.0, -np.expm1(np.log1p(-shares).sum(axis=1)))
    return delta, leverage


def delete_blocks(rows: Array, residual: Array, units: Array, count: int) -> Deletions:
    """Formula (6) for units that are blocks of independent cells.

    Each unit is solved in the smaller of its number of cells and the number of parameters, so that
    no array is larger than ``rows``.

    Parameters
    ----------
    rows : array of shape (cells, m)
        The derivatives of each cell's mean, over its standard deviation.
    residual : array of shape (cells,)
        The Pearson residuals.
    units : array of int, of shape (cells,)
        The unit of each cell, or -1 if it is never deleted.
    count : int
        The number of units.
    """
    size = rows.shape[1]
    score = sums_by_label(rows * residual[:, None], units, count)
    delta = np.zeros((count, size))
    leverage = np.zeros(count)

    cells_by_unit = np.argsort(units, kind="stable")[np.sum(units < 0) :]
    lengths = np.bincount(units[cells_by_unit], minlength=count)
    starts = np.cumsum(lengths) - lengths
    for length in np.unique(lengths[lengths > 0]):  # units of one length are solved as a stack
        chosen = np.flatnonzero(lengths == length)
        members = cells_by_unit[starts[chosen, None] + np.arange(length)]
        block = rows[members]
        if length < size:
            inflated, leverage[chosen] = scoring_step(block @ block.mT, residual[members])
            delta[chosen] = np.einsum("ks,ksa->ka", inflated, block)
        else:
            delta[chosen], leverage[chosen] = scoring_step(block.mT @ block, score[chosen])
    return Deletions(score, delta, sums_by_label(residual**2, units, count), leverage)


def delete_controls(probability: Array, gradient: Array) -> Deletions:
    """The corrected formula of Section 5, for single controls of matched sets.

    Parameters
    ----------
    probability : array of shape (controls,)
        P, each control's share of the total risk of its set.
    gradient : array of shape (controls, m)
        The gradient of log P.
    """
    score = -(probability / (1 - probability))[:, None] * gradient
    leverage = probability * np.sum(gradient**2, axis=1)
    remaining = np.where(leverage > 1 - SINGULAR, np.nan, 1 - leverage)
    return Deletions(
        score, score / remaining[:, None], squared_residual=probability, leverage=leverage
    )


def observed_information_of_controls(probability: Array, gradient: Array, hessian: Array) -> Array:
    """The observed information that is lost with each control, ``(controls, m, m)``.

    ``hessian`` is that of log P, in the same shape. The rest is as in ``delete_controls``.
    """
    odds = (probability / (1 - probability))[:, None, None]
    return odds * (hessian + (1 + odds) * outer_products(gradient))


def newton_step(total: Array, lost: Array, score: Array) -> Array:
    """The Newton–Raphson step without each unit, ``(units, m)``; NaN if its matrix is singular.

    Parameters
    ----------
    total : array of shape (m, m)
        The observed information of all the data and the prior.
    lost : array of shape (units, m, m)
        The part of it that is lost with each unit.
    score : array of shape (units, m)
    """
    values, axes = np.linalg.eigh(total - lost)
    values[np.abs(values) < SINGULAR] = np.nan
    return _solve_by_spectrum(values, axes, score)
