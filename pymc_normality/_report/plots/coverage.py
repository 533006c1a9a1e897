"""The plot "coverage": the nominal probability of the normal's regions against the actual one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import axes_or_new
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._report.plots.style import (
    NORMAL_LINE,
    POSTERIOR_COLOUR,
    SERIES_COLOURS,
    SQUARE_SIZE,
    label,
)
from pymc_normality._verdict.results import Results

VACUOUS_WIDTH = 0.9  # bounds this far apart exclude almost nothing


def plot_coverage(
    results: Results,
    rows: Sequence[int],
    bounds: pd.DataFrame | str,
    check: DrawsCheck | None,
    ax: Any,
) -> Any:
    """Draw whatever is known of the normal's ellipsoids and central intervals.

    Parameters
    ----------
    rows : sequence of int
        The scalars whose central intervals get a curve.
    bounds : DataFrame or str
        Hodges' bounds in the columns "nominal", "lower" and "upper", or why there are none.
    check : DrawsCheck or None
        It gives the share of MCMC draws in each ellipsoid.
    """
    ax = axes_or_new(ax, SQUARE_SIZE)
    ax.plot([0, 1], [0, 1], label="actual = nominal", **NORMAL_LINE)
    _draw_bounds(ax, bounds)
    _draw_intervals(ax, results, rows)
    if np.isfinite(results.ellipsoid_probability):
        _draw_importance_estimate(ax, results)
    if check is not None and len(check.ellipsoids):
        _draw_shares_of_draws(ax, check)
    ax.set_xlim(0, 1.02)
    ax.set_ylim(0, 1.02)
    ax.set_xlabel("nominal probability, under the normal")
    ax.set_ylabel("actual probability")
    ax.set_title("Coverage of the normal's regions")
    ax.legend(loc="upper left", fontsize="small", framealpha=0.8)
    return ax


def _draw_bounds(ax: Any, bounds: pd.DataFrame | str) -> None:
    """Shade the band between Hodges' bounds, or write why there is none."""
    if isinstance(bounds, str):
        note = f"No Hodges' bounds: {bounds}."
        ax.text(0.98, 0.02, note, ha="right", size="x-small", transform=ax.transAxes)
    elif len(bounds):
        lower = bounds["lower"].clip(0, 1).to_numpy()
        upper = bounds["upper"].clip(0, 1).to_numpy()
        name = "ellipsoids: Hodges' bounds"
        if np.min(upper - lower) > VACUOUS_WIDTH:
            name += " (vacuous)"
        ax.fill_between(
            bounds["nominal"], lower, upper, color=POSTERIOR_COLOUR, alpha=0.18, label=name
        )


def _central_probabilities(cdf: Array) -> Array:
    """Return the probability between each knot and its mirror image, the widest interval first.

    ``cdf`` has the shape (knots,). The knots lie symmetrically about the normal's median.
    """
    return (cdf[::-1] - cdf)[: cdf.size // 2 + 1]


def _draw_intervals(ax: Any, results: Results, rows: Sequence[int]) -> None:
    """Draw a curve for the central intervals of each of these scalars."""
    marginals = results._marginals
    if marginals is None:
        return
    for row, colour in zip(rows, SERIES_COLOURS[1:], strict=False):
        nominal = _central_probabilities(marginals.approximate[row])
        actual = _central_probabilities(marginals.true[row])
        name = f"central intervals of {label(results._layout.labels[row], 26)}"
        ax.plot(nominal, actual, color=colour, linewidth=1.2, label=name)


def _draw_importance_estimate(ax: Any, results: Results) -> None:
    """Mark the estimated probability of the 95% ellipsoid, with two standard errors."""
    ax.errorbar(
        [0.95],
        [results.ellipsoid_probability],
        [2 * results.ellipsoid_probability_mcse],
        fmt="s",
        color="black",
        markerfacecolor="none",
        markersize=8,
        label="95% ellipsoid: importance sampling",
    )


def _draw_shares_of_draws(ax: Any, check: DrawsCheck) -> None:
    """Mark the share of the MCMC draws in each ellipsoid, with two standard errors."""
    name = "ellipsoids: share of the draws"
    if not check.converged:
        name += " (unreliable)"
    ax.errorbar(
        check.ellipsoids["nominal"].to_numpy(),
        check.ellipsoids["actual"].to_numpy(),
        2 * check.ellipsoids["mcse"].to_numpy(),
        fmt="o",
        color=POSTERIOR_COLOUR,
        markersize=4,
        label=name,
    )
