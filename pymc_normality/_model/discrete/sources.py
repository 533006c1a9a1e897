"""Which variables a value depends on, also where one of them sets the shape of an array."""

from collections.abc import Collection, Sequence
from typing import Any

from pytensor.graph.basic import Variable

from pymc_normality._core.compat import op_name
from pymc_normality._model.discrete.moves import as_index, index_inputs, is_gather, is_write
from pymc_normality._model.graphs.tensors import is_discrete

# The inputs whose values set the shape of an op's output.
_SHAPE_INPUTS = {
    **dict.fromkeys(("ARange", "AllocEmpty", "Eye", "Nonzero", "Tri", "Unique"), slice(None)),
    **dict.fromkeys(("Alloc", "Repeat", "Reshape", "Split"), slice(1, None)),
    "Scan": slice(1),
}


def shape_inputs(node: Any) -> list[Any]:
    """Return the inputs whose values set the shape of a node's output, or of what it writes."""
    if not (is_gather(node) or is_write(node)):
        return list(node.inputs[_SHAPE_INPUTS.get(op_name(node.op), slice(0))])
    # All of an index does, but for whole entries that are integers.
    entries = [x for x in as_index(node, index_inputs(node)) if isinstance(x, Variable)]
    integers = [x for x in entries if getattr(x, "dtype", "").startswith(("int", "uint"))]
    return [x for x in index_inputs(node) if x not in integers]


def reads_only_shape(node: Any, position: int) -> bool:
    """Whether a node uses nothing but the shape of one of its inputs."""
    name = op_name(node.op)
    return name in ("Shape", "Shape_i") or (name == "Second" and position == 0)


def sources_of(graphs: Sequence[Any], stop_at: Collection[Any] = ()) -> set[Any]:
    """Return the variables on whose values some graphs depend, going behind none of ``stop_at``."""
    seen = set()
    stack = [(x, True) for x in graphs]  # each with whether its value is used, or only its shape
    while stack:
        x, by_value = item = stack.pop()
        if item in seen:
            continue
        seen.add(item)
        if x.owner is None or x in stop_at:
            continue
        node = x.owner
        if by_value:
            stack += [(x, not reads_only_shape(node, i)) for i, x in enumerate(node.inputs)]
        else:
            setting_shape = shape_inputs(node)
            stack += [(x, x in setting_shape) for x in node.inputs]
    return {x for x, by_value in seen if by_value}


def discrete_sources(model: Any, name: str) -> list[Any]:
    """Return the discrete free variables of which a model's variable is one, or a function."""
    sources = sources_of([model[name]], stop_at=model.basic_RVs)
    return [rv for rv in model.free_RVs if is_discrete(rv) and rv in sources]
