"""Helpers that treat the labelled tensors of ``pymc.dims`` and plain tensors alike."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort, walk

from pymc_normality._core.compat import lineage, operation
from pymc_normality._model.graphs.sparse_products import with_fixed_matrices, with_sparse_dots


def is_labelled(variable: Any) -> bool:
    """Whether this is a ``pymc.dims`` variable rather than a plain tensor."""
    return type(getattr(variable, "type", None)).__name__ == "XTensorType"


def as_tensor(variable: Any) -> Any:
    """Return a ``pymc.dims`` variable, a tensor or an array as a plain tensor."""
    return variable.values if is_labelled(variable) else pt.as_tensor_variable(variable)


def runnable(outputs: Sequence[Any]) -> list[Any]:
    """Return a copy of the graphs that PyTensor's own code can run, safe to rewrite in place.

    It has no labelled tensors. Its sparse operations are those that the user wrote.
    """
    copies = clone_replace([as_tensor(x) for x in outputs])
    if any(is_labelled(x) for x in ancestors(copies)):
        copies = rewrite_graph(copies, include=("lower_xtensor",))
    return with_sparse_dots(copies)


def lowered(outputs: Sequence[Any]) -> list[Any]:
    """Do as ``runnable`` does, and put sparse matrices in products that the tape can record."""
    return with_fixed_matrices(runnable(outputs))


def value_sources(graph: Any, stop_at: Collection[Any] = ()) -> set[Any]:
    """Return the variables on whose values, and not merely shapes, a graph depends.

    The search does not go behind the variables ``stop_at``.
    """

    def parents(x: Any) -> Any:
        name = operation(x)
        if x.owner is None or x in stop_at or name in ("Shape", "Shape_i"):
            return ()
        return x.owner.inputs[1:] if name == "Second" else x.owner.inputs

    return set(walk([graph], parents))


def total(terms: Sequence[Any]) -> Any:
    """Return the sum of all elements of all the terms, as ``Model.logp`` takes it."""
    sums = [x.sum() if x.ndim or x.dtype == "bool" else x for x in terms]
    if not sums:
        return pt.constant(0.0, dtype=float)
    return pt.add(*sums) if len(sums) > 1 else sums[0]


def typed_like(variable: Any, tensor: Any) -> Any:
    """Return a plain tensor with the dims of ``variable``, if that is one of ``pymc.dims``."""
    if is_labelled(variable):
        from pytensor.xtensor import as_xtensor  # warns on import in PyTensor 2

        return as_xtensor(tensor, dims=variable.type.dims)
    return tensor


def inlined(graph: Any, sources: Collection[Any]) -> Any:
    """Return a graph with the inner graph of each ``OpFromGraph`` that the sources lead to."""
    reached = set(sources)
    new: dict[Any, Any] = {}
    for old in toposort([graph]):
        if reached.isdisjoint(old.inputs):
            continue
        reached.update(old.outputs)
        inputs = [new.get(x, x) for x in old.inputs]
        if "OpFromGraph" in lineage(old.op.__class__):
            inner = dict(zip(old.op.inner_inputs, inputs, strict=True))
            outputs = _rebuilt(old.op.inner_outputs, inner)
            new.update(zip(old.outputs, (inlined(x, sources) for x in outputs), strict=True))
        elif any(x in new for x in old.inputs):
            outputs = old.clone_with_new_inputs(inputs, strict=False).outputs
            new.update(zip(old.outputs, outputs, strict=True))
    return new.get(graph, graph)


def _rebuilt(outputs: Sequence[Any], inputs: dict[Any, Any]) -> list[Any]:
    """Return the outputs of an inner graph, which may be frozen, built anew on other inputs."""
    new = dict(inputs)
    for node in toposort(outputs):
        rebuilt = node.op.make_node(*(new.get(x, x) for x in node.inputs))
        new.update(zip(node.outputs, rebuilt.outputs, strict=True))
    return [new.get(x, x) for x in outputs]


def is_discrete(rv: Any) -> bool:
    """Whether a random variable takes whole numbers."""
    return np.dtype(rv.dtype).kind != "f"
