"""The result of ``influence`` as a labelled dataset, and its summary in plain words."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Variable
from pymc_normality._core.ranking import largest, ranked
from pymc_normality._core.text import WIDTH, listed

ROWS_SHOWN = 5
FAR = 1.0  # standard deviations: a deletion that moves the fit further changes what one reports
# The variables that the table shows if the result has them, and their headings.
_COLUMN_TITLES = {
    "distance": "distance",
    "exact_distance": "exact",
    "squared_residual": "residual²",
    "leverage": "leverage",
}


def labelled(
    columns: Mapping[str, Array], axes: Variable, parameters: list[str], estimate: Array, sd: Array
) -> xr.Dataset:
    """Put the diagnostics in a dataset.

    Parameters
    ----------
    columns : dict of str to array of shape (units,) or (units, parameters)
    axes : Variable
        The dims and coords of the units. A dim whose name is taken gains an underscore.
    parameters : list of str
    estimate, sd : array of shape (parameters,)
    """
    taken = {*columns, "parameter", "estimate", "sd", "summary"}
    dims = [f"{dim}_" if dim in taken else dim for dim in axes.dims]
    coords: dict[str, Any] = {
        dim: (dim, pd.Index(labels, tupleize_cols=False))
        for dim, labels in zip(dims, axes.coords, strict=True)
    }
    coords["parameter"] = ("parameter", parameters)
    coords["estimate"] = ("parameter", estimate)
    coords["sd"] = ("parameter", sd)

    variables = {}
    for name, values in columns.items():
        value_dims = dims if values.ndim == 1 else [*dims, "parameter"]
        variables[name] = (value_dims, values.reshape(axes.shape + values.shape[1:]))
    return xr.Dataset(variables, coords)


def by_unit(result: xr.Dataset, name: str) -> Array:
    """A variable with the units' dims raveled: ``(units,)`` or ``(units, parameters)``."""
    variable = result[name].transpose(*result["distance"].dims, ...)
    return variable.values.reshape(-1, *variable.shape[result["distance"].ndim :])


def unit_label(result: xr.Dataset, position: int) -> str:
    """What the user calls the unit in this row of ``by_unit``."""
    distance = result["distance"]
    indices = zip(distance.dims, np.unravel_index(position, distance.shape), strict=True)
    return ", ".join(str(result.indexes[dim][i]) for dim, i in indices)


def worst_first(values: Array) -> Array:
    """Positions by falling value. NaN comes first, since the fit cannot do without such a unit."""
    return ranked(np.where(np.isnan(values), np.inf, values))


def _plural(noun: str, count: int) -> str:
    return f"{noun}s" if count > 1 else noun


def _named(result: xr.Dataset, positions: Array) -> str:
    """Some units in words, such as "observations 3 and 7"."""
    names = [unit_label(result, i) for i in positions[:ROWS_SHOWN]]
    if result["distance"].ndim > 1:
        names = [f"({name})" for name in names]
    if len(positions) > ROWS_SHOWN:
        names.append(f"{len(positions) - ROWS_SHOWN:,} more")
    return f"{_plural(result.attrs['unit'], len(positions))} {listed(names, ROWS_SHOWN + 1)}"


def _table(result: xr.Dataset, positions: Array) -> list[str]:
    """The lines of a table of these units, each with the parameter that it moves most."""
    shifts = by_unit(result, "delta")[positions] / result["sd"].values
    columns = {
        title: by_unit(result, name)[positions]
        for name, title in _COLUMN_TITLES.items()
        if name in result
    }
    labels = [unit_label(result, i) for i in positions]
    heading = ", ".join(result["distance"].dims)
    if "_dim_" in heading:  # a default name, which says nothing
        heading = result.attrs["unit"]
    width = max(map(len, [heading, *labels]))

    lines = [f"{heading:<{width}}{''.join(f'{x:>11}' for x in columns)}  largest delta"]
    for row, (label, shift) in enumerate(zip(labels, shifts, strict=True)):
        most = largest(np.abs(shift))
        change = "-"
        if np.isfinite(shift[most]):
            change = f"{shift[most]:+.2f} sd in {result['parameter'].values[most]}"
        figures = "".join(f"{x[row]:11.3f}" for x in columns.values()).replace("nan", "  -")
        lines.append(f"{label:<{width}}{figures}  {change}")
    return lines


def _findings(result: xr.Dataset, distance: Array, refitted: Sequence[int]) -> list[str]:
    """The sentences on the units that decide the fit, or that there are none.

    ``distance``, of shape ``(units,)``, is exact for the refitted units, and one step for the rest.
    """
    texts = []
    essential = np.isnan(by_unit(result, "distance"))
    if essential.any():
        texts.append(
            f"Some parameter rests wholly on {_named(result, np.flatnonzero(essential))}: the "
            "other data do not identify it, so the change is undefined."
        )
    refit_failed = np.isnan(distance) & ~essential
    if refit_failed.any():
        texts.append(
            f"Without {_named(result, np.flatnonzero(refit_failed))} the refit finds no "
            "regular mode, so the estimate depends on that far more than one step shows."
        )
    order = worst_first(distance)
    far = order[distance[order] > FAR]
    if far.size:
        which = f"any of {_named(result, far)}" if far.size > 1 else _named(result, far)
        text = f"Deleting {which} moves the fit by more than {FAR:g} sd. Check those data."
        if not set(far) <= set(refitted):
            text += " One step is rough there: refit with exact=."
        texts.append(text)
    return texts or [f"No single {result.attrs['unit']} moves the fit by more than {FAR:g} sd."]


def describe(result: xr.Dataset, refitted: Sequence[int], notes: Sequence[str]) -> str:
    """The text of ``result.summary``: the most influential units, and what follows from them.

    ``refitted`` are the positions of the units that have an exact change.
    """
    distance = by_unit(result, "distance")
    if refitted:
        distance = distance.copy()
        distance[refitted] = by_unit(result, "exact_distance")[refitted]

    texts = _findings(result, distance, refitted)
    residual = by_unit(result, "squared_residual")
    worst = worst_first(residual)[:1]
    texts.append(
        f"The worst fitted is {_named(result, worst)}, with a squared residual of "
        f"{residual[worst[0]]:.3g}."
    )
    units = distance.size
    size = result.sizes["parameter"]
    heading = (
        f"Influence at the posterior mode: {units:,} {_plural(result.attrs['unit'], units)}, "
        f"{size:,} {_plural('parameter', size)}"
    )
    table = _table(result, worst_first(distance)[:ROWS_SHOWN])
    paragraphs = [textwrap.fill(text, WIDTH) for text in [*texts, *notes]]
    return "\n".join([heading, "", *table, "", *paragraphs])
