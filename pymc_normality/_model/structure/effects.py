"""Find the effects of a hierarchy, and the hyperparameters that govern them, from its graph."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort

from pymc_normality._core.compat import op_name
from pymc_normality._model.graphs.sparse_entries import is_sparse
from pymc_normality._model.graphs.tensors import is_discrete
from pymc_normality._model.structure.priors import family, random_node

# Priors that tie the elements of a vector together, which makes it a field whatever its scale.
_FIELD_FAMILIES = ("randomwalk", "autoregressive", "icar", "car", "eulermaruyama", "garch")
# Priors that a non-centred effect can have. A Laplace prior is not among them: it has a kink.
_NON_CENTRED_FAMILIES = ("normal", "student", "logistic", "icar", "randomwalk", "autoregressive")

# The operations through which a variable is followed as a linear term.
_PRODUCTS = (
    *("Mul", "TrueDiv", "Dot", "Einsum", "Solve", "SolveTriangular"),
    *("sparse.Dot", "sparse.StructuredDot", "sparse.TrueDot"),
    *("sparse.RowScaleCSC", "sparse.ColScaleCSC", "sparse.MultiplySparseSparse"),
    *("sparse.MultiplySparseDense", "sparse.MultiplySparseDenseVector"),
)
_SUMS = ("Add", "Sub", "sparse.AddSparseSparse", "sparse.AddSparseDense")
_OTHER_LINEAR = (
    *("DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Join"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "Alloc", "Repeat", "Split"),
    *("CumOp", "Sum", "Neg", "Identity", "Cast", "ViewOp", "SpecifyShape", "Second", "DeepCopyOp"),
    *("sparse.DenseFromSparse", "sparse.SparseFromDense", "sparse.Transpose", "sparse.SpSum"),
    *("sparse.Cast", "sparse.HStack", "sparse.VStack"),
)


def _is_standard_normal(rv: Any) -> bool:
    """Return whether a variable is normal with a scale of one, whatever its mean."""
    if family(rv) != "normal":
        return False
    scale_leaves = [x for x in ancestors([random_node(rv).inputs[-1]]) if x.owner is None]
    return all(
        isinstance(x, Constant) and not is_sparse(x) and np.all(x.data == 1) for x in scale_leaves
    )


def _operation_name(node: Any) -> str:
    """Return the name of a node's op, or of the one that it broadcasts; empty for a user's op."""
    op = getattr(node.op, "core_op", node.op)
    if name := op_name(op):
        return name
    return type(op).__name__ if type(op).__module__.startswith("pytensor.") else ""


def _spans_real_line(rv: Any, model: Any) -> bool:
    """Return whether a free variable has no bounds, as opposed to a scale or a probability."""
    transform = getattr(model.rvs_to_transforms[rv], "name", "")
    return transform.removesuffix("warp") in ("zerosum", "")  # reparameterize appends "warp"


class _Product(NamedTuple):
    """A place where a linear function of a free variable is multiplied by something unknown."""

    rv: Any
    multipliers: frozenset[Any]  # the free variables in the other factors
    alone: bool  # whether nothing unknown had been added to the variable before


class _Dependencies:
    """Which free variables each value in a model depends on, and which multiply each other."""

    def __init__(self, model: Any) -> None:
        free = set(model.free_RVs)
        continuous = [rv for rv in free if not is_discrete(rv)]  # the others are summed out
        self._sources: dict[Any, frozenset[Any]] = {rv: frozenset([rv]) for rv in continuous}
        # For each value, the free variables that enter it linearly, and whether each is alone.
        self._linear: dict[Any, dict[Any, bool]] = {rv: {rv: True} for rv in continuous}
        self._products: list[_Product] = []
        roots = [*model.potentials, *(x for rv in model.basic_RVs for x in rv.owner.inputs)]
        for node in toposort(roots):
            name = _operation_name(node)
            if name not in ("Shape", "Shape_i") and free.isdisjoint(node.outputs):
                self._visit(node, name)

    def _visit(self, node: Any, name: str) -> None:
        """Carry what is known of a node's inputs to its outputs, and note any product."""
        sources = [self.sources_of(x) for x in node.inputs]
        linear: dict[Any, bool] = {}
        if name in _PRODUCTS + _SUMS + _OTHER_LINEAR or "xtensor" in type(node.op).__module__:
            for i, x in enumerate(node.inputs):
                others = frozenset().union(*sources[:i], *sources[i + 1 :])
                for rv, alone in self._linear.get(x, {}).items():
                    if name in _PRODUCTS and others - {rv}:
                        self._products.append(_Product(rv, others - {rv}, alone))
                    linear[rv] = alone and not (name in _SUMS and others)
        for output in node.outputs:
            self._sources[output] = frozenset().union(*sources)
            self._linear[output] = linear

    def sources_of(self, x: Any) -> frozenset[Any]:
        """Return the free variables on which a value depends directly, not through a prior."""
        return self._sources.get(x, frozenset())

    def prior_parents(self, rv: Any) -> frozenset[Any]:
        """Return the free variables in the parameters of a variable's prior."""
        return frozenset().union(*map(self.sources_of, rv.owner.inputs))

    def multipliers(self, rv: Any) -> Iterator[Any]:
        """Yield the free variables that multiply a variable.

        For a standard normal, those that multiply a sum of it and other unknowns count too.
        """
        for product in self._products:
            if product.rv is rv and (product.alone or _is_standard_normal(rv)):
                yield from product.multipliers


def find_effects(model: Any, sizes: Mapping[str, int]) -> dict[str, list[str]]:
    """Return the names of the effects, each with the names of its hyperparameters.

    An effect is an array whose prior has unknown parameters (centred), or is a field, or that is
    standardised and then multiplied by something unknown (non-centred). Of two arrays that multiply
    each other only the larger is one, unless the other is positive and centred. A bounded
    hyperparameter, such as a scale, is never one.

    ``sizes`` gives the number of coordinates of each continuous free variable, by name.
    """
    dependencies = _Dependencies(model)
    effects: dict[Any, set[Any]] = {}
    for rv in sorted((x for x in model.free_RVs if x.name in sizes), key=lambda x: -sizes[x.name]):
        prior = family(rv)
        if sizes[rv.name] < 2 or "laplace" in prior or "lkj" in prior:
            continue
        multipliers = set(dependencies.multipliers(rv))
        hyperparameters = set(dependencies.prior_parents(rv))
        is_positive_and_centred = hyperparameters and not _spans_real_line(rv, model)
        if multipliers & set(effects) and not is_positive_and_centred:
            continue
        if _spans_real_line(rv, model) and any(name in prior for name in _NON_CENTRED_FAMILIES):
            hyperparameters |= multipliers
        if hyperparameters or prior.endswith(_FIELD_FAMILIES):
            effects[rv] = hyperparameters

    scales = {x for parents in effects.values() for x in parents if not _spans_real_line(x, model)}
    return {
        rv.name: [x.name for x in model.free_RVs if x in effects[rv]]
        for rv in model.free_RVs
        if rv in effects and rv not in scales
    }


def is_centred(model: Any, names: Iterable[str]) -> bool:
    """Return whether the prior of any of these effects has unknown parameters."""
    parameters = [x for name in names for x in model[name].owner.inputs]
    return not set(model.free_RVs).isdisjoint(ancestors(parameters))
