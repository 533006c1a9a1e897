"""Coordinate curves of two parameters, projected on the tangent plane."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import axes_or_new
from pymc_normality._report.plots.style import NORMAL_LINE, SERIES_COLOURS, label

CURVES = 9  # for each of the two parameters
POINTS = 33  # along each curve
# Both are in radii of the 95% circle. A badly curved grid runs far beyond the region that matters.
VIEW = 1.6  # the half-width of the plot
MAX_DRAWN = 1e3  # points further out are left out of their curves


def plot_tangent_plane(
    project: Callable[[Array], Array], radius: float, names: Sequence[str], detail: str, ax: Any
) -> Any:
    """Draw the image of the square grid that encloses the linear 95% region, and return the axes.

    Parameters
    ----------
    project : callable
        Maps whitened parameters of shape ``(points, 2)`` to the tangent plane, in the same shape.
    radius : float
        The radius of that region, which is a circle.
    names : sequence of str
        The two parameters.
    detail : str
        Words for the title.
    ax : matplotlib.axes.Axes or None
    """
    ax = axes_or_new(ax, (5.4, 5.8))
    along = np.linspace(-radius, radius, POINTS)
    first, second = map(label, names)
    for axis, title in enumerate([f"{first} varies", f"{second} varies, {first} follows"]):
        for i, level in enumerate(np.linspace(-radius, radius, CURVES)):
            phi = np.full((POINTS, 2), level)
            phi[:, axis] = along
            curve = project(phi)
            curve[~(np.abs(curve) < MAX_DRAWN * radius).all(axis=1)] = np.nan
            ax.plot(*curve.T, color=SERIES_COLOURS[axis], linewidth=0.9, label=None if i else title)

    angle = np.linspace(0, 2 * np.pi, 121)
    ax.plot(
        radius * np.cos(angle), radius * np.sin(angle), label="linear 95% region", **NORMAL_LINE
    )
    limits = (-VIEW * radius, VIEW * radius)
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    ax.set(xlabel=f"{first}, given {second} (sds)", ylabel=f"{second} (sds)")
    ax.set_title(f"Tangent plane, {detail}\nA square grid means no parameter effects")
    ax.legend(loc="lower center", fontsize="small")
    return ax
