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
from pymc_normality._model.graphs.model_graphs import is_labelled
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.posterior import Posterior
from pymc_normality.priors._conjugate.prior import NoDrawsError

_RANGES = {"log": (0, np.inf), "logodds": (0, 1), "circular": (-np.pi, np.pi)}


class FlatBetweenRV(RandomVariable):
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
    """Constant from ``lower`` to ``upper``, which may be infinite."""

    rv_op = FlatBetweenRV()

    @classmethod
    def dist(cls, lower: Any, upper: Any, start: Any, **kwargs: Any) -> Any:
        return super().dist([lower, upper, start], **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any, start: Any) -> Any:
        return start if rv_size_is_none(size) else pt.full(size, start)

    def logp(value: Any, lower: Any, upper: Any, start: Any) -> Any:
        return pt.switch((value >= lower) & (value <= upper), pt.zeros_like(value), -np.inf)


def _first(transform: Any) -> Any:
    """The step of a transform that acts on the natural scale."""
    return transform.transform_list[0] if isinstance(transform, ChainedTransform) else transform


def _bounds(rv: Any, transform: Any) -> tuple[Any, Any]:
    """The range of each scalar. A joint constraint, as of a simplex, is left to the transform."""
    default = private("_default_transform")(rv.owner.op, rv)
    lower, upper = _RANGES.get(getattr(default, "name", ""), (-np.inf, np.inf))
    if transform is None and getattr(default, "ndim_supp", False):
        raise NormalityError(
            f"'{rv.name}' is constrained but has no transform. Give it its default transform."
        )
    for step in (default, _first(transform)):
        if isinstance(step, IntervalTransform):
            low, high, *_ = step.get_a_and_b(rv.owner.inputs)
            lower, upper = pt.maximum(lower, low), pt.minimum(upper, high)
    return lower, upper


def _own_bounds(has_lower: bool, has_upper: bool, *inputs: Any) -> tuple[Any, Any]:
    lower, upper, _ = inputs[-3:]
    return lower if has_lower else None, upper if has_upper else None


def _transform(rv: Any, transform: Any) -> Any:
    """The same transform, with any bounds read from a ``FlatBetween``."""
    if isinstance(transform, ChainedTransform):
        return ChainedTransform([_transform(rv, _first(transform)), *transform.transform_list[1:]])
    if isinstance(transform, IntervalTransform):
        *_, has_lower, has_upper = transform.get_a_and_b(rv.owner.inputs)
        return Interval(bounds_fn=partial(_own_bounds, has_lower, has_upper))
    return transform


def parents(model: Any, graphs: Any) -> list[Any]:
    """The free variables behind some graphs."""
    found = set(ancestors([x for x in graphs if hasattr(x, "owner")]))
    return [rv for rv in model.free_RVs if rv in found]


def with_flat_priors(posterior: Posterior, starts: Mapping[Any, Array]) -> Any:
    """A copy of the model in which these free variables are flat, and start at these values."""
    model, transforms = posterior.model, posterior.model.rvs_to_transforms
    for rv in starts:
        if is_labelled(rv):
            raise NormalityError(
                f"'{rv.name}' is a pymc.dims variable, whose prior cannot be replaced. Make it "
                "an ordinary variable with dims=, and wrap that in pymc.dims.as_xtensor."
            )
        if moving := parents(model, _bounds(rv, transforms[rv])):
            raise NormalityError(
                f"The range of '{rv.name}' depends on {quoted(moving)}, so it cannot be made "
                "flat. Give it fixed bounds, or leave it out of var_names."
            )

    def flat(original: Any, rv: Any) -> Any:
        start = np.asarray(starts[original], rv.dtype)
        lower, upper = (pt.cast(x, rv.dtype) for x in _bounds(rv, transforms[original]))
        return FlatBetween.dist(lower, upper, start, shape=start.shape, dtype=rv.dtype)

    copy = copy_model(
        model,
        priors={rv: partial(flat, rv) for rv in starts},
        transforms={rv: _transform(rv, transforms[rv]) for rv in starts},
        data=posterior.data,
        coords=posterior.coords,
    )
    for rv in starts:
        copy.set_initval(copy.named_vars[rv.name], None)
    return copy
