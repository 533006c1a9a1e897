"""Bambi, whose results are not the draws of its PyMC model.

That model has the intercept of centred predictors, and standardised ``_offset`` variables for
group effects. ``Model.fit`` moves the intercept back and drops the offsets. Here the density stays
Bambi's own, and what ``fit`` returns are Deterministics of it. Up to version 0.21 the centred
intercept bears the user's name, so a copy of the model renames it as later versions do.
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

CENTRED, OFFSET, GROUPS = "_centered", "_offset", "__factor_dim"  # Bambi's own suffixes


@dataclass(frozen=True, eq=False)
class Bambi(Client):
    """Speaks of what ``Model.fit`` returns, even for a copy with other free variables.

    Attributes
    ----------
    parameters, returned : tuple of str
        The counterparts of the free variables, and all that ``fit`` returns.
    dims : tuple of str
        The order in which ``fit`` puts dims.
    lacks_basis : bool
        Whether the user's model has an ``hsgp`` term whose basis only building it would make.
    """

    parameters: tuple[str, ...] = ()
    returned: tuple[str, ...] = ()
    dims: tuple[str, ...] = ()
    version: str = ""
    lacks_basis: bool = False

    def variables(self, model: Any) -> list[str]:
        return list(self.parameters)

    def drawn(self, model: Any) -> list[str]:
        return list(self.returned)

    def unshifted(self, name: str) -> str:
        return self.reported_as.get(name, name) if name.endswith(CENTRED) else name

    def worded(self, sentence: str, approximation: Container[str] = ()) -> str:
        for hidden, shown in self.reported_as.items():
            if hidden not in approximation:
                words = f"centred {shown}" if hidden.endswith(CENTRED) else shown
                sentence = words.join(re.split(rf"(?<![\w|]){re.escape(hidden)}\b", sentence))
        return sentence

    def expression(self, graph: Any, model: Any) -> Any:
        named = [x for x in ancestors([graph]) if x.name in model.named_vars]
        if graph in named:
            return model[graph.name]
        return graph_replace(graph, {x: model[x.name] for x in named}, strict=False)

    def finished(self, idata: Any) -> Any:
        if self.lacks_basis:
            _log.warning("With an hsgp() term, call model.build() before predicting from these.")
        groups = groups_of(idata)
        order = [dim for dim in self.dims if dim in groups["posterior"].dims]
        groups["posterior"] = groups["posterior"].transpose("chain", "draw", *order, ...)
        marks = {"modeling_interface": "bambi", "modeling_interface_version": self.version}
        finished = container({name: x.assign_attrs(marks) for name, x in groups.items()})
        finished.attrs = dict(idata.attrs)
        return finished


def _detached(x: Any, copies: dict[int, Any]) -> Any:
    """A copy of Bambi's own objects, which building changes. Data and formulas are shared."""
    if id(x) in copies:
        return copies[id(x)]
    if type(x) is dict:
        return {key: _detached(value, copies) for key, value in x.items()}
    if hasattr(x, "__dict__") and any(c.__module__.startswith("bambi.") for c in type(x).__mro__):
        copies[id(x)] = new = copy(x)
        vars(new).update(_detached(vars(x), copies))
        return new
    return x


def _built(model: Any) -> Any:
    """The model if it is built; one whose priors or aliases have changed since is not."""
    if model.built:
        return model
    model = _detached(model, {id(model.backend): None})
    model.build()
    return model


def _predictor_means(backend: Any) -> dict[str, dict[str, Any]]:
    """For each centred intercept that bears the user's name, the means of each term's columns."""
    found = {}
    for part in getattr(backend, "distributional_components", {}).values():
        if getattr(part, "design_matrix_without_intercept", None) is not None:
            intercept, terms = part.component.intercept_term, part.component.common_terms.values()
            found[intercept.alias or intercept.name] = {
                term.alias or term.name: np.atleast_1d(np.mean(term.data, axis=0)) for term in terms
            }
    return found


def _rename(model: Any, old: str, new: str) -> None:
    rv = model.named_vars.pop(old)
    rv.name = new
    if (value := model.rvs_to_values.get(rv)) is not None:
        value.name = new + value.name.removeprefix(old)
    model.add_named_variable(rv, model.named_vars_to_dims.pop(old, None))


def _uncentre(model: Any, name: str, means: dict[str, Any]) -> str:
    """Give the name of a centred intercept to the user's own, and return its new name.

    The centred one is a free variable, or under a prior such as the horseshoe a Deterministic.
    """
    centred, dims, hidden = model[name], model.named_vars_to_dims.get(name), name + CENTRED
    while hidden in model.named_vars:
        hidden += CENTRED
    _rename(model, name, hidden)
    intercept = centred
    for term, mean in means.items():
        slopes = model[term]  # it has an axis for its columns only if it has levels
        intercept -= pt.dot(mean, slopes) if slopes.ndim > centred.ndim else mean[0] * slopes
    pm.Deterministic(name, intercept, model=model, dims=dims)
    return hidden


def _kept_rows(model: Any) -> Array:
    """Which rows of a built model's data are fitted. ``dropna`` drops some, but not from there."""
    for part in getattr(model.backend, "distributional_components", {}).values():
        used = part.component.design.data.columns
        return model.data[used].notna().all(axis=1).to_numpy()
    return np.ones(len(model.data), bool)


def resolve(user_model: Any) -> tuple[Any, Bambi]:
    """A copy of the PyMC model behind a Bambi one, and its client."""
    built = _built(user_model)
    model = copy_model(built.backend.model)
    derived = {x.name for x in model.deterministics}
    of_response = derived.intersection(built.family.likelihood.params)
    reported_as = {
        rv.name: shown
        for rv in model.free_RVs
        for suffix in (CENTRED, OFFSET)
        if (shown := rv.name.removesuffix(suffix)) in derived - of_response
    }
    # Where Bambi itself names the centred intercept, fit returns it and predict needs it.
    dropped = of_response | {name for name in reported_as if name.endswith(OFFSET)}
    returned = [x.name for x in (*model.free_RVs, *model.deterministics) if x.name not in dropped]
    renamed = {
        _uncentre(model, name, means): name
        for name, means in _predictor_means(built.backend).items()
        if reported_as.get(name + CENTRED) != name  # or Bambi has moved it back itself
    }
    renamed = {hidden: name for hidden, name in renamed.items() if name not in derived}
    reported_as |= renamed
    grouped = {k for k, dims in model.named_vars_to_dims.items() if any(GROUPS in x for x in dims)}
    return model, Bambi(
        reported_as,
        renamed,
        group_effects=tuple(rv.name for rv in model.free_RVs if rv.name in grouped),
        parameters=tuple(Client(reported_as).variables(model)),
        returned=tuple(returned),
        dims=tuple(sorted(model.coords, key=lambda dim: dim.endswith(GROUPS))),
        version=sys.modules["bambi"].__version__,
        table=Table(built.data.copy(), _kept_rows(built)),
        lacks_basis=built is not user_model and "hsgp(" in str(built.formula),
    )
