"""The nominal probability of the normal's ellipsoids against the actual one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.plotting import axes_or_new
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._report.plots.style import NORMAL, SERIES, SQUARE, TRUE, label
from pymc_normality._verdict.results import Results

VACUOUS = 0.9  # bounds this far apart exclude almost nothing


def _intervals(ax: Any, results: Results, rows: Sequence[int]) -> None:
    """The central intervals of single scalars. Their knots lie symmetrically about the median."""
    if (marginals := results._marginals) is None:
        return
    for row, colour in zip(rows, SERIES[1:], strict=False):
        nominal, actual = (
            (cdf[row][::-1] - cdf[row])[: cdf.shape[1] // 2 + 1]
            for cdf in (marginals.approximate, marginals.true)
        )
        name = f"central intervals of {label(results._layout.labels[row], 26)}"
        ax.plot(nominal, actual, color=colour, linewidth=1.2, label=name)


def plot_coverage(
    results: Results,
    rows: Sequence[int],
    bounds: pd.DataFrame | str,
    check: DrawsCheck | None,
    ax: Any,
) -> Any:
    """Draw whatever is known. ``bounds`` has nominal, lower and upper, or says why it is absent."""
    ax = axes_or_new(ax, SQUARE)
    ax.plot([0, 1], [0, 1], label="actual = nominal", **NORMAL)
    if isinstance(bounds, str):
        note = f"No Hodges' bounds: {bounds}."
        ax.text(0.98, 0.02, note, ha="right", size="x-small", transform=ax.transAxes)
    elif len(bounds):
        lower, upper = (bounds[side].clip(0, 1).to_numpy() for side in ("lower", "upper"))
        name = "ellipsoids: Hodges' bounds" + " (vacuous)" * bool(np.min(upper - lower) > VACUOUS)
        ax.fill_between(bounds["nominal"], lower, upper, color=TRUE, alpha=0.18, label=name)
    _intervals(ax, results, rows)
    if np.isfinite(results.ellipsoid_probability):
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
    if check is not None and len(table := check.ellipsoids):
        ax.errorbar(
            table["nominal"].to_numpy(),
            table["actual"].to_numpy(),
            2 * table["mcse"].to_numpy(),
            fmt="o",
            color=TRUE,
            markersize=4,
            label="ellipsoids: share of the draws" + " (unreliable)" * (not check.converged),
        )
    ax.set_xlim(0, 1.02)
    ax.set_ylim(0, 1.02)
    ax.set_xlabel("nominal probability, under the normal")
    ax.set_ylabel("actual probability")
    ax.set_title("Coverage of the normal's regions")
    ax.legend(loc="upper left", fontsize="small", framealpha=0.8)
    return ax
