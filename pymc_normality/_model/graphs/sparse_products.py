"""Rewrite a graph so that its sparse matrices are fixed, and meet parameters in one op only.

That op is ``structured_dot``, a primitive of the tape. A matrix whose entries depend on the
parameters becomes plain tensors, by ``sparse_entries``. This comes before the gradient, which is
then made of the same operations, and before PyTensor folds constants, which would make a dense copy
of a matrix just to read its shape.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import pytensor.sparse as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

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


def with_fixed_matrices(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs of the same values, rewritten as far as there are rules."""
    new: dict[Any, Any] = {}
    sparse_forms: dict[Any, Any] = {}
    for old in toposort(outputs):
        node = old
        if any(x in new for x in old.inputs):
            node = old.clone_with_new_inputs([new.get(x, x) for x in old.inputs], strict=False)
        results = node.outputs
        with suppress(NotImplementedError):
            results = list(map(_typed_as, node.outputs, _rewritten(node, sparse_forms)))
        if results is not old.outputs:
            new.update(zip(old.outputs, results, strict=True))

        name = op_name(node.op)
        if name == "sparse.DenseFromSparse":
            sparse_forms[results[0]] = node.inputs[0]
        is_transpose = name == "DimShuffle" and tuple(node.op.new_order) == (1, 0)
        if is_transpose and node.inputs[0] in sparse_forms:
            sparse_forms[results[0]] = sparse_forms[node.inputs[0]].T
    return [new.get(x, x) for x in outputs]
