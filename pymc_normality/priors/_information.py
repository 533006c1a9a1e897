"""Jeffreys' prior as a term of a model: which variables it covers, and its log density.

A *block* is a list of free variables that share one determinant of the Fisher information. A *root*
of the information is a matrix A, of shape (rows, block size), for which ``A.T @ A`` equals it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.graphs.tensors import lowered
from pymc_normality._model.likelihoods.observations import Observations, information_root
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import slices
from pymc_normality.priors._flattening import free_ancestors


def choose_variables(
    posterior: Posterior, var_names: Sequence[str] | None
) -> tuple[list[Any], list[Any]]:
    """Choose the free variables that get Jeffreys' prior, and sort them by what they move.

    Without ``var_names``, these are all that enter the likelihood, except for dispersions whose
    information has no closed form, such as a negative binomial's shape.

    Returns
    -------
    means : list of variables
        The chosen variables that move the mean of some observation.
    dispersions : list of variables
        Those that move only a dispersion.
    """
    observations = Observations(posterior.graphs.scale("natural"))
    means = observations.mean_variables()
    in_dispersion = set()
    without_closed_form = set()
    for observed in observations.observed:
        variables = observations.free_variables_in(observed.cells.log_dispersion)
        in_dispersion.update(variables)
        if observed.cells.dispersion_weight is None:
            without_closed_form.update(variables)
    dispersions = [rv for rv in posterior.graphs.free if rv not in means and rv in in_dispersion]

    if var_names is None:
        chosen = means + [rv for rv in dispersions if rv not in without_closed_form]
        _refuse_hierarchy(posterior.model, chosen)
    else:
        chosen = _named_variables(posterior.model, var_names, means + dispersions)
    if not chosen:
        raise NormalityError(
            "No free variable enters the mean of an observed variable, so there is nothing to "
            "give Jeffreys' prior. A negative binomial's shape keeps its own prior."
        )
    return [rv for rv in means if rv in chosen], [rv for rv in dispersions if rv in chosen]


def _refuse_hierarchy(model: Any, variables: Sequence[Any]) -> None:
    """Raise if the prior of any of these variables depends on another free variable."""
    for rv in variables:
        if hyperparameters := free_ancestors(model, rv.owner.inputs):
            raise NormalityError(
                f"The prior of '{rv.name}' depends on {quoted(hyperparameters)}, and Jeffreys' "
                "prior would undo that hierarchy. Name the variables it is for, with var_names."
            )


def _named_variables(model: Any, var_names: Sequence[str], candidates: Sequence[Any]) -> list[Any]:
    """Return the candidates that ``var_names`` names. Raise if it names none, or anything else."""
    by_name = {rv.name: rv for rv in candidates}
    names = [model.name_for(name) if isinstance(name, str) else name for name in var_names]
    if not names or not set(names) <= set(by_name):
        raise InputError(
            f"var_names is {list(var_names)}, but must name some of the free variables that "
            f"enter the likelihood: {list(by_name)}."
        )
    return [by_name[name] for name in names]


def block_coordinates(posterior: Posterior, block: Sequence[Any]) -> Array:
    """Return the indices of a block's coordinates in a point, of shape (block size,)."""
    slice_of = dict(
        zip(posterior.graphs.free, slices(posterior.example("unconstrained")), strict=True)
    )
    return np.r_[tuple(slice_of[rv] for rv in block)]


def natural_values(posterior: Posterior, point: Array) -> dict[str, Array]:
    """Return each free variable by name, on its natural scale, at a point of shape (size,)."""
    layout, evaluate = posterior.variables(posterior.free_names)
    return layout.unravel(evaluate(point[None])[0])


def evaluate_roots(posterior: Posterior, block: Sequence[Any], points: Array) -> Array:
    """Evaluate a root of a block's Fisher information at several points.

    Parameters
    ----------
    points : array of shape (points, size)
        In unconstrained coordinates.

    Returns
    -------
    array of shape (points, rows, block size)
    """
    graphs = posterior.graphs
    root = graphs.scale("unconstrained").express([information_root(posterior.model, block)])
    return posterior.bind(graphs.function(root, "unconstrained"))(points)[0]


def jeffreys_log_density(
    model: Any, names: Sequence[str], fixed_values: Mapping[str, Array]
) -> Any:
    """Return the graph of half the log determinant of a block's Fisher information.

    Eaves and Chang (1992), equation 4.1.

    Parameters
    ----------
    names : list of str
        The variables of the block, which are the only free variables in the result.
    fixed_values : mapping of str to array
        The values, on the natural scale, at which all other free variables are fixed.
    """
    root = information_root(model, [model.named_vars[name] for name in names])
    placeholders = {rv: rv.type() for rv in model.free_RVs if rv.name in names}
    constants = {
        rv: rv.type.make_constant(fixed_values[rv.name].astype(rv.dtype))
        for rv in model.free_RVs
        if rv not in placeholders
    }
    # Shapes are resolved first, or PyTensor 2 rewrites the shape of 0 / x for ever in model.logp.
    [root] = lowered([clone_replace(root, placeholders | constants)])
    root = rewrite_graph(root, include=("ShapeOpt", "canonicalize"))
    originals = {placeholder: rv for rv, placeholder in placeholders.items()}
    return _half_log_det(graph_replace(root, originals, strict=False))


def _half_log_det(root: Any) -> Any:
    """Return the graph of half the log determinant of ``root.T @ root``, or -inf if singular.

    The product squares the condition number, and with an uncentred predictor the gradient is then
    too noisy to difference. So its Cholesky factor serves only to whiten the columns, and counts as
    a constant. The derivatives come from the whitened columns, which are well conditioned.
    """
    rough_factor = disconnected_grad(pt.linalg.cholesky(root.T @ root))
    whitened = pt.linalg.solve_triangular(rough_factor, root.T, lower=True)
    diagonal = pt.diagonal(rough_factor) * pt.diagonal(pt.linalg.cholesky(whitened @ whitened.T))
    half_log_det = pt.log(diagonal).sum()
    return pt.switch(pt.isnan(half_log_det), -np.inf, half_log_det)
