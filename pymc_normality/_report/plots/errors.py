"""The plot "errors": each scalar's two errors against the thresholds of the verdicts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import axes_or_new
from pymc_normality._report.plots.style import VERDICT_COLOURS, label
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Verdict, worst

MAX_ROWS = 20  # scalars that get a row each; the others share a last one
ROW_MARKER_AREA = 30  # in points squared
SHARED_MARKER_AREA = 6
MAX_VECTOR_MARKERS = 2000  # more are rasterised
# In tolerances. A longer linear axis would squeeze the thresholds into a corner.
MAX_LINEAR_AXIS = 7


class _Mark(NamedTuple):
    """How one of the two errors is drawn."""

    column: str
    factor: int  # which puts its thresholds at one and two tolerances
    marker: str
    is_filled: bool
    relative_area: float
    offset: float  # from the middle of the row


_MARKS = (
    _Mark("cdf_error", factor=1, marker="o", is_filled=True, relative_area=1, offset=-0.16),
    _Mark("coverage_error", factor=2, marker="D", is_filled=False, relative_area=0.7, offset=0.16),
)


def figure_size(scalars: int) -> tuple[float, float]:
    """Return the width and height of the figure, in inches."""
    return 6.8, 1.7 + 0.25 * min(scalars, MAX_ROWS + 2)


def plot_errors(results: Results, ranked: Sequence[int], ax: Any) -> Any:
    """Draw the errors of the scalars at the positions ``ranked``, which come worst first.

    If all get a row they are in the model's order. If not, all but the worst share a last row.
    """
    single = sorted(ranked) if len(ranked) <= MAX_ROWS else list(ranked[:MAX_ROWS])
    shared = list(ranked[MAX_ROWS:])
    names = _row_names(results, single, shared)
    heights = list(range(len(single)))
    if shared:
        heights.append(len(single) + 1)
    jittered = heights[-1] + 0.9 * np.sin(2.4 * np.arange(len(shared)))  # even and repeatable
    ax = axes_or_new(ax, figure_size(len(ranked)))

    largest = 0.0
    for mark in _MARKS:
        errors = mark.factor * results._columns[mark.column]
        mcse = mark.factor * results._columns[f"{mark.column}_mcse"]
        largest = np.nanmax([largest, *errors[list(ranked)]])

        x = errors[single]
        y = np.arange(len(single)) + mark.offset
        colours = _colours(results, single)
        margin = 2 * np.nan_to_num(mcse[single], posinf=1.0)
        ax.hlines(y, np.maximum(x - margin, 0), x + margin, colors=colours, linewidth=1)
        _scatter(ax, mark, x, y, colours, ROW_MARKER_AREA)
        _scatter(ax, mark, errors[shared], jittered, _colours(results, shared), SHARED_MARKER_AREA)

    _draw_grades(ax, results.tolerance, largest)
    ax.set_yticks(heights, names)
    ax.set_ylim(heights[-1] + (1.3 if shared else 0.6), -0.6)
    ax.set_xlabel("● cdf_error,  ◇ 2 × coverage_error  (± 2 mcse)", size="small")
    ax.set_title(_title(results, ranked), pad=18)
    return ax


def _row_names(results: Results, single: list[int], shared: list[int]) -> list[str]:
    """Return the label of each scalar that has a row, and then that of the shared row, if any."""
    labels = results._layout.labels
    names = []
    for i in single:
        name = label(labels[i])
        if results._columns["verdict"][i] == Verdict.INCONCLUSIVE:
            name += " (inconclusive)"
        names.append(name)
    if len(shared) > 1:
        names.append(f"the other {len(shared):,}")
    elif shared:
        names.append(label(labels[shared[0]]))
    return names


def _colours(results: Results, positions: list[int]) -> list[str]:
    return [VERDICT_COLOURS[Verdict(x)] for x in results._columns["verdict"][positions]]


def _scatter(ax: Any, mark: _Mark, x: Array, y: Array, colours: list[str], area: float) -> None:
    """Draw a marker for each scalar, if there are any. ``x`` and ``y`` have shape (scalars,)."""
    if not colours:
        return
    ax.scatter(
        x,
        y,
        mark.relative_area * area,
        marker=mark.marker,
        facecolors=colours if mark.is_filled else "white",
        edgecolors=colours,
        zorder=3,
        clip_on=False,
        rasterized=len(colours) > MAX_VECTOR_MARKERS,
    )


def _title(results: Results, shown: Sequence[int]) -> str:
    """Return the title, which gives the model's verdict even if only some scalars are shown."""
    if len(shown) == results._layout.size:
        return f"Laplace approximation: {results.verdict}"
    verdict = worst(map(Verdict, results._columns["verdict"][list(shown)]))
    return f"These scalars: {verdict} (the model: {results.verdict})"


def _draw_grades(ax: Any, tolerance: float, largest_error: float) -> None:
    """Shade and name the three grades, and scale the x-axis so that they all show."""
    right = max(3 * tolerance, 1.08 * largest_error)
    edges = np.array([0, tolerance, 2 * tolerance, right])
    fractions = edges / right  # of the axis, at which those edges lie
    if right > MAX_LINEAR_AXIS * tolerance:
        ax.set_xscale(
            "function",
            functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x)),
        )
        fractions = np.sqrt(fractions)
        has_room_at_tolerance = fractions[1] > 0.12
        ticks = list(edges[:3]) if has_room_at_tolerance else [0, edges[2]]
        ticks += [x for x in (0.01, 0.05, 0.25, 0.5, 1, 2) if 4 * tolerance < x < right]
        ax.set_xticks(ticks, [f"{x:g}" for x in ticks])
    ax.set_xlim(0, right)

    for i, grade in enumerate((Verdict.ADEQUATE, Verdict.BORDERLINE, Verdict.INADEQUATE)):
        ax.axvspan(edges[i], edges[i + 1], color=VERDICT_COLOURS[grade], alpha=0.1, linewidth=0)
        width = fractions[i + 1] - fractions[i]
        has_room_for_name = width > 0.075
        if has_room_for_name:
            ax.annotate(
                str(grade),
                (fractions[i] + width / 2, 1),
                (0, 3),
                xycoords="axes fraction",
                textcoords="offset points",
                ha="center",
                va="bottom",
                size="small" if width > 0.14 else "x-small",
            )
    for threshold in edges[1:3]:
        ax.axvline(threshold, color="#777777", linewidth=0.7)
