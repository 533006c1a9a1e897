"""``Traced``: graphs on one data set, with each variable's shape and what its value depends on."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Flag, auto
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph

from pymc_normality._core.density import Array
from pymc_normality._model.discrete.moves import index_inputs, is_gather, is_write
from pymc_normality._model.discrete.sources import reads_only_shape, shape_inputs
from pymc_normality._model.graphs.tensors import is_discrete
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.point_by_point import as_value
from pymc_normality._tape.tape import Tape
from pymc_normality._tape.trace import record_node


class Depends(Flag):
    """What a value depends on. With no flag it is *fixed*, and follows from data and shapes."""

    NOTHING = 0
    CONTINUOUS = auto()
    DISCRETE = auto()
    # On a discrete variable through a loop, through a shape as in ``y[:switch]``, or through an
    # index that depends on a continuous one. The graph then cannot be followed element by element.
    OPAQUE = auto()


def nodes_behind(outputs: Sequence[Any], is_known: Callable[[Any], bool]) -> Iterator[Any]:
    """Yield the nodes that lead to some variables from those that are known, in order."""
    done = set()
    stack = list(outputs)
    while stack:
        node = stack[-1].owner
        if node is None or node in done or is_known(stack[-1]):
            stack.pop()
            continue
        missing = [x for x in node.inputs if x.owner and x.owner not in done and not is_known(x)]
        if missing:
            stack += missing
        else:
            done.add(node)
            yield node


class Traced:
    """Evaluates graphs at one example point, as they are asked about.

    Parameters
    ----------
    continuous, discrete : mappings
        The example value of each input.
    data : mapping
        The value of each container.
    """

    def __init__(
        self,
        continuous: Mapping[Any, Array],
        discrete: Mapping[Any, Array],
        data: Mapping[Any, Any],
    ) -> None:
        self.discrete = dict(discrete)
        self._values: dict[Any, Any] = {**continuous, **discrete}
        self._depends = dict.fromkeys(continuous, Depends.CONTINUOUS)
        self._depends |= {x: Depends.DISCRETE for x, value in discrete.items() if value.size}
        # PyMC clones shared variables as it builds, and a clone is known only by its container.
        self._data = {id(x.container): value for x, value in data.items()}

    def value(self, x: Any) -> Any:
        """Return a variable's value at the example point."""
        if x not in self._values:
            self._trace(x)
        return self._values[x]

    def depends(self, x: Any) -> Depends:
        """Return what a variable's value, and not merely its shape, depends on."""
        self.value(x)
        return self._depends.get(x, Depends.NOTHING)

    def varies(self, x: Any) -> bool:
        """Return whether a variable's value depends on a discrete one."""
        return Depends.DISCRETE in self.depends(x)

    def is_opaque(self, x: Any) -> bool:
        return Depends.OPAQUE in self.depends(x)

    def varying_nodes(self, output: Any, sources: Any = ()) -> list[Any]:
        """Return the nodes behind an output that vary, in order, back to any of the ``sources``."""
        return list(nodes_behind([output], lambda x: x in sources or not self.varies(x)))

    def discrete_inputs(self, output: Any) -> list[Any]:
        """Return the discrete inputs on which an output's value depends, in the model's order."""
        used = {output, *(x for node in self.varying_nodes(output) for x in node.inputs)}
        return [x for x in self.discrete if x in used and self.varies(x)]

    def _trace(self, x: Any) -> None:
        if isinstance(x, Constant):
            self._values[x] = as_value(x.data)
        elif x.owner is None:
            self._values[x] = as_value(self._data.get(id(x.container), x.get_value(borrow=True)))
        tape = Tape(np.zeros(0))
        with np.errstate(all="ignore"):
            for node in nodes_behind([x], self._values.__contains__):
                results = record_node(tape, node, [self.value(x) for x in node.inputs])
                self._values.update(zip(node.outputs, results, strict=True))
                self._depends.update(dict.fromkeys(node.outputs, self._depends_of(node)))

    def _depends_of(self, node: Any) -> Depends:
        flags = Depends.NOTHING
        for position, x in enumerate(node.inputs):
            if not reads_only_shape(node, position) or self.is_opaque(x):
                flags |= self.depends(x)
        if Depends.DISCRETE in flags and self._makes_opaque(node):
            flags |= Depends.OPAQUE
        return flags

    def _makes_opaque(self, node: Any) -> bool:
        """Whether a node is a loop, or has a shape or an index that cannot be found beforehand."""
        if isinstance(node.op, HasInnerGraph) or any(map(self.depends, shape_inputs(node))):
            return True
        indices = index_inputs(node) if is_gather(node) or is_write(node) else []
        return any(Depends.CONTINUOUS in self.depends(x) for x in indices)


def traced_on(posterior: Posterior, scale: str = "unconstrained") -> Traced:
    """Return the ``Traced`` of a joint posterior's graphs, at its initial point."""
    graphs = posterior.graphs
    examples = dict(zip(graphs.scale(scale).inputs, posterior.example(scale), strict=True))
    discrete = [x for rv, x in zip(graphs.free, examples, strict=True) if is_discrete(rv)]
    continuous = {x: value for x, value in examples.items() if x not in discrete}
    return Traced(continuous, {x: examples[x] for x in discrete}, posterior.data)
