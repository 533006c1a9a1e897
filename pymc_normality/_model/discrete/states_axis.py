"""Give a graph a leading axis of *assignments*, each of which sets all the discrete scalars.

What depends on the discrete variables and the data alone is computed at once, as NumPy arrays. So
an index such as the label in ``mu[label]`` is a constant of the new graph. What depends on the
continuous variables alone stays as it is, and is broadcast.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pymc_normality._core.compat import op_name
from pymc_normality._core.density import Array
from pymc_normality._model.discrete import moves
from pymc_normality._model.discrete.traced import Depends, Traced, nodes_behind
from pymc_normality._model.graphs.snapshot import propagate_replacements
from pymc_normality._tape.derivatives import positions
from pymc_normality._tape.function import joined, slices
from pymc_normality._tape.primitives import indexing, shapes
from pymc_normality._tape.replay import Replay
from pymc_normality._tape.tape import Tape
from pymc_normality._tape.trace import record_node


def frontier_of(piece: Any, traced: Traced) -> list[Any]:
    """Return the last values on the way to a piece that depend on discrete variables alone."""

    def is_discrete(x: Any) -> bool:
        return traced.depends(x) == Depends.DISCRETE

    mixed = nodes_behind([piece], lambda x: is_discrete(x) or not traced.varies(x))
    used = [piece, *(x for node in mixed for x in node.inputs)]
    return list(dict.fromkeys(filter(is_discrete, used)))


def frontier_values(
    frontier: list[Any], assignments: Mapping[Any, Array], traced: Traced
) -> dict[Any, Array]:
    """Return the frontier's values from the discrete inputs'. Each is (assignments, *shape)."""
    points = joined(list(assignments.values())).astype(float)
    tape = Tape(points[0])
    examples = [x[0] for x in assignments.values()]
    known = {
        x: shapes.reshape(tape, indexing.index(tape, tape.points, (part,)), example.shape)
        for x, part, example in zip(assignments, slices(examples), examples, strict=True)
    }
    with np.errstate(all="ignore"):
        for node in nodes_behind(frontier, lambda x: not traced.varies(x)):
            args = [known[x] if x in known else traced.value(x) for x in node.inputs]
            known.update(zip(node.outputs, record_node(tape, node, args), strict=True))
        return {
            x: Replay(tape, [known[x]])(points, dtype=shapes.working_dtype(x.dtype))[0]
            for x in frontier
        }


def by_copies(piece: Any, assignments: Mapping[Any, Array]) -> Any:
    """Return a piece as (assignments, *shape), from one copy of its graph for each assignment.

    This serves any graph, but is slow to build.
    """
    copies = []
    for values in zip(*assignments.values(), strict=True):
        pairs = zip(assignments, values, strict=True)
        leaves = {x: x.type.make_constant(np.asarray(value, x.dtype)) for x, value in pairs}
        copies.append(propagate_replacements([piece], leaves)[piece])
    return pt.stack(copies)


def with_states_axis(piece: Any, frontier: Mapping[Any, Array], traced: Traced) -> Any:
    """Return a piece as (assignments, *shape), from its frontier's values (assignments, *shape)."""
    builder = _Builder(frontier, traced)
    for node in traced.varying_nodes(piece, frontier):
        builder.graphs.update(zip(node.outputs, builder.outputs_of(node), strict=True))
    return builder.of(piece)


class _Builder:
    """The rules that give a node's outputs the axis of assignments.

    PyTensor's ``vectorize_graph`` serves for arithmetic. It would index block by block, so moves
    and writes are done here, on raveled arrays at positions that are found beforehand. Those are
    made constants, since PyTensor would search a plain array for booleans in Python.
    """

    def __init__(self, frontier: Mapping[Any, Array], traced: Traced) -> None:
        self.graphs: dict[Any, Any] = {}
        self._frontier = frontier
        self._traced = traced
        self._count = len(next(iter(frontier.values())))

    def _has_axis(self, x: Any) -> bool:
        return x in self.graphs or x in self._frontier

    def of(self, x: Any) -> Any:
        """Return the graph of a variable, with the new axis if it depends on a discrete one."""
        if x in self._frontier and x not in self.graphs:
            self.graphs[x] = pt.constant(self._frontier[x])
        return self.graphs.get(x, x)

    def outputs_of(self, node: Any) -> list[Any]:
        shape = (self._count, *self._traced.value(node.outputs[0]).shape)
        if moves.is_view(node):
            return [self.of(node.inputs[0]).reshape(shape)]
        if moves.is_write(node):
            return [self._written(node).reshape(shape)]
        if moves.is_move(node) and not moves.is_a(node, "DimShuffle"):
            return [self._moved(node).reshape(shape)]
        inputs = [self.of(x) for x in node.inputs]
        if moves.is_a(node, "Elemwise"):
            return self._elementwise(node, inputs)
        if op_name(node.op) == "sparse.StructuredDot":
            matrix, x = inputs  # of which x has the shape (assignments, rows, columns)
            product = node.op(matrix, x.swapaxes(0, 1).reshape((x.shape[1], -1)))
            return [product.reshape((shape[1], shape[0], shape[2])).swapaxes(0, 1)]
        # The node is vectorized apart from the graph behind it.
        stand_ins = [x.type() for x in node.inputs]
        alone = node.clone_with_new_inputs(stand_ins)
        return list(vectorize_graph(alone.outputs, dict(zip(stand_ins, inputs, strict=True))))

    def _elementwise(self, node: Any, inputs: list[Any]) -> list[Any]:
        """A product with a discrete zero is chosen, and not multiplied.

        The gradient of ``log(flag * p)`` would otherwise be zero times infinity where it is off.
        """
        outputs = node.op.make_node(*inputs).outputs
        if op_name(node.op) == "Mul":
            for x in node.inputs:
                if x in self._frontier and not self._frontier[x].all():
                    outputs = [pt.switch(self._frontier[x] != 0, outputs[0], 0)]
        return list(outputs)

    def _input_values(self, node: Any, inputs: list[Any]) -> list[list[Any]]:
        """Return the values of a node's inputs at each assignment; at one if ``inputs`` are fixed.

        Only those among ``inputs`` differ between the assignments.
        """
        varying = [x for x in inputs if x in self._frontier]
        return [
            [
                self._frontier[x][row, ...] if x in varying else self._traced.value(x)
                for x in node.inputs
            ]
            for row in range(self._count if varying else 1)
        ]

    def _flat(self, x: Any) -> Any:
        """Return a variable at every assignment, of shape (assignments, elements)."""
        size = self._traced.value(x).size
        if self._has_axis(x):
            return self.of(x).reshape((self._count, size))
        return pt.broadcast_to(pt.as_tensor_variable(x).ravel(), (self._count, size))

    def _moved(self, node: Any) -> Any:
        """Return the raveled output of a move, as one gather from its operands."""
        operands = [node.inputs[i] for i in moves.operands(node)]
        rows = self._input_values(node, moves.index_inputs(node) if moves.is_gather(node) else [])
        picks = np.array([moves.moved_positions(node, values).ravel() for values in rows])
        if not any(map(self._has_axis, operands)):
            return operands[0].ravel()[pt.constant(picks.ravel())]
        flat = pt.concatenate([self._flat(x) for x in operands], axis=1)
        width = sum(self._traced.value(x).size for x in operands)
        return flat.ravel()[pt.constant((picks + width * np.arange(self._count)[:, None]).ravel())]

    def _written(self, node: Any) -> Any:
        """Return the raveled output of a write."""
        x, y = node.inputs[:2]
        into = positions(self._traced.value(x))
        rows = self._input_values(node, moves.index_inputs(node))
        targets = np.array([into[moves.as_index(node, values[2:])] for values in rows])
        sources = np.broadcast_to(positions(self._traced.value(y)), targets.shape[1:]).ravel()
        targets = targets.reshape(len(rows), -1) + into.size * np.arange(self._count)[:, None]
        part = self._flat(x).ravel()[pt.constant(targets.ravel())]
        written = self._flat(y)[:, pt.constant(sources)].ravel()
        return part.set(written) if node.op.set_instead_of_inc else part.inc(written)
