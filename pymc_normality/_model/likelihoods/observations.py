"""The one reading of a model's observations as exponential families, and their information.

``fisher_information`` and ``mean_variables`` are symbolic, for Jeffreys' prior. ``Observations``
holds the graphs behind them, which ``_adapter.fitted`` evaluates for curvature and influence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace, vectorize_graph

from pymc_normality._core.errors import NormalityError
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.model_graphs import Scale, as_tensor, is_labelled, value_sources
from pymc_normality._model.likelihoods.families import SUPPORTED, Cells, cells_of, family_of


@dataclass(frozen=True, eq=False)
class Observed:
    """An observed variable, with its cells as graphs of the natural scale's inputs."""

    rv: Any
    family: str
    cells: Cells

    def full(self, graph: Any) -> Any:
        """One of the cells' graphs, with an entry for every cell."""
        return pt.second(self.cells.score, pt.as_tensor(graph).astype("float64"))


def _aligned(x: Any, rv: Any) -> Any:
    """A ``pymc.dims`` parameter as a plain tensor that broadcasts against its variable."""
    if not is_labelled(x):
        return x
    dims = x.type.dims
    order = dict.fromkeys([*rv.type.dims, *dims])
    return x.values.dimshuffle([dims.index(d) if d in dims else "x" for d in order])


def _parameters(rv: Any) -> list[Any]:
    op = rv.owner.op
    if is_labelled(rv):
        return [_aligned(x, rv) for x in rv.owner.inputs[1 + len(op.extra_dims) :]]
    return list(op.dist_params(rv.owner))


class Observations:
    """Every observed variable of a model, on the natural ``Scale`` of its free variables."""

    def __init__(self, scale: Scale) -> None:
        model, self.scale = scale.model, scale
        if not model.observed_RVs:
            found = f", only {refusals.quoted(model.potentials)} (a pm.Potential)"
            raise NormalityError(
                f"The model has no observed variable{found if model.potentials else ''}. Write "
                f"the likelihood with observed= and one of {SUPPORTED}."
            )
        self.observed: list[Observed] = []
        for rv in model.observed_RVs:
            family = family_of(rv)
            y, *parameters = scale.express(
                [_aligned(model.rvs_to_values[rv], rv), *_parameters(rv)]
            )
            self.observed.append(Observed(rv, family, cells_of(family, y, parameters)))

    def entering(self, graph: Any) -> list[Any]:
        """The free variables on which a graph of the scale's inputs depends."""
        sources, free = value_sources(pt.as_tensor(graph)), self.scale.model.free_RVs
        return [rv for rv, x in zip(free, self.scale.inputs, strict=True) if x in sources]

    def mean_variables(self) -> list[Any]:
        """The free variables that move some mean, other than as a dispersion."""
        found: set[Any] = set()
        for cells in (observed.cells for observed in self.observed):
            moving = set(self.entering(cells.predictor))
            # The shape of Gamma(shape, rate) scales the mean, but leaves the natural parameter.
            found |= moving if cells.rate is None else moving & set(self.entering(cells.rate))
        return [rv for rv in self.scale.model.free_RVs if rv in found]


def slopes(output: Any, inputs: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The derivative of ``output`` along the tangents, as the gradient of a gradient."""
    weights = output.type()
    options = {"disconnected_inputs": "ignore", "return_disconnected": "zero"}
    pulled = pytensor.grad(None, list(inputs), known_grads={output: weights}, **options)
    total = sum((x * tangent).sum() for x, tangent in zip(pulled, tangents, strict=True))
    slope = pytensor.grad(total, weights, **options)
    return graph_replace(slope, {weights: pt.zeros_like(output)}, strict=False)


def mean_variables(model: Any) -> list[Any]:
    """The free variables that move the mean of some observation.

    The rest enter only as dispersions (σ, or the shape of a gamma or negative binomial), or not
    at all, as hyperparameters do. Raises ``NormalityError`` for an unsupported likelihood.
    """
    return Observations(Scale(model, "natural", {})).mean_variables()


def information_root(model: Any, variables: Sequence[Any]) -> Any:
    """A matrix A, with a row per cell, for which ``A.T @ A`` is ``fisher_information``."""
    scale = Scale(model, "natural", {})
    reading = Observations(scale)
    inputs = [scale.inputs[model.free_RVs.index(rv)] for rv in variables]
    tangents = [x.type() for x in inputs]

    rows = []
    for observed in reading.observed:
        cells, name = observed.cells, observed.rv.name
        if observed.family == "CoxRegression":
            raise NormalityError(
                f"'{name}' is a Cox partial likelihood, which has no expected information. "
                "Give its coefficients a proper prior."
            )
        parts = [(cells.predictor, pt.exp(pt.as_tensor(cells.log_weight) / 2))]
        if spread := [rv for rv in reading.entering(cells.log_dispersion) if rv in variables]:
            if cells.dispersion_weight is None:
                raise NormalityError(
                    f"{refusals.quoted(spread)} enters the shape of '{name}', and the information "
                    "for a negative binomial's shape has no closed form. Leave it its own prior."
                )
            parts.append((cells.log_dispersion, pt.sqrt(observed.full(cells.dispersion_weight))))
        for graph, root in parts:
            if set(reading.entering(graph)) & set(variables):
                rows.append((observed.full(root) * slopes(graph, inputs, tangents)).ravel())
    if not rows:
        raise NormalityError(f"The likelihood does not depend on {refusals.quoted(variables)}.")

    identity, start, bases = pt.eye(sum(x.size for x in inputs), dtype="float64"), 0, {}
    for x, tangent in zip(inputs, tangents, strict=True):
        basis = identity[:, start : start + x.size].reshape((identity.shape[0], *x.shape))
        bases[tangent] = pt.specify_shape(basis.astype(x.dtype), (None, *x.type.shape))
        start = start + x.size
    root = pt.concatenate(vectorize_graph(rows, bases), axis=1).T
    return graph_replace(root, _own_variables(scale), strict=False)


def _own_variables(scale: Scale) -> dict[Any, Any]:
    """Each of the scale's inputs as a graph of the model's random variables."""
    model, own = scale.model, {}
    for rv, x, definition in zip(model.free_RVs, scale.inputs, scale.definitions, strict=True):
        if definition is model.rvs_to_values[rv]:
            transform = model.rvs_to_transforms[rv]
            definition = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        own[x] = x.type.filter_variable(as_tensor(definition), allow_convert=True)
    return own


def fisher_information(model: Any, variables: Sequence[Any]) -> Any:
    """The expected information of some free variables on their natural scale, the rest held.

    Parameters
    ----------
    model : pymc.Model
    variables : sequence of free random variables of that model
        Usually ``mean_variables(model)``. A normal's σ and a gamma's shape may be among them.

    Returns
    -------
    TensorVariable
        A square matrix over the variables, raveled and joined in the given order. A simplex
        leaves out its last entry, and a zero-sum variable is in PyMC's linear coordinates. It is
        a differentiable graph of the model's own random variables and data containers, fit for
        a ``pm.Potential``, with no Scan and no array larger than cells × parameters.
    """
    root = information_root(model, variables)
    return root.T @ root
