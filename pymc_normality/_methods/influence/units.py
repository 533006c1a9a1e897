"""What ``influence`` deletes, one at a time: observations, groups, matched sets or controls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_normality._core.alignment import aligned, index_of
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._core.layout import Variable
from pymc_normality._methods.surface.cells import Term
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.missing_data import OBSERVED
from pymc_normality._model.posterior import Posterior

MATCHED, COX = "MatchedCaseControl", "CoxRegression"


@dataclass(frozen=True, eq=False)
class Units:
    """The things to delete.

    Attributes
    ----------
    noun : str
        What one of them is called.
    axes : Variable
        Their dims and coords.
    members : list of arrays
        For each observed variable, the unit of each observation, or -1 if it is never deleted.
    """

    noun: str
    axes: Variable
    members: list[Array]


def _along(name: str, dim: str, labels: Sequence[Any]) -> Variable:
    return Variable(name, (len(labels),), (dim,), (labels,))


def factorize(labels: Any, what: str, sort: bool = True) -> tuple[Array, list[Any]]:
    """A number for each label, and the distinct labels: sorted, or as they first appear."""
    codes, distinct = pd.factorize(pd.Index(labels).infer_objects(), sort=sort)
    if (codes < 0).any():
        raise InputError(
            f"{what} has a missing label at index {np.argmax(codes < 0)}. Fill it in, or drop "
            "that row."
        )
    return codes, list(distinct)


def _own_units(term: Term, posterior: Posterior) -> tuple[Variable, Array]:
    name = term.variable.name
    if term.family != MATCHED:
        return term.variable, np.arange(term.variable.size)
    sets = term.index.astype(int)
    return _along(name, "set", posterior.coords.get(f"{name}_set") or range(sets.max() + 1)), sets


def _controls(term: Term) -> tuple[Variable, Array]:
    variable, chosen = term.variable, term.counts == 0
    if term.family != MATCHED:
        return _along(variable.name, "", []), np.full(variable.size, -1)
    labels = [variable.coords[0][i] for i in np.flatnonzero(chosen).tolist()]
    members = np.where(chosen, np.cumsum(chosen) - 1, -1)
    return _along(variable.name, variable.dims[0], labels), members


def _joined(noun: str, parts: list[tuple[Variable, Array]]) -> Units:
    """Several variables' units along one axis, unless only one of them has any."""
    variables = [variable for variable, _ in parts if variable.size]
    starts = np.cumsum([0, *(variable.size for variable, _ in parts)])
    members = [np.where(x < 0, -1, x + start) for (_, x), start in zip(parts, starts, strict=False)]
    if len(variables) == 1 and variables[0].shape:
        return Units(noun, variables[0], members)
    labels = [label for variable in variables for label in variable.labels]
    return Units(noun, _along("", "observation", labels), members)


def _named_labels(name: str, variable: Variable, posterior: Posterior) -> Any:
    """The labels that a dim, data container or coordinate gives to a variable's observations."""
    if name in variable.dims:
        labels = variable.coords[variable.dims.index(name)]
        return xr.DataArray(xr.Variable(name, index_of(labels).to_numpy()))
    if (container := posterior.model.named_vars.get(name)) in posterior.data:
        values, dims = np.asarray(posterior.data[container]), dims_of(posterior.model, container)
        return xr.DataArray(values, dims=dims) if dims and all(dims) else values
    owners = variable.name, variable.name.removesuffix(OBSERVED)  # the latter, if it has gaps
    if any(name in posterior.model.named_vars_to_dims.get(x, ()) for x in owners):
        raise InputError(
            f"groups={name!r} is a dim within one observation of '{variable.name}', which has one "
            f"density for all of it. Group by {list(variable.dims)}."
        )
    if (coord := posterior.coords.get(name)) is not None and (len(coord),) == variable.shape[:1]:
        return xr.DataArray(xr.Variable(name, index_of(coord).to_numpy()))
    raise ValueError(
        f"groups={name!r} is neither a dim of '{variable.name}' (it has {list(variable.dims)}) "
        "nor a pm.Data of the model, nor a column of a Bambi model's data. Pass one of those, or a "
        "label for each observation."
    )


def _check_unambiguous(groups: Any, variable: Variable) -> None:
    """Labels along a dim that the variable lacks go by position, unless that is a mere guess."""
    if not isinstance(groups, xr.DataArray) or groups.dims == ("dim_0",):
        return
    if groups.ndim == 1 and variable.shape.count(groups.size) > 1:
        raise InputError(
            f"groups has the dim {groups.dims[0]!r}, but '{variable.name}' has "
            f"{list(variable.dims)}, of which several are as long. Give groups one of those."
        )


def labels_of(groups: Any, variable: Variable, posterior: Posterior, more: str = "") -> Array:
    """One label for each of a variable's observations, raveled. ``more`` ends the error."""
    if table := posterior.graphs.client.table:
        groups = table.observed(groups)
    if isinstance(groups, str):
        groups = _named_labels(groups, variable, posterior)
    labels = aligned(
        groups, variable.dims, dict(zip(variable.dims, variable.coords, strict=True)), "groups"
    )
    if labels is not groups:  # its axes are known by name
        lengths = zip(labels.shape, variable.shape, strict=True)
        if all(ours in (1, theirs) for ours, theirs in lengths):
            return np.broadcast_to(labels, variable.shape).ravel()
    _check_unambiguous(labels, variable)
    is_list = isinstance(labels, list | tuple)  # NumPy would turn a NaN among strings into text
    labels = labels.to_numpy() if hasattr(labels, "to_numpy") else labels
    labels = np.asarray(labels, dtype=object if is_list else None)
    if labels.ndim == 1 and labels.shape == variable.shape[:1]:
        return np.repeat(labels, variable.size // len(labels))
    if labels.shape not in (variable.shape, (variable.size,)):
        raise InputError(
            f"groups has shape {np.shape(groups)}, but the observations of '{variable.name}' have "
            f"shape {variable.shape}. Give a label for each observation{more}."
        )
    return labels.ravel()


def _groups(groups: Any, terms: list[Term], posterior: Posterior) -> Units:
    by_name = {term.variable.name: term for term in terms}
    given = dict(groups) if isinstance(groups, Mapping) else dict.fromkeys(by_name, groups)
    if not given or not given.keys() <= by_name.keys():
        raise ValueError(
            f"The keys of groups must be observed variables, {list(by_name)}, not {list(given)}."
        )
    more = "; with several observed variables, a dict of such labels by name"
    labels = [labels_of(x, by_name[name].variable, posterior, more) for name, x in given.items()]
    alike = len({x.dtype for x in labels}) == 1
    codes, distinct = factorize(np.concatenate(labels, dtype=None if alike else object), "groups")
    members = {name: np.full(term.variable.size, -1) for name, term in by_name.items()}
    parts = np.split(codes, np.cumsum([len(x) for x in labels])[:-1])
    for name, own in zip(given, parts, strict=True):
        term, members[name] = by_name[name], own
        if term.family == COX:
            raise ValueError(
                f"'{name}' is a Cox regression, from which only individuals can be deleted. "
                "Leave it out of groups."
            )
        if term.family == MATCHED and len(set(zip(term.index, own, strict=True))) > len(
            set(term.index)
        ):
            raise InputError(
                f"groups splits a matched set of '{name}'. Give all members of a set the same "
                "label, or pass controls=True to delete single controls."
            )
    dim = groups if isinstance(groups, str) else "group"
    return Units("group", _along("", dim, distinct), list(members.values()))


def units_of(terms: list[Term], posterior: Posterior, groups: Any, controls: bool) -> Units:
    """The units that the arguments of ``influence`` ask for."""
    if groups is not None:
        return _groups(groups, terms, posterior)
    if controls:
        return _joined("control", [_controls(term) for term in terms])
    nouns = {{MATCHED: "matched set", COX: "individual"}.get(term.family) for term in terms}
    noun = (nouns.pop() if len(nouns) == 1 else None) or "observation"
    return _joined(noun, [_own_units(term, posterior) for term in terms])
