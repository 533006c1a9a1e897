"""A copy of a model in which some unconstrained coordinates are warped."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.traversal import ancestors

from pymc_normality._core.density import Array
from pymc_normality._methods.reparameterize.equivalence import (
    check_same_posterior,
    copying,
    starts_at,
)
from pymc_normality._methods.reparameterize.warps import Warp, stacked
from pymc_normality._model.graphs.model_graphs import (
    ModelGraphs,
    as_tensor,
    is_labelled,
    typed_like,
)
from pymc_normality._model.posterior import Posterior

_PLAIN = (None, "log", "logodds", "interval")


def _filled(at: list[int], stack: Warp, shape: tuple[int, ...]) -> tuple[Array, Warp]:
    """A mask of these flat positions, and parameters of the whole shape (spares elsewhere)."""
    source = np.zeros(shape, dtype=int)
    source.flat[at] = np.arange(len(at))
    mask = np.isin(np.arange(source.size), at).reshape(shape)
    return mask, type(stack)(*(column[source] for column in vars(stack).values()))


def _core_dims(rv: Any) -> tuple[str, ...]:
    """The dims over which a ``pymc.dims`` variable is multivariate; they need not come last."""
    ops = (x.owner.op for x in ancestors([rv]) if x.owner)
    return next(op.core_dims[1] for op in ops if type(op).__name__ == "XRV")


class Warped(Transform):
    """A variable's own transform, if it has one, and then a warp of some elements of the result.

    It keeps nothing of the graphs, so the new model can be copied and pickled.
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
        self.parts = [_filled(at, stack, shape) for at, stack in stacked(warps)]

    def _merged(self, value: Any, rest: Any, parts: list[Any]) -> Any:
        for (mask, _), part in zip(self.parts, parts, strict=True):
            rest = part if mask.all() else pt.where(mask, part, rest)
        return typed_like(value, rest.astype(value.dtype))

    def _unwarped(self, value: Any) -> tuple[Any, Any]:
        """The value under the variable's own transform, and each element's log Jacobian."""
        new = as_tensor(value)
        olds, logs = zip(*(warp.backward(new, pt) for _, warp in self.parts), strict=True)
        return self._merged(value, new, [*olds]), self._merged(value, pt.zeros_like(new), [*logs])

    def forward(self, value: Any, *inputs: Any) -> Any:
        value = value if self.base is None else self.base.forward(value, *inputs)
        old = as_tensor(value)
        return self._merged(value, old, [warp.forward(old, pt) for _, warp in self.parts])

    def backward(self, value: Any, *inputs: Any) -> Any:
        old = self._unwarped(value)[0]
        return old if self.base is None else self.base.backward(old, *inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        old, own = self._unwarped(value)
        own = own.sum(self.core) if self.core else own
        return own if self.base is None else own + self.base.log_jac_det(old, *inputs)


@copying()
def warped_posterior(
    posterior: Posterior, warps: dict[int, Warp], start: Array | None = None
) -> Posterior:
    """That of a copy with these coordinates warped, or a ``NoCopyError``.

    The copy starts at this old point, or else where the model does.
    """
    graphs, layout = posterior.graphs, posterior.named_layout
    transforms = {}
    for rv, variable in zip(graphs.free, layout.variables, strict=True):
        place = layout.slices[variable.name]
        if own := {i - place.start: x for i, x in warps.items() if place.start <= i < place.stop}:
            transforms[rv] = Warped(graphs, rv, own, variable.shape)

    def change(points: Array) -> tuple[Array, Array]:
        moved, log_det = points.copy(), np.zeros(len(points))
        for at, stack in stacked(warps):
            moved[:, at] = stack.forward(points[:, at])
            log_det += stack.log_slope(points[:, at]).sum(axis=1)
        return moved, log_det

    starts = None if start is None else starts_at(posterior, start)
    new = posterior.of_copy(transforms=transforms, starts=starts)
    check_same_posterior(posterior, new, change)
    return new


def supports(posterior: Posterior) -> dict[int, tuple[float, float]]:
    """The fixed bounds of those scalars whose coordinate is the scalar, its log or its logit."""
    plain = [
        rv.name
        for rv in posterior.graphs.free
        if getattr(posterior.model.rvs_to_transforms[rv], "name", None) in _PLAIN
        and posterior.graphs.is_elementwise(rv)
    ]
    if not plain:
        return {}
    layout, values = posterior.variables(plain)
    ends = np.sort(values(np.outer([-np.inf, np.inf], np.ones(posterior.initial_point.size))), 0)
    rows = zip(posterior.coordinates_of(layout).tolist(), *ends.tolist(), strict=True)
    return {i: (lower, upper) for i, lower, upper in rows}
