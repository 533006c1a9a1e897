"""Rewrite a graph so that its sparse matrices are fixed, and meet parameters in one op only.

That op is ``structured_dot``, a primitive of the tape. A matrix whose entries depend on the
parameters becomes plain tensors, by ``sparse_entries``. This comes before the gradient, which is
then made of the same operations, and before PyTensor folds constants, which would make a dense copy
of a matrix just to read its shape.

The graphs that stand for the user's model in the run-time checks get only ``with_sparse_dots``, and
for their gradient ``with_structured_dots``. Those exchange one of PyTensor's products for another.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pytensor.sparse as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_normality._core.compat import op_name, operation
from pymc_normality._model.graphs.sparse_entries import is_fixed, is_sparse, triplets


def _product(a: Any, b: Any) -> Any:
    """Return ``a @ b`` as a dense tensor. At least one is sparse, and the other may be a vector."""
    if not is_sparse(a):
        return _product(b.T, a.T).T
    if is_sparse(b):
        return triplets(ps.structured_dot(a, b)).dense()
    if b.ndim == 1:
        return _product(a, b[:, None])[:, 0]
    return ps.structured_dot(a, b) if is_fixed(a) else triplets(a).times(b)


def _dense(matrix: Any) -> Any:
    """Return a sparse matrix as a dense tensor."""
    if is_fixed(matrix):
        return ps.dense_from_sparse(matrix)
    name = operation(matrix)
    if name == "sparse.Transpose":
        return _dense(matrix.owner.inputs[0]).T
    if name == "sparse.TrueDot":
        return _product(*matrix.owner.inputs)
    return triplets(matrix).dense()


def _shape(matrix: Any) -> Any:
    if is_fixed(matrix):
        return ps.csm_shape(matrix).astype("int64")
    return triplets(matrix).shape


def _sum(matrix: Any, axis: int | None) -> Any:
    parts = triplets(matrix)
    if axis is None:
        return parts.row_sums().sum()
    return (parts if axis else parts.transposed()).row_sums()


def _stored_arrays(matrix: Any) -> list[Any]:
    """Return SciPy's ``data``, ``indices``, ``indptr`` and ``shape`` of a matrix."""
    parts = triplets(matrix)
    if parts.compressed is None:
        raise NotImplementedError
    return [parts.entries, *parts.compressed, parts.shape]


def _rewritten(node: Any, sparse_forms: Mapping[Any, Any]) -> list[Any]:
    """Return a node's new outputs; raise ``NotImplementedError`` to keep it as it is.

    ``sparse_forms`` maps each dense copy of a sparse matrix to that matrix.
    """
    name = op_name(getattr(node.op, "core_op", node.op))
    inputs = [sparse_forms.get(x, x) for x in node.inputs]
    output = node.outputs[0]
    if not any(map(is_sparse, inputs)):
        raise NotImplementedError
    if name == "Shape":
        return [_shape(inputs[0])]
    if name == "sparse.MultiplySparseDenseVector" and is_fixed(output):  # else it goes by a copy
        return [ps.remove0(ps.col_scale(node.inputs[0].astype(output.dtype), node.inputs[1]))]
    if name == "sparse.AddSparseDense":
        return [_dense(inputs[0]) + node.inputs[1]]

    is_product = name in ("Dot", "sparse.Dot", "sparse.StructuredDot")
    if is_product and output.ndim <= 2 and not is_sparse(output):
        if all(map(is_sparse, inputs)) and is_fixed(output):
            return [ps.dot(*inputs)]
        return [_product(*inputs)]
    if not is_fixed(output):
        if name == "sparse.DenseFromSparse":
            return [_dense(inputs[0])]
        if name == "sparse.SpSum":
            return [_sum(inputs[0], node.op.axis)]
        if name == "sparse.CSMProperties":
            return _stored_arrays(inputs[0])
    raise NotImplementedError


def _typed_as(old: Any, new: Any) -> Any:
    """Return a new variable with the dtype of an old one, and all that was known of its shape."""
    if is_sparse(old):
        return new
    return pt.specify_shape(new.astype(old.dtype), old.type.shape)


def _as_sparse_dot(node: Any, sparse_forms: Mapping[Any, Any]) -> list[Any]:
    """Return the output of a dense product that was given a sparse matrix, as a sparse product."""
    is_product = op_name(getattr(node.op, "core_op", node.op)) == "Dot"
    if is_product and any(map(is_sparse, node.inputs)):
        return [ps.dot(*node.inputs)]
    raise NotImplementedError


def with_sparse_dots(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs with PyTensor's ``sparse.dot`` for ``@``, which it builds but cannot run."""
    return _apply(_as_sparse_dot, outputs)


def _as_structured_dot(node: Any, sparse_forms: Mapping[Any, Any]) -> list[Any]:
    """Return a ``sparse.dot`` of an unknown sparse matrix and a tensor as a ``structured_dot``."""
    matrices = [x for x in node.inputs if is_sparse(x)]
    if op_name(node.op) != "sparse.Dot" or len(matrices) != 1 or is_fixed(matrices[0]):
        raise NotImplementedError
    a, b = node.inputs
    matrix, x = (a, b) if is_sparse(a) else (b.T, a.T)
    if x.ndim == 1:
        return [ps.structured_dot(matrix, x[:, None])[:, 0]]
    product = ps.structured_dot(matrix, x)
    return [product if is_sparse(a) else product.T]


def with_structured_dots(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs whose products PyTensor can differentiate in the entries of a sparse matrix."""
    return _apply(_as_structured_dot, outputs)


def with_fixed_matrices(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs of the same values, rewritten as far as there are rules."""
    return _apply(_rewritten, outputs)


def _apply(rule: Callable[..., list[Any]], outputs: Sequence[Any]) -> list[Any]:
    """Return the graphs with each node replaced by a rule, which is called as ``_rewritten`` is."""
    if not any(map(is_sparse, ancestors(outputs))):
        return list(outputs)
    new: dict[Any, Any] = {}
    sparse_forms: dict[Any, Any] = {}
    for old in toposort(outputs):
        node = old
        if any(x in new for x in old.inputs):
            node = old.clone_with_new_inputs([new.get(x, x) for x in old.inputs], strict=False)
        results = node.outputs
        with suppress(NotImplementedError):
            results = list(map(_typed_as, node.outputs, rule(node, sparse_forms)))
        if results is not old.outputs:
            new.update(zip(old.outputs, results, strict=True))

        name = op_name(node.op)
        if name == "sparse.DenseFromSparse":
            sparse_forms[results[0]] = node.inputs[0]
        is_transpose = name == "DimShuffle" and tuple(node.op.new_order) == (1, 0)
        if is_transpose and node.inputs[0] in sparse_forms:
            sparse_forms[results[0]] = sparse_forms[node.inputs[0]].T
    return [new.get(x, x) for x in outputs]
