"""The dims and coords of a model's variables and of their log densities."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.containers import dataset
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._model.graphs.model_graphs import is_labelled


def dims_of(model: Any, variable: Any) -> tuple[str, ...]:
    """Those of a variable or expression; none if it has no names."""
    if is_labelled(variable):
        return tuple(variable.type.dims)
    return tuple(model.named_vars_to_dims.get(variable.name, ()))


def term_dims(model: Any, rv: Any, ndim: int) -> tuple[str, ...]:
    """Those of a variable's log density, which has ``ndim`` axes and lacks the dims of one draw.

    Those come last in a plain tensor, but anywhere in a variable of ``pymc.dims``.
    """
    if is_labelled(rv) and ndim < rv.type.ndim:
        with BUILDING:
            [term] = model.logp([rv], jacobian=False, sum=False)
        if is_labelled(term):
            return tuple(term.type.dims)
    return dims_of(model, rv)[:ndim]


def labelled_arrays(
    model: Any, arrays: Mapping[str, Array], leading: tuple[str, ...] = (), terms: bool = False
) -> xr.Dataset:
    """Values of the model's variables by name, or with ``terms`` their log densities.

    Each array has the ``leading`` dims first, and then gets the model's dims and coords.
    """
    variables = []
    for name, array in arrays.items():
        variable, shape = model.named_vars[name], array.shape[len(leading) :]
        dims = term_dims(model, variable, len(shape)) if terms else dims_of(model, variable)
        variables.append(Variable.from_model(name, shape, dims, model.coords))
    return dataset(Layout(tuple(variables)), arrays, leading)
