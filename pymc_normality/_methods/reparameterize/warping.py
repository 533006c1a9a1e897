"""A copy of a model in which some unconstrained coordinates are warped."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.traversal import ancestors

from pymc_normality._core.density import Array
from pymc_normality._methods.reparameterize.equivalence import (
    check_same_posterior,
    copying,
    initial_values,
)
from pymc_normality._methods.reparameterize.warps import Warp, stacked
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import as_tensor, is_labelled, typed_like
from pymc_normality._model.posterior import Posterior

# The names of PyMC's transforms whose result is the scalar itself, a log or a logit.
_PLAIN_TRANSFORMS = (None, "log", "logodds", "interval")


def _in_shape(positions: list[int], stack: Warp, shape: tuple[int, ...]) -> tuple[Array, Warp]:
    """Spread a stacked warp of some flat positions over a variable's whole shape.

    Returns a mask of those positions, and a warp whose parameters have that shape. Elsewhere they
    repeat those of the first position, and are not used.
    """
    source = np.zeros(shape, dtype=int)
    source.flat[positions] = np.arange(len(positions))
    mask = np.isin(np.arange(source.size), positions).reshape(shape)
    return mask, type(stack)(*(parameter[source] for parameter in vars(stack).values()))


def _core_dims(rv: Any) -> tuple[str, ...]:
    """The dims over which a ``pymc.dims`` variable is multivariate; they need not come last."""
    ops = (x.owner.op for x in ancestors([rv]) if x.owner)
    return next(op.core_dims[1] for op in ops if type(op).__name__ == "XRV")


class Warped(Transform):
    """A PyMC transform: a variable's original one, if any, and then warps of some elements.

    It keeps nothing of the graphs, so the new model can be copied and pickled.

    Parameters
    ----------
    graphs : ModelGraphs
    rv : PyTensor variable
    warps : dict of int to Warp
        By flat position in the variable's unconstrained value.
    shape : tuple of int
        The shape of that value.

    Attributes
    ----------
    base : Transform or None
        The original transform.
    core : tuple
        The axes, or the dims, over which the variable is multivariate and its Jacobian is summed.
    parts : list of (array of bool, Warp)
        For each family of warp, the elements that it applies to, and their warp.
    """

    def __init__(
        self, graphs: ModelGraphs, rv: Any, warps: dict[int, Warp], shape: tuple[int, ...]
    ) -> None:
        self.base = graphs.model.rvs_to_transforms[rv]
        # PyMC finds a variable's name again only if that of its transform has no underscore.
        self.name = getattr(self.base, "name", "").replace("_", "").removesuffix("warp") + "warp"
        self.is_monotone = graphs.is_elementwise(rv)
        self.ndim_supp = len(shape) - graphs.model.logp([rv], sum=False)[0].ndim
        self.core: Any = tuple(range(len(shape) - self.ndim_supp, len(shape)))
        if is_labelled(rv) and self.ndim_supp:
            self.core = _core_dims(rv)
        self.parts = [_in_shape(positions, stack, shape) for positions, stack in stacked(warps)]

    def _merged(self, like: Any, unwarped: Any, by_part: Sequence[Any]) -> Any:
        """Each part's values where it applies and ``unwarped`` elsewhere, typed as ``like`` is."""
        merged = unwarped
        for (mask, _), values in zip(self.parts, by_part, strict=True):
            merged = values if mask.all() else pt.where(mask, values, merged)
        return typed_like(like, merged.astype(like.dtype))

    def _unwarped(self, value: Any) -> tuple[Any, Any]:
        """The value under the original transform alone, and each element's log Jacobian."""
        new = as_tensor(value)
        olds, log_slopes = zip(*(warp.backward(new, pt) for _, warp in self.parts), strict=True)
        return self._merged(value, new, olds), self._merged(value, pt.zeros_like(new), log_slopes)

    def forward(self, value: Any, *inputs: Any) -> Any:
        if self.base is not None:
            value = self.base.forward(value, *inputs)
        old = as_tensor(value)
        return self._merged(value, old, [warp.forward(old, pt) for _, warp in self.parts])

    def backward(self, value: Any, *inputs: Any) -> Any:
        old, _ = self._unwarped(value)
        return old if self.base is None else self.base.backward(old, *inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        old, log_det = self._unwarped(value)
        if self.core:
            log_det = log_det.sum(self.core)
        return log_det if self.base is None else log_det + self.base.log_jac_det(old, *inputs)


@copying()
def warped_posterior(
    posterior: Posterior, warps: dict[int, Warp], start: Array | None = None
) -> Posterior:
    """The posterior of a copy of the model with these unconstrained coordinates warped.

    The copy starts at the old point ``start``, of shape ``(size,)``, or else where the model does.
    Raises ``NoCopyError`` if it cannot be built, or does not have the same posterior.
    """
    graphs = posterior.graphs
    layout = posterior.named_layout
    transforms = {}
    for rv, variable in zip(graphs.free, layout.variables, strict=True):
        span = layout.slices[variable.name]
        of_variable = {i - span.start: x for i, x in warps.items() if span.start <= i < span.stop}
        if of_variable:
            transforms[rv] = Warped(graphs, rv, of_variable, variable.shape)

    def change(points: Array) -> tuple[Array, Array]:
        moved = points.copy()
        log_det = np.zeros(len(points))
        for columns, stack in stacked(warps):
            moved[:, columns] = stack.forward(points[:, columns])
            log_det += stack.log_slope(points[:, columns]).sum(axis=1)
        return moved, log_det

    starts = None if start is None else initial_values(posterior, start)
    new = posterior.of_copy(transforms=transforms, starts=starts)
    check_same_posterior(posterior, new, change)
    return new


def supports(posterior: Posterior) -> dict[int, tuple[float, float]]:
    """The fixed bounds, by coordinate, of the scalars whose transform is none, a log or a logit."""
    plain = [
        rv.name
        for rv in posterior.graphs.free
        if getattr(posterior.model.rvs_to_transforms[rv], "name", None) in _PLAIN_TRANSFORMS
        and posterior.graphs.is_elementwise(rv)
    ]
    if not plain:
        return {}
    layout, values = posterior.variables(plain)
    infinite_points = np.outer([-np.inf, np.inf], np.ones(posterior.initial_point.size))
    lowers, uppers = np.sort(values(infinite_points), axis=0).tolist()
    coordinates = posterior.coordinates_of(layout).tolist()
    return {i: (lower, upper) for i, lower, upper in zip(coordinates, lowers, uppers, strict=True)}
