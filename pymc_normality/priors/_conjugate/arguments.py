"""Turn arguments into arrays, or say which entry is wrong."""

from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError


def require(holds: Any, message: str, *values: Any) -> None:
    """Raise unless all of ``holds`` is true; ``values`` fill the message at the first failure."""
    holds, *arrays = np.broadcast_arrays(holds, *values)
    if holds.all():
        return
    at = tuple(np.argwhere(~holds)[0].tolist())
    where = f" (row {at[0]})" if at else ""
    raise InputError(message.format(*(f"{x[at]:g}" for x in arrays), where=where))


def numbers(value: Any, name: str) -> Array:
    """A finite float array that shares no memory with the argument."""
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


def per_row(value: Any, name: str, rows: int, tail: tuple[int, ...] = ()) -> Array:
    """An array of shape ``(rows, *tail)``, from a value for each row or one for all."""
    array = numbers(value, name)
    if array.shape not in ((), tail, (1, *tail), (rows, *tail)):
        raise InputError(
            f"{name} has shape {array.shape}. Give one value for all rows, or one for each row "
            f"of X: shape {(rows, *tail)}."
        )
    return np.broadcast_to(array, (rows, *tail))


def aligned(**arrays: Any) -> list[Array]:
    """The arguments broadcast together."""
    values = [numbers(value, name) for name, value in arrays.items()]
    try:
        return list(np.broadcast_arrays(*values))
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in zip(arrays, values, strict=True))
        raise InputError(
            f"The shapes do not agree: {shapes}. Give one value for all rows, or one for each."
        ) from None


def probability(value: Any, name: str, below: float = 1.0) -> float:
    array = numbers(value, name)
    if array.ndim or not 0 < array < below:
        raise InputError(f"{name} must be one number between 0 and {below:g}, not {value!r}.")
    return float(array)
