"""ArviZ's container on either generation: InferenceData before 1.0, and DataTree since."""

from collections.abc import Mapping, Sequence
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._numerics.density import Array
from pymc_normality._numerics.layout import Layout

USES_DATATREE = int(az.__version__.split(".")[0]) >= 1


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's container, holding these groups."""
    return xr.DataTree.from_dict(dict(groups)) if USES_DATATREE else az.InferenceData(**groups)


def dataset(layout: Layout, arrays: Mapping[str, Array], leading: Sequence[str] = ()) -> xr.Dataset:
    """The arrays with the layout's dims and coords, after any ``leading`` dims of their own."""
    coords = {}
    for variable in layout.variables:
        coords |= dict(zip(leading, map(np.arange, arrays[variable.name].shape), strict=False))
        for dim, labels in zip(variable.dims, variable.coords, strict=True):
            coords[dim] = pd.Index(list(labels), tupleize_cols=False).to_numpy()
    return xr.Dataset(
        {v.name: ((*leading, *v.dims), arrays[v.name]) for v in layout.variables}, coords
    )
