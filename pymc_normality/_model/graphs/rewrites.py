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


@node_rewriter([CheckParameterValue])
def _unchecked(fgraph: Any, node: Any) -> list[Any]:
    return [node.inputs[0]]


def _complement(x: Any) -> Any:
    """log(1 - exp(x)) without either, if x is itself such a complement; or else None."""
    name, args = operation(x), x.owner.inputs if x.owner else []
    if name == "Log1mexp":
        return args[0]
    if name == "Switch" and any(found := [_complement(arg) is not None for arg in args[1:]]):
        pairs = zip(args[1:], found, strict=True)
        return pt.switch(
            args[0], *(_complement(arg) if own else pt.log1mexp(arg) for arg, own in pairs)
        )
    if (
        name in ("CheckAndRaise", "DimShuffle", "Alloc")
        and (inner := _complement(args[0])) is not None
    ):
        return x.owner.op(inner, *args[1:])
    return None


@node_rewriter([Elemwise])
def _double_complement(fgraph: Any, node: Any) -> list[Any] | None:
    """A survival function from a CDF, as in a truncation, underflows unless this cancels."""
    [out, *_] = node.outputs
    found = _complement(node.inputs[0]) if operation(out) == "Log1mexp" else None
    return [found] if found is not None and found.type == out.type else None


def _sharing_ties(graph: Any) -> Any:
    """Each maximum or minimum as the mean of the elements that attain it.

    PyTensor gives the whole gradient to each of them, which is wrong where they are copies of one
    parameter. An extreme that is subtracted from its own array is only a shift, and is left alone.
    """
    found = list(ancestors(graph if isinstance(graph, list) else [graph]))
    shifted = {x.owner.inputs[0] for x in found if operation(x) == "Sub"}
    extremes = [x for x in found if x.owner and isinstance(x.owner.op, Max | Min)]
    wanted = {x for x in extremes if x.dtype.startswith("f") and x.owner.inputs[0] not in shifted}

    @node_rewriter([Max, Min])
    def shared(fgraph: Any, node: Any) -> list[Any] | None:
        if node.outputs[0] not in wanted:
            return None
        [x], axis = node.inputs, node.op.axis
        tied = pt.eq(x, pt.expand_dims(node.op(x), tuple(range(x.ndim)) if axis is None else axis))
        return [pt.where(tied, x, 0).sum(axis) / tied.sum(axis).astype(x.dtype)]

    return rewrite_graph(graph, include=(), custom_rewrite=in2out(shared)) if wanted else graph


def _applied(graph: Any, rewrites: list[Any]) -> Any:
    rewriter = EquilibriumGraphRewriter(rewrites, max_use_ratio=10)
    return rewrite_graph(graph, include=(), custom_rewrite=rewriter)


def unchecked(graph: Any) -> Any:
    """A copy without PyMC's checks of parameters, as it compiles with ``check_bounds=False``."""
    return _applied(clone_replace(graph), [_unchecked])


def stabilised(graph: Any) -> Any:
    """A stable copy of a graph, or of a list of them; or the graph itself, if a rewrite fails."""

    def rewritten() -> Any:
        new = rewrite_pregrad(_sharing_ties(clone_replace(graph)))
        used = set(map(operation, ancestors(new if isinstance(new, list) else [new])))
        rewrites = logistic_rewrites() * ("Log1p" in used)
        rewrites += [_double_complement] * ("Log1mexp" in used)
        return _applied(new, rewrites) if rewrites else new

    # PyTensor skips a rewrite that fails, but by default prints its traceback. And it would
    # call the C compiler to fold some constants.
    with suppress(Exception):
        return with_flags(rewritten, on_opt_error="ignore", cxx="")
    return graph
