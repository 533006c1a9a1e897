"""The plots "rays" and "contours": the true log density against the normal's.

The rays follow Hodges (1987), and the contours Kass and Slate (1994), Figure 3.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import axes_or_new
from pymc_normality._core.ranking import ranked
from pymc_normality._report.plots.cross_sections import RAY_TO_MODE, Plane, Rays
from pymc_normality._report.plots.style import (
    NORMAL_LINE,
    POSTERIOR_COLOUR,
    SERIES_COLOURS,
    SQUARE_SIZE,
    label,
)

LOWEST_LOGP = -10.0  # on the axis; just below the parabola's -8 at four standard deviations
# The posterior is shaded down to the heights of the normal's ellipses with these probabilities.
PROBABILITIES = np.array([0.5, 0.8, 0.95, 0.99])
OPACITIES = (0.5, 0.34, 0.2, 0.08)
MAX_FALL = 50  # to which a fall in log density is clipped, since it may be infinite


def _ray_name(coordinate: int, moves: Array, names: Sequence[str]) -> str:
    """Return a ray's name in the legend: its parameter, or else the two that move most along it.

    ``moves`` is its row of ``Rays.moves``, of shape (size,).
    """
    if coordinate >= 0:
        return f"along {label(names[coordinate])}"
    if coordinate == RAY_TO_MODE:
        return "towards the next mode"
    parts = [f"{label(names[i], 24)} {moves[i]:+.2f} sd" for i in ranked(np.abs(moves))[:2]]
    if moves.size > 2:
        parts.append("…")
    return f"along {', '.join(parts)}"


def plot_rays(rays: Rays, names: Sequence[str], ax: Any) -> Any:
    """Draw the log density along each ray, and the normal's parabola.

    ``names`` has the label of each parameter.
    """
    ax = axes_or_new(ax)
    distances = rays.distances
    # Later curves are thinner, so that all show where they coincide.
    widths = np.linspace(3.0, 1.4, len(rays.coordinates))
    for i, curve in enumerate(rays.log_density):
        name = _ray_name(rays.coordinates[i], rays.moves[i], names)
        if np.isneginf(curve).any():
            name += " (leaves the support)"
        finite_curve = np.maximum(curve, 100 * LOWEST_LOGP)
        ax.plot(distances, finite_curve, color=SERIES_COLOURS[i], linewidth=widths[i], label=name)
    ax.plot(distances, -(distances**2) / 2, label="the normal", **NORMAL_LINE)
    ax.set_xlim(distances[0], distances[-1])
    ax.set_ylim(LOWEST_LOGP, min(rays.log_density.max(), -LOWEST_LOGP) + 0.5)
    ax.set_xlabel("distance from the centre, in the normal's sds")
    ax.set_ylabel("log density, less that at the centre")
    ax.set_title("The log density along rays")
    ax.legend(loc="lower center", fontsize="small", framealpha=0.9)
    return ax


def _signed_root(fall: Array) -> Array:
    """Return the root of a fall, which is nearly linear in distance and so interpolates well."""
    return np.sign(fall) * np.sqrt(np.minimum(np.abs(fall), MAX_FALL))


def plot_contours(plane: Plane, pair: Sequence[str], size: int, ax: Any) -> Any:
    """Draw the true contours and the normal's ellipses, for a ``pair`` of ``size`` parameters."""
    ax = axes_or_new(ax, SQUARE_SIZE)
    true = _signed_root(plane.true_fall)
    normal = _signed_root(plane.normal_fall)
    levels = _signed_root(chdtri(2, 1 - PROBABILITIES) / 2)
    level_50, _, level_95, level_99 = levels
    below_all = -8  # the signed root of any rise is above this

    shades = [(POSTERIOR_COLOUR, opacity) for opacity in OPACITIES]
    ax.contourf(*plane.values, true, [below_all, *levels], colors=shades)
    ax.contour(*plane.values, true, [level_95], colors=POSTERIOR_COLOUR, linewidths=1.8)
    ax.contour(
        *plane.values,
        normal,
        [level_50, level_95],
        colors=NORMAL_LINE["color"],
        linestyles="dashed",
        linewidths=[0.8, NORMAL_LINE["linewidth"]],
    )
    # Contours get no entry in a legend, so empty lines stand in for them.
    ax.plot([], [], color=POSTERIOR_COLOUR, label="posterior, at the height of the 95% ellipse")
    ax.plot([], [], label="normal: 50% and 95% ellipses", **NORMAL_LINE)
    ax.plot(*plane.marks[0], "+", color=NORMAL_LINE["color"])
    for mark in plane.marks[1:]:
        ax.plot(*mark, "x", color=SERIES_COLOURS[1], label="the next mode")

    within_either = np.minimum(true, normal) <= level_99
    x, y = np.hstack([plane.values[:, within_either], plane.marks.T])
    ax.set_xlim(x.min() - 0.05 * np.ptp(x), x.max() + 0.05 * np.ptp(x))
    ax.set_ylim(y.min() - 0.05 * np.ptp(y), y.max() + 0.2 * np.ptp(y))
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel(label(pair[0]))
    ax.set_ylabel(label(pair[1]))
    title = "Contours of the density"
    if size > 2:
        title += f" (a slice of {size:,} parameters)"
    ax.set_title(title)
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax
