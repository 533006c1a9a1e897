"""The rewrites that make a graph safe to evaluate far from the mode, without compiling it."""

from typing import Any

from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting import math as rules

# PyMC leaves these to the compiler. Without them log(1 - sigmoid(x)) is -inf beyond x = 37.
_LOGISTIC = (
    "local_mul_specialize",
    "local_div_to_reciprocal",
    "local_reciprocal_1_plus_exp",
    "logsigm_to_softplus",
    "log1msigm_to_softplus",
    "log1p_neg_sigmoid",
)


def operation(variable: Any) -> str:
    """The class name of the op, or of the scalar op, that makes a variable."""
    op = variable.owner.op if variable.owner else None
    return type(getattr(op, "scalar_op", op)).__name__


def stabilised(graph: Any) -> Any:
    """A copy of a graph, or of a list of them, that is stable and can be differentiated."""
    graph = rewrite_pregrad(clone_replace(graph))
    if any(
        operation(x) == "Log1p" for x in ancestors(graph if isinstance(graph, list) else [graph])
    ):
        rewriter = EquilibriumGraphRewriter(
            [getattr(rules, name) for name in _LOGISTIC if hasattr(rules, name)], max_use_ratio=10
        )
        return rewrite_graph(graph, include=(), custom_rewrite=rewriter)
    return graph
