"""A graph as a function of batches of flat points, run on NumPy or compiled."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce

from pymc_normality._core.density import Array
from pymc_normality._errors import NormalityError
from pymc_normality._model.batching import shapes
from pymc_normality._model.batching.tape import NotBatchableError, Replay, Tape
from pymc_normality._model.batching.trace import Graph, as_value
from pymc_normality._progress import tick

BACKENDS = ("auto", "numpy", "compiled")

# A diagnosis makes some 200 passes over the tape at about 1.5 microseconds a step. Beyond this
# many steps, which only an unrolled loop reaches, that is longer than compiling takes.
STEP_LIMIT = 30_000


@dataclass(frozen=True)
class BatchFunction:
    """Maps points ``(n, size)`` to one array ``(n, *shape)`` for each output."""

    evaluate: Callable[[Array], list[Array]]
    cost: float
    compiled: bool = False

    def __call__(self, points: Array) -> list[Array]:
        tick()
        return self.evaluate(np.asarray(points, dtype=float))


class GraphFunction:
    """Tensor outputs of tensor inputs, which can be bound to any values of the shared data."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], backend: str) -> None:
        self.inputs, self.outputs, self.backend = list(inputs), list(outputs), backend
        self.shared = [x for x in graph_inputs(self.outputs) if isinstance(x, SharedVariable)]
        self._graph = Graph(self.outputs, STEP_LIMIT if backend == "auto" else inf)

    def bind(
        self, example: Sequence[Array], data: Mapping[Any, Any], absorbing: bool = False
    ) -> BatchFunction:
        """The function of points that join the raveled inputs.

        Parameters
        ----------
        example : sequence of arrays
            A value of each input, which fixes its shape.
        data : mapping
            Values of shared variables; those left out keep their current value.
        absorbing : bool
            On NumPy, take zero times infinity or NaN as zero.
        """
        values = [data[x] if x in data else x.get_value(borrow=True) for x in self.shared]
        try:
            with np.errstate(all="ignore"):
                if self.backend != "compiled":
                    try:
                        return self._on_numpy(example, values, absorbing)
                    except NotBatchableError as error:
                        if self.backend == "numpy":
                            raise NormalityError(
                                f"The model contains {error}, which cannot run on batches with "
                                "NumPy. Use backend='auto' or backend='compiled'."
                            ) from error
                return self._on_compiler(example, values)
        except (ValueError, IndexError, AssertionError) as error:
            sizes = ", ".join(
                f"'{x.name}' has shape {np.shape(value)}"
                for x, value in zip(self.shared, values, strict=True)
                if x.name and np.ndim(value)
            )
            raise NormalityError(
                f"The model cannot be evaluated: {str(error).splitlines()[0].strip()}. Check that "
                f"the shapes and indices of its data agree{f' ({sizes})' if sizes else ''}."
            ) from error

    def _on_numpy(
        self, example: Sequence[Array], values: Sequence[Any], absorbing: bool
    ) -> BatchFunction:
        tape = Tape(flatten(example), absorbing)
        known = dict(zip(self.shared, map(as_value, values), strict=True))
        for variable, x, part in zip(self.inputs, example, slices(example), strict=True):
            known[variable] = shapes.reshape(
                tape, shapes.index(tape, tape.points, (part,)), x.shape
            )
        replay = Replay(tape, self._graph.record(tape, known))
        return BatchFunction(replay, replay.cost)

    def _on_compiler(self, example: Sequence[Array], values: Sequence[Any]) -> BatchFunction:
        function, values = self._compiled, [as_value(value) for value in values]
        parts = list(zip(slices(example), (x.shape for x in example), strict=True))
        first = function(*(np.array(x, dtype=float) for x in example), *values)

        def evaluate(points: Array) -> list[Array]:
            results = [np.full((len(points), *np.shape(x)), np.nan) for x in first]
            with np.errstate(all="ignore"):
                for i, point in enumerate(np.array(points, order="C")):
                    try:
                        outputs = function(*(point[p].reshape(s) for p, s in parts), *values)
                    except (ValueError, AssertionError, ArithmeticError):
                        continue  # an op refuses this point, so it counts as outside the support
                    for result, output in zip(results, outputs, strict=True):
                        result[i] = output
            return results

        data = [x.data for x in graph_inputs(self.outputs) if isinstance(x, Constant)] + values
        elements = sum(x.size for x in data if isinstance(x, np.ndarray))
        return BatchFunction(evaluate, 10_000 + 20 * elements, compiled=True)

    @cached_property
    def _compiled(self) -> Any:
        tick(slow=True)
        old = self.inputs + self.shared
        new = [x.type() for x in old]
        outputs = clone_replace(self.outputs, dict(zip(old, new, strict=True)))
        if any(_is_single(x) for x in new):
            new, outputs = _in_double_precision(new, outputs)
        return compile_graph(new, outputs, on_unused_input="ignore", trust_input=True)


def flatten(arrays: Sequence[Array]) -> Array:
    """The arrays raveled and joined."""
    return np.concatenate([np.zeros(0), *(np.ravel(x) for x in arrays)])


def slices(arrays: Sequence[Array]) -> list[slice]:
    """Where each array lies in ``flatten(arrays)``."""
    ends = np.cumsum([x.size for x in arrays], dtype=int).tolist()
    return [slice(end - x.size, end) for x, end in zip(arrays, ends, strict=True)]


def _is_single(variable: Any) -> bool:
    return getattr(variable.type, "dtype", None) in ("float32", "float16")


def _in_double_precision(inputs: list[Any], outputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Rebuild a float32 graph in float64: differences of float32 gradients are mostly noise."""
    new = {x: x.type.clone(dtype="float64")() if _is_single(x) else x for x in inputs}
    for node in toposort(outputs):
        op = node.op
        args = [
            pt.constant(x.data, dtype="float64")
            if isinstance(x, Constant) and _is_single(x)
            else new.get(x, x)
            for x in node.inputs
        ]
        if _is_single(node.outputs[0]):
            if type(getattr(op, "scalar_op", None)).__name__ == "Cast":
                new[node.outputs[0]] = args[0].astype("float64")
                continue
            if isinstance(op, MakeVector) or type(op).__name__ == "AllocEmpty":
                op = type(op)("float64")
            elif isinstance(op, CAReduce) and getattr(op, "dtype", None):
                op = op.clone(dtype="float64", acc_dtype="float64")
        try:
            new.update(zip(node.outputs, op.make_node(*args).outputs, strict=True))
        except (TypeError, ValueError):
            break
    if all(x in new or x.owner is None for x in outputs):
        inputs, outputs = [new[x] for x in inputs], [new.get(x, x) for x in outputs]
        moving = set(inputs)
        for node in toposort(outputs):
            if moving.intersection(node.inputs):
                moving.update(node.outputs)
        if not any(_is_single(x) for x in moving.intersection(ancestors(outputs))):
            return inputs, outputs
    raise NormalityError(
        "This float32 model cannot be compiled in float64, which the derivatives need. "
        "Use backend='numpy', or build the model with floatX='float64'."
    )
