"""The result of ``influence`` as a labelled dataset, and its reading in plain words."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Variable
from pymc_normality._core.ranking import largest, ranked
from pymc_normality._core.text import WIDTH, listed

ROWS_SHOWN = 5
FAR = 1.0  # standard deviations: a deletion that moves the fit further changes what one reports


def labelled(
    columns: Mapping[str, Array], axes: Variable, parameters: list[str], estimate: Array, sd: Array
) -> xr.Dataset:
    """Arrays with a row for each unit, and perhaps a column for each parameter, as a dataset."""
    taken = {*columns, "parameter", "estimate", "sd", "summary"}
    dims = [f"{dim}_" if dim in taken else dim for dim in axes.dims]
    coords = {
        dim: (dim, pd.Index(labels, tupleize_cols=False))
        for dim, labels in zip(dims, axes.coords, strict=True)
    }
    coords |= {
        name: ("parameter", values)
        for name, values in (("parameter", parameters), ("estimate", estimate), ("sd", sd))
    }
    variables = {
        name: (dims + ["parameter"] * (x.ndim - 1), x.reshape(axes.shape + x.shape[1:]))
        for name, x in columns.items()
    }
    return xr.Dataset(variables, coords)


def by_unit(result: xr.Dataset, name: str) -> Array:
    """A variable with one row for each unit."""
    variable = result[name].transpose(*result["distance"].dims, ...)
    return variable.values.reshape(-1, *variable.shape[result["distance"].ndim :])


def unit_label(result: xr.Dataset, position: int) -> str:
    """What the user calls the unit in this row."""
    distance = result["distance"]
    places = zip(distance.dims, np.unravel_index(position, distance.shape), strict=True)
    return ", ".join(str(result.indexes[dim][i]) for dim, i in places)


def worst_first(values: Array) -> Array:
    """Positions by falling size. NaN comes first: the fit cannot do without such a unit."""
    return ranked(np.where(np.isnan(values), np.inf, values))


def _named(result: xr.Dataset, positions: Array) -> str:
    names = [unit_label(result, i) for i in positions[:ROWS_SHOWN]]
    more = len(positions) - len(names)
    names = [f"({x})" for x in names] if result["distance"].ndim > 1 else names
    names += [f"{more:,} more"] * (more > 0)
    return f"{result.attrs['unit']}{'s' * (len(positions) > 1)} {listed(names, ROWS_SHOWN + 1)}"


def _table(result: xr.Dataset, positions: Array) -> list[str]:
    shifts = by_unit(result, "delta")[positions] / result["sd"].values
    noun = result.attrs["unit"]
    titles = {
        "distance": "distance",
        "exact_distance": "exact",
        "squared_residual": "residual²",
        "leverage": "leverage",
    }
    columns = {title: by_unit(result, x)[positions] for x, title in titles.items() if x in result}
    heading, labels = ", ".join(result["distance"].dims), [unit_label(result, i) for i in positions]
    heading = noun if "_dim_" in heading else heading
    width = max(map(len, [heading, *labels]))
    lines = [f"{heading:<{width}}{''.join(f'{x:>11}' for x in columns)}  largest delta"]
    for row, (label, shift) in enumerate(zip(labels, shifts, strict=True)):
        most = largest(np.abs(shift))
        change = f"{shift[most]:+.2f} sd in {result['parameter'].values[most]}"
        figures = "".join(f"{x[row]:11.3f}" for x in columns.values()).replace("nan", "  -")
        lines.append(f"{label:<{width}}{figures}  {change if np.isfinite(shift[most]) else '-'}")
    return lines


def describe(result: xr.Dataset, refitted: Sequence[int], notes: Sequence[str]) -> str:
    """The most influential units, and what follows from them."""
    noun, distance = result.attrs["unit"], by_unit(result, "distance")
    lost = np.zeros(distance.size, dtype=bool)
    if refitted:
        distance = distance.copy()
        distance[refitted] = by_unit(result, "exact_distance")[refitted]
        lost[refitted] = np.isnan(distance[refitted])
    order, texts = worst_first(distance), []
    essential = np.isnan(by_unit(result, "distance"))
    if essential.any():
        texts.append(
            f"Some parameter rests wholly on {_named(result, np.flatnonzero(essential))}: the "
            "other data do not identify it, so the change is undefined."
        )
    if (lost & ~essential).any():
        texts.append(
            f"Without {_named(result, np.flatnonzero(lost & ~essential))} the refit finds no "
            "regular mode, so the estimate depends on that far more than one step shows."
        )
    if (far := order[distance[order] > FAR]).size:
        texts.append(
            f"Deleting {'any of ' * (far.size > 1)}{_named(result, far)} moves the fit by more "
            f"than {FAR:g} sd. Check those data."
            + ("" if set(far) <= set(refitted) else " One step is rough there: refit with exact=.")
        )
    if not texts:
        texts.append(f"No single {noun} moves the fit by more than {FAR:g} sd.")
    residual = by_unit(result, "squared_residual")
    worst = worst_first(residual)[:1]
    texts.append(
        f"The worst fitted is {_named(result, worst)}, with a squared residual of "
        f"{residual[worst[0]]:.3g}."
    )
    size = result.sizes["parameter"]
    heading = (
        f"Influence at the posterior mode: {distance.size:,} {noun}{'s' * (distance.size > 1)}, "
        f"{size:,} parameter{'s' * (size > 1)}"
    )
    paragraphs = [textwrap.fill(text, WIDTH) for text in [*texts, *notes]]
    return "\n".join([heading, "", *_table(result, order[:ROWS_SHOWN]), "", *paragraphs])
