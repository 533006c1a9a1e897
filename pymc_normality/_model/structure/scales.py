"""Find a model's scales: variables in whose logarithm the posterior has no narrow features.

A standard deviation is one. A bounded or positive *location* is not, such as the place of a peak or
a frequency, although PyMC gives it a transform too. Between the nodes of a grid it may have any
number of modes.
"""

from typing import Any

from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_normality._core.compat import op_name
from pymc_normality._model.graphs.tensors import value_sources
from pymc_normality._model.structure.priors import family

# Ops under which a product of powers of the scales stays one, and a sum of such products does too.
_MOVES = (
    *("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc", "Reshape"),
    *("MakeVector", "Join", "SpecifyShape", "Cast", "Identity", "ViewOp", "Second", "Neg", "Sqrt"),
)
_POWERS = ("TrueDiv", "Reciprocal", "Sqr", "Pow", "Abs")  # which put peaks and poles into a sum
_SUMS = ("Add", "Sub", "Dot")
# Priors with one peak. A mixture, or the user's own density, may have a narrow second one.
_SMOOTH_PRIORS = (
    *("halfnormal", "halfcauchy", "halfstudentt", "exponential", "gamma", "invgamma", "lognormal"),
    *("normal", "truncatednormal", "studentt", "uniform", "weibull", "beta"),
)


def _is_product(node: Any, is_product: list[bool]) -> bool | None:
    """Return whether a function of the scales alone is a product of their powers, or else a sum.

    It is None if it is neither. ``is_product`` says the same of those inputs that hold a scale.
    """
    name = op_name(node.op)
    if name in _SUMS:
        return False
    if name in _MOVES or (name == "Mul" and is_product.count(False) <= 1):
        return all(is_product)
    if name == "Pow" and not all(isinstance(x, Constant) for x in graph_inputs(node.inputs[1:])):
        return None
    return True if name in _POWERS and all(is_product) else None


def scale_variables(model: Any) -> list[Any]:
    """Return the free variables that are scales; or none, if any with a transform is no scale.

    The candidates have a transform, or else are used only through their exponential. All the others
    are *locations*. Until a scale meets a location, it may only be multiplied, raised to powers and
    then added. And it may reach no distribution, other than a scale's, that has no location.
    """
    variables = set(model.basic_RVs)
    parameters = [x for rv in model.basic_RVs for x in rv.owner.inputs]
    nodes = [
        x
        for x in toposort(parameters, blockers=variables)
        if op_name(x.op) not in ("Shape", "Shape_i")
    ]
    readers = [*nodes, *(rv.owner for rv in model.basic_RVs)]

    def is_logarithm(rv: Any) -> bool:
        return {op_name(node.op) for node in readers if rv in node.inputs} == {"Exp"}

    transformed = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv]]
    logarithms = [
        rv
        for rv in model.free_RVs
        if not rv.type.ndim and rv not in transformed and is_logarithm(rv)
    ]
    scales = [rv for rv in model.free_RVs if rv in transformed or rv in logarithms]
    locations = set(model.free_RVs).difference(scales)
    if model.potentials or any(family(rv) not in _SMOOTH_PRIORS for rv in scales):
        return []

    is_product = dict.fromkeys(scales, True)  # for each function of the scales alone
    has_location = set(locations)
    for node in nodes:
        inputs = [is_product[x] for x in node.inputs if x in is_product]
        if has_location.intersection(node.inputs):
            if not all(inputs) and _is_product(node, inputs) is None:
                return []
            has_location.update(node.outputs)
        elif inputs:
            kind = True if node.inputs[0] in logarithms else _is_product(node, inputs)
            if kind is None:
                return []
            is_product.update(dict.fromkeys(node.outputs, kind))

    for rv in model.observed_RVs:
        sources = set().union(*(value_sources(x, variables) for x in rv.owner.inputs))
        if locations.isdisjoint(sources) and not sources.isdisjoint(scales):
            return []
    return scales
