"""The normal effects of a model, each written as mean + scale * z."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_normality._core.density import Array
from pymc_normality._model.graphs.model_graphs import is_labelled
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.priors import family
from pymc_normality._tape.function import joined


@dataclass(frozen=True, eq=False)
class NormalEffects:
    """A free variable with its prior's mean and scale, which is a Cholesky factor if ``joint``.

    It is ``centred`` if that scale is unknown; if not, the model scales it further on.
    """

    rv: Any
    mean: Any
    scale: Any
    joint: bool
    centred: bool

    @property
    def standardised(self) -> Any:
        if self.joint:
            return pt.linalg.solve_triangular(self.scale, self.rv - self.mean, lower=True, b_ndim=1)
        return (self.rv - self.mean) / self.scale

    def of(self, z: Any) -> Any:
        """The effects that have these standardised values."""
        return self.mean + (
            (self.scale * z[..., None, :]).sum(-1) if self.joint else self.scale * z
        )


def normal_effects(posterior: Posterior, names: Sequence[str]) -> list[NormalEffects]:
    """Those of the named effects that are Normal or MvNormal, with a scale to be centred about."""
    model, found = posterior.model, []
    for rv in (model[name] for name in names if name in posterior.effects):
        joint = family(rv) in ("mvnormal", "multivariatenormal")
        if is_labelled(rv) or model.rvs_to_transforms[rv] or not (joint or family(rv) == "normal"):
            continue
        mean, scale = rv.owner.op.dist_params(rv.owner)
        in_mean, in_scale = (
            {x.name for x in ancestors([y]) if x in model.free_RVs} for y in (mean, scale)
        )
        if in_scale or set(posterior.effects[rv.name]) - in_mean:
            found.append(
                NormalEffects(
                    rv, mean, pt.linalg.cholesky(scale) if joint else scale, joint, bool(in_scale)
                )
            )
    return found


def standardised(
    posterior: Posterior, effects: Sequence[NormalEffects]
) -> Callable[[Array], Array]:
    """From unconstrained points to the z of these effects, raveled and joined."""
    graphs = posterior.graphs

    def build() -> Any:
        outputs = graphs.scale("unconstrained").express([x.standardised for x in effects])
        return graphs.function(outputs, "unconstrained")

    function = posterior.bind(graphs.keep(("standardised", *(x.rv for x in effects)), build))
    return lambda points: joined(function(points))
