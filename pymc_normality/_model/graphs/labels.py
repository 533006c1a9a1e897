"""The dims and coords of a model's variables and of their log densities."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.containers import dataset
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._model.graphs.tensors import is_labelled


def dims_of(model: Any, variable: Any) -> tuple[str, ...]:
    """Return the dims of a variable or expression, or an empty tuple if it has none."""
    if is_labelled(variable):
        return tuple(variable.type.dims)
    return tuple(model.named_vars_to_dims.get(variable.name, ()))


def term_dims(model: Any, rv: Any, ndim: int) -> tuple[str, ...]:
    """Return the dims of a variable's elementwise log density, which has ``ndim`` axes.

    It lacks the dims of one multivariate draw. Those come last in a plain tensor, but anywhere in a
    variable of ``pymc.dims``.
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
    """Return arrays for the model's variables as a Dataset with the model's dims and coords.

    Parameters
    ----------
    model : Model
    arrays : mapping of str to arrays of shape (*leading, *shape)
        By the name of the variable.
    leading : tuple of str
        The dims that come before those of each variable, such as ``("chain", "draw")``.
    terms : bool
        Whether the arrays hold the variables' elementwise log densities, and not their values.
    """
    variables = []
    for name, array in arrays.items():
        variable = model.named_vars[name]
        shape = array.shape[len(leading) :]
        dims = term_dims(model, variable, len(shape)) if terms else dims_of(model, variable)
        variables.append(Variable.from_model(name, shape, dims, model.coords))
    return dataset(Layout(tuple(variables)), arrays, leading)
