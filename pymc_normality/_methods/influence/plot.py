"""The two plots of influence: residual against leverage, and change against index."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_normality._core.density import Array
from pymc_normality._core.plotting import axes_or_new
from pymc_normality._core.text import listed
from pymc_normality._methods.influence.results import by_unit, unit_label, worst_first
from pymc_normality._report.plots.style import SERIES_COLOURS, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("leverage", "change")
MAX_VECTOR_POINTS = 2_000  # beyond this many points, a vector file holds them as an image


def _check_arguments(result: Any, kind: str, parameter: str | None, worst: int) -> None:
    if not isinstance(result, xr.Dataset) or not {"delta", "distance"} <= set(result):
        raise TypeError(f"Expected the result of pmn.influence, not {type(result).__name__}.")
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    if not isinstance(worst, Integral) or worst < 0:
        raise ValueError(f"worst must be a count of cases to label, not {worst!r}.")
    known = np.atleast_1d(result["parameter"]).tolist()
    if parameter is not None and parameter not in known:
        raise ValueError(f"There is no parameter {parameter!r}. Choose from {listed(known, 8)}.")
    if parameter is not None and kind != "change":
        raise ValueError("parameter applies only to kind='change'.")


def _draw_leverage(
    result: xr.Dataset, ax: Any, style: dict[str, Any]
) -> tuple[Array, Array, Array]:
    """Draw the squared residual against the leverage.

    Returns the x, the y and the size of the change of each unit, each of shape ``(units,)``.
    """
    x = by_unit(result, "leverage")
    y = by_unit(result, "squared_residual")
    ax.plot(x, y, "o", color=SERIES_COLOURS[0], alpha=0.7, **style)
    ax.axvline(x.mean(), color="0.6", linestyle=":", label="average")
    ax.axhline(y.mean(), color="0.6", linestyle=":")
    ax.set(xlabel="leverage", ylabel="squared residual")
    return x, y, by_unit(result, "distance")


def _draw_change(
    result: xr.Dataset, ax: Any, style: dict[str, Any], parameter: str | None
) -> tuple[Array, Array, Array]:
    """Draw the change in one parameter, or the distance moved by all, against the index.

    Returns the same as ``_draw_leverage``.
    """
    if parameter is None:
        titles = {"distance": "one step", "exact_distance": "exact"}
        y_label = "distance moved (sds)"
        y = by_unit(result, "distance")
    else:
        if "parameter" in result.dims:
            result = result.sel(parameter=parameter)
        titles = {"delta": "one step", "newton": "Newton-Raphson", "exact": "exact"}
        y_label = f"{label(parameter)}: with all data minus without"
        y = by_unit(result, "delta")
    x = np.arange(y.size)

    ax.vlines(x, 0, y, color="0.8", linewidth=0.8, rasterized=style["rasterized"])
    for (name, title), marker, colour in zip(titles.items(), "ox+", SERIES_COLOURS, strict=False):
        if name in result:
            ax.plot(x, by_unit(result, name), marker, color=colour, label=title, **style)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel(f"index of the {result.attrs.get('unit', 'observation')}")
    ax.set_ylabel(y_label)
    return x, y, np.abs(y)


def plot_influence(
    result: xr.Dataset,
    *,
    kind: str = "leverage",
    parameter: str | None = None,
    worst: int = 3,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the result of `influence`, with the worst cases labelled.

    Parameters
    ----------
    result : xarray.Dataset
    kind : {"leverage", "change"}, default "leverage"
        The squared residual against the leverage, or the change against the index. Exact and
        Newton–Raphson changes are drawn too if the result has them.
    parameter : str, optional
        For ``kind="change"``, the parameter to show. By default, the distance moved by all.
    worst : int, default 3
        How many of the largest changes to label. The first kind of plot also labels the largest
        residual and the largest leverage.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_normality as pmn
    >>> from matplotlib.figure import Figure
    >>> with pm.Model():
    ...     y = pm.Poisson("y", pm.Gamma("rate", 2, 0.5), observed=[3, 2, 4, 12, 3])
    ...     result = pmn.influence(random_seed=1)
    >>> ax = pmn.plot_influence(result, kind="change", worst=1, ax=Figure().subplots())
    >>> [text.get_text() for text in ax.texts]
    ['3']
    """
    _check_arguments(result, kind, parameter, worst)
    ax = axes_or_new(ax)
    is_crowded = result["distance"].size > MAX_VECTOR_POINTS
    style = {"markersize": 2 if is_crowded else 5, "rasterized": is_crowded}
    if kind == "leverage":
        x, y, change = _draw_leverage(result, ax, style)
    else:
        x, y, change = _draw_change(result, ax, style, parameter)

    marked = list(worst_first(change)[:worst])
    if kind == "leverage" and worst:
        marked += [worst_first(x)[0], worst_first(y)[0]]
    for i in dict.fromkeys(marked):
        text = label(unit_label(result, int(i)))
        if not np.isfinite(change[i]):
            text += " (essential)"
        point = (x[i], np.nan_to_num(y[i]))
        ax.annotate(text, point, xytext=(4, 3), textcoords="offset points", fontsize="small")
    ax.margins(0.08)
    ax.legend(fontsize="small")
    return ax
