"""Find the effects of a hierarchy, and the scales that set their spread, from its graph."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort

from pymc_normality._core.compat import op_name
from pymc_normality._model.structure.priors import family, source

# Priors that tie the elements of a vector together, which makes it a field whatever its scale.
_FIELDS = ("randomwalk", "autoregressive", "icar", "car", "eulermaruyama", "garch")
# Priors that a non-centred effect can have. A Laplace prior is not among them: it has a kink.
_STANDARD = ("normal", "student", "logistic", "icar", "randomwalk", "autoregressive")
_PRODUCTS = ("Mul", "TrueDiv", "Dot", "Einsum", "Solve", "SolveTriangular")
_SUMS = ("Add", "Sub")
_MOVES = (
    *("DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Join"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "Alloc", "Repeat", "Split"),
    *("CumOp", "Sum", "Neg", "Identity", "Cast", "ViewOp", "SpecifyShape", "Second", "DeepCopyOp"),
)


def _is_standard_normal(rv: Any) -> bool:
    if family(rv) != "normal":
        return False
    scale = [x for x in ancestors([source(rv).inputs[-1]]) if x.owner is None]
    return all(isinstance(x, Constant) and np.all(x.data == 1) for x in scale)


def _name(node: Any) -> str:
    op = getattr(node.op, "core_op", node.op)
    return op_name(op) or (type(op).__name__ if type(op).__module__.startswith("pytensor.") else "")


class _Flow:
    """Which free variables each value depends on, and in which of them it is linear."""

    def __init__(self, model: Any) -> None:
        self.free = set(model.free_RVs)
        roots = [*model.potentials, *(x for rv in model.basic_RVs for x in rv.owner.inputs)]
        self.parents: dict[Any, frozenset[Any]] = {rv: frozenset([rv]) for rv in self.free}
        # For each variable that enters linearly: whether it has met no other on the way.
        linear: dict[Any, dict[Any, bool]] = {rv: {rv: True} for rv in self.free}
        self.products: list[tuple[Any, frozenset[Any], bool]] = []
        for node in toposort(roots):
            name = _name(node)
            if name in ("Shape", "Shape_i") or self.free.intersection(node.outputs):
                continue
            parents = [self.of(x) for x in node.inputs]
            carried: dict[Any, bool] = {}
            passes = name in _PRODUCTS + _SUMS + _MOVES or "xtensor" in type(node.op).__module__
            for i, x in enumerate(node.inputs if passes else ()):
                others = frozenset().union(*parents[:i], *parents[i + 1 :])
                for rv, alone in linear.get(x, {}).items():
                    if name in _PRODUCTS and others - {rv}:
                        self.products.append((rv, others - {rv}, alone))
                    carried[rv] = alone and not (name in _SUMS and others)
            for out in node.outputs:
                self.parents[out], linear[out] = frozenset().union(*parents), carried

    def of(self, x: Any) -> frozenset[Any]:
        return self.parents.get(x, frozenset())

    def prior_parents(self, rv: Any) -> frozenset[Any]:
        return frozenset().union(*map(self.of, rv.owner.inputs))

    def multipliers(self, rv: Any) -> Iterator[Any]:
        """What a variable is multiplied by: itself, or a standard normal also as part of a sum."""
        for own, others, alone in self.products:
            if own is rv and (alone or _is_standard_normal(rv)):
                yield from others


def find_effects(model: Any, sizes: Mapping[str, int]) -> dict[str, list[str]]:
    """The names of the effects, each with those of the variables that govern it.

    An effect is an array whose prior has unknown parameters (centred), or is a field, or that is
    standardised and then multiplied by something unknown (non-centred). Of two arrays that multiply
    each other only the larger is one, and what sets the spread of an effect is never one.
    """
    flow = _Flow(model)
    found: dict[Any, set[Any]] = {}

    def is_real(rv: Any) -> bool:
        return getattr(model.rvs_to_transforms[rv], "name", "zerosum").removesuffix("warp") in (
            "zerosum",
            "",
        )

    for rv in sorted(model.free_RVs, key=lambda rv: -sizes[rv.name]):
        kind, governors = family(rv), set(flow.prior_parents(rv))
        if sizes[rv.name] < 2 or "laplace" in kind or "lkj" in kind:
            continue
        multipliers = set(flow.multipliers(rv))
        if multipliers & set(found):
            continue
        if is_real(rv) and any(name in kind for name in _STANDARD):
            governors |= multipliers
        if governors or any(kind.endswith(name) for name in _FIELDS):
            found[rv] = governors
    spreading = {x for governors in found.values() for x in governors if not is_real(x)}
    return {
        rv.name: [x.name for x in model.free_RVs if x in found[rv]]
        for rv in model.free_RVs
        if rv in found and rv not in spreading
    }


def is_centred(model: Any, names: Iterable[str]) -> bool:
    """Whether the prior of any of these effects has unknown parameters."""
    priors = [x for name in names for x in model[name].owner.inputs]
    return not set(model.free_RVs).isdisjoint(ancestors(priors))
