"""The rewrites that make a graph safe to evaluate far from the mode, without compiling it."""

from contextlib import suppress
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter, in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Max, Min

from pymc_normality._core.compat import logistic_rewrites, operation, with_flags
from pymc_normality._model.graphs.sparse_products import with_fixed_matrices

MAX_USE_RATIO = 10  # PyTensor's guard against a cycle: the uses of one rewrite, for each node


@node_rewriter([CheckParameterValue])
def _drop_parameter_check(fgraph: Any, node: Any) -> list[Any]:
    return [node.inputs[0]]


def _undo_log1mexp(x: Any) -> Any:
    """Return a graph of ``log(1 - exp(x))`` if x itself comes from that function; or else None.

    The function is its own inverse, so the two cancel. This also looks through checks and
    broadcasting, and into the branches of a switch.
    """
    name = operation(x)
    args = x.owner.inputs if x.owner else []
    if name == "Log1mexp":
        return args[0]
    if name == "Switch":
        condition, *branches = args
        cancels = [_undo_log1mexp(branch) is not None for branch in branches]
        if any(cancels):
            complements = [
                _undo_log1mexp(branch) if can_cancel else pt.log1mexp(branch)
                for branch, can_cancel in zip(branches, cancels, strict=True)
            ]
            return pt.switch(condition, *complements)
    if name in ("CheckAndRaise", "DimShuffle", "Alloc"):
        inner = _undo_log1mexp(args[0])
        if inner is not None:
            return x.owner.op(inner, *args[1:])
    return None


@node_rewriter([Elemwise])
def _cancel_double_log1mexp(fgraph: Any, node: Any) -> list[Any] | None:
    """Cancel two complements, or a survival function from a CDF, as in a truncation, underflows."""
    output = node.outputs[0]
    if operation(output) != "Log1mexp":
        return None
    simpler = _undo_log1mexp(node.inputs[0])
    return [simpler] if simpler is not None and simpler.type == output.type else None


def _variables_in(graph: Any) -> list[Any]:
    """Return all variables of a graph, or of a list of graphs."""
    return list(ancestors(graph if isinstance(graph, list) else [graph]))


def _average_tied_extremes(graph: Any) -> Any:
    """Rewrite each maximum or minimum as the mean of the elements that attain it.

    PyTensor gives the whole gradient to each of them, which is wrong where they are copies of one
    parameter. An extreme that is subtracted from its own array is only a shift, and is left alone.
    """
    variables = _variables_in(graph)
    shifted = {x.owner.inputs[0] for x in variables if operation(x) == "Sub"}
    extremes = [x for x in variables if x.owner and isinstance(x.owner.op, Max | Min)]
    wanted = {x for x in extremes if x.dtype.startswith("f") and x.owner.inputs[0] not in shifted}
    if not wanted:
        return graph

    @node_rewriter([Max, Min])
    def mean_of_ties(fgraph: Any, node: Any) -> list[Any] | None:
        if node.outputs[0] not in wanted:
            return None
        [x] = node.inputs
        axis = node.op.axis
        tied = pt.eq(x, pt.expand_dims(node.op(x), tuple(range(x.ndim)) if axis is None else axis))
        return [pt.where(tied, x, 0).sum(axis) / tied.sum(axis).astype(x.dtype)]

    return rewrite_graph(graph, include=(), custom_rewrite=in2out(mean_of_ties))


def _apply_until_stable(graph: Any, rewrites: list[Any]) -> Any:
    rewriter = EquilibriumGraphRewriter(rewrites, max_use_ratio=MAX_USE_RATIO)
    return rewrite_graph(graph, include=(), custom_rewrite=rewriter)


def unchecked(graph: Any) -> Any:
    """Return a copy without PyMC's checks of parameters, as under ``check_bounds=False``."""
    return _apply_until_stable(clone_replace(graph), [_drop_parameter_check])


def stabilised(graph: Any) -> Any:
    """Return a numerically stable copy of a graph, or of a list of them.

    This applies the rewrites that PyMC makes before a gradient, PyTensor's for logistic functions,
    and the two above. If that fails, the graph is returned without them. Either way its sparse
    matrices are first put in products that the tape can record.
    """
    if isinstance(graph, list | tuple):
        graph = with_fixed_matrices(graph)
    else:
        [graph] = with_fixed_matrices([graph])

    def rewritten() -> Any:
        new = rewrite_pregrad(_average_tied_extremes(clone_replace(graph)))
        operations = set(map(operation, _variables_in(new)))
        rewrites = []
        if "Log1p" in operations:
            rewrites += logistic_rewrites()
        if "Log1mexp" in operations:
            rewrites.append(_cancel_double_log1mexp)
        return _apply_until_stable(new, rewrites) if rewrites else new

    # PyTensor skips a rewrite that fails, but by default prints its traceback. And it would
    # call the C compiler to fold some constants.
    with suppress(Exception):
        return with_flags(rewritten, on_opt_error="ignore", cxx="")
    return graph
