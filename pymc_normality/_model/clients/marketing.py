"""The client for pymc-marketing, whose ``fit`` stores what ``save`` and ``load`` need.

``load`` makes a new object from the container's attributes, and builds its model from the group
``fit_data``. Both are copied from the user's object at once, so later changes to it do not count.
The user's object is called the *builder* here, after its base class ``ModelBuilder``.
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
    version : str
        The version of pymc-marketing.
    attrs : mapping
        The attributes from which ``load`` makes a new object.
    fit_data : Dataset or None
        The data from which ``load`` builds its model.
    constants : Dataset
        All of the model's data, for the group ``constant_data``. The library's plots and budgets
        need even those that only scale the response.
    obstacle : str
        Why ``load`` will not work with the draws, or an empty string if it will.
    """

    version: str = ""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    fit_data: xr.Dataset | None = None
    constants: xr.Dataset = field(default_factory=xr.Dataset)
    obstacle: str = ""

    def finished(self, idata: Any) -> Any:
        """Return the draws with the groups and attributes that ``save`` and ``load`` need."""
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


def _response(builder: Any) -> Any:
    """Return the response, with one value for each row of ``builder.X``.

    Since version 1 the library keeps it only on a grid of dates and other dims.
    """
    if vars(builder).get("y") is not None:
        return builder.y
    rows = builder.X
    gridded = builder.xarray_dataset["_target"]
    if not isinstance(rows, pd.DataFrame):
        return gridded
    labels = {"date": pd.to_datetime(rows[builder.date_column])}
    labels |= {dim: rows[dim] for dim in builder.dims}
    indexers = {dim: xr.Variable("row", column.to_numpy()) for dim, column in labels.items()}
    return gridded.sel(indexers).values


def _fit_data(builder: Any) -> xr.Dataset:
    """Return the group ``fit_data`` as ``fit`` would store it.

    A regression makes that group only inside ``fit``, from its arguments, so those are recovered.
    """
    if hasattr(builder, "create_fit_data") and hasattr(builder, "X"):
        return builder.create_fit_data(builder.X.copy(), copy(_response(builder)))
    if hasattr(builder, "create_fit_data_group"):
        group = builder.create_fit_data_group()
        if group:
            return group
    return builder.data.to_xarray()


def _constant_data(builder: Any) -> xr.Dataset:
    """Return a copy of all the model's data, with ``channel_spend`` if it has costs per unit."""
    model = builder.model
    variables = []
    arrays = {}
    for x in model.data_vars:
        value = np.array(x.get_value() if hasattr(x, "get_value") else x.data)
        dims = model.named_vars_to_dims.get(x.name, ())
        arrays[x.name] = value
        variables.append(Variable.from_model(x.name, value.shape, dims, model.coords))
    constants = dataset(Layout(tuple(variables)), arrays)

    costs = getattr(builder, "_cost_per_unit_input", None)
    if costs is not None:
        labels = {dim: constants[dim].values for dim in builder.dims}
        constants["channel_spend"] = constants["channel_data"] * builder._parse_cost_per_unit_df(
            df=costs,
            channels=list(builder.channel_columns),
            dates=constants.indexes["date"],
            custom_dims=tuple(labels),
            custom_dim_coords=labels or None,
        )
    return constants


def resolve(builder: Any) -> tuple[Any, Marketing]:
    """Return the PyMC model of a built pymc-marketing object, and its client.

    What the client stores serves only for saving and loading. So a failure to read it does not
    prevent a diagnosis, and becomes a warning when draws are made.
    """
    version = sys.modules["pymc_marketing"].__version__
    stored: dict[str, Any] = {}
    try:
        stored["constants"] = _constant_data(builder)
        stored["attrs"] = deepcopy(builder.create_idata_attrs())
        stored["fit_data"] = _fit_data(builder).copy(deep=True)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        stored["obstacle"] = f"its settings and data could not be read ({error})"
    return builder.model, Marketing(version=version, **stored)
