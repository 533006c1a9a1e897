"""Jeffreys' prior as a term of a model: which variables it covers, and its log density."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._model.graphs.model_graphs import lowered
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.likelihoods.observations import Observations, information_root
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import slices
from pymc_normality.priors._flattening import parents


def blocks(posterior: Posterior, var_names: Sequence[str] | None) -> list[list[Any]]:
    """The chosen variables that move the means, and those that move only the dispersions."""
    model, free = posterior.model, posterior.graphs.free
    reading = Observations(posterior.graphs.scale("natural"))
    means = reading.mean_variables()
    spreads = [(x.cells, reading.entering(x.cells.log_dispersion)) for x in reading.observed]
    dispersions = [rv for rv in free if rv not in means and any(rv in x for _, x in spreads)]
    if var_names is None:
        no_formula = {rv for cells, x in spreads if cells.dispersion_weight is None for rv in x}
        chosen = [rv for rv in means + dispersions if rv in means or rv not in no_formula]
        for rv in chosen:
            if above := parents(model, rv.owner.inputs):
                raise NormalityError(
                    f"The prior of '{rv.name}' depends on {quoted(above)}, and Jeffreys' prior "
                    "would undo that hierarchy. Name the variables it is for, with var_names."
                )
    else:
        usable = {rv.name: rv for rv in means + dispersions}
        names = [model.name_for(name) if isinstance(name, str) else name for name in var_names]
        if not names or not set(names) <= set(usable):
            raise InputError(
                f"var_names is {list(var_names)}, but must name some of the free variables that "
                f"enter the likelihood: {list(usable)}."
            )
        chosen = [usable[name] for name in names]
    if not chosen:
        raise NormalityError(
            "No free variable enters the mean of an observed variable, so there is nothing to "
            "give Jeffreys' prior. A negative binomial's shape keeps its own prior."
        )
    return [[rv for rv in block if rv in chosen] for block in (means, dispersions)]


def coordinates(posterior: Posterior, block: Sequence[Any]) -> Array:
    """Where the block's variables lie in a flat point."""
    places = dict(
        zip(posterior.graphs.free, slices(posterior.example("unconstrained")), strict=True)
    )
    return np.r_[tuple(places[rv] for rv in block)]


def natural_values(posterior: Posterior, point: Array) -> dict[str, Array]:
    """Each free variable at an unconstrained point."""
    layout, values = posterior.variables(posterior.free_names)
    return layout.unravel(values(point[None])[0])


def root_values(posterior: Posterior, block: Sequence[Any], points: Array) -> Array:
    """A square root of the block's information at each unconstrained point."""
    graphs = posterior.graphs
    root = graphs.scale("unconstrained").express([information_root(posterior.model, block)])
    return posterior.bind(graphs.function(root, "unconstrained"))(points)[0]


def log_density(model: Any, names: Sequence[str], held: Mapping[str, Array]) -> Any:
    """Half the log determinant of the information of some variables, with the others held."""
    root = information_root(model, [model.named_vars[name] for name in names])
    stand_ins = {rv: rv.type() for rv in model.free_RVs if rv.name in names}
    constants = {
        rv: rv.type.make_constant(held[rv.name].astype(rv.dtype))
        for rv in model.free_RVs
        if rv not in stand_ins
    }
    # Shapes are resolved first, or PyTensor 2 rewrites the shape of 0 / x for ever in model.logp.
    [root] = lowered([clone_replace(root, stand_ins | constants)])
    root = rewrite_graph(root, include=("ShapeOpt", "canonicalize"))
    root = graph_replace(root, {x: rv for rv, x in stand_ins.items()}, strict=False)
    return _half_log_det(root)


def _half_log_det(root: Any) -> Any:
    """Of ``root.T @ root``, or -inf where that is singular.

    The product squares the condition number, and with an uncentred predictor the gradient is then
    too noisy to difference. So it only whitens the columns, and the derivatives come from those.
    """
    rough = disconnected_grad(pt.linalg.cholesky(root.T @ root))
    white = pt.linalg.solve_triangular(rough, root.T, lower=True)
    half = pt.log(pt.diagonal(rough) * pt.diagonal(pt.linalg.cholesky(white @ white.T))).sum()
    return pt.switch(pt.isnan(half), -np.inf, half)
