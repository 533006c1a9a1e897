"""pymc-marketing, whose ``fit`` stores beside the draws what ``save`` and ``load`` need.

``load`` makes a new object from the container's attributes, and builds its model from the group
``fit_data``. Both are taken from the user's object at once, so later changes to it do not count.
"""

import sys
import warnings
from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.containers import container, dataset, groups_of
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._model.client import Client


@dataclass(frozen=True, eq=False)
class Marketing(Client):
    """Makes draws that can be assigned to the ``idata`` of the user's object.

    Attributes
    ----------
    constants : Dataset
        All of the model's data. Its plots and budgets need even those that only scale the response.
    obstacle : str
        Why the draws will not do for ``load``, if they will not.
    """

    version: str = ""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    fit_data: xr.Dataset | None = None
    constants: xr.Dataset = field(default_factory=xr.Dataset)
    obstacle: str = ""

    def finished(self, idata: Any) -> Any:
        groups = groups_of(idata)
        groups["posterior"] = groups["posterior"].assign_attrs(pymc_marketing_version=self.version)
        if self.fit_data is not None:
            groups["fit_data"] = self.fit_data.copy(deep=True)
        if self.constants:
            groups["constant_data"] = self.constants.copy(deep=True)
        if self.obstacle:
            warnings.warn(
                f"The draws are right, but pymc-marketing's load() cannot rebuild the model from "
                f"them: {self.obstacle}. Keep the code that builds it, or use its own fit().",
                UserWarning,
                stacklevel=2,
            )
        finished = container(groups)
        finished.attrs = {**idata.attrs, **self.attrs}
        return finished


def _target(builder: Any) -> Any:
    """The response, row by row as in ``X``. Since version 1 only its gridded form is kept."""
    if vars(builder).get("y") is not None:
        return builder.y
    rows, target = builder.X, builder.xarray_dataset["_target"]
    if not isinstance(rows, pd.DataFrame):
        return target
    labels = {"date": pd.to_datetime(rows[builder.date_column])} | {
        x: rows[x] for x in builder.dims
    }
    return target.sel({dim: xr.Variable("row", x.to_numpy()) for dim, x in labels.items()}).values


def _fit_data(builder: Any) -> xr.Dataset:
    """The group that ``fit`` would store. A regression's is made only there, from its arguments."""
    if hasattr(builder, "create_fit_data") and hasattr(builder, "X"):
        return builder.create_fit_data(builder.X.copy(), copy(_target(builder)))
    if hasattr(builder, "create_fit_data_group") and (group := builder.create_fit_data_group()):
        return group
    return builder.data.to_xarray()


def _constants(builder: Any) -> xr.Dataset:
    model, variables, arrays = builder.model, [], {}
    for x in model.data_vars:
        arrays[x.name] = value = np.array(x.get_value() if hasattr(x, "get_value") else x.data)
        dims = model.named_vars_to_dims.get(x.name, ())
        variables.append(Variable.from_model(x.name, value.shape, dims, model.coords))
    found = dataset(Layout(tuple(variables)), arrays)
    if (cost := getattr(builder, "_cost_per_unit_input", None)) is not None:
        labels = {dim: found[dim].values for dim in builder.dims}
        found["channel_spend"] = found["channel_data"] * builder._parse_cost_per_unit_df(
            df=cost,
            channels=list(builder.channel_columns),
            dates=found.indexes["date"],
            custom_dims=tuple(labels),
            custom_dim_coords=labels or None,
        )
    return found


def client_of(builder: Any) -> Marketing:
    """The client of a built model. What only storage needs never stands in the way of a verdict."""
    version, found = sys.modules["pymc_marketing"].__version__, {}
    try:
        found["constants"] = _constants(builder)
        found["attrs"] = deepcopy(builder.create_idata_attrs())
        found["fit_data"] = _fit_data(builder).copy(deep=True)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        found["obstacle"] = f"its settings and data could not be read ({error})"
    return Marketing(version=version, **found)
