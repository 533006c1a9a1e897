"""Turn a user's data set into values for a model's ``pm.Data``, leaving the model alone."""

from collections.abc import Mapping, Sequence, Sized
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from scipy import sparse

from pymc_normality._core.alignment import aligned, axes_of, in_order_of, same_labels
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.sparse_entries import is_sparse


def containers(model: Any) -> dict[str, Any]:
    """Return the model's ``pm.Data`` variables, by each name that ``pm.set_data`` takes."""
    by_full_name = {x.name: x for x in model.data_vars if isinstance(x, SharedVariable)}
    if not by_full_name:
        raise NormalityError(
            "The model has no pm.Data that a data set could replace. Wrap its predictors and "
            "observations in pm.Data('x', x), and do not freeze the model."
        )
    return {model.name_of(name): x for name, x in by_full_name.items()} | by_full_name


def _nan_error(name: str, where: list[int]) -> InputError:
    return InputError(f"'{name}' has NaN at index {where}. Drop or fill in those rows.")


def _in_dtype_of(name: str, container: Any, numbers: Array) -> Array:
    """Return floats in the container's dtype, or raise if that would change them."""
    with np.errstate(all="ignore"):
        array = numbers.astype(container.dtype)
    if array.dtype.kind != "f" and not np.array_equal(array, numbers):
        raise InputError(
            f"The model's '{name}' holds {container.dtype}, which cannot take these values. "
            "Build the model with float data there."
        )
    return array


def _checked_sparse(name: str, container: Any, values: Any) -> Any:
    """Do as ``_checked_array`` does, for a container of a sparse matrix."""
    if not sparse.issparse(values) or values.ndim != 2:
        raise InputError(
            f"The model's '{name}' is a sparse matrix, so its values must be one too. Pass "
            "scipy.sparse.csr_matrix(values)."
        )
    entries = sparse.coo_matrix(values, dtype=float, copy=True)
    if np.isnan(entries.data).any():
        k = np.isnan(entries.data).argmax()
        raise _nan_error(name, [int(entries.row[k]), int(entries.col[k])])
    entries.data = _in_dtype_of(name, container, entries.data)
    return entries.asformat(container.format)


def _checked_array(name: str, container: Any, values: Any) -> Array:
    """Return a copy of the values in the container's dtype, or raise if it cannot hold them."""
    if is_sparse(container):
        return _checked_sparse(name, container, values)
    try:
        numbers: Array = np.ma.filled(np.ma.array(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The values for '{name}' are not an array of numbers: {error}") from None
    if numbers.ndim != container.ndim or any(
        fixed not in (None, n) for fixed, n in zip(container.type.shape, numbers.shape, strict=True)
    ):
        raise InputError(
            f"The values for '{name}' have shape {numbers.shape}, but the model's have shape "
            f"{container.get_value(borrow=True).shape}."
        )
    if np.isnan(numbers).any():
        raise _nan_error(name, np.argwhere(np.isnan(numbers))[0].tolist())
    return _in_dtype_of(name, container, numbers)


def _infer_dims(
    model: Any, axes: Sequence[tuple[Any, Any]], candidates: Sequence[str]
) -> tuple[str, ...]:
    """Return for each axis the first dim that has its name or its labels, or an empty string."""
    dims = []
    for axis_name, labels in axes:
        matches = (
            dim
            for dim in candidates
            if dim == axis_name or same_labels(model.coords.get(dim), labels)
        )
        dims.append(next(matches, ""))
    return tuple(dims)


def _length(values: Any) -> int:
    """Return the number of rows, which ``len`` refuses to give of a sparse matrix."""
    return values.shape[0] if sparse.issparse(values) else len(values)


def _in_models_order(model: Any, known: Mapping[str, Any], dataset: Any) -> dict[str, Any]:
    """Return the data set's values, with labelled axes in the order of the model or of each other.

    Containers may share their rows although only some have dims, so the others follow those. But
    a plain array beside a Series may be from the same data frame, so both then stay as they are.
    ``known`` is the result of ``containers``.
    """
    ordered: dict[str, Any] = {}
    for name in dataset:
        ordered[name] = reduce(in_order_of, ordered.values(), dataset[name])
    declared_dims = [dim for name in ordered for dim in dims_of(model, known[name])]
    unlabelled_lengths = {
        _length(x)
        for x in ordered.values()
        if np.iterable(x) and isinstance(x, Sized) and not axes_of(x)
    }
    for name, values in ordered.items():
        axes = axes_of(values) or []
        dims = dims_of(model, known[name])
        if not any(dims):
            dims = _infer_dims(model, axes, declared_dims)
        stays = isinstance(values, pd.Series | pd.DataFrame) and len(values) in unlabelled_lengths
        if len(axes) == len(dims) and not stays:
            ordered[name] = aligned(values, dims, model.coords, f"'{name}'", new=True)
    return ordered


def read_dataset(model: Any, dataset: Any) -> dict[str, Array]:
    """Return checked copies of a data set's arrays, by the full name of their ``pm.Data``.

    The data set is a mapping as for ``pm.set_data``, or a DataFrame, which may have other columns.
    """
    known = containers(model)
    if isinstance(dataset, pd.DataFrame) and any(name in dataset for name in known):
        dataset = {name: dataset[name] for name in known if name in dataset}
    if not isinstance(dataset, Mapping | pd.DataFrame):
        raise InputError(
            f"A data set must map the names {list(known)} to values, as for pm.set_data; "
            f"this is a {type(dataset).__name__}."
        )
    unknown = [name for name in dataset if name not in known]
    if unknown:
        raise InputError(f"The model has no pm.Data named {unknown[0]!r}; it has {list(known)}.")
    dataset = _in_models_order(model, known, dataset)
    arrays = {
        known[name].name: _checked_array(name, known[name], dataset[name]) for name in dataset
    }
    if len(arrays) < len(list(dataset)):
        raise InputError(f"Two of the names {list(dataset)} are those of one pm.Data. Drop one.")
    return arrays


def shared_values(model: Any, arrays: Mapping[str, Array]) -> dict[Any, Any]:
    """Return the arrays by shared variable, with the new lengths of the dims that they resize."""
    values: dict[Any, Any] = {model.named_vars[name]: array for name, array in arrays.items()}
    for name, array in arrays.items():
        for dim, n in zip(dims_of(model, model.named_vars[name]), array.shape, strict=False):
            length = model.dim_lengths.get(dim)
            if isinstance(length, Constant) and length.data != n:
                raise InputError(
                    f"'{name}' has {n} values along '{dim}', whose length is frozen at "
                    f"{length.data}. Pass the model as it was before its dims were frozen."
                )
            if not isinstance(length, SharedVariable):
                continue
            if values.setdefault(length, np.asarray(n, length.dtype)) != n:
                raise InputError(
                    f"'{name}' has {n} values along '{dim}', but other data in this set have "
                    f"{values[length]}."
                )
    return values
