"""Walk a PyTensor graph and record it on a tape, by rule or else point by point."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import compress, islice
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MethodNotDefined

from pymc_normality._core.compat import core_node, lineage, op_name
from pymc_normality._core.density import Array
from pymc_normality._tape import elementwise, linalg, shapes
from pymc_normality._tape.scalar import working_dtype
from pymc_normality._tape.tape import NotBatchableError, Slot, Tape

# Array elements for one call of an op's Python code. Other people's ops are mostly solvers.
OWN_OP_WORK, FOREIGN_OP_WORK = 2e4, 1e6
SMALL = 1000  # elements
# Ops whose output shape follows the values of these inputs, so that points cannot be stacked.
_SHAPE_INPUTS = {
    "ARange": slice(None),
    "Alloc": slice(1, None),
    "MakeSlice": slice(None),
    "Nonzero": slice(None),
    "Repeat": slice(1, None),
    "Unique": slice(None),
}


def as_value(data: Any) -> Any:
    """Numbers as arrays in the working precision; other objects as they are."""
    if isinstance(data, np.ndarray | np.generic | int | float):
        return np.asarray(data, working_dtype(np.asarray(data).dtype))
    return data


class Graph:
    """Outputs of a PyTensor graph, with their nodes in order."""

    def __init__(self, outputs: Sequence[Any], step_limit: float) -> None:
        self.outputs, self.step_limit = outputs, step_limit
        self.nodes = list(toposort(outputs))
        # Small values that need no input are kept, for the next data set or turn of a loop.
        self._constants: dict[Any, Any] = {}
        self._varying = self.nodes
        self._rules = {node: rule_for(node) for node in self.nodes}

    def record(self, tape: Tape, inputs: Mapping[Any, Any]) -> list[Any]:
        """The outputs' values, given those of the inputs and shared variables."""
        first, values = self._varying is self.nodes, {**self._constants, **inputs}

        def value(variable: Any) -> Any:
            if variable not in values and isinstance(variable, Constant):
                values[variable] = as_value(variable.data)
            return values[variable]

        for node in self._varying:
            results = self._apply(tape, node, [value(x) for x in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
        if first:
            self._keep_constants(values)
        return [value(out) for out in self.outputs]

    def _keep_constants(self, values: Mapping[Any, Any]) -> None:
        def is_small(x: Any) -> bool:
            value = values[x]  # a NaN may be none on an absorbing tape
            return isinstance(value, np.ndarray) and value.size <= SMALL and (value == value).all()

        kept = {x: values[x] for x in values if isinstance(x, Constant) and is_small(x)}
        varying = []
        for node in self.nodes:
            if all(x in kept for x in node.inputs) and all(map(is_small, node.outputs)):
                kept.update({x: values[x] for x in node.outputs})
            else:
                varying.append(node)
        self._constants, self._varying = kept, varying

    def _apply(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        kind, rule = self._rules.get(node) or rule_for(node)
        try:
            if kind == "OpFromGraph":
                inputs = dict(zip(node.op.inner_inputs, args, strict=True))
                return type(self)(node.op.inner_outputs, self.step_limit).record(tape, inputs)
            if kind == "Scan":
                return self._scan(tape, node, args)
            if kind == "Blockwise":
                return self._blockwise(tape, node, args)
            if rule is not None:
                result = rule(tape, node, *args)
                return result if isinstance(result, list) else [result]
        except NotImplementedError:
            pass
        return _point_by_point(tape, node, args)

    def _blockwise(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        op = node.op
        if (rule := linalg.RULES.get(op_name(op.core_op))) and _is_real(node):
            with suppress(NotImplementedError):
                result = rule(tape, node, *args)
                return result if isinstance(result, list) else [result]
        return self._block_by_block(tape, node, args)

    def _block_by_block(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        op = node.op
        rank = op.batch_ndim(node)
        leading = np.broadcast_shapes(*(arg.shape[:rank] for arg in args))
        core = core_node(node)
        args = [shapes.broadcast(tape, arg, leading + arg.shape[rank:]) for arg in args]
        self._afford(tape, int(np.prod(leading)))
        blocks = [
            self._apply(tape, core, [shapes.index(tape, arg, where) for arg in args])
            for where in np.ndindex(leading)
        ]
        stacks = [shapes.stack(tape, outputs) for outputs in zip(*blocks, strict=True)]
        return [shapes.reshape(tape, x, leading + x.shape[1:]) for x in stacks]

    def _afford(self, tape: Tape, steps: int) -> None:
        if len(tape.steps) + steps > self.step_limit:
            raise NotBatchableError("a long loop")

    def _scan(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        """Unroll the loop. A buffer is a list with the value at each time."""
        op, info = node.op, node.op.info
        if info.as_while or isinstance(args[0], Slot):
            raise NotBatchableError("a Scan whose length depends on the parameters")
        taps = info.mit_mot_in_slices + info.mit_sot_in_slices + info.sit_sot_in_slices
        written = info.mit_mot_out_slices + ((0,),) * (len(taps) - info.n_mit_mot)
        steps, rest = int(args[0]), iter(args[1:])
        sequences, starts = list(islice(rest, info.n_seqs)), list(islice(rest, len(taps)))
        carried = list(islice(rest, info.n_untraced_sit_sot))
        lengths, constants = list(islice(rest, info.n_nit_sot)), list(rest)
        if steps < 1:
            if lengths:  # only running the body would tell the shapes of those outputs
                raise NotBatchableError("a Scan of no steps")
            return starts + carried

        body = type(self)(op.inner_outputs, self.step_limit)
        buffers = [[shapes.index(tape, x, (t,)) for t in range(x.shape[0])] for x in starts]
        collected: list[list[Any]] = [[] for _ in lengths]
        for t in range(steps):
            recorded = len(tape.steps)
            now = [t - min(offsets) for offsets in taps]
            inputs = [shapes.index(tape, x, (t,)) for x in sequences]
            for buffer, at, offsets in zip(buffers, now, taps, strict=True):
                inputs += [buffer[(at + k) % len(buffer)] for k in offsets]
            inner = dict(zip(op.inner_inputs, inputs + carried + constants, strict=True))
            outputs = iter(body.record(tape, inner))
            for buffer, at, offsets in zip(buffers, now, written, strict=True):
                for k in offsets:
                    buffer[(at + k) % len(buffer)] = next(outputs)
            for column in collected:
                column.append(next(outputs))
            carried = list(outputs)
            if t == 2:  # by now work that the steps share has been recorded
                self._afford(tape, (len(tape.steps) - recorded) * (steps - t))
        for column, length in zip(collected, map(int, lengths), strict=True):
            # An output keeps its last so many values; a truncated gradient leaves the rest zero.
            column[:] = column[-length:] + [np.zeros(column[0].shape, column[0].dtype)] * (
                length - steps
            )
        return [shapes.stack(tape, buffer) for buffer in buffers + collected] + carried


# SciPy would draw these, and takes a second to import. They only serve as starting points.
_DRAWS: dict[str, Callable[..., Array]] = {
    "halfnormal": lambda rng, size, at, scale: at + scale * np.abs(rng.standard_normal(size)),
    "halfcauchy": lambda rng, size, at, scale: at + scale * np.abs(rng.standard_cauchy(size)),
    "cauchy": lambda rng, size, at, scale: at + scale * rng.standard_cauchy(size),
    "invgamma": lambda rng, size, shape, scale: scale / rng.standard_gamma(shape, size),
    "t": lambda rng, size, nu, at, scale: at + scale * rng.standard_t(nu, size),
}


def _draw(tape: Tape, node: Any, rng: Any, size: Any, *parameters: Any) -> list[Any]:
    if node.op.name not in _DRAWS:
        raise NotImplementedError
    size = np.broadcast_shapes(*(x.shape for x in parameters)) if size is None else tuple(size)
    return [rng, np.asarray(_DRAWS[node.op.name](rng, size, *parameters))]


_RULES: dict[str, Callable[..., Any] | None] = {
    **linalg.RULES,
    **dict.fromkeys(("OpFromGraph", "Scan", "Blockwise")),
    **dict.fromkeys(("AdvancedSubtensor", "AdvancedSubtensor1"), shapes.gather),
    **dict.fromkeys(("ExtractDiag", "Repeat"), shapes.gather),
    **dict.fromkeys(
        ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), shapes.inc_subtensor
    ),
    **dict.fromkeys(
        ("ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar", "SpecifyAssumptions"),
        shapes.identity,
    ),
    "Alloc": shapes.alloc,
    "AllocEmpty": shapes.alloc_empty,
    "CAReduce": elementwise.careduce,
    "CheckAndRaise": elementwise.check,
    "CumOp": elementwise.cumulative,
    "DimShuffle": shapes.dimshuffle,
    "Elemwise": elementwise.elemwise,
    "IfElse": elementwise.if_else,
    "Join": shapes.join,
    "LogSoftmax": elementwise.softmax,
    "MakeVector": shapes.make_vector,
    "Reshape": shapes.reshape_rule,
    "ScipyRandomVariable": _draw,
    "Shape": shapes.shape,
    "Shape_i": shapes.shape,
    "Softmax": elementwise.softmax,
    "SoftmaxGrad": elementwise.softmax_gradient,
    "SpecifyShape": shapes.specify_shape,
    "Split": shapes.split,
    "Subtensor": shapes.subtensor,
}


_MOVES = (shapes.shape, shapes.subtensor, shapes.dimshuffle, shapes.identity, shapes.gather)


def _is_real(node: Any) -> bool:
    return not any("complex" in getattr(x.type, "dtype", "") for x in node.inputs + node.outputs)


def rule_for(node: Any) -> tuple[str, Callable[..., Any] | None]:
    """The class that a node is treated as, and its rule. Only the loop does complex arithmetic."""
    kind = next((name for name in lineage(node.op.__class__) if name in _RULES), "")
    rule = _RULES.get(kind)
    return kind, rule if rule in _MOVES or _is_real(node) else None


def _has_ragged_output(node: Any, args: Sequence[Any]) -> bool:
    name = op_name(node.op)
    if name == "AdvancedSubtensor" and any(
        isinstance(arg, Slot) and arg.dtype == bool for arg in args[1:]
    ):
        return True
    if any(isinstance(entry, slice) for entry in getattr(node.op, "idx_list", ())):
        return "Inc" not in name and any(
            isinstance(arg, Slot) and arg.ndim == 0 for arg in args[1:]
        )
    return any(isinstance(arg, Slot) for arg in args[_SHAPE_INPUTS.get(name, slice(0))])


def _as_kind(tape: Tape, part: Any, like: Array) -> Any:
    return tape.call(np.real, part) if part.dtype.kind == "c" != like.dtype.kind else part


def _point_by_point(tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
    """Run the op's own Python implementation once for each point."""
    if isinstance(node.op, HasInnerGraph) or _has_ragged_output(node, args):
        raise NotBatchableError(str(node.op))
    moving = [isinstance(arg, Slot) for arg in args]
    try:
        first = shapes.perform(node, [tape.value(a) if isinstance(a, Slot) else a for a in args])
    except (NotImplementedError, MethodNotDefined) as error:
        raise NotBatchableError(str(node.op)) from error
    first = [as_value(x) for x in first]
    if not any(moving):
        return first
    if not all(isinstance(x, np.ndarray) for x in first):
        raise NotBatchableError(str(node.op))

    is_linear_algebra = "linalg" in type(getattr(node.op, "core_op", node.op)).__module__

    def loop(*arrays: Array) -> Array:
        shape = len(arrays[moving.index(True)]), sum(x.size for x in first)
        rows = np.full(shape, np.nan, np.result_type(float, *first))
        for i, row in enumerate(rows):
            inputs = [x[i, ...] if moves else x for x, moves in zip(arrays, moving, strict=True)]
            if is_linear_algebra and not all(
                np.isfinite(x).all() for x in compress(inputs, moving)
            ):
                continue  # SciPy would warn of a far draw that has overflowed
            try:
                row[:] = np.concatenate([np.ravel(x) for x in shapes.perform(node, inputs)])
            except (ValueError, IndexError, ArithmeticError):
                continue  # the op refuses this point, which then counts as outside the support
        return rows

    work = (OWN_OP_WORK if op_name(node.op) else FOREIGN_OP_WORK) + 20 * sum(x.size for x in first)
    vars(loop)["work"] = work
    flat, ends = tape.call(loop, *args), np.cumsum([x.size for x in first])
    parts = [
        shapes.index(tape, flat, (slice(end - x.size, end),))
        for x, end in zip(first, ends, strict=True)
    ]
    return [
        elementwise.cast(tape, shapes.reshape(tape, _as_kind(tape, part, x), x.shape), x.dtype)
        for part, x in zip(parts, first, strict=True)
    ]
