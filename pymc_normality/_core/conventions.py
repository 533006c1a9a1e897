"""How the installed ArviZ names and numbers an axis that the model has not labelled."""

from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version

import numpy as np

from pymc_normality._core.density import Array

USES_DATATREE = int(version("arviz").split(".")[0]) >= 1

_BASE = import_module("arviz_base.base" if USES_DATATREE else "arviz.data.base")


def numbered(length: int) -> range:
    """Return the default coords of an axis, which start at ``rcParams["data.index_origin"]``."""
    origin = _BASE.rcParams["data.index_origin"]
    return range(origin, origin + length)


def default_coords(dims: Sequence[str], shape: Sequence[int]) -> dict[str, Array]:
    """Return the default coords of the first axes of a shape, which are named ``dims``."""
    return {dim: np.array(numbered(length)) for dim, length in zip(dims, shape, strict=False)}


def dim_names(name: str, dims: Sequence[str | None]) -> tuple[str, ...]:
    """Return a variable's dims, with a default such as ``beta_dim_0`` in place of each None."""
    if None not in dims:
        return tuple(dims)  # type: ignore[arg-type]
    return tuple(_BASE.generate_dims_coords((1,) * len(dims), name, dims=list(dims))[0])
