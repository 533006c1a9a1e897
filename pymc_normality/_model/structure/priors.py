"""Whether a model's priors are proper and normalised, as far as their classes show.

A distribution is recognised by the class of its op, and never by a name that a user could choose.
"""

from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any

import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.compat import private
from pymc_normality._model.graphs.tensors import is_labelled


class Prior(IntEnum):
    """What a prior integrates to. One that is made of others has the largest of their values."""

    NORMALISED = 0  # one
    PROPER = 1  # something finite
    UNKNOWN = 2
    FLAT = 3  # infinity


_KNOWN_LIBRARIES = ("pymc.", "pytensor.", "pymc_normality.")
# The families of those libraries that are not normalised.
_EXCEPTIONS = {
    **dict.fromkeys(("flat", "halfflat", "flatbetween", "dispersion"), Prior.FLAT),
    # These leave out a constant, or have point masses. Eaves and Chang's priors for coefficients
    # need not be proper, but their posteriors are.
    **dict.fromkeys(("car", "coefficient", "censored", "_hurdle", "diracdelta"), Prior.PROPER),
    "simulator": Prior.UNKNOWN,
}
# By integration, these have the right constant in PyMC 6.5 and a wrong one, or none, in 5.28.
if tuple(int(x) for x in pm.__version__.split(".")[:2] if x.isdigit()) < (6, 5):
    _EXCEPTIONS |= dict.fromkeys(("_lkjcholeskycov", "lkjcorr", "wishart"), Prior.PROPER)

NormalisationTest = Callable[[Any], bool]  # whether a free variable's prior integrates to one


def random_node(rv: Any) -> Any:
    """Return the node that draws a variable. For ``pymc.dims`` it lies behind some bookkeeping."""
    while (
        is_labelled(rv)
        and len(rv.owner.outputs) == 1
        and rv.owner.inputs
        and rv.owner.inputs[0].owner
    ):
        rv = rv.owner.inputs[0]
    return rv.owner


def core_op(op: Any) -> Any:
    """Return an op without the wrappers that broadcast it or give it dims."""
    while hasattr(op, "core_op"):
        op = op.core_op
    return op


def family_of_op(op: Any) -> str:
    """Return the ``family`` of a random op that has no wrapper."""
    known = type(op).__module__.startswith(_KNOWN_LIBRARIES)
    return type(op).__name__.lower().removesuffix("rv") if known else ""


def family(rv: Any) -> str:
    """Return a variable's distribution, such as ``"halfnormal"``; empty if a user defined it."""
    return family_of_op(core_op(random_node(rv).op))


def _random_nodes_behind(outputs: Any, model: Any) -> Iterator[Any]:
    """Yield the unnamed distributions in some graphs, such as the components of a mixture.

    The search stops at the model's random variables.
    """
    named = set(model.basic_RVs)
    for node in {x.owner for x in ancestors(outputs, named) if x.owner and x not in named}:
        yield from _random_nodes_within(node, model)


def _random_nodes_within(node: Any, model: Any) -> Iterator[Any]:
    """Yield a node if it is random, and the random nodes of its inner graph if it has one."""
    op = core_op(node.op)
    if isinstance(op, RandomVariable | pm.SymbolicRandomVariable):
        yield node
    if isinstance(op, HasInnerGraph):
        yield from _random_nodes_behind(op.inner_outputs, model)


def _classify_icar(node: Any) -> Prior:
    """Classify an ICAR prior. PyMC constrains the sum over all areas, but not over each island."""
    neighbours, scale = node.op.dist_params(node)[:2]
    if not isinstance(neighbours, Constant):
        return Prior.UNKNOWN
    islands, _ = connected_components(neighbours.data, directed=False)
    if islands > 1:
        return Prior.FLAT
    # The constant that is left out depends on the scale, so it changes the prior of an unknown one.
    fixed = all(isinstance(x, Constant) for x in ancestors([scale]) if x.owner is None)
    return Prior.PROPER if fixed else Prior.UNKNOWN


def _classify_node(node: Any) -> Prior:
    """Classify one random node, without regard to the distributions that it is made of."""
    op = core_op(node.op)
    name = family_of_op(op)
    if not name:
        # PyMC derives the density of CustomDist(dist=...) from its parts.
        return Prior.NORMALISED if getattr(op, "inline_logprob", False) else Prior.UNKNOWN
    if name == "icar":
        return _classify_icar(node)
    return _EXCEPTIONS.get(name, Prior.NORMALISED)


def _covers_support(rv: Any, transform: Any) -> bool:
    """Return whether a transform is absent or the default, so that it keeps the whole support.

    Any other, such as an ordering, may cut off some of the prior's mass.
    """
    while getattr(transform, "name", "").endswith("warp"):  # as from reparameterize
        transform = getattr(transform, "base", "")
    if transform is None:
        return True
    if is_labelled(rv):
        return type(transform).__module__.startswith("pymc.dims")
    default = private("_default_transform")(rv.owner.op, rv)
    # Two interval transforms have the same bounds if the same code computes them.
    bounds = [getattr(getattr(x, "args_fn", None), "__code__", None) for x in (transform, default)]
    return type(transform) is type(default) and bounds[0] == bounds[1]


def prior_of(rv: Any, model: Any) -> Prior:
    """Classify a free variable's prior by its distribution, those within it, and its transform."""
    node = random_node(rv)
    nodes = [*_random_nodes_within(node, model), *_random_nodes_behind(node.inputs, model)]
    worst = max(map(_classify_node, nodes), default=Prior.UNKNOWN)
    return worst if _covers_support(rv, model.rvs_to_transforms[rv]) else max(worst, Prior.PROPER)


def is_flat(rv: Any, model: Any) -> bool:
    """Return whether a prior is known to be improper."""
    return prior_of(rv, model) == Prior.FLAT


def is_known_proper(
    rv: Any, model: Any, integrates_to_one: NormalisationTest = lambda rv: False
) -> bool:
    """Return whether a prior's class shows it to be proper, or else its numerical integral does."""
    prior = prior_of(rv, model)
    return prior <= Prior.PROPER or (prior != Prior.FLAT and integrates_to_one(rv))


def has_evidence(model: Any, integrates_to_one: NormalisationTest = lambda rv: False) -> bool:
    """Return whether every prior integrates to one, without which the evidence means nothing.

    A Potential counts as part of the likelihood.
    """
    priors = {rv: prior_of(rv, model) for rv in model.free_RVs}
    return Prior.FLAT not in priors.values() and all(
        prior == Prior.NORMALISED or integrates_to_one(rv) for rv, prior in priors.items()
    )
