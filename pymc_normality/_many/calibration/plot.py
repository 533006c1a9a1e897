"""The plot of a calibration: a panel of ranks for each scalar."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import plain, pyplot
from pymc_normality._many.calibration.uniformity import PLACES

COLUMNS = 3
PANEL_SIZE = (3.0, 2.1)  # inches
LEAST_WIDTH = 6.0  # which the title needs


def plot_ranks(labels: Sequence[str], gaps: Array, lower: Array, upper: Array, title: str) -> Any:
    """Return a figure of each scalar's ``gaps`` (scalars, places), between bands (places,)."""
    columns = 2 if len(labels) == 4 else min(len(labels), COLUMNS)
    rows = -(-len(labels) // columns)
    size = max(PANEL_SIZE[0] * columns, LEAST_WIDTH), PANEL_SIZE[1] * rows + 0.8
    figure, axes = pyplot().subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False
    )
    places = np.r_[0, PLACES, 1]
    for ax, label, gap in zip(axes.flat, labels, gaps, strict=False):
        is_within = ((lower <= gap) & (gap <= upper)).all()
        ax.fill_between(places, np.pad(lower, 1), np.pad(upper, 1), color="0.88", linewidth=0)
        ax.axhline(0, color="0.6", linewidth=0.6)
        ax.plot(places, np.pad(gap, 1), color="C0" if is_within else "C3")
        ax.set_title(plain(label if is_within else f"{label}: not calibrated"), fontsize="medium")
        ax.set_xlim(0, 1)
    for ax in axes.flat[len(labels) :]:
        ax.remove()
    figure.suptitle(title)
    figure.supxlabel("Rank of the true value. Right draws keep within the grey.", fontsize="medium")
    figure.supylabel("ECDF less the uniform's", fontsize="medium")
    return figure
