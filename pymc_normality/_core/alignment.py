"""Match an argument to a model's axes by its names, where it is a DataArray, Series or DataFrame.

An array with no names, or with none that the model knows, is matched by position.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._core.text import listed

Labels: TypeAlias = Sequence[Any] | pd.Index | None
Axis: TypeAlias = tuple[Hashable, pd.Index | None]  # its name and labels, either of them None


def index_of(labels: Any) -> pd.Index:
    """Return an index with one entry for each label, even if the labels are tuples."""
    has_numpy_dtype = isinstance(labels, pd.Index) and isinstance(labels.dtype, np.dtype)
    if has_numpy_dtype and labels.dtype != object:
        return labels
    return pd.Index(list(labels), tupleize_cols=False)


def _are_integers(labels: Any) -> bool:
    return index_of(labels).to_numpy().dtype.kind in "iu"


def _is_numbering(labels: Labels) -> bool:
    """Return whether there are no labels, or only the rows' numbers from 0 or 1, in any order."""
    if labels is None or isinstance(labels, range) or len(labels) < 1:
        return True
    if not _are_integers(labels):
        return False
    values = np.sort(index_of(labels).to_numpy())
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def positions(wanted: Any, given: Any) -> Array | None:
    """Return the position of each wanted label among the given ones, of shape ``(wanted,)``.

    It is None if one is missing, or if the given labels repeat and are not the wanted ones in
    order. Labels that have been through a file may be text, so they are also compared as such.
    """
    wanted = index_of(wanted)
    given = index_of(given)
    for as_text in (False, True):
        if as_text:
            wanted = wanted.map(str)
            given = given.map(str)
        if list(wanted) == list(given):
            return np.arange(len(given))
        if given.is_unique:
            order = given.get_indexer(wanted)
            if order.min(initial=0) >= 0:
                return order
    return None


def axes_of(values: Any) -> list[Axis] | None:
    """Return the name and the labels of each axis, or None for an array that has neither."""
    if isinstance(values, xr.DataArray):
        return [(dim, values.indexes.get(dim)) for dim in values.dims]
    if isinstance(values, pd.Series | pd.DataFrame):
        return [(axis.name, axis) for axis in values.axes]
    return None


def same_labels(wanted: Labels, given: Labels) -> bool:
    """Return whether two axes are known to be one by their labels alone, in whatever order.

    Integers may be what is left of a DataFrame's row numbers, so they must agree one to one.
    """
    if _is_numbering(wanted) or _is_numbering(given):
        return False
    order = positions(wanted, given)
    if order is None:
        return False
    return not _are_integers(given) or np.unique(order).size == order.size == len(index_of(given))


def _share_labels(wanted: Labels, given: Labels) -> bool:
    """Return whether two axes have some labels in common, other than integers."""
    if _is_numbering(wanted) or _is_numbering(given) or _are_integers(given):
        return False
    return not set(index_of(wanted)).isdisjoint(index_of(given))


def _matched_axes(
    axes: list[Axis], dims: Sequence[str], coords: Mapping[str, Labels]
) -> dict[int, int]:
    """Map each of an argument's axes that can be recognised to its position among the dims.

    Axes are matched by name first, then by having the same labels, and then by sharing some.
    """
    tests = (
        lambda dim, name, labels: dim == name,
        lambda dim, name, labels: same_labels(coords.get(dim), labels),
        lambda dim, name, labels: _share_labels(coords.get(dim), labels),
    )
    matched: dict[int, int] = {}
    for fits in tests:
        for axis, (name, labels) in enumerate(axes):
            if axis in matched:
                continue
            free = [i for i in range(len(dims)) if i not in matched.values()]
            fitting = [i for i in free if fits(dims[i], name, labels)]
            if fitting:
                matched[axis] = axis if axis in fitting else fitting[0]
    return matched


def _unstacked(values: Any, dims: Sequence[str]) -> Any:
    """Give a vector an axis for each level of its MultiIndex, if those are named after dims."""
    axes = axes_of(values) or []
    index = axes[0][1] if len(axes) == 1 else None
    if isinstance(index, pd.MultiIndex) and index.is_unique and set(index.names) <= set(dims):
        return pd.Series(values.to_numpy(), index).to_xarray()
    return values


def aligned(
    values: Any, dims: Sequence[str], coords: Mapping[str, Labels], what: str, new: bool = False
) -> Any:
    """Return the values with the axes, and the order of labels, of a variable with these dims.

    Parameters
    ----------
    values : array-like
    dims : sequence of str
    coords : mapping
        The labels of those dims that have any.
    what : str
        What an error calls the values.
    new : bool
        Whether these are new data, which may have other labels than the model and keep them all.

    Returns
    -------
    array, or ``values`` itself if none of its axes is known by name or by labels
        It has an axis for each dim, which is of length one where the values lack the dim.
    """
    values = _unstacked(values, dims)
    axes = axes_of(values) or []
    if len(axes) > len(dims):
        return values
    matched = _matched_axes(axes, dims, coords)
    if not matched:
        return values
    unmatched_axes = [axis for axis in range(len(axes)) if axis not in matched]
    unmatched_dims = [i for i in range(len(dims)) if i not in matched.values()]
    if unmatched_axes and len(unmatched_axes) != len(unmatched_dims):
        raise InputError(
            f"{what} has the dims {[name for name, _ in axes]}, but the model's are {list(dims)}. "
            "Use the model's names."
        )

    array = values.to_numpy()
    for axis, i in matched.items():
        wanted = coords.get(dims[i])
        given = axes[axis][1]
        if wanted is None or given is None or (new and len(wanted) != len(given)):
            continue
        order = positions(wanted, given)
        if order is not None:
            array = array.take(order, axis)
        elif not (new or _is_numbering(wanted) or _is_numbering(given)):
            raise InputError(
                f"{what} must have each label of '{dims[i]}' once, but it has "
                f"{listed([repr(x) for x in given.tolist()])} where the model has "
                f"{listed([repr(x) for x in index_of(wanted).tolist()])}. Use the model's labels, "
                "or pass a plain array in the model's order."
            )

    # The axes that were not recognised take the remaining dims in order.
    places = matched | dict(zip(unmatched_axes, unmatched_dims, strict=False))
    array = array.transpose(sorted(places, key=lambda axis: places[axis]))
    return np.expand_dims(array, tuple(i for i in range(len(dims)) if i not in places.values()))


def in_order_of(values: Any, other: Any) -> Any:
    """Reorder each labelled axis of ``values`` like any axis of ``other`` with the same labels."""
    for axis, (name, given) in enumerate(axes_of(values) or ()):
        for other_name, wanted in axes_of(other) or ():
            if given is None or wanted is None or len(given) != len(wanted):
                continue
            if not (same_labels(wanted, given) or (name is not None and name == other_name)):
                continue
            order = positions(wanted, given)
            if order is None:
                continue
            if isinstance(values, xr.DataArray):
                values = values.isel({name: order})
            else:
                values = values.take(order, axis=axis)
            break
    return values


def in_order_of_rows(values: Any, table: Any) -> Any:
    """Reorder labelled values like the rows of a table, if that is a Series or DataFrame."""
    if isinstance(table, pd.Series | pd.DataFrame):
        return in_order_of(values, table.index.to_series())
    return values
