"""Copy a model, with other priors or transforms if asked, and leave the original alone.

PyMC's ``clone_model`` refuses initial values and sub-models, and warns about Gaussian processes.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_normality._core.compat import private, suggest_starts
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.graphs.snapshot import roots, snapshot_of


def _check_self_contained(model: Any) -> None:
    outside = set(model.root.basic_RVs).difference(model.basic_RVs)
    if borrowed := [x for x in ancestors(model.named_vars.values()) if x in outside]:
        raise NormalityError(
            f"The sub-model '{model.name}' uses {quoted(borrowed)} of the model around it. Pass "
            "the whole model, which is its .root."
        )


def _check_transform(rv: Any, transform: Any, original: Any) -> None:
    if transform is None:
        return
    used = set(ancestors([transform.forward(rv, *rv.owner.inputs)]))
    if stale := [x for x in original.basic_RVs if x in used]:
        raise NormalityError(
            f"The transform of '{rv.name}' holds on to {quoted(stale)}, so the model cannot be "
            "copied. Make the bound a parameter of the distribution, as in pm.Truncated."
        )


def _clone(
    model: Any,
    priors: Mapping[Any, Callable[[Any], Any]],
    derived: Mapping[Any, tuple[Any, Any]],
    data: Mapping[Any, Any],
) -> dict[Any, Any]:
    """The copy of each variable in the graphs of a snapshot's model."""
    snapshot, duplicate = snapshot_of(model), private("deepcopy_shared_variable")
    copies = dict(snapshot.constants)
    for x, value in snapshot.data.items():
        copies[x] = duplicate(x)
        copies[x].set_value(data.get(x, value))

    # A Potential may use a value variable, which the copy need not have: it gets what that means.
    meanings = {rv: expression for rv, (_, expression) in derived.items()}
    values = set(model.value_vars)
    graphs = [x for x in roots(model) if x not in values]
    for value in values.intersection(ancestors(graphs)):
        transform = model.rvs_to_transforms[rv := model.values_to_rvs[value]]
        meaning = transform.forward(rv, *rv.owner.inputs) if transform else rv
        meanings[value] = value.type.filter_variable(meaning.astype(value.dtype))

    def copy_graphs(graphs: list[Any]) -> None:
        for x in list(ancestors(graphs, blockers=[*copies, *meanings])):
            if x in meanings and x not in copies:
                copy_graphs([meanings[x]])
                copies[x] = copies[meanings[x]]
                copies[x].name = x.name if x in derived else copies[x].name
        for node in toposort(graphs, blockers=list(copies)):
            new = node.clone_with_new_inputs([copies.get(x, x) for x in node.inputs], strict=False)
            for old, copy in zip(node.outputs, new.outputs, strict=True):
                copies[old] = priors[old](copy) if old in priors else copy
                copies[old].name = old.name

    copy_graphs(graphs)
    return copies


def copy_model(
    model: Any,
    *,
    priors: Mapping[Any, Callable[[Any], Any]] | None = None,
    transforms: Mapping[Any, Any] | None = None,
    derived: Mapping[Any, tuple[Any, Any]] | None = None,
    data: Mapping[Any, Any] | None = None,
    coords: Mapping[str, Any] | None = None,
    starts: Mapping[str, Any] | None = None,
) -> Any:
    """An independent ``pm.Model`` with the same names, order, dims, data and initial values.

    A frozen model or a self-contained sub-model becomes an ordinary one.

    Parameters
    ----------
    model : Model
    priors : mapping, optional
        For some free variables of ``model``, a function from the variable's copy to an unnamed
        random variable of the same shape, which takes its place.
    transforms : mapping, optional
        For some free variables of ``model``, the transform to use in place of the whole present
        one; None for no transform.
    derived : mapping, optional
        For some free variables of ``model``, a new, named and unbounded random variable, and the
        expression in it that the old one becomes, as a Deterministic.
    data, coords : mapping, optional
        In place of the model's own, which for the model of a snapshot are those of that time.
    starts : mapping, optional
        Where samplers are to start some of the new model's free variables, by name.
    """
    model = snapshot_of(model).model
    _check_self_contained(model)
    derived, transforms = derived or {}, transforms or {}
    copies = _clone(model, priors or {}, derived, data or {})

    def copied(x: Any) -> Any:
        return copies.get(x, x) if isinstance(x, Variable) else x

    new = pm.Model(model.prefix, check_bounds=model.check_bounds, model=None)
    new.coords.update({**model.coords, **(coords or {})})
    new.dim_lengths.update({dim: copied(length) for dim, length in model.dim_lengths.items()})
    for old in (rv for rv in model.free_RVs if rv not in derived):
        rv, transform = copies[old], transforms.get(old, model.rvs_to_transforms[old])
        _check_transform(rv, transform, model)
        new.free_RVs.append(rv)
        new.create_value_var(rv, transform=transform, default_transform=None)
        new.rvs_to_initial_values[rv] = copied(model.rvs_to_initial_values[old])
    for old, (source, _) in derived.items():
        new.free_RVs.append(rv := copies[source])
        new.create_value_var(rv, transform=None, default_transform=None)
        new.rvs_to_initial_values[rv] = None
        new.add_named_variable(rv, model.named_vars_to_dims.get(old.name))
        new.deterministics.append(copies[old])
    for old in model.observed_RVs:
        new.observed_RVs.append(rv := copies[old])
        value = copied(model.rvs_to_values[old])
        new.create_value_var(rv, transform=None, default_transform=None, value_var=value)
        rv.tag.observations = value
    for group in ("deterministics", "potentials", "data_vars"):
        getattr(new, group).extend([copied(x) for x in getattr(model, group)])
    for name, old in model.named_vars.items():
        new.add_named_variable(copied(old), model.named_vars_to_dims.get(name))
    earlier = snapshot_of(model).suggested
    suggested = {copies[rv]: x for rv, x in earlier.items() if rv not in derived}
    for name, start in (starts or {}).items():
        suggested[new[name]] = np.array(start, new[name].dtype)
    if suggested:
        suggest_starts(new, suggested)
    return new
