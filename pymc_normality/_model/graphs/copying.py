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
    """Refuse a sub-model that uses random variables of the model around it."""
    outside = set(model.root.basic_RVs).difference(model.basic_RVs)
    borrowed = [x for x in ancestors(model.named_vars.values()) if x in outside]
    if borrowed:
        raise NormalityError(
            f"The sub-model '{model.name}' uses {quoted(borrowed)} of the model around it. Pass "
            "the whole model, which is its .root."
        )


def _check_transform(rv: Any, transform: Any, original: Any) -> None:
    """Refuse a transform of the copy's ``rv`` that still refers to the original's variables."""
    if transform is None:
        return
    used = set(ancestors([transform.forward(rv, *rv.owner.inputs)]))
    stale = [x for x in original.basic_RVs if x in used]
    if stale:
        raise NormalityError(
            f"The transform of '{rv.name}' holds on to {quoted(stale)}, so the model cannot be "
            "copied. Make the bound a parameter of the distribution, as in pm.Truncated."
        )


def _clone_variables(
    model: Any,
    priors: Mapping[Any, Callable[[Any], Any]],
    derived: Mapping[Any, tuple[Any, Any]],
    data: Mapping[Any, Any],
) -> dict[Any, Any]:
    """Return the copy of each variable in the graphs of a snapshot's model.

    The other arguments are those of ``copy_model``.
    """
    snapshot = snapshot_of(model)
    copy_container = private("deepcopy_shared_variable")
    copies = dict(snapshot.constants)
    for container, value in snapshot.data.items():
        copies[container] = copy_container(container)
        copies[container].set_value(data.get(container, value))

    # These variables are not copied, but replaced by the copy of an expression.
    substitutes = {rv: expression for rv, (_, expression) in derived.items()}
    # A Potential may use a value variable, which the copy need not have: it gets what that means.
    value_variables = set(model.value_vars)
    graphs = [x for x in roots(model) if x not in value_variables]
    for value in value_variables.intersection(ancestors(graphs)):
        rv = model.values_to_rvs[value]
        transform = model.rvs_to_transforms[rv]
        meaning = transform.forward(rv, *rv.owner.inputs) if transform else rv
        substitutes[value] = value.type.filter_variable(meaning.astype(value.dtype))

    def copy_graphs(graphs: list[Any]) -> None:
        for x in list(ancestors(graphs, blockers=[*copies, *substitutes])):
            if x in substitutes and x not in copies:
                copy_graphs([substitutes[x]])
                copies[x] = copies[substitutes[x]]
                if x in derived:
                    copies[x].name = x.name
        for node in toposort(graphs, blockers=list(copies)):
            new = node.clone_with_new_inputs([copies.get(x, x) for x in node.inputs], strict=False)
            for old, copy in zip(node.outputs, new.outputs, strict=True):
                copies[old] = priors[old](copy) if old in priors else copy
                copies[old].name = old.name

    copy_graphs(graphs)
    return copies


def _copy_of(x: Any, copies: Mapping[Any, Any]) -> Any:
    """Return the copy of a variable that has one, and anything else as it is."""
    return copies.get(x, x) if isinstance(x, Variable) else x


def _register_free_variables(
    new: Any,
    model: Any,
    copies: Mapping[Any, Any],
    transforms: Mapping[Any, Any],
    derived: Mapping[Any, tuple[Any, Any]],
) -> None:
    """Give the new model its free variables: the copied ones, then those behind ``derived``."""
    for old in model.free_RVs:
        if old in derived:
            continue
        rv = copies[old]
        transform = transforms.get(old, model.rvs_to_transforms[old])
        _check_transform(rv, transform, model)
        new.free_RVs.append(rv)
        new.create_value_var(rv, transform=transform, default_transform=None)
        new.rvs_to_initial_values[rv] = _copy_of(model.rvs_to_initial_values[old], copies)
    for old, (source, _) in derived.items():
        rv = copies[source]
        new.free_RVs.append(rv)
        new.create_value_var(rv, transform=None, default_transform=None)
        new.rvs_to_initial_values[rv] = None
        new.add_named_variable(rv, model.named_vars_to_dims.get(old.name))
        new.deterministics.append(copies[old])


def _register_other_variables(new: Any, model: Any, copies: Mapping[Any, Any]) -> None:
    """Give the new model its observations, Deterministics, potentials and data, and all names."""
    for old in model.observed_RVs:
        rv = copies[old]
        new.observed_RVs.append(rv)
        value = _copy_of(model.rvs_to_values[old], copies)
        new.create_value_var(rv, transform=None, default_transform=None, value_var=value)
        rv.tag.observations = value
    for registry in ("deterministics", "potentials", "data_vars"):
        getattr(new, registry).extend([_copy_of(x, copies) for x in getattr(model, registry)])
    for name, old in model.named_vars.items():
        new.add_named_variable(_copy_of(old, copies), model.named_vars_to_dims.get(name))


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
    """Return an independent ``pm.Model`` with the same names, order, dims, data and initial values.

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
        Values of containers, and labels of dims, to use in place of the model's. For the model of a
        snapshot, the defaults are those at the time of the snapshot.
    starts : mapping, optional
        Where samplers are to start some of the new model's free variables, by name.
    """
    model = snapshot_of(model).model
    _check_self_contained(model)
    derived = derived or {}
    copies = _clone_variables(model, priors or {}, derived, data or {})

    new = pm.Model(model.prefix, check_bounds=model.check_bounds, model=None)
    new.coords.update({**model.coords, **(coords or {})})
    new.dim_lengths.update({dim: _copy_of(x, copies) for dim, x in model.dim_lengths.items()})
    _register_free_variables(new, model, copies, transforms or {}, derived)
    _register_other_variables(new, model, copies)

    earlier = snapshot_of(model).suggested
    suggested = {copies[rv]: x for rv, x in earlier.items() if rv not in derived}
    for name, start in (starts or {}).items():
        suggested[new[name]] = np.array(start, new[name].dtype)
    if suggested:
        suggest_starts(new, suggested)
    return new
