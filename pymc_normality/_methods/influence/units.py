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

# The two families whose units are not plain observations, and what those are called.
MATCHED = "MatchedCaseControl"
COX = "CoxRegression"
_NOUNS = {MATCHED: "matched set", COX: "individual"}


@dataclass(frozen=True, eq=False)
class Units:
    """The things to delete, and which observations belong to each.

    Attributes
    ----------
    noun : str
        What one of them is called.
    axes : Variable
        Their dims and coords. A unit's number is its position in the raveled array.
    members : list of arrays of shape (observations,)
        For each observed variable, the unit of each observation, or -1 if it is never deleted.
    """

    noun: str
    axes: Variable
    members: list[Array]


def _one_axis(name: str, dim: str, labels: Sequence[Any]) -> Variable:
    """The dims and coords of units that lie along one dim."""
    return Variable(name, (len(labels),), (dim,), (labels,))


def factorize(labels: Any, what: str, sort: bool = True) -> tuple[Array, list[Any]]:
    """Number some labels as ``pd.factorize`` does, but refuse a missing one.

    Returns the number of each label, and the distinct labels: sorted, or else as they first
    appear. ``what`` names the labels in the error.
    """
    codes, distinct = pd.factorize(pd.Index(labels).infer_objects(), sort=sort)
    if (codes < 0).any():
        raise InputError(
            f"{what} has a missing label at index {np.argmax(codes < 0)}. Fill it in, or drop "
            "that row."
        )
    return codes, list(distinct)


def _default_units(term: Term, posterior: Posterior) -> tuple[Variable, Array]:
    """The ``axes`` and ``members`` of one variable's observations, or of its matched sets."""
    if term.family != MATCHED:
        return term.variable, np.arange(term.variable.size)
    name = term.variable.name
    sets = term.index.astype(int)
    labels = posterior.coords.get(f"{name}_set") or range(sets.max() + 1)
    return _one_axis(name, "set", labels), sets


def _control_units(term: Term) -> tuple[Variable, Array]:
    """The ``axes`` and ``members`` of one variable's controls; only a matched study has any."""
    variable = term.variable
    if term.family != MATCHED:
        return _one_axis(variable.name, "", []), np.full(variable.size, -1)
    is_control = term.counts == 0
    labels = [variable.coords[0][i] for i in np.flatnonzero(is_control).tolist()]
    members = np.where(is_control, np.cumsum(is_control) - 1, -1)
    return _one_axis(variable.name, variable.dims[0], labels), members


def _joined(noun: str, parts: list[tuple[Variable, Array]]) -> Units:
    """Number the units of all variables in one sequence.

    They lie along one new dim, unless only one variable has any, which then keeps its dims.
    """
    members = []
    start = 0
    for variable, numbers in parts:
        members.append(np.where(numbers < 0, -1, numbers + start))
        start += variable.size
    variables = [variable for variable, _ in parts if variable.size]
    if len(variables) == 1 and variables[0].shape:
        return Units(noun, variables[0], members)
    labels = [label for variable in variables for label in variable.labels]
    return Units(noun, _one_axis("", "observation", labels), members)


def _named_labels(name: str, variable: Variable, posterior: Posterior) -> Any:
    """The labels that a dim, data container or coordinate gives to a variable's observations."""
    if name in variable.dims:
        labels = variable.coords[variable.dims.index(name)]
        return xr.DataArray(xr.Variable(name, index_of(labels).to_numpy()))

    container = posterior.model.named_vars.get(name)
    if container in posterior.data:
        values = np.asarray(posterior.data[container])
        dims = dims_of(posterior.model, container)
        return xr.DataArray(values, dims=dims) if dims and all(dims) else values

    # The observed part of a variable with missing values has a suffix, and the whole has the dims.
    owners = variable.name, variable.name.removesuffix(OBSERVED)
    if any(name in posterior.model.named_vars_to_dims.get(x, ()) for x in owners):
        raise InputError(
            f"groups={name!r} is a dim within one observation of '{variable.name}', which has one "
            f"density for all of it. Group by {list(variable.dims)}."
        )

    coord = posterior.coords.get(name)
    if coord is not None and (len(coord),) == variable.shape[:1]:
        return xr.DataArray(xr.Variable(name, index_of(coord).to_numpy()))
    raise ValueError(
        f"groups={name!r} is neither a dim of '{variable.name}' (it has {list(variable.dims)}) "
        "nor a pm.Data of the model, nor a column of a Bambi model's data. Pass one of those, or a "
        "label for each observation."
    )


def _check_unambiguous(groups: Any, variable: Variable) -> None:
    """Refuse labels along a dim that the variable lacks, if several of its axes are as long.

    Such labels are matched by position, which would then be a mere guess.
    """
    if not isinstance(groups, xr.DataArray) or groups.dims == ("dim_0",):
        return
    if groups.ndim == 1 and variable.shape.count(groups.size) > 1:
        raise InputError(
            f"groups has the dim {groups.dims[0]!r}, but '{variable.name}' has "
            f"{list(variable.dims)}, of which several are as long. Give groups one of those."
        )


def group_labels(groups: Any, variable: Variable, posterior: Posterior, more: str = "") -> Array:
    """The group label of each of a variable's observations, raveled to ``(observations,)``.

    ``groups`` is the user's argument: a name, or labels for every observation or along one axis.
    ``more`` is added to the message that refuses a wrong shape.
    """
    if table := posterior.graphs.client.table:
        groups = table.observed(groups)
    if isinstance(groups, str):
        groups = _named_labels(groups, variable, posterior)
    coords = dict(zip(variable.dims, variable.coords, strict=True))
    labels = aligned(groups, variable.dims, coords, "groups")
    if labels is not groups:  # its axes are known by name
        lengths = zip(labels.shape, variable.shape, strict=True)
        if all(given in (1, needed) for given, needed in lengths):
            return np.broadcast_to(labels, variable.shape).ravel()

    _check_unambiguous(labels, variable)
    is_list = isinstance(labels, list | tuple)  # NumPy would turn a NaN among strings into text
    if hasattr(labels, "to_numpy"):
        labels = labels.to_numpy()
    labels = np.asarray(labels, dtype=object if is_list else None)
    if labels.ndim == 1 and labels.shape == variable.shape[:1]:
        return np.repeat(labels, variable.size // len(labels))
    if labels.shape not in (variable.shape, (variable.size,)):
        raise InputError(
            f"groups has shape {np.shape(groups)}, but the observations of '{variable.name}' have "
            f"shape {variable.shape}. Give a label for each observation{more}."
        )
    return labels.ravel()


def _check_can_be_grouped(term: Term, members: Array) -> None:
    """Refuse groups in a Cox regression, and groups that split a matched set."""
    name = term.variable.name
    if term.family == COX:
        raise ValueError(
            f"'{name}' is a Cox regression, from which only individuals can be deleted. "
            "Leave it out of groups."
        )
    if term.family == MATCHED:
        pairs = set(zip(term.index, members, strict=True))
        if len(pairs) > len(set(term.index)):
            raise InputError(
                f"groups splits a matched set of '{name}'. Give all members of a set the same "
                "label, or pass controls=True to delete single controls."
            )


def _group_units(groups: Any, terms: list[Term], posterior: Posterior) -> Units:
    """The units that the argument ``groups`` describes. Equal labels are one unit everywhere."""
    by_name = {term.variable.name: term for term in terms}
    given = dict(groups) if isinstance(groups, Mapping) else dict.fromkeys(by_name, groups)
    if not given or not given.keys() <= by_name.keys():
        raise ValueError(
            f"The keys of groups must be observed variables, {list(by_name)}, not {list(given)}."
        )
    more = "; with several observed variables, a dict of such labels by name"
    labels = [group_labels(x, by_name[name].variable, posterior, more) for name, x in given.items()]
    same_dtype = len({x.dtype for x in labels}) == 1
    all_labels = np.concatenate(labels, dtype=None if same_dtype else object)
    codes, distinct = factorize(all_labels, "groups")

    members = {name: np.full(term.variable.size, -1) for name, term in by_name.items()}
    parts = np.split(codes, np.cumsum([len(x) for x in labels])[:-1])
    for name, part in zip(given, parts, strict=True):
        _check_can_be_grouped(by_name[name], part)
        members[name] = part
    dim = groups if isinstance(groups, str) else "group"
    return Units("group", _one_axis("", dim, distinct), list(members.values()))


def units_of(terms: list[Term], posterior: Posterior, groups: Any, controls: bool) -> Units:
    """The units that the arguments of ``influence`` ask for."""
    if groups is not None:
        return _group_units(groups, terms, posterior)
    if controls:
        return _joined("control", [_control_units(term) for term in terms])
    nouns = {_NOUNS.get(term.family, "observation") for term in terms}
    noun = nouns.pop() if len(nouns) == 1 else "observation"
    return _joined(noun, [_default_units(term, posterior) for term in terms])
