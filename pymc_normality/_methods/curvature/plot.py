"""Coordinate curves of two parameters, projected on the tangent plane."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import axes_or_new
from pymc_normality._report.plots.style import NORMAL, SERIES, label

CURVES, POINTS = 9, 33  # in each direction, and along each curve
VIEW = 1.6  # radii; a badly curved grid runs far beyond the region that matters


def plot_tangent_plane(
    project: Callable[[Array], Array], radius: float, names: Sequence[str], detail: str, ax: Any
) -> Any:
    """Draw the image under ``project`` of the square grid that encloses the 95% circle."""
    ax = axes_or_new(ax, (5.4, 5.8))
    along, first, second = np.linspace(-radius, radius, POINTS), *map(label, names)
    for axis, title in enumerate([f"{first} varies", f"{second} varies, {first} follows"]):
        for i, level in enumerate(np.linspace(-radius, radius, CURVES)):
            phi = np.full((POINTS, 2), level)
            phi[:, axis] = along
            curve = project(phi)
            curve[~(np.abs(curve) < 1e3 * radius).all(axis=1)] = np.nan
            ax.plot(*curve.T, color=SERIES[axis], linewidth=0.9, label=None if i else title)
    angle = np.linspace(0, 2 * np.pi, 121)
    ax.plot(radius * np.cos(angle), radius * np.sin(angle), label="linear 95% region", **NORMAL)
    limits = (-VIEW * radius, VIEW * radius)
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    ax.set(xlabel=f"{first}, given {second} (sds)", ylabel=f"{second} (sds)")
    ax.set_title(f"Tangent plane, {detail}\nA square grid means no parameter effects")
    ax.legend(loc="lower center", fontsize="small")
    return ax
