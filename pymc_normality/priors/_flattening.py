"""Replace priors by flat ones that keep each variable's support, transform and start."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import ChainedTransform, Interval
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_normality._core.compat import private
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.graphs.tensors import is_labelled
from pymc_normality._model.posterior import Posterior
from pymc_normality.priors._conjugate.prior import NoDrawsError

# The range of a variable, by the name of its distribution's default transform.
_RANGES = {"log": (0, np.inf), "logodds": (0, 1), "circular": (-np.pi, np.pi)}


class FlatBetweenRV(RandomVariable):
    """The PyTensor operation behind ``FlatBetween``, which refuses to draw."""

    name = "flat_between"
    signature = "(),(),()->()"
    dtype = "floatX"
    _print_name = ("FlatBetween", "\\operatorname{FlatBetween}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> Any:
        raise NoDrawsError(
            "Jeffreys' prior is known only up to a constant and is often improper, so it cannot "
            "be drawn from. For a prior predictive check, use a proper prior."
        )


class FlatBetween(pm.Continuous):
    """A prior whose log density is zero from ``lower`` to ``upper``, which may be infinite.

    Its third parameter, ``start``, is the initial value.
    """

    rv_op = FlatBetweenRV()

    @classmethod
    def dist(cls, lower: Any, upper: Any, start: Any, **kwargs: Any) -> Any:
        return super().dist([lower, upper, start], **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any, start: Any) -> Any:
        return start if rv_size_is_none(size) else pt.full(size, start)

    def logp(value: Any, lower: Any, upper: Any, start: Any) -> Any:
        return pt.switch((value >= lower) & (value <= upper), pt.zeros_like(value), -np.inf)


def _first_step(transform: Any) -> Any:
    """Return the step of a chained transform that acts on the natural scale, or any other as is."""
    return transform.transform_list[0] if isinstance(transform, ChainedTransform) else transform


def _support_bounds(rv: Any, transform: Any) -> tuple[Any, Any]:
    """Return the lower and upper bounds of a variable's elements, as numbers or graphs.

    They are read from its distribution's default transform and from ``transform``, the one that
    it has in the model. A joint constraint, such as that of a simplex, is left to the transform.
    """
    default = private("_default_transform")(rv.owner.op, rv)
    lower, upper = _RANGES.get(getattr(default, "name", ""), (-np.inf, np.inf))
    if transform is None and getattr(default, "ndim_supp", False):
        raise NormalityError(
            f"'{rv.name}' is constrained but has no transform. Give it its default transform."
        )
    for step in (default, _first_step(transform)):
        if isinstance(step, IntervalTransform):
            step_lower, step_upper, *_ = step.get_a_and_b(rv.owner.inputs)
            lower = pt.maximum(lower, step_lower)
            upper = pt.minimum(upper, step_upper)
    return lower, upper


def _own_bounds(has_lower: bool, has_upper: bool, *inputs: Any) -> tuple[Any, Any]:
    """Return the bounds among a ``FlatBetween``'s inputs, with None for a side that is open.

    This is the ``bounds_fn`` of its interval transform, so pickled models refer to it by name.
    """
    lower, upper, _start = inputs[-3:]
    return lower if has_lower else None, upper if has_upper else None


def _transform_for_flat(rv: Any, transform: Any) -> Any:
    """Return the transform that a variable needs once its prior is a ``FlatBetween``.

    An interval transform reads its bounds from the inputs of the distribution, so it is rebuilt
    for the new inputs. Other transforms stay as they are.
    """
    if isinstance(transform, ChainedTransform):
        first = _transform_for_flat(rv, _first_step(transform))
        return ChainedTransform([first, *transform.transform_list[1:]])
    if isinstance(transform, IntervalTransform):
        *_, has_lower, has_upper = transform.get_a_and_b(rv.owner.inputs)
        return Interval(bounds_fn=partial(_own_bounds, has_lower, has_upper))
    return transform


def free_ancestors(model: Any, graphs: Any) -> list[Any]:
    """Return the model's free variables on which some graphs depend. Plain numbers are skipped."""
    upstream = set(ancestors([graph for graph in graphs if hasattr(graph, "owner")]))
    return [rv for rv in model.free_RVs if rv in upstream]


def with_flat_priors(posterior: Posterior, starts: Mapping[Any, Array]) -> Any:
    """Return a copy of the model in which some free variables have flat priors.

    ``starts`` maps each of those variables to its initial value, on its natural scale and in its
    shape. A ``pymc.dims`` variable is refused, and so is one whose bounds are random.
    """
    model = posterior.model
    transforms = model.rvs_to_transforms
    for rv in starts:
        if is_labelled(rv):
            raise NormalityError(
                f"'{rv.name}' is a pymc.dims variable, whose prior cannot be replaced. Make it "
                "an ordinary variable with dims=, and wrap that in pymc.dims.as_xtensor."
            )
        if bound_parents := free_ancestors(model, _support_bounds(rv, transforms[rv])):
            raise NormalityError(
                f"The range of '{rv.name}' depends on {quoted(bound_parents)}, so it cannot be "
                "made flat. Give it fixed bounds, or leave it out of var_names."
            )

    def flat_prior(original: Any, copied: Any) -> Any:
        """Return the replacement for a variable, with bounds from the graph of its copy."""
        start = np.asarray(starts[original], copied.dtype)
        bounds = _support_bounds(copied, transforms[original])
        lower, upper = (pt.cast(bound, copied.dtype) for bound in bounds)
        return FlatBetween.dist(lower, upper, start, shape=start.shape, dtype=copied.dtype)

    copy = copy_model(
        model,
        priors={rv: partial(flat_prior, rv) for rv in starts},
        transforms={rv: _transform_for_flat(rv, transforms[rv]) for rv in starts},
        data=posterior.data,
        coords=posterior.coords,
    )
    for rv in starts:  # an initval from the original model would override the start
        copy.set_initval(copy.named_vars[rv.name], None)
    return copy
