"""The true marginals of some scalars, with the normal's over them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import pyplot
from pymc_normality._core.text import percent
from pymc_normality._report.plots.style import NORMAL, TRUE, label, notice
from pymc_normality._verdict.results import Results

BIN = 4  # knots to a bar: 0.28 standard deviations, over which Monte Carlo noise averages out
FEW_VALUES = 30  # with fewer distinct knots the scalar has atoms, and so no density
TAIL = 0.001  # the share of either distribution that may be cut off at each end


def grid(count: int) -> tuple[tuple[int, int], tuple[float, float]]:
    """The rows and columns of a figure with this many marginals, and its size."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    return (rows, columns), (max(3.3 * columns, 4.8), 2.7 * rows + 0.3)


def _densities(ax: Any, values: Array, normal: Array, true: Array) -> None:
    shown = np.flatnonzero(
        (np.maximum(normal, true) > TAIL) & (np.minimum(normal, true) < 1 - TAIL)
    )
    if shown.size >= FEW_VALUES:
        values, normal, true = values[shown], normal[shown], true[shown]
    # So skewed that on a linear axis the bulk would fill under a twentieth of the range.
    middle = values[values.size // 2]
    logarithmic = values[0] > 0 and values[-1] - values[0] > 20 * (middle - values[0])
    x = np.log(values) if logarithmic else values
    edges = np.unique(np.linspace(0, x.size - 1, x.size // BIN + 1).round().astype(int))
    bars = np.diff(true[edges]) / np.diff(x[edges])
    curve = (normal[BIN:] - normal[:-BIN]) / (x[BIN:] - x[:-BIN])
    ax.stairs(bars, values[edges], fill=True, color=TRUE, alpha=0.4, label="posterior")
    ax.plot(values[BIN // 2 : -BIN // 2], curve, label="normal", **NORMAL)
    if logarithmic:
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=5)
    # A spike at a bound, in bars too thin to see, must not flatten the rest.
    wide = np.diff(x[edges]) > (x[-1] - x[0]) / 200
    seen = x[BIN:] - x[:-BIN] > (x[-1] - x[0]) / 200
    top = max(bars[wide].max(initial=0), curve[seen].max(initial=0))
    ax.set_ylim(0, 1.3 * top or None)
    ax.set_yticks([])
    ax.set_ylabel("density of the log" if logarithmic else "density")
    ax.legend(loc="upper center", ncols=2, fontsize="small", frameon=False)
    for cdf, height, colour in ((true, 0.78, TRUE), (normal, 0.69, NORMAL["color"])):
        style = {"size": "small", "color": colour, "transform": ax.transAxes}
        if cdf[0] > 0.01:
            ax.text(0.02, height, f"← {percent(cdf[0])}", ha="left", **style)
        if cdf[-1] < 0.99:
            ax.text(0.98, height, f"{percent(1 - cdf[-1])} →", ha="right", **style)


def _marginal(ax: Any, results: Results, row: int) -> None:
    marginals, columns = results._marginals, results._columns
    assert marginals is not None
    name = label(results._layout.labels[row], 30)
    values, normal, true = (
        x[row] for x in (marginals.values, marginals.approximate, marginals.true)
    )
    # Of knots that tie, as where the normal leaves the support, the last has their probability.
    distinct = (np.abs(values) < 1e300) & np.r_[values[1:] > values[:-1], True]
    values, normal, true = values[distinct], normal[distinct], true[distinct]
    if values.size < 2:
        notice(ax, name, "It does not vary under the normal.")
        return
    if values.size >= FEW_VALUES:
        _densities(ax, values, normal, true)
    else:
        ax.step(values, true, "o", where="post", linestyle="-", color=TRUE, label="posterior")
        ax.step(values, normal, where="post", label="normal", **NORMAL)
        ax.set_ylabel("distribution function")
        ax.legend(loc="lower right", fontsize="small", frameon=False)
    ax.set_xlabel(name)
    # Of the two errors, the one that decides the verdict.
    cdf, coverage = columns["cdf_error"][row], columns["coverage_error"][row]
    error = f"cdf_error {cdf:.3f}" if cdf >= 2 * coverage else f"coverage_error {coverage:.3f}"
    ax.set_title(f"{columns['verdict'][row]}: {error}", size="medium")


def plot_marginals(results: Results, rows: Sequence[int], ax: Any) -> Any:
    """Draw a scalar on each of the axes, for as long as both last."""
    if ax is None:
        shape, size = grid(len(rows))
        axes = pyplot().subplots(*shape, figsize=size, layout="constrained", squeeze=False)[1]
        for spare in axes.ravel()[len(rows) :]:
            spare.remove()
        ax = axes.ravel()[: len(rows)]
    for one, row in zip(np.ravel(ax), rows, strict=False):
        _marginal(one, results, row)
    return ax
