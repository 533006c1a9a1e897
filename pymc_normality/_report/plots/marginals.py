"""The plot "marginals": the true marginals of some scalars, with the normal's over them.

Both come from the CDFs at the knots. Below, ``knots``, ``normal_cdf`` and ``true_cdf`` are those of
one scalar, and have the shape (knots,).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import pyplot
from pymc_normality._core.text import percent
from pymc_normality._report.plots.style import NORMAL_LINE, POSTERIOR_COLOUR, label, notice
from pymc_normality._verdict.results import Results

KNOTS_PER_BAR = 4  # 0.28 standard deviations, over which Monte Carlo noise averages out
MIN_KNOTS = 30  # with fewer distinct ones the scalar has atoms, and so no density
TAIL = 0.001  # the share of either distribution that may be cut off at each end
# The axis is logarithmic if on a linear one the lower half of the knots would fill less than one
# part in this many.
MAX_LINEAR_SKEW = 20
MAX_VISIBLE_BARS = 200  # a bar is too thin to see if more than this many would fit on the axis


def figure_grid(count: int) -> tuple[tuple[int, int], tuple[float, float]]:
    """Return the rows and columns of a figure with this many marginals, and its size in inches."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    return (rows, columns), (max(3.3 * columns, 4.8), 2.7 * rows + 0.3)


def plot_marginals(results: Results, rows: Sequence[int], ax: Any) -> Any:
    """Draw the scalars in ``rows``, one on each of the axes, for as long as both last."""
    if ax is None:
        shape, size = figure_grid(len(rows))
        _, axes = pyplot().subplots(*shape, figsize=size, layout="constrained", squeeze=False)
        for spare in axes.ravel()[len(rows) :]:
            spare.remove()
        ax = axes.ravel()[: len(rows)]
    for one, row in zip(np.ravel(ax), rows, strict=False):
        _draw_marginal(one, results, row)
    return ax


def _draw_marginal(ax: Any, results: Results, row: int) -> None:
    """Draw one scalar's densities, or its CDFs if it takes few values."""
    marginals = results._marginals
    assert marginals is not None
    name = label(results._layout.labels[row], 30)
    knots = marginals.values[row]
    # Of knots that tie, as where the normal leaves the support, the last has their probability.
    distinct = (np.abs(knots) < 1e300) & np.r_[knots[1:] > knots[:-1], True]
    knots = knots[distinct]
    normal_cdf = marginals.approximate[row][distinct]
    true_cdf = marginals.true[row][distinct]
    if knots.size < 2:
        notice(ax, name, "It does not vary under the normal.")
        return
    if knots.size >= MIN_KNOTS:
        _draw_densities(ax, knots, normal_cdf, true_cdf)
    else:
        _draw_cdfs(ax, knots, normal_cdf, true_cdf)
    ax.set_xlabel(name)
    ax.set_title(_title(results, row), size="medium")


def _title(results: Results, row: int) -> str:
    """Return a scalar's verdict, with whichever of its two errors decides that."""
    columns = results._columns
    is_cdf_worse = columns["cdf_error"][row] >= 2 * columns["coverage_error"][row]
    error = "cdf_error" if is_cdf_worse else "coverage_error"
    return f"{columns['verdict'][row]}: {error} {columns[error][row]:.3f}"


def _draw_cdfs(ax: Any, knots: Array, normal_cdf: Array, true_cdf: Array) -> None:
    ax.step(
        knots, true_cdf, "o", where="post", linestyle="-", color=POSTERIOR_COLOUR, label="posterior"
    )
    ax.step(knots, normal_cdf, where="post", label="normal", **NORMAL_LINE)
    ax.set_ylabel("distribution function")
    ax.legend(loc="lower right", fontsize="small", frameon=False)


def _draw_densities(ax: Any, knots: Array, normal_cdf: Array, true_cdf: Array) -> None:
    """Draw the differences of the true CDF as bars, and those of the normal's as a curve."""
    above_lower_tail = np.maximum(normal_cdf, true_cdf) > TAIL
    below_upper_tail = np.minimum(normal_cdf, true_cdf) < 1 - TAIL
    shown = np.flatnonzero(above_lower_tail & below_upper_tail)
    if shown.size >= MIN_KNOTS:
        knots = knots[shown]
        normal_cdf = normal_cdf[shown]
        true_cdf = true_cdf[shown]

    lower_half = knots[knots.size // 2] - knots[0]
    logarithmic = knots[0] > 0 and knots[-1] - knots[0] > MAX_LINEAR_SKEW * lower_half
    x = np.log(knots) if logarithmic else knots

    edges = np.unique(np.linspace(0, x.size - 1, x.size // KNOTS_PER_BAR + 1).round().astype(int))
    bar_widths = np.diff(x[edges])
    bars = np.diff(true_cdf[edges]) / bar_widths
    curve_widths = x[KNOTS_PER_BAR:] - x[:-KNOTS_PER_BAR]
    curve = (normal_cdf[KNOTS_PER_BAR:] - normal_cdf[:-KNOTS_PER_BAR]) / curve_widths
    ax.stairs(bars, knots[edges], fill=True, color=POSTERIOR_COLOUR, alpha=0.4, label="posterior")
    ax.plot(knots[KNOTS_PER_BAR // 2 : -KNOTS_PER_BAR // 2], curve, label="normal", **NORMAL_LINE)
    if logarithmic:
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=5)

    # A spike at a bound, in bars too thin to see, must not flatten the rest.
    least_width = (x[-1] - x[0]) / MAX_VISIBLE_BARS
    highest_bar = bars[bar_widths > least_width].max(initial=0)
    top = max(highest_bar, curve[curve_widths > least_width].max(initial=0))
    ax.set_ylim(0, 1.3 * top if top else None)
    ax.set_yticks([])
    ax.set_ylabel("density of the log" if logarithmic else "density")
    ax.legend(loc="upper center", ncols=2, fontsize="small", frameon=False)
    _note_mass_beyond_edges(ax, true_cdf, height=0.78, colour=POSTERIOR_COLOUR)
    _note_mass_beyond_edges(ax, normal_cdf, height=0.69, colour=NORMAL_LINE["color"])


def _note_mass_beyond_edges(ax: Any, cdf: Array, height: float, colour: Any) -> None:
    """Write an arrow with the mass beyond each edge of the plot, if that is over 1%."""
    style = {"size": "small", "color": colour, "transform": ax.transAxes}
    if cdf[0] > 0.01:
        ax.text(0.02, height, f"← {percent(cdf[0])}", ha="left", **style)
    if cdf[-1] < 0.99:
        ax.text(0.98, height, f"{percent(1 - cdf[-1])} →", ha="right", **style)
