"""What is known of a model's priors. A distribution is known by its class, never by its name."""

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
from pymc_normality._model.graphs.model_graphs import is_labelled


class Prior(IntEnum):
    """What a prior integrates to. One that is made of others is as the worst of them."""

    NORMALISED = 0
    PROPER = 1  # something finite
    UNKNOWN = 2
    FLAT = 3  # infinity


_LIBRARIES = ("pymc.", "pytensor.", "pymc_normality.")
_PRIORS = {
    **dict.fromkeys(("flat", "halfflat", "flatbetween", "dispersion"), Prior.FLAT),
    # These leave out a constant, or have point masses. Eaves and Chang's priors for coefficients
    # need not be proper, but their posteriors are.
    **dict.fromkeys(("car", "coefficient", "censored", "_hurdle", "diracdelta"), Prior.PROPER),
    "simulator": Prior.UNKNOWN,
}
# By integration, these have the right constant in PyMC 6.5 and a wrong one, or none, in 5.28.
if tuple(int(x) for x in pm.__version__.split(".")[:2] if x.isdigit()) < (6, 5):
    _PRIORS |= dict.fromkeys(("_lkjcholeskycov", "lkjcorr", "wishart"), Prior.PROPER)

Check = Callable[[Any], bool]


def source(rv: Any) -> Any:
    """The node that draws a variable, which for ``pymc.dims`` lies behind some bookkeeping."""
    while (
        is_labelled(rv)
        and len(rv.owner.outputs) == 1
        and rv.owner.inputs
        and rv.owner.inputs[0].owner
    ):
        rv = rv.owner.inputs[0]
    return rv.owner


def core_op(op: Any) -> Any:
    while hasattr(op, "core_op"):
        op = op.core_op
    return op


def _family(op: Any) -> str:
    known = type(op).__module__.startswith(_LIBRARIES)
    return type(op).__name__.lower().removesuffix("rv") if known else ""


def family(rv: Any) -> str:
    """The class of a variable's distribution in lower case; empty if a user has defined it."""
    return _family(core_op(source(rv).op))


def _draws(outputs: Any, model: Any) -> Iterator[Any]:
    """The random nodes behind some graphs, also inside others, short of the model's variables."""
    named = set(model.basic_RVs)
    for node in {x.owner for x in ancestors(outputs, named) if x.owner and x not in named}:
        yield from _parts(node, model)


def _parts(node: Any, model: Any) -> Iterator[Any]:
    op = core_op(node.op)
    if isinstance(op, RandomVariable | pm.SymbolicRandomVariable):
        yield node
    if isinstance(op, HasInnerGraph):
        yield from _draws(op.inner_outputs, model)


def _icar(node: Any) -> Prior:
    """PyMC ties down the sum over all areas, but not that over each island."""
    neighbours, scale = node.op.dist_params(node)[:2]
    if not isinstance(neighbours, Constant):
        return Prior.UNKNOWN
    if connected_components(neighbours.data, directed=False)[0] > 1:
        return Prior.FLAT
    # The constant that is left out depends on the scale, so it changes the prior of an unknown one.
    fixed = all(isinstance(x, Constant) for x in ancestors([scale]) if x.owner is None)
    return Prior.PROPER if fixed else Prior.UNKNOWN


def _own_prior(node: Any) -> Prior:
    op = core_op(node.op)
    if not (name := _family(op)):
        # PyMC derives the density of CustomDist(dist=...) from its parts.
        return Prior.NORMALISED if getattr(op, "inline_logprob", False) else Prior.UNKNOWN
    return _icar(node) if name == "icar" else _PRIORS.get(name, Prior.NORMALISED)


def _covers_support(rv: Any, transform: Any) -> bool:
    """Whether a transform is the distribution's own. Another, such as an ordering, may cut it."""
    while getattr(transform, "name", "").endswith("warp"):  # as from reparameterize
        transform = getattr(transform, "base", "")
    if transform is None:
        return True
    if is_labelled(rv):
        return type(transform).__module__.startswith("pymc.dims")
    default = private("_default_transform")(rv.owner.op, rv)
    bounds = [getattr(getattr(x, "args_fn", None), "__code__", None) for x in (transform, default)]
    return type(transform) is type(default) and bounds[0] == bounds[1]


def prior_of(rv: Any, model: Any) -> Prior:
    """What the classes of a free variable's distribution and of those within it settle."""
    node = source(rv)
    found = max(
        map(_own_prior, [*_parts(node, model), *_draws(node.inputs, model)]), default=Prior.UNKNOWN
    )
    return found if _covers_support(rv, model.rvs_to_transforms[rv]) else max(found, Prior.PROPER)


def is_flat(rv: Any, model: Any) -> bool:
    """Whether a prior is known to be improper."""
    return prior_of(rv, model) == Prior.FLAT


def is_known_proper(rv: Any, model: Any, integrates_to_one: Check = lambda rv: False) -> bool:
    """Whether a prior's class shows it to be proper, or else its integral."""
    prior = prior_of(rv, model)
    return prior <= Prior.PROPER or (prior != Prior.FLAT and integrates_to_one(rv))


def has_evidence(model: Any, integrates_to_one: Check = lambda rv: False) -> bool:
    """Whether every prior integrates to one, without which the evidence means nothing.

    A Potential counts as part of the likelihood.
    """
    priors = {rv: prior_of(rv, model) for rv in model.free_RVs}
    return Prior.FLAT not in priors.values() and all(
        prior == Prior.NORMALISED or integrates_to_one(rv) for rv, prior in priors.items()
    )
