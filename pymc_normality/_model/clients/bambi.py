"""The client for Bambi, whose results are not the draws of its PyMC model.

That model has the intercept of centred predictors, and standardised ``_offset`` variables for
group effects. ``Model.fit`` uncentres the intercept and drops the offsets. Here the density stays
Bambi's, and the variables that ``fit`` returns are Deterministics of it. Up to version 0.21 the
centred intercept has the user's name, so a copy of the model renames it as later versions do.
"""

import logging
import re
import sys
from collections.abc import Container
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_normality._core.containers import container, groups_of
from pymc_normality._core.density import Array
from pymc_normality._model.client import Client, Table
from pymc_normality._model.graphs.copying import copy_model

_log = logging.getLogger("pymc_normality")

# The suffixes that Bambi gives to names.
CENTRED_SUFFIX = "_centered"  # the intercept of centred predictors
OFFSET_SUFFIX = "_offset"  # standardised group effects
GROUP_DIM_SUFFIX = "__factor_dim"  # the dim of a grouping factor


@dataclass(frozen=True, eq=False)
class Bambi(Client):
    """Gives results in the variables that ``Model.fit`` returns.

    The names are stored, so they stay the same for a copy of the model with other free variables.

    Attributes
    ----------
    parameters : tuple of str
        What is reported for each free variable of Bambi's model.
    returned : tuple of str
        All the variables that ``fit`` returns.
    dims : tuple of str
        The order in which ``fit`` puts dims.
    version : str
        The version of Bambi.
    lacks_basis : bool
        Whether the user's model is unbuilt and has an ``hsgp`` term. Only building makes the basis
        that predictions need.
    """

    parameters: tuple[str, ...] = ()
    returned: tuple[str, ...] = ()
    dims: tuple[str, ...] = ()
    version: str = ""
    lacks_basis: bool = False

    def variables(self, model: Any) -> list[str]:
        return list(self.parameters)

    def returned_names(self, model: Any) -> list[str]:
        return list(self.returned)

    def unshifted(self, name: str) -> str:
        return self.reported_as.get(name, name) if name.endswith(CENTRED_SUFFIX) else name

    def in_users_names(self, sentence: str, approximation: Container[str] = ()) -> str:
        for hidden, reported in self.reported_as.items():
            if hidden in approximation:
                continue
            words = f"centred {reported}" if hidden.endswith(CENTRED_SUFFIX) else reported
            whole_name = rf"(?<![\w|]){re.escape(hidden)}\b"  # "|" is part of names like "1|g"
            sentence = words.join(re.split(whole_name, sentence))
        return sentence

    def expression(self, graph: Any, model: Any) -> Any:
        """Replace each named variable in the graph by that of ``model`` with the same name."""
        named = [x for x in ancestors([graph]) if x.name in model.named_vars]
        if graph in named:
            return model[graph.name]
        return graph_replace(graph, {x: model[x.name] for x in named}, strict=False)

    def finished(self, idata: Any) -> Any:
        """Return the draws with Bambi's order of dims, and its attributes on every group."""
        if self.lacks_basis:
            _log.warning("With an hsgp() term, call model.build() before predicting from these.")
        groups = groups_of(idata)
        order = [dim for dim in self.dims if dim in groups["posterior"].dims]
        groups["posterior"] = groups["posterior"].transpose("chain", "draw", *order, ...)
        marks = {"modeling_interface": "bambi", "modeling_interface_version": self.version}
        finished = container({name: x.assign_attrs(marks) for name, x in groups.items()})
        finished.attrs = dict(idata.attrs)
        return finished


def _copy_bambi_objects(x: Any, copies: dict[int, Any]) -> Any:
    """Copy Bambi's objects, which building changes, and share their data and formulas.

    ``copies`` maps the id of each object that has been visited to its copy.
    """
    if id(x) in copies:
        return copies[id(x)]
    if type(x) is dict:
        return {key: _copy_bambi_objects(value, copies) for key, value in x.items()}
    if hasattr(x, "__dict__") and any(c.__module__.startswith("bambi.") for c in type(x).__mro__):
        new = copy(x)
        copies[id(x)] = new
        vars(new).update(_copy_bambi_objects(vars(x), copies))
        return new
    return x


def _ensure_built(bambi_model: Any) -> Any:
    """Return the model if it is built, and otherwise a built copy.

    A model whose priors or aliases have changed since it was built counts as unbuilt.
    """
    if bambi_model.built:
        return bambi_model
    duplicate = _copy_bambi_objects(bambi_model, {id(bambi_model.backend): None})
    duplicate.build()
    return duplicate


def _predictor_means(backend: Any) -> dict[str, dict[str, Any]]:
    """Return the means by which Bambi centred its predictors.

    The result maps each centred intercept that has the user's name to its common terms, and each
    term to the means of its columns, of shape (columns,).
    """
    means = {}
    for part in getattr(backend, "distributional_components", {}).values():
        if getattr(part, "design_matrix_without_intercept", None) is not None:
            intercept = part.component.intercept_term
            terms = part.component.common_terms.values()
            means[intercept.alias or intercept.name] = {
                term.alias or term.name: np.atleast_1d(np.mean(term.data, axis=0)) for term in terms
            }
    return means


def _rename(model: Any, old: str, new: str) -> None:
    """Rename a variable of a PyMC model in place, and its value variable if it has one."""
    rv = model.named_vars.pop(old)
    rv.name = new
    value = model.rvs_to_values.get(rv)
    if value is not None:
        value.name = new + value.name.removeprefix(old)
    model.add_named_variable(rv, model.named_vars_to_dims.pop(old, None))


def _uncentre(model: Any, name: str, means: dict[str, Any]) -> str:
    """Rename a centred intercept, and add the uncentred one as a Deterministic under its name.

    The centred one is a free variable, or under a prior such as the horseshoe a Deterministic.
    ``means`` is its entry in ``_predictor_means``. Returns its new name.
    """
    centred = model[name]
    dims = model.named_vars_to_dims.get(name)
    hidden = name + CENTRED_SUFFIX
    while hidden in model.named_vars:
        hidden += CENTRED_SUFFIX
    _rename(model, name, hidden)

    intercept = centred
    for term, mean in means.items():
        slopes = model[term]
        if slopes.ndim > centred.ndim:  # it has an axis for its columns only if it has levels
            intercept -= pt.dot(mean, slopes)
        else:
            intercept -= mean[0] * slopes
    pm.Deterministic(name, intercept, model=model, dims=dims)
    return hidden


def _kept_rows(bambi_model: Any) -> Array:
    """Return a mask of shape (rows,) of the rows of ``bambi_model.data`` that are fitted.

    With ``dropna``, Bambi leaves incomplete rows out of the fit but keeps them in ``data``.
    """
    for part in getattr(bambi_model.backend, "distributional_components", {}).values():
        used = part.component.design.data.columns
        return bambi_model.data[used].notna().all(axis=1).to_numpy()
    return np.ones(len(bambi_model.data), bool)


def _hidden_by_suffix(model: Any, candidates: Container[str]) -> dict[str, str]:
    """Map each free variable to the Deterministic among ``candidates`` that lacks its suffix."""
    reported_as = {}
    for rv in model.free_RVs:
        for suffix in (CENTRED_SUFFIX, OFFSET_SUFFIX):
            reported = rv.name.removesuffix(suffix)
            if reported in candidates:
                reported_as[rv.name] = reported
    return reported_as


def _group_effects(model: Any) -> tuple[str, ...]:
    """Return the names of the free variables that have the dim of a grouping factor."""
    grouped = {
        name
        for name, dims in model.named_vars_to_dims.items()
        if any(GROUP_DIM_SUFFIX in dim for dim in dims)
    }
    return tuple(rv.name for rv in model.free_RVs if rv.name in grouped)


def resolve(user_model: Any) -> tuple[Any, Bambi]:
    """Return a copy of the PyMC model behind a Bambi model, and its client."""
    built = _ensure_built(user_model)
    model = copy_model(built.backend.model)
    deterministics = {x.name for x in model.deterministics}
    response_parameters = deterministics.intersection(built.family.likelihood.params)
    reported_as = _hidden_by_suffix(model, deterministics - response_parameters)

    # Where Bambi itself names the centred intercept, fit returns it and predict needs it.
    dropped = response_parameters | {name for name in reported_as if name.endswith(OFFSET_SUFFIX)}
    returned = [x.name for x in (*model.free_RVs, *model.deterministics) if x.name not in dropped]

    renamed = {}
    for name, means in _predictor_means(built.backend).items():
        if reported_as.get(name + CENTRED_SUFFIX) == name:
            continue  # Bambi has uncentred it inside the model
        hidden = _uncentre(model, name, means)
        if name not in deterministics:
            renamed[hidden] = name
    reported_as |= renamed

    return model, Bambi(
        reported_as,
        renamed,
        group_effects=_group_effects(model),
        parameters=tuple(Client(reported_as).variables(model)),
        returned=tuple(returned),
        dims=tuple(sorted(model.coords, key=lambda dim: dim.endswith(GROUP_DIM_SUFFIX))),
        version=sys.modules["bambi"].__version__,
        table=Table(built.data.copy(), _kept_rows(built)),
        lacks_basis=built is not user_model and "hsgp(" in str(built.formula),
    )
