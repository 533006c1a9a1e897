"""A model as it is now, which later changes to the user's model do not reach.

PyMC changes a model in three ways: it adds to its registries, it gives its containers new values,
and it wraps the user's own arrays, which the user may overwrite. Each of the three is copied. The
variables are not, so that an expression in the user's variables still means what it did.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_normality._core.compat import suggested_starts

_MARK = "_pymc_normality_snapshot"


def roots(model: Any) -> list[Any]:
    """Everything in a model that refers to a graph."""
    found = [*model.named_vars.values(), *model.rvs_to_values.values()]
    found += [*model.dim_lengths.values(), *model.rvs_to_initial_values.values()]
    return [x for x in found if isinstance(x, Variable)]


def _replacements(graphs: Sequence[Any], leaves: Mapping[Any, Any]) -> dict[Any, Any]:
    """The new leaves, and a copy of each variable that depends on one of them."""
    new = dict(leaves)
    for node in toposort(graphs) if new else ():
        if any(x in new for x in node.inputs):
            outputs = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs]).outputs
            new.update(zip(node.outputs, outputs, strict=True))
    return new


def _detached(model: Any, new: Mapping[Any, Any]) -> Any:
    """A model with registries of its own, in which some variables are replaced."""

    def own(x: Any) -> Any:
        if isinstance(x, Variable):
            return new.get(x, x)
        return x.copy() if isinstance(x, np.ndarray) else x

    other = object.__new__(type(model))
    for name, value in vars(model).items():
        if isinstance(value, dict):
            value = {own(key): own(x) for key, x in value.items()}
        elif isinstance(value, list):
            value = [own(x) for x in value]
        if name != "_cache":  # PyMC's memory of what it has compiled
            vars(other)[name] = value
    return other


def _same(a: Any, b: Any) -> bool:
    if sparse.issparse(a):
        return a.shape == b.shape and not (a != b).nnz
    return not isinstance(a, np.ndarray) or np.array_equal(a, b, equal_nan=a.dtype.kind == "f")


class Snapshot:
    """Get one with ``snapshot_of``.

    Attributes
    ----------
    source : Model
        The user's own, which may go on changing.
    model : Model
        Its variables, dims and coords as they were. Its containers are still the user's, so its
        graphs must be evaluated on ``data``. ``copy_model`` makes of it a model that PyMC can run.
    data : dict
        The value of each container and dimension length.
    constants : dict
        A copy of each array that is built into the graphs.
    suggested : dict
        The initial values that we gave the model, if it is one of ours.
    """

    def __init__(self, source: Any) -> None:
        leaves = list(graph_inputs(graphs := roots(source)))
        self.source, self.model = source, _detached(source, {})
        self.data = {x: x.get_value() for x in leaves if isinstance(x, SharedVariable)}
        self.constants = {
            x: type(x)(x.type, copy(x.data), x.name)
            for x in leaves
            if isinstance(x, Constant) and getattr(x.data, "ndim", 0) > 0
        }
        self.suggested = suggested_starts(source)
        self._twins = _replacements(graphs, self.constants)
        self._twin = _detached(source, self._twins)
        vars(self.model).update({_MARK: self, "logp": self._logp})

    def _logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        """``Model.logp`` computes with the constants as it builds, so it must be given ours."""
        terms = vars if vars is None or isinstance(vars, list | tuple) else [vars]
        with suppress(Exception):
            twins = terms and [self._twins.get(x, x) for x in terms]
            logp = self._twin.logp(twins, jacobian=jacobian, sum=sum)
            if set(self.model.basic_RVs).isdisjoint(ancestors([logp] if sum else logp)):
                return logp
        # A transform holds on to one of the user's variables, or else this fails in its own words.
        return type(self.model).logp(self.model, vars, jacobian=jacobian, sum=sum)

    def log_terms_with(self, terms: Sequence[Any], rv: Any, value: Any) -> list[Any]:
        """The elementwise log density of each term, if an observed variable has another value."""
        other = _detached(self.model, {})
        other.rvs_to_values[rv] = value
        return list(type(other).logp(other, list(terms), jacobian=False, sum=False))

    def frozen(self, graphs: Sequence[Any]) -> list[Any]:
        """Graphs of the model's variables, with the arrays in them as they were."""
        new = _replacements(graphs, self.constants)
        return [new.get(x, x) for x in graphs]

    @property
    def is_current(self) -> bool:
        """Whether the user's model is still the same."""
        data = ((x, old) for x, old in self.data.items() if not isinstance(x.type, RandomType))
        return (
            list(self.source.named_vars) == list(self.model.named_vars)
            and all(self.source.coords.get(dim) is x for dim, x in self.model.coords.items())
            and all(_same(x.get_value(borrow=True), old) for x, old in data)
            and all(_same(x.data, old.data) for x, old in self.constants.items())
        )


def snapshot_of(model: Any) -> Snapshot:
    """A new snapshot, unless this is the ``model`` of one."""
    return vars(model).get(_MARK) or Snapshot(model)
