"""``Snapshot``: a model as it is now, which later changes to the user's model do not affect.

PyMC changes a model in three ways: it adds to its registries, it gives its containers new values,
and it wraps the user's own arrays, which the user may overwrite. Each of the three is copied. The
variables are not, so that an expression in the user's variables still means what it did.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable, shared
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_normality._core.compat import suggested_starts
from pymc_normality._model.graphs.sparse_entries import is_sparse

_SNAPSHOT_ATTRIBUTE = "_pymc_normality_snapshot"  # leads from a snapshot's model back to it


def roots(model: Any) -> list[Any]:
    """Return every graph that a model refers to."""
    candidates = [
        *model.named_vars.values(),
        *model.rvs_to_values.values(),
        *model.dim_lengths.values(),
        *model.rvs_to_initial_values.values(),
    ]
    return [x for x in candidates if isinstance(x, Variable)]


def propagate_replacements(graphs: Sequence[Any], leaves: Mapping[Any, Any]) -> dict[Any, Any]:
    """Extend a mapping from old to new leaves, by a copy of each variable that depends on one."""
    new = dict(leaves)
    if not new:
        return new
    for node in toposort(graphs):
        if any(x in new for x in node.inputs):
            outputs = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs]).outputs
            new.update(zip(node.outputs, outputs, strict=True))
    return new


def _copy_registries(model: Any, replacements: Mapping[Any, Any]) -> Any:
    """Return a model with copies of this one's dicts and lists, and some variables replaced."""

    def copied(x: Any) -> Any:
        if isinstance(x, Variable):
            return replacements.get(x, x)
        return x.copy() if isinstance(x, np.ndarray) else x

    other = object.__new__(type(model))
    for name, value in vars(model).items():
        if isinstance(value, dict):
            value = {copied(key): copied(x) for key, x in value.items()}
        elif isinstance(value, list):
            value = [copied(x) for x in value]
        if name != "_cache":  # PyMC's memory of what it has compiled
            vars(other)[name] = value
    return other


def _equal_arrays(a: Any, b: Any) -> bool:
    """Return whether two dense or sparse arrays are equal. Other objects count as equal."""
    if sparse.issparse(a):
        return a.shape == b.shape and not (a != b).nnz
    return not isinstance(a, np.ndarray) or np.array_equal(a, b, equal_nan=a.dtype.kind == "f")


class Snapshot:
    """The state of a model at one time. Get one with ``snapshot_of``.

    Attributes
    ----------
    source : Model
        The user's model, which may go on changing.
    model : Model
        Its variables, dims and coords as they were. Its containers are still the user's, so its
        graphs must be evaluated on ``data``. ``copy_model`` makes of it a model that PyMC can run.
    data : dict
        The value of each container and dimension length.
    constants : dict
        From each constant array in the graphs to a constant that holds a copy of it.
    suggested : dict
        The initial values that we gave the model, if this package made it.
    """

    def __init__(self, source: Any) -> None:
        graphs = roots(source)
        leaves = list(graph_inputs(graphs))
        self.source = source
        self.model = _copy_registries(source, {})
        self.data = {x: x.get_value() for x in leaves if isinstance(x, SharedVariable)}
        self.constants = {
            x: type(x)(x.type, copy(x.data), x.name)
            for x in leaves
            if isinstance(x, Constant) and getattr(x.data, "ndim", 0) > 0
        }
        self.suggested = suggested_starts(source)
        # PyMC folds constants as it builds a log density, and so would make a sparse matrix dense
        # for ``vector @ matrix``, which PyTensor writes so. It does not fold shared variables.
        self._stand_ins = {
            x: shared(new.data, borrow=True) for x, new in self.constants.items() if is_sparse(x)
        }
        # The same variables and model, but built on the copies of the constants.
        self._frozen_variables = propagate_replacements(graphs, self.constants | self._stand_ins)
        self._frozen_model = _copy_registries(source, self._frozen_variables)
        vars(self.model).update({_SNAPSHOT_ATTRIBUTE: self, "logp": self._logp})

    def _logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        """Stand in for ``self.model.logp``, with the copies of the constants.

        ``Model.logp`` computes with the constants as it builds, so to replace them later would not
        be enough.
        """
        terms = vars if vars is None or isinstance(vars, list | tuple) else [vars]
        with suppress(Exception):
            if terms:
                terms = [self._frozen_variables.get(x, x) for x in terms]
            logp = self._frozen_model.logp(terms, jacobian=jacobian, sum=sum)
            logps = self._without_stand_ins([logp] if sum else logp)
            if set(self.model.basic_RVs).isdisjoint(ancestors(logps)):
                return logps[0] if sum else logps
        # Either a transform refers to one of the user's variables, or PyMC will raise its error.
        return type(self.model).logp(self.model, vars, jacobian=jacobian, sum=sum)

    def _without_stand_ins(self, graphs: list[Any]) -> list[Any]:
        """Put the sparse constants back. PyMC's clone of a shared variable has its container."""
        if not self._stand_ins:
            return graphs
        constants = {id(new.container): self.constants[x] for x, new in self._stand_ins.items()}
        leaves = {
            x: constants[id(x.container)]
            for x in graph_inputs(graphs)
            if isinstance(x, SharedVariable) and id(x.container) in constants
        }
        new = propagate_replacements(graphs, leaves)
        return [new.get(x, x) for x in graphs]

    def log_terms_with(self, terms: Sequence[Any], rv: Any, value: Any) -> list[Any]:
        """Return each term's elementwise log density, if the observed ``rv`` had this value."""
        with suppress(Exception):
            other = _copy_registries(self._frozen_model, {})
            other.rvs_to_values[self._frozen_variables.get(rv, rv)] = value
            frozen_terms = [self._frozen_variables.get(x, x) for x in terms]
            logps = self._without_stand_ins(other.logp(frozen_terms, jacobian=False, sum=False))
            if set(self.model.basic_RVs).isdisjoint(ancestors(logps)):
                return logps
        # As in ``_logp``, the copies of the constants do not serve every model.
        other = _copy_registries(self.model, {})
        other.rvs_to_values[rv] = value
        return list(type(other).logp(other, list(terms), jacobian=False, sum=False))

    def frozen(self, graphs: Sequence[Any]) -> list[Any]:
        """Return graphs of the model's variables, with their constant arrays as they were."""
        new = propagate_replacements(graphs, self.constants)
        return [new.get(x, x) for x in graphs]

    @property
    def is_current(self) -> bool:
        """Whether the user's model still has the same variables, coords, data and constants."""
        data = ((x, old) for x, old in self.data.items() if not isinstance(x.type, RandomType))
        return (
            list(self.source.named_vars) == list(self.model.named_vars)
            and all(self.source.coords.get(dim) is x for dim, x in self.model.coords.items())
            and all(_equal_arrays(x.get_value(borrow=True), old) for x, old in data)
            and all(_equal_arrays(x.data, old.data) for x, old in self.constants.items())
        )


def snapshot_of(model: Any) -> Snapshot:
    """Return the snapshot whose ``model`` this is, or else take a new one."""
    return vars(model).get(_SNAPSHOT_ATTRIBUTE) or Snapshot(model)
