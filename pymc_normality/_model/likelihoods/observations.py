"""A model's observations as exponential families, and their Fisher information.

``fisher_information`` and ``mean_variables`` are symbolic, for Jeffreys' prior. ``Observations``
holds the graphs behind them, which ``_methods.surface.cells`` evaluates for curvature and
influence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace, vectorize_graph

from pymc_normality._core.errors import NormalityError
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.model_graphs import Scale
from pymc_normality._model.graphs.sparse_products import with_fixed_matrices
from pymc_normality._model.graphs.tensors import as_tensor, is_labelled, value_sources
from pymc_normality._model.likelihoods.families import SUPPORTED, Cells, cells_of, family_of


@dataclass(frozen=True, eq=False)
class Observed:
    """An observed variable, with its cells as graphs of the natural scale's inputs."""

    rv: Any
    family: str
    cells: Cells

    def full(self, graph: Any) -> Any:
        """Return one of the cells' graphs in float64, broadcast to an entry for every cell."""
        return pt.second(self.cells.score, pt.as_tensor(graph).astype("float64"))


def _aligned(x: Any, rv: Any) -> Any:
    """Return a ``pymc.dims`` parameter as a plain tensor that broadcasts against its variable."""
    if not is_labelled(x):
        return x
    dims = x.type.dims
    order = dict.fromkeys([*rv.type.dims, *dims])
    return x.values.dimshuffle([dims.index(d) if d in dims else "x" for d in order])


def _parameters(rv: Any) -> list[Any]:
    """Return the parameters of a variable's distribution, as plain tensors."""
    op = rv.owner.op
    if is_labelled(rv):
        return [_aligned(x, rv) for x in rv.owner.inputs[1 + len(op.extra_dims) :]]
    return list(op.dist_params(rv.owner))


class Observations:
    """Every observed variable of a model, as an exponential family.

    Raises ``NormalityError`` if there is none, or if a likelihood is not supported.

    Attributes
    ----------
    scale : Scale
        The natural scale of the model's free variables.
    observed : list of Observed
    """

    def __init__(self, scale: Scale) -> None:
        self.scale = scale
        model = scale.model
        if not model.observed_RVs:
            instead = ""
            if model.potentials:
                instead = f", only {refusals.quoted(model.potentials)} (a pm.Potential)"
            raise NormalityError(
                f"The model has no observed variable{instead}. Write the likelihood with "
                f"observed= and one of {SUPPORTED}."
            )
        self.observed: list[Observed] = []
        for rv in model.observed_RVs:
            family = family_of(rv)
            y, *parameters = with_fixed_matrices(
                scale.express([_aligned(model.rvs_to_values[rv], rv), *_parameters(rv)])
            )
            self.observed.append(Observed(rv, family, cells_of(family, y, parameters)))

    def free_variables_in(self, graph: Any) -> list[Any]:
        """Return the free variables on whose values a graph of the scale's inputs depends."""
        sources = value_sources(pt.as_tensor(graph))
        pairs = zip(self.scale.model.free_RVs, self.scale.inputs, strict=True)
        return [rv for rv, x in pairs if x in sources]

    def mean_variables(self) -> list[Any]:
        """Return the free variables that move some mean, other than as a dispersion."""
        in_some_mean: set[Any] = set()
        for observed in self.observed:
            cells = observed.cells
            in_mean = set(self.free_variables_in(cells.predictor))
            if cells.other_parameter is not None:
                # The shape of Gamma(shape, rate) scales the mean, but leaves the natural parameter.
                in_mean &= set(self.free_variables_in(cells.other_parameter))
            in_some_mean |= in_mean
        return [rv for rv in self.scale.model.free_RVs if rv in in_some_mean]


def slopes(output: Any, inputs: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """Return the Jacobian-vector product of ``output``, which has the shape of ``output``.

    Each tangent has the shape of its input. The vector-Jacobian product is linear in its vector, so
    the result is a gradient of that, and needs only reverse-mode rules.
    """
    weights = output.type()
    options = {"disconnected_inputs": "ignore", "return_disconnected": "zero"}
    pulled = pytensor.grad(None, list(inputs), known_grads={output: weights}, **options)
    total = sum((x * tangent).sum() for x, tangent in zip(pulled, tangents, strict=True))
    slope = pytensor.grad(total, weights, **options)
    return graph_replace(slope, {weights: pt.zeros_like(output)}, strict=False)


def mean_variables(model: Any) -> list[Any]:
    """Return the free variables that move the mean of some observation.

    The rest enter only as dispersions (σ, or the shape of a gamma or negative binomial), or not
    at all, as hyperparameters do. Raises ``NormalityError`` for an unsupported likelihood.
    """
    return Observations(Scale(model, "natural", {})).mean_variables()


def _weighted_quantities(
    observations: Observations, observed: Observed, variables: Sequence[Any]
) -> list[tuple[Any, Any]]:
    """Return the quantities through which an observed variable informs, with their root weights.

    They are its predictor, and its log dispersion if any of ``variables`` enters that. Each comes
    with the square root of the Fisher information for it.
    """
    cells = observed.cells
    name = observed.rv.name
    if observed.family == "CoxRegression":
        raise NormalityError(
            f"'{name}' is a Cox partial likelihood, which has no expected information. "
            "Give its coefficients a proper prior."
        )
    quantities = [(cells.predictor, pt.exp(pt.as_tensor(cells.log_weight) / 2))]
    in_dispersion = [
        rv for rv in observations.free_variables_in(cells.log_dispersion) if rv in variables
    ]
    if in_dispersion:
        if cells.dispersion_weight is None:
            raise NormalityError(
                f"{refusals.quoted(in_dispersion)} enters the shape of '{name}', and the "
                "information for a negative binomial's shape has no closed form. Leave it its own "
                "prior."
            )
        quantities.append((cells.log_dispersion, pt.sqrt(observed.full(cells.dispersion_weight))))
    return quantities


def _unit_tangents(inputs: Sequence[Any], tangents: Sequence[Any]) -> dict[Any, Any]:
    """Map each tangent to its part of the identity matrix, of shape (parameters, *its shape)."""
    identity = pt.eye(sum(x.size for x in inputs), dtype="float64")
    start = 0
    bases = {}
    for x, tangent in zip(inputs, tangents, strict=True):
        basis = identity[:, start : start + x.size].reshape((identity.shape[0], *x.shape))
        bases[tangent] = pt.specify_shape(basis.astype(x.dtype), (None, *x.type.shape))
        start = start + x.size
    return bases


def information_root(model: Any, variables: Sequence[Any]) -> Any:
    """Return the graph of a matrix A for which ``A.T @ A`` is ``fisher_information``.

    It has shape (cells, parameters), with a second row for each cell whose dispersion depends on
    ``variables``. In a generalised linear model it is the design matrix times the root weights.
    """
    scale = Scale(model, "natural", {})
    observations = Observations(scale)
    inputs = [scale.inputs[model.free_RVs.index(rv)] for rv in variables]
    tangents = [x.type() for x in inputs]

    rows = []
    for observed in observations.observed:
        for quantity, root_weight in _weighted_quantities(observations, observed, variables):
            if set(observations.free_variables_in(quantity)) & set(variables):
                weighted = observed.full(root_weight) * slopes(quantity, inputs, tangents)
                rows.append(weighted.ravel())
    if not rows:
        raise NormalityError(f"The likelihood does not depend on {refusals.quoted(variables)}.")

    root = pt.concatenate(vectorize_graph(rows, _unit_tangents(inputs, tangents)), axis=1).T
    return graph_replace(root, _inputs_as_random_variables(scale), strict=False)


def _inputs_as_random_variables(scale: Scale) -> dict[Any, Any]:
    """Map each of the scale's inputs to a graph of the model's random variables."""
    model = scale.model
    replacements = {}
    for rv, x, definition in zip(model.free_RVs, scale.inputs, scale.definitions, strict=True):
        if definition is model.rvs_to_values[rv]:
            transform = model.rvs_to_transforms[rv]
            definition = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        replacements[x] = x.type.filter_variable(as_tensor(definition), allow_convert=True)
    return replacements


def fisher_information(model: Any, variables: Sequence[Any]) -> Any:
    """Return the expected information for some free variables, with the others held fixed.

    Parameters
    ----------
    model : pymc.Model
    variables : sequence of free random variables of that model
        Usually ``mean_variables(model)``. A normal's σ and a gamma's shape may be among them.

    Returns
    -------
    TensorVariable
        Of shape (parameters, parameters), over the variables' natural scalars, raveled and joined
        in the given order. A simplex leaves out its last entry, and a zero-sum variable is in
        PyMC's linear coordinates. It is a differentiable graph of the model's random variables and
        containers, fit for a ``pm.Potential``, with no Scan and no array larger than cells ×
        parameters.
    """
    root = information_root(model, variables)
    return root.T @ root
