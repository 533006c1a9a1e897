"""The normal effects of a hierarchy, each written as mean + scale * z for a standard normal z.

This is what the advice on centring and ``reparameterize`` need to know of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_normality._core.density import Array
from pymc_normality._model.graphs.tensors import is_labelled
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.priors import family
from pymc_normality._tape.function import joined


@dataclass(frozen=True, eq=False)
class NormalEffects:
    """A free variable with a normal prior, and that prior's parameters as graphs.

    Attributes
    ----------
    rv : TensorVariable
    mean : TensorVariable
    scale : TensorVariable
        The standard deviation, or if ``joint`` the lower Cholesky factor of the covariance.
    joint : bool
        Whether the prior is a multivariate normal over the last axis.
    centred : bool
        Whether ``scale`` depends on free variables. If it does not, the model multiplies the
        variable by an unknown scale later, which is the non-centred parameterization.
    """

    rv: Any
    mean: Any
    scale: Any
    joint: bool
    centred: bool

    @property
    def standardised(self) -> Any:
        """The graph of z, which has the shape of the variable."""
        if self.joint:
            return pt.linalg.solve_triangular(self.scale, self.rv - self.mean, lower=True, b_ndim=1)
        return (self.rv - self.mean) / self.scale

    def from_standardised(self, z: Any) -> Any:
        """Return the graph of the effects whose standardised values are the graph ``z``."""
        if self.joint:
            return self.mean + (self.scale * z[..., None, :]).sum(-1)
        return self.mean + self.scale * z


def normal_effects(posterior: Posterior, names: Sequence[str]) -> list[NormalEffects]:
    """Return those of the named effects that are Normal or MvNormal and have an unknown scale.

    Variables of ``pymc.dims``, and those with a transform or a discrete parent, are left out.
    """
    model = posterior.model

    def free_ancestors(graph: Any) -> set[str]:
        return {x.name for x in ancestors([graph]) if x in model.free_RVs}

    effects = []
    for name in names:
        if name not in posterior.effects:
            continue
        rv = model[name]
        joint = family(rv) in ("mvnormal", "multivariatenormal")
        if is_labelled(rv) or model.rvs_to_transforms[rv] or not (joint or family(rv) == "normal"):
            continue
        mean, spread = rv.owner.op.dist_params(rv.owner)
        if not set(posterior.graphs.discrete).isdisjoint(ancestors([mean, spread])):
            continue
        centred = bool(free_ancestors(spread))
        # A hyperparameter that is in neither of the prior's parameters multiplies the variable.
        beyond_mean = set(posterior.effects[rv.name]) - free_ancestors(mean)
        if centred or beyond_mean:
            scale = pt.linalg.cholesky(spread) if joint else spread
            effects.append(NormalEffects(rv, mean, scale, joint, centred))
    return effects


def standardised(
    posterior: Posterior, effects: Sequence[NormalEffects]
) -> Callable[[Array], Array]:
    """Return a function from unconstrained points to the z of these effects, raveled and joined.

    It maps an array of shape (points, size) to one of shape (points, scalars of the effects).
    """
    graphs = posterior.graphs

    def build() -> Any:
        outputs = graphs.scale("unconstrained").express([x.standardised for x in effects])
        return graphs.function(outputs, "unconstrained")

    function = posterior.bind(graphs.keep(("standardised", *(x.rv for x in effects)), build))
    return lambda points: joined(function(points))
