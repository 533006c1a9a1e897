"""One-step deletion diagnostics of Moolgavkar, Lustbader and Venzon (1984).

All are in coordinates in which the total information is the identity.
"""

from typing import NamedTuple

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._methods.surface.surface import outer, sums

SINGULAR = 1e-9  # with less of the information left in some direction, a step is rounding error


class Deletions(NamedTuple):
    """For each unit: the score lost with it, the one-step change, |r|² and the leverage."""

    score: Array
    delta: Array
    squared_residual: Array
    leverage: Array


def step(lost: Array, score: Array) -> tuple[Array, Array]:
    """(1 - lost)⁻¹ score and 1 - det(1 - lost); NaN and 1 if a direction loses everything."""
    shares, axes = np.linalg.eigh(lost)
    singular = shares[:, -1] > 1 - SINGULAR
    shares[singular] = 0.0
    delta = np.einsum("kab,kb->ka", axes, np.einsum("kab,ka->kb", axes, score) / (1 - shares))
    delta[singular] = np.nan
    return delta, np.where(singular, 1.0, -np.expm1(np.log1p(-shares).sum(axis=1)))


def blocks(rows: Array, residual: Array, units: Array, count: int) -> Deletions:
    """Formula (6) for units made of independent cells; a cell of unit -1 is never deleted.

    Each unit is solved in the smaller of its own size and the number of parameters, so that no
    array is larger than ``rows``.
    """
    size, score = rows.shape[1], sums(rows * residual[:, None], units, count)
    delta, leverage = np.zeros((count, size)), np.zeros(count)
    order = np.argsort(units, kind="stable")[np.sum(units < 0) :]
    lengths = np.bincount(units[order], minlength=count)
    starts = np.cumsum(lengths) - lengths
    for length in np.unique(lengths[lengths > 0]):
        chosen = np.flatnonzero(lengths == length)
        members = order[starts[chosen, None] + np.arange(length)]
        block = rows[members]
        if length < size:
            inflated, leverage[chosen] = step(block @ block.mT, residual[members])
            delta[chosen] = np.einsum("ks,ksa->ka", inflated, block)
        else:
            delta[chosen], leverage[chosen] = step(block.mT @ block, score[chosen])
    return Deletions(score, delta, sums(residual**2, units, count), leverage)


def controls(probability: Array, gradient: Array) -> Deletions:
    """Section 5's corrected formula, from each control's P and the gradient of log P."""
    score = -(probability / (1 - probability))[:, None] * gradient
    leverage = probability * np.sum(gradient**2, axis=1)
    left = np.where(leverage > 1 - SINGULAR, np.nan, 1 - leverage)
    return Deletions(score, score / left[:, None], probability, leverage)


def observed_information_of_controls(probability: Array, gradient: Array, hessian: Array) -> Array:
    """What a matched set loses with each control, from the derivatives of its log P."""
    odds = (probability / (1 - probability))[:, None, None]
    return odds * (hessian + (1 + odds) * outer(gradient))


def newton(total: Array, lost: Array, score: Array) -> Array:
    """The Newton–Raphson step, from the observed information of all data and of each unit."""
    values, axes = np.linalg.eigh(total - lost)
    values[np.abs(values) < SINGULAR] = np.nan
    return np.einsum("kab,kb->ka", axes, np.einsum("kab,ka->kb", axes, score) / values)
