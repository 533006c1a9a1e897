"""Walk a PyTensor graph and record it on a tape, each node by its rule or else point by point."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from math import inf
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pymc_normality._core.compat import core_node, lineage, op_name
from pymc_normality._tape.elementwise import record_elemwise
from pymc_normality._tape.point_by_point import as_value, record_point_by_point
from pymc_normality._tape.primitives import indexing, shapes, table
from pymc_normality._tape.tape import NotBatchableError, Slot, Tape

MAX_KEPT_SIZE = 1000  # elements of a constant that is kept from one recording to the next
TYPICAL_ITERATION = 2  # of a loop: by then the work that its iterations share has been recorded

# These contain other ops, so ``Graph`` itself walks into them.
_CONTAINERS = ("OpFromGraph", "Scan", "Blockwise")
table.op_rule("Elemwise")(record_elemwise)


def _is_real(node: Any) -> bool:
    return not any("complex" in getattr(x.type, "dtype", "") for x in node.inputs + node.outputs)


def rule_for(node: Any) -> tuple[str, Callable[..., Any] | None]:
    """Return the name of the class of op that a node is treated as, and its rule if it has one.

    Complex arithmetic has no rules, and runs point by point.
    """
    names = lineage(node.op.__class__)
    kind = next((name for name in names if name in table.OP_RULES or name in _CONTAINERS), "")
    rule = table.OP_RULES.get(kind)
    if getattr(rule, "allows_complex", False) or _is_real(node):
        return kind, rule
    return kind, None


def _as_list(outputs: Any) -> list[Any]:
    return outputs if isinstance(outputs, list) else [outputs]


def _is_worth_keeping(value: Any) -> bool:
    # What is NaN on one tape may be zero on one whose zeros absorb.
    return isinstance(value, np.ndarray) and value.size <= MAX_KEPT_SIZE and (value == value).all()


class Graph:
    """Some outputs of a PyTensor graph, which can be recorded on any number of tapes.

    Parameters
    ----------
    outputs : sequence of variables
    step_limit : float
        A loop that would take a tape beyond this many steps raises ``NotBatchableError``.
    """

    def __init__(self, outputs: Sequence[Any], step_limit: float) -> None:
        self.outputs = outputs
        self.step_limit = step_limit
        self.nodes = list(toposort(outputs))
        # Small values that need no input are kept, for the next data set or iteration of a loop.
        self._constants: dict[Any, Any] = {}
        self._varying = self.nodes
        self._rules = {node: rule_for(node) for node in self.nodes}

    def record(self, tape: Tape, inputs: Mapping[Any, Any]) -> list[Any]:
        """Return the outputs' values on the tape, given those of inputs and shared variables."""
        is_first = self._varying is self.nodes
        values = {**self._constants, **inputs}

        def value(variable: Any) -> Any:
            if variable not in values and isinstance(variable, Constant):
                values[variable] = as_value(variable.data)
            return values[variable]

        for node in self._varying:
            results = self._record_node(tape, node, [value(x) for x in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
        if is_first:
            self._keep_constants(values)
        return [value(out) for out in self.outputs]

    def _keep_constants(self, values: Mapping[Any, Any]) -> None:
        """Keep the small values that follow from small constants, and skip their nodes from now."""
        kept = {
            x: value
            for x, value in values.items()
            if isinstance(x, Constant) and _is_worth_keeping(value)
        }
        varying = []
        for node in self.nodes:
            is_constant = all(x in kept for x in node.inputs)
            if is_constant and all(_is_worth_keeping(values[x]) for x in node.outputs):
                kept.update({x: values[x] for x in node.outputs})
            else:
                varying.append(node)
        self._constants = kept
        self._varying = varying

    def _record_node(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        kind, rule = self._rules.get(node) or rule_for(node)
        try:
            if kind == "OpFromGraph":
                inputs = dict(zip(node.op.inner_inputs, args, strict=True))
                return type(self)(node.op.inner_outputs, self.step_limit).record(tape, inputs)
            if kind == "Scan":
                return self._record_scan(tape, node, args)
            if kind == "Blockwise":
                return self._record_blockwise(tape, node, args)
            if rule is not None:
                return _as_list(rule(tape, node, *args))
        except NotImplementedError:
            pass
        return record_point_by_point(tape, node, args)

    def _record_blockwise(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        rule = table.OP_RULES.get(op_name(node.op.core_op))
        if isinstance(rule, table.OpRule) and rule.blockwise and _is_real(node):
            with suppress(NotImplementedError):
                return _as_list(rule(tape, node, *args))
        return self._record_each_block(tape, node, args)

    def _record_each_block(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        """Record a ``Blockwise`` as its core op on each block, and stack the results."""
        rank = node.op.batch_ndim(node)
        leading = np.broadcast_shapes(*(arg.shape[:rank] for arg in args))
        core = core_node(node)
        args = [shapes.broadcast(tape, arg, leading + arg.shape[rank:]) for arg in args]
        self._require_room(tape, int(np.prod(leading)))
        blocks = [
            self._record_node(tape, core, [indexing.index(tape, arg, where) for arg in args])
            for where in np.ndindex(leading)
        ]
        stacks = [shapes.stack(tape, outputs) for outputs in zip(*blocks, strict=True)]
        return [shapes.reshape(tape, x, leading + x.shape[1:]) for x in stacks]

    def _require_room(self, tape: Tape, steps: int) -> None:
        if len(tape.steps) + steps > self.step_limit:
            raise NotBatchableError("a long loop")

    def _record_scan(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        """Unroll a loop.

        Each output that feeds back through taps has a circular *buffer*, a list with its value at
        each time. The *carried* outputs feed back without a history, and the *collected* ones do
        not feed back.
        """
        op = node.op
        info = op.info
        if info.as_while or isinstance(args[0], Slot):
            raise NotBatchableError("a Scan whose length depends on the parameters")
        read_taps = info.mit_mot_in_slices + info.mit_sot_in_slices + info.sit_sot_in_slices
        written_taps = info.mit_mot_out_slices + ((0,),) * (len(read_taps) - info.n_mit_mot)
        iterations = int(args[0])
        rest = iter(args[1:])
        sequences = list(islice(rest, info.n_seqs))
        starts = list(islice(rest, len(read_taps)))
        carried = list(islice(rest, info.n_untraced_sit_sot))
        lengths = list(islice(rest, info.n_nit_sot))
        constants = list(rest)
        if iterations < 1:
            if lengths:  # only running the body would tell the shapes of those outputs
                raise NotBatchableError("a Scan of no steps")
            return starts + carried

        body = type(self)(op.inner_outputs, self.step_limit)
        buffers = [[indexing.index(tape, x, (t,)) for t in range(x.shape[0])] for x in starts]
        collected: list[list[Any]] = [[] for _ in lengths]
        for t in range(iterations):
            steps_before = len(tape.steps)
            cursors = [t - min(taps) for taps in read_taps]
            inputs = [indexing.index(tape, x, (t,)) for x in sequences]
            for buffer, cursor, taps in zip(buffers, cursors, read_taps, strict=True):
                inputs += [buffer[(cursor + tap) % len(buffer)] for tap in taps]
            inner = dict(zip(op.inner_inputs, inputs + carried + constants, strict=True))
            outputs = iter(body.record(tape, inner))
            for buffer, cursor, taps in zip(buffers, cursors, written_taps, strict=True):
                for tap in taps:
                    buffer[(cursor + tap) % len(buffer)] = next(outputs)
            for history in collected:
                history.append(next(outputs))
            carried = list(outputs)
            if t == TYPICAL_ITERATION:
                self._require_room(tape, (len(tape.steps) - steps_before) * (iterations - t))
        for history, length in zip(collected, map(int, lengths), strict=True):
            # An output keeps its last so many values; a truncated gradient leaves the rest zero.
            padding = [np.zeros(history[0].shape, history[0].dtype)] * (length - iterations)
            history[:] = history[-length:] + padding
        return [shapes.stack(tape, history) for history in buffers + collected] + carried


def record_node(tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
    """Return the values of one node's outputs, given those of its inputs."""
    return Graph([], inf)._record_node(tape, node, args)
