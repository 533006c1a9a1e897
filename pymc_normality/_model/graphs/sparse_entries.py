"""A sparse matrix whose entries depend on the parameters, as plain tensors in coordinate form.

Its pattern does not depend on them. So the tape computes the rows and columns once, and only the
vector of entries for each point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pytensor.sparse as ps
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import Assert

from pymc_normality._core.compat import operation

_same_shapes = Assert("the shapes of two sparse matrices do not match")


def is_sparse(variable: Any) -> bool:
    """Whether a variable is one of ``pytensor.sparse``."""
    return isinstance(variable.type, ps.SparseTensorType)


def is_fixed(variable: Any) -> bool:
    """Whether a variable follows from constants and data alone."""
    return all(isinstance(x, Constant | SharedVariable) for x in graph_inputs([variable]))


@dataclass(frozen=True)
class Triplets:
    """The matrix to which ``entries[k]`` is added at ``(rows[k], columns[k])``, for each k.

    Attributes
    ----------
    entries, rows, columns : tensors of shape (entries,)
    shape : integer tensor of shape (2,)
    compressed : tuple of two tensors, optional
        SciPy's ``indices`` and ``indptr``, if it stores exactly these entries in this order. It
        does not after a sum or a product, from which it drops whatever has come out as zero.
    """

    entries: Any
    rows: Any
    columns: Any
    shape: Any
    compressed: tuple[Any, Any] | None = None

    def transposed(self) -> "Triplets":
        return replace(self, rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def scaled(self, factors: Any) -> "Triplets":
        """Multiply the entries by a scalar, or by a tensor of shape (entries,)."""
        return replace(self, entries=self.entries * factors)

    def columns_scaled(self, factors: Any) -> "Triplets":
        """Multiply each column by its element of a tensor of shape (columns,)."""
        return self.scaled(pt.specify_shape(factors, [self.shape[1]])[self.columns])

    def times(self, dense: Any) -> Any:
        """Return the product with a tensor of shape (columns, k), in the shape (rows, k)."""
        dense = pt.specify_shape(dense, [self.shape[1], None])
        terms = self.entries[:, None] * dense[self.columns]
        return pt.zeros((self.shape[0], dense.shape[1]), terms.dtype)[self.rows].inc(terms)

    def row_sums(self) -> Any:
        return pt.zeros((self.shape[0],), self.entries.dtype)[self.rows].inc(self.entries)

    def dense(self) -> Any:
        zeros = pt.zeros((self.shape[0], self.shape[1]), self.entries.dtype)
        return zeros[self.rows, self.columns].inc(self.entries)


def _of_compressed(form: str, data: Any, indices: Any, indptr: Any, shape: Any) -> Triplets:
    """Read the arrays of SciPy's compressed rows or columns, as the form "csr" or "csc" says."""
    lines = pt.repeat(pt.arange(indptr.shape[0] - 1), indptr[1:] - indptr[:-1])
    places = indices.astype("int64")
    rows, columns = (lines, places) if form == "csr" else (places, lines)
    return Triplets(data, rows, columns, shape.astype("int64"), (indices, indptr))


def _of_dense(x: Any) -> Triplets:
    positions = pt.arange(x.size)
    return Triplets(x.ravel(), positions // x.shape[1], positions % x.shape[1], x.shape)


def _of_assembled(node: Any) -> Triplets:
    """Read a ``CSM``, which is also how PyTensor writes a function of a matrix's stored entries."""
    data, indices = node.inputs[:2]
    if operation(indices) == "sparse.CSMProperties" and operation(data) == "Neg":
        [source] = indices.owner.inputs
        stored, *layout = indices.owner.outputs
        is_negative = data.owner.inputs == [stored] and node.inputs[1:] == layout
        if is_negative and source.format == node.op.format:
            return triplets(source).scaled(-1)
    return _of_compressed(node.op.format, *node.inputs)


def _checked(lengths: Any, others: Any) -> Any:
    """Return a shape or a length, as a graph that raises unless it equals another."""
    return _same_shapes(lengths, pt.eq(lengths, others).all())


def _joined(parts: Sequence[Triplets], shape: Any) -> Triplets:
    """Return the sum of some matrices, which has the entries of them all."""
    entries = pt.concatenate([x.entries for x in parts])
    rows = pt.concatenate([x.rows for x in parts])
    columns = pt.concatenate([x.columns for x in parts])
    return Triplets(entries, rows, columns, shape)


def _stacked(parts: Sequence[Triplets]) -> Triplets:
    """Return the matrices one below another."""
    height = 0
    width = parts[0].shape[1]
    shifted = []
    for part in parts:
        shifted.append(replace(part, rows=part.rows + height))
        height += part.shape[0]
        width = _checked(width, part.shape[1])
    return _joined(shifted, pt.stack([height, width]))


def _equal_pairs(a: Any, b: Any) -> tuple[Any, Any]:
    """Return all positions i and j at which ``a[i] == b[j]``, as two vectors of shape (pairs,)."""
    order = pt.argsort(b)
    starts = pt.searchsorted(b[order], a, side="left")
    counts = pt.searchsorted(b[order], a, side="right") - starts
    i = pt.repeat(pt.arange(a.shape[0]), counts)
    rank_among_matches = pt.arange(i.shape[0]) - (counts.cumsum() - counts)[i]
    return i, order[starts[i] + rank_among_matches]


def _matrix_product(a: Triplets, b: Triplets) -> Triplets:
    i, j = _equal_pairs(a.columns, b.rows)
    shape = _same_shapes(pt.stack([a.shape[0], b.shape[1]]), pt.eq(a.shape[1], b.shape[0]))
    return Triplets(a.entries[i] * b.entries[j], a.rows[i], b.columns[j], shape)


def _elementwise_product(a: Triplets, b: Triplets) -> Triplets:
    shape = _checked(a.shape, b.shape)
    i, j = _equal_pairs(a.rows * shape[1] + a.columns, b.rows * shape[1] + b.columns)
    return Triplets(a.entries[i] * b.entries[j], a.rows[i], a.columns[i], shape)


def _scaled(a: Triplets, factors: Any) -> Triplets:
    """Return the elementwise product with a dense scalar, row or matrix."""
    if factors.ndim == 0:
        return a.scaled(factors)
    if factors.ndim == 1:  # PyTensor drops the zeros of this product alone
        return replace(a.columns_scaled(factors), compressed=None)
    return a.scaled(pt.specify_shape(factors, [a.shape[0], a.shape[1]])[a.rows, a.columns])


def triplets(matrix: Any) -> Triplets:
    """Return any matrix in coordinate form; raise ``NotImplementedError`` at an op with no rule."""
    if not is_sparse(matrix):
        return _of_dense(matrix)
    if is_fixed(matrix):
        if matrix.format not in ("csr", "csc"):
            raise NotImplementedError
        return _of_compressed(matrix.format, *ps.csm_properties(matrix))
    if matrix.owner is None or not matrix.dtype.startswith("float"):
        raise NotImplementedError
    inputs = matrix.owner.inputs
    match operation(matrix).removeprefix("sparse."):
        case "CSM":
            return _of_assembled(matrix.owner)
        case "SparseFromDense":
            return _of_dense(inputs[0])
        case "Cast":
            return triplets(inputs[0])
        case "Transpose":
            return triplets(inputs[0]).transposed()
        case "ColScaleCSC":
            return triplets(inputs[0]).columns_scaled(inputs[1])
        case "RowScaleCSC":
            return triplets(inputs[0]).transposed().columns_scaled(inputs[1]).transposed()
        case "MultiplySparseDense" | "MultiplySparseDenseVector":
            return _scaled(triplets(inputs[0]), inputs[1])
        case "MultiplySparseSparse":
            return _elementwise_product(*map(triplets, inputs))
        case "AddSparseSparse":
            a, b = map(triplets, inputs)
            return _joined([a, b], _checked(a.shape, b.shape))
        case "TrueDot" | "StructuredDot":
            return _matrix_product(*map(triplets, inputs))
        case "VStack":
            return _stacked([triplets(x) for x in inputs])
        case "HStack":
            return _stacked([triplets(x).transposed() for x in inputs]).transposed()
    raise NotImplementedError
