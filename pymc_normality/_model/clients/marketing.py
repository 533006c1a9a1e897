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

import pandas as pd
import xarray as xr

from pymc_normality._core.containers import container, groups_of
from pymc_normality._model.clients.client import Client


@dataclass(frozen=True, eq=False)
class Marketing(Client):
    """Makes draws that can be assigned to the ``idata`` of the user's object.

    Attributes
    ----------
    cost_per_unit : DataArray, optional
        What turns the channels of a media-mix model into spend.
    obstacle : str
        Why the draws will not do for ``load``, if they will not.
    """

    version: str = ""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    fit_data: xr.Dataset | None = None
    cost_per_unit: xr.DataArray | None = None
    obstacle: str = ""

    def finished(self, idata: Any) -> Any:
        groups = groups_of(idata)
        groups["posterior"] = groups["posterior"].assign_attrs(pymc_marketing_version=self.version)
        if self.fit_data is not None:
            groups["fit_data"] = self.fit_data.copy(deep=True)
        if self.cost_per_unit is not None:
            constant = groups["constant_data"]
            spend = constant["channel_data"] * self.cost_per_unit
            groups["constant_data"] = constant.assign(channel_spend=spend)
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
    if getattr(builder, "y", None) is not None:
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


def client_of(builder: Any) -> Marketing:
    """The client of a built model. What only storage needs never stands in the way of a verdict."""
    version, found = sys.modules["pymc_marketing"].__version__, {}
    try:
        if (cost := getattr(builder, "_cost_per_unit_input", None)) is not None:
            found["cost_per_unit"] = builder._build_cost_per_unit_array(cost)
        found["attrs"] = deepcopy(builder.create_idata_attrs())
        found["fit_data"] = _fit_data(builder).copy(deep=True)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        found["obstacle"] = f"its settings and data could not be read ({error})"
    return Marketing(version=version, **found)
