"""Turn a user's arguments into arrays, or say which entry is wrong."""

from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError


def require(condition: Any, message: str, *values: Any) -> None:
    """Raise an ``InputError`` that describes the first entry at which a condition is false.

    Parameters
    ----------
    condition : bool or array of bool
        Its first axis, if it has one, runs over rows.
    message : str
        A format string, with a ``{}`` for each of ``values``. A ``{where}`` becomes " (row i)", or
        nothing if the condition and the values are all scalars.
    *values : float or array
        They broadcast against ``condition``. The message shows their entries at the failure.
    """
    condition, *arrays = np.broadcast_arrays(condition, *values)
    if condition.all():
        return
    index = tuple(np.argwhere(~condition)[0].tolist())
    where = f" (row {index[0]})" if index else ""
    raise InputError(message.format(*(f"{array[index]:g}" for array in arrays), where=where))


def finite_array(value: Any, name: str) -> Array:
    """Return a copy of the argument ``name`` as a float array, or raise unless it is all finite."""
    try:
        if hasattr(value, "to_numpy") and hasattr(value, "iloc"):
            value = value.astype(float)  # turns the NA of pandas into NaN
        if np.iscomplexobj(value) or value is None:
            raise TypeError("they are not real")
        array: Array = np.ma.filled(np.ma.array(value, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold fixed numbers, not text or variables of a model ({error})."
        ) from error
    require(np.isfinite(array), name + " has {}{where}. Drop or fill in NaN and infinity.", array)
    return np.asarray(array)


def per_row(value: Any, name: str, rows: int, row_shape: tuple[int, ...] = ()) -> Array:
    """Return an array of shape (rows, *row_shape), from a value for each row or one for all."""
    array = finite_array(value, name)
    if array.shape not in ((), row_shape, (1, *row_shape), (rows, *row_shape)):
        raise InputError(
            f"{name} has shape {array.shape}. Give one value for all rows, or one for each row "
            f"of X: shape {(rows, *row_shape)}."
        )
    return np.broadcast_to(array, (rows, *row_shape))


def broadcast_arguments(**arguments: Any) -> list[Array]:
    """Return the arguments as finite arrays of one shape. The keywords name them in errors."""
    arrays = [finite_array(value, name) for name, value in arguments.items()]
    try:
        return list(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = ", ".join(
            f"{name} {array.shape}" for name, array in zip(arguments, arrays, strict=True)
        )
        raise InputError(
            f"The shapes do not agree: {shapes}. Give one value for all rows, or one for each."
        ) from None


def probability(value: Any, name: str, below: float = 1.0) -> float:
    """Return the argument as a float, or raise unless it lies strictly between 0 and ``below``."""
    array = finite_array(value, name)
    if array.ndim or not 0 < array < below:
        raise InputError(f"{name} must be one number between 0 and {below:g}, not {value!r}.")
    return float(array)
