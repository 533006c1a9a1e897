"""The true log density against the normal's: along rays, and as contours over a pair."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import axes_or_new
from pymc_normality._core.ranking import ranked
from pymc_normality._report.plots.cross_sections import TO_MODE, Plane, Rays
from pymc_normality._report.plots.style import NORMAL, SERIES, SQUARE, TRUE, label

FLOOR = -10.0  # just below the parabola's -8 at four standard deviations
LEVELS = np.array([0.5, 0.8, 0.95, 0.99])


def _direction(coordinate: int, moves: Array, names: Sequence[str]) -> str:
    """A ray's name: its parameter, or else the two that move most along it."""
    if coordinate >= 0:
        return f"along {label(names[coordinate])}"
    if coordinate == TO_MODE:
        return "towards the next mode"
    order = ranked(np.abs(moves))
    parts = [f"{label(names[i], 24)} {moves[i]:+.2f} sd" for i in order[:2]]
    return f"along {', '.join(parts)}" + ", …" * (moves.size > 2)


def plot_rays(rays: Rays, names: Sequence[str], ax: Any) -> Any:
    ax = axes_or_new(ax)
    # Later curves are thinner, so that all show where they coincide.
    distances, widths = rays.distances, np.linspace(3.0, 1.4, len(rays.coordinates))
    for i, curve in enumerate(rays.log_density):
        name = _direction(rays.coordinates[i], rays.moves[i], names)
        name += " (leaves the support)" * bool(np.isneginf(curve).any())
        curve = np.maximum(curve, 100 * FLOOR)
        ax.plot(distances, curve, color=SERIES[i], linewidth=widths[i], label=name)
    ax.plot(distances, -(distances**2) / 2, label="the normal", **NORMAL)
    ax.set_xlim(distances[0], distances[-1])
    ax.set_ylim(FLOOR, min(rays.log_density.max(), -FLOOR) + 0.5)
    ax.set_xlabel("distance from the centre, in the normal's sds")
    ax.set_ylabel("log density, less that at the centre")
    ax.set_title("The log density along rays")
    ax.legend(loc="lower center", fontsize="small", framealpha=0.9)
    return ax


def plot_contours(plane: Plane, pair: Sequence[str], others: int, ax: Any) -> Any:
    ax = axes_or_new(ax, SQUARE)
    falls = chdtri(2, 1 - LEVELS) / 2
    # The root of the fall is nearly linear in the distance, so it interpolates well on a grid.
    true, normal, levels = (
        np.sign(x) * np.sqrt(np.minimum(np.abs(x), 50))
        for x in (plane.true_fall, plane.normal_fall, falls)
    )
    shades = [(TRUE, alpha) for alpha in (0.5, 0.34, 0.2, 0.08)]
    ax.contourf(*plane.values, true, [-8, *levels], colors=shades)
    ax.contour(*plane.values, true, levels[2:3], colors=TRUE, linewidths=1.8)
    ax.contour(
        *plane.values,
        normal,
        levels[[0, 2]],
        colors=NORMAL["color"],
        linestyles="dashed",
        linewidths=[0.8, NORMAL["linewidth"]],
    )
    ax.plot([], [], color=TRUE, label="posterior, at the height of the 95% ellipse")
    ax.plot([], [], label="normal: 50% and 95% ellipses", **NORMAL)
    ax.plot(*plane.marks[0], "+", color=NORMAL["color"])
    for mark in plane.marks[1:]:
        ax.plot(*mark, "x", color=SERIES[1], label="the next mode")
    x, y = np.hstack([plane.values[:, np.minimum(true, normal) <= levels[-1]], plane.marks.T])
    ax.set_xlim(x.min() - 0.05 * np.ptp(x), x.max() + 0.05 * np.ptp(x))
    ax.set_ylim(y.min() - 0.05 * np.ptp(y), y.max() + 0.2 * np.ptp(y))
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel(label(pair[0]))
    ax.set_ylabel(label(pair[1]))
    ax.set_title(
        "Contours of the density" + f" (a slice of {others + 2:,} parameters)" * (others > 0)
    )
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax
