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


def index_of(labels: Any) -> pd.Index:
    """An index with one entry for each label, even if the labels are tuples."""
    if (
        isinstance(labels, pd.Index)
        and isinstance(labels.dtype, np.dtype)
        and labels.dtype != object
    ):
        return labels
    return pd.Index(list(labels), tupleize_cols=False)


def _are_integers(labels: Any) -> bool:
    return index_of(labels).to_numpy().dtype.kind in "iu"


def is_numbering(labels: Labels) -> bool:
    """Whether there are no labels, or only the numbers of the rows from 0 or 1, in any order."""
    if labels is None or isinstance(labels, range) or len(labels) < 1:
        return True
    if not _are_integers(labels):
        return False
    values = np.sort(index_of(labels).to_numpy())
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def positions(wanted: Any, given: Any) -> Array | None:
    """Where each wanted label is among the given ones; None unless each is there exactly once.

    Labels that have been through a file may be text, so they are also compared as such.
    """
    a, b = index_of(wanted), index_of(given)
    for as_text in (False, True):
        if as_text:
            a, b = a.map(str), b.map(str)
        if list(a) == list(b):
            return np.arange(len(b))
        if b.is_unique and (found := b.get_indexer(a)).min(initial=0) >= 0:
            return found
    return None


def axes_of(values: Any) -> list[tuple[Hashable, pd.Index | None]] | None:
    """The name and the labels of each axis, either of which may be None; None for a bare array."""
    if isinstance(values, xr.DataArray):
        return [(dim, values.indexes.get(dim)) for dim in values.dims]
    if isinstance(values, pd.Series | pd.DataFrame):
        return [(axis.name, axis) for axis in values.axes]
    return None


def same_labels(wanted: Labels, given: Labels) -> bool:
    """Whether two axes are known to be one by their labels alone, in whatever order.

    Integers may be what is left of a frame's row numbers, so they must agree one to one.
    """
    if is_numbering(wanted) or is_numbering(given) or (found := positions(wanted, given)) is None:
        return False
    return not _are_integers(given) or np.unique(found).size == found.size == len(index_of(given))


def _share_labels(wanted: Labels, given: Labels) -> bool:
    """Whether they have some in common, other than integers."""
    if is_numbering(wanted) or is_numbering(given) or _are_integers(given):
        return False
    return not set(index_of(wanted)).isdisjoint(index_of(given))


def _matched_axes(
    own: list[tuple[Hashable, pd.Index | None]], dims: Sequence[str], coords: Mapping[str, Labels]
) -> dict[int, int]:
    """For those of an argument's axes that can be told by name or labels, the model's axis."""
    matched: dict[int, int] = {}
    for by_labels in (None, same_labels, _share_labels):
        for axis, (name, labels) in enumerate(own):
            fitting = [
                i
                for i, dim in enumerate(dims)
                if axis not in matched
                and i not in matched.values()
                and (by_labels(coords.get(dim), labels) if by_labels else dim == name)
            ]
            if fitting:
                matched[axis] = axis if axis in fitting else fitting[0]
    return matched


def _unstacked(values: Any, dims: Sequence[str]) -> Any:
    """A vector with an axis for each level of its index, if the levels are named after the dims."""
    axes = axes_of(values) or []
    index = axes[0][1] if len(axes) == 1 else None
    if isinstance(index, pd.MultiIndex) and index.is_unique and set(index.names) <= set(dims):
        return pd.Series(values.to_numpy(), index).to_xarray()
    return values


def aligned(
    values: Any, dims: Sequence[str], coords: Mapping[str, Labels], what: str, new: bool = False
) -> Any:
    """The values with the axes and the order of labels of a variable that has these dims.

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
    own = axes_of(values) or []
    if len(own) > len(dims) or not (known := _matched_axes(own, dims, coords)):
        return values
    unknown = [axis for axis in range(len(own)) if axis not in known]
    free = [i for i in range(len(dims)) if i not in known.values()]
    if unknown and len(unknown) != len(free):
        raise InputError(
            f"{what} has the dims {[name for name, _ in own]}, but the model's are {list(dims)}. "
            "Use the model's names."
        )
    array = values.to_numpy()
    for axis, i in known.items():
        wanted, given = coords.get(dims[i]), own[axis][1]
        if wanted is None or given is None or (new and len(wanted) != len(given)):
            continue
        if (order := positions(wanted, given)) is not None:
            array = array.take(order, axis)
        elif not (new or is_numbering(wanted) or is_numbering(given)):
            raise InputError(
                f"{what} must have each label of '{dims[i]}' once, but it has "
                f"{listed([repr(x) for x in given.tolist()])} where the model has "
                f"{listed([repr(x) for x in index_of(wanted).tolist()])}. Use the model's labels, "
                "or pass a plain array in the model's order."
            )
    places = known | dict(zip(unknown, free, strict=False))
    array = array.transpose(sorted(places, key=lambda axis: places[axis]))
    return np.expand_dims(array, tuple(i for i in range(len(dims)) if i not in places.values()))


def in_order_of(values: Any, other: Any) -> Any:
    """Labelled values, in the order of any axis of ``other`` that has the very same labels."""
    for axis, (name, given) in enumerate(axes_of(values) or ()):
        for theirs, wanted in axes_of(other) or ():
            if given is None or wanted is None or len(given) != len(wanted):
                continue
            if same_labels(wanted, given) or (name is not None and name == theirs):
                if (order := positions(wanted, given)) is None:
                    continue
                is_xarray = isinstance(values, xr.DataArray)
                values = values.isel({name: order}) if is_xarray else values.take(order, axis=axis)
                break
    return values


def in_order_of_rows(values: Any, table: Any) -> Any:
    """``in_order_of`` the rows of a Series or DataFrame."""
    is_pandas = isinstance(table, pd.Series | pd.DataFrame)
    return in_order_of(values, table.index.to_series()) if is_pandas else values
