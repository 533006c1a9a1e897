"""Each scalar's two errors against the thresholds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.plotting import axes_or_new
from pymc_normality._report.plots.style import COLOURS, label
from pymc_normality._verdict.results import Results
from pymc_normality._verdict.rule import Verdict, worst

ROWS = 20
# Each error, the factor that puts its thresholds at t and 2t, its marker and its place in the row.
_MARKS = (("cdf_error", 1, "o", -0.16), ("coverage_error", 2, "D", 0.16))


def figure_size(count: int) -> tuple[float, float]:
    return 6.8, 1.7 + 0.25 * min(count, ROWS + 2)


def _bands(ax: Any, tolerance: float, largest: float) -> None:
    """Shade and name the three grades, and scale the axis so that they all show."""
    right = max(3 * tolerance, 1.08 * largest)
    edges = np.array([0, tolerance, 2 * tolerance, right])
    places = edges / right
    if right > 7 * tolerance:  # a linear axis would squeeze the thresholds into a corner
        ax.set_xscale(
            "function",
            functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x)),
        )
        places = np.sqrt(places)
        ticks = [x for x in (0.01, 0.05, 0.25, 0.5, 1, 2) if 4 * tolerance < x < right]
        ticks = [*edges[:3], *ticks] if places[1] > 0.12 else [0, edges[2], *ticks]
        ax.set_xticks(ticks, [f"{x:g}" for x in ticks])
    ax.set_xlim(0, right)
    grades = (Verdict.ADEQUATE, Verdict.BORDERLINE, Verdict.INADEQUATE)
    for i, grade in enumerate(grades):
        ax.axvspan(*edges[i : i + 2], color=COLOURS[grade], alpha=0.1, linewidth=0)
        width = places[i + 1] - places[i]
        if width > 0.075:
            ax.annotate(
                str(grade),
                (places[i] + width / 2, 1),
                (0, 3),
                xycoords="axes fraction",
                textcoords="offset points",
                ha="center",
                va="bottom",
                size="small" if width > 0.14 else "x-small",
            )
    for edge in edges[1:3]:
        ax.axvline(edge, color="#777777", linewidth=0.7)


def plot_errors(results: Results, ranked: Sequence[int], ax: Any) -> Any:
    """Plot the scalars ``ranked``, which come worst first. All but the worst share a last row."""
    columns, labels = results._columns, results._layout.labels
    own, rest = (sorted(ranked), []) if len(ranked) <= ROWS else (ranked[:ROWS], ranked[ROWS:])
    names = [
        label(labels[i]) + " (inconclusive)" * (columns["verdict"][i] == Verdict.INCONCLUSIVE)
        for i in own
    ]
    rows = list(range(len(own)))
    if rest:
        names.append(f"the other {len(rest):,}" if rest[1:] else label(labels[rest[0]]))
        rows.append(len(own) + 1)
    ax = axes_or_new(ax, figure_size(len(ranked)))

    largest = 0.0
    for name, factor, marker, offset in _MARKS:
        error, mcse = factor * columns[name], factor * columns[f"{name}_mcse"]
        largest = np.nanmax([largest, *error[list(ranked)]])
        spread = rows[-1] + 0.9 * np.sin(2.4 * np.arange(len(rest)))  # an even, repeatable jitter
        for chosen, y, size in ((own, np.arange(len(own)) + offset, 30), (rest, spread, 6)):
            colours = [COLOURS[Verdict(x)] for x in columns["verdict"][list(chosen)]]
            x, margin = error[list(chosen)], 2 * np.nan_to_num(mcse[list(chosen)], posinf=1.0)
            if chosen is own:
                ax.hlines(y, np.maximum(x - margin, 0), x + margin, colors=colours, linewidth=1)
            if colours:
                ax.scatter(
                    x,
                    y,
                    size if factor == 1 else 0.7 * size,
                    marker=marker,
                    facecolors=colours if factor == 1 else "white",
                    edgecolors=colours,
                    zorder=3,
                    clip_on=False,
                    rasterized=len(chosen) > 2000,
                )
    _bands(ax, results.tolerance, largest)
    ax.set_yticks(rows, names)
    ax.set_ylim(rows[-1] + (1.3 if rest else 0.6), -0.6)
    ax.set_xlabel("● cdf_error,  ◇ 2 × coverage_error  (± 2 mcse)", size="small")
    whole = len(ranked) == results._layout.size
    verdict = results.verdict if whole else worst(map(Verdict, columns["verdict"][list(ranked)]))
    ax.set_title(
        f"Laplace approximation: {verdict}"
        if whole
        else f"These scalars: {verdict} (the model: {results.verdict})",
        pad=18,
    )
    return ax
