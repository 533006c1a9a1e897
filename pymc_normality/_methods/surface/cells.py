"""Evaluate the graphs that describe each cell of the observations, at natural-scale points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.layout import Variable
from pymc_normality._methods.surface.surface import central_difference
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.rewrites import stabilised
from pymc_normality._model.likelihoods.observations import Observations, slopes
from pymc_normality._model.likelihoods.risk_sets import logp_of_kept
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import BatchFunction, GraphFunction, flatten

# The fields of ``families.Cells`` that are evaluated together at the estimate.
_FIELDS = (
    "log_weight",
    "score",
    "bend",
    "skew",
    "share",
    "bend_fall",
    "skew_fall",
    "index",
    "counts",
)
_WITH_CATEGORIES = ("Categorical", "Multinomial")


@dataclass(frozen=True, eq=False)
class Term:
    """One observed variable's term of the likelihood.

    Attributes
    ----------
    variable : Variable
        Its name and the labels of its observations; a multinomial's last axis is left out.
    family : str
        The name of its distribution.
    cells : slice
        Where its cells lie among those of the whole model.
    index : array of shape (cells,)
        Each person's matched set in a case-control study, or survival time in a Cox regression.
    counts : array of shape (cells,)
        In those two families, whether the person is a case or had the event.
    """

    variable: Variable
    family: str
    cells: slice
    index: Array
    counts: Array

    @property
    def observation(self) -> Array:
        """The observation to which each cell belongs, of shape ``(cells,)``."""
        return np.repeat(np.arange(self.variable.size), self.index.size // self.variable.size)

    @property
    def simplex(self) -> Array | None:
        """A label shared by cells whose probabilities sum to one, of shape ``(cells,)``.

        It is None in a family that has no such cells.
        """
        if self.family == "MatchedCaseControl":
            return self.index.astype(int)
        return self.observation if self.family in _WITH_CATEGORIES else None


class FittedCells:
    """The cells of all observed variables, raveled and joined, as functions of the parameters.

    A *field* is the name of an attribute of ``families.Cells``, such as ``"predictor"``. All points
    are on the natural scale.

    Attributes
    ----------
    posterior : Posterior
    observations : Observations
        The graphs of each observed variable's cells.
    """

    def __init__(self, posterior: Posterior) -> None:
        if discrete := posterior.graphs.discrete:
            raise NormalityError(
                f"The model has the discrete {refusals.quoted(discrete)}, but this needs "
                "observations that are independent given continuous parameters. Drop any rows "
                "that have gaps, or use pmn.diagnose and pmn.loo, which sum such variables out."
            )
        self.posterior = posterior
        self._graphs = posterior.graphs
        self._scale = self._graphs.scale("natural")
        self.observations: Observations = self._graphs.keep(
            "cells", lambda: Observations(self._scale)
        )

    def _joined(self, field: str) -> Any:
        """The graph of a field for all cells, of shape ``(cells,)``."""
        parts = [x.full(getattr(x.cells, field)).ravel() for x in self.observations.observed]
        return pt.concatenate(parts)

    def _batch_function(self, key: str, outputs: Callable[[], Sequence[Any]]) -> BatchFunction:
        """Some graphs as a function of points, which is built once for each ``key``."""
        function = self._graphs.keep(
            ("cells", key), lambda: self._graphs.function(outputs(), "natural")
        )
        return self.posterior.bind(function, "natural")

    def coordinates(self, variables: Sequence[Any]) -> Array:
        """A mask of shape ``(size,)`` of the coordinates that belong to these free variables."""
        sizes = [x.size for x in self.posterior.example("unconstrained")]
        return np.repeat([rv in variables for rv in self._graphs.free], sizes)

    @cached_property
    def in_likelihood(self) -> Array:
        """A mask of shape ``(size,)`` of the variables that the likelihood depends on."""
        graphs = [self._joined("predictor"), self._joined("log_dispersion")]
        return self.coordinates(
            [rv for graph in graphs for rv in self.observations.free_variables_in(graph)]
        )

    def _labelled(self, observed: Any, shape: tuple[int, ...]) -> Variable:
        """The labels of an observed variable's observations, given the shape of its cells."""
        dims = dims_of(self.posterior.model, observed.rv)
        if observed.family in _WITH_CATEGORIES:
            shape = shape[:-1]
        if observed.family == "Multinomial":
            dims = dims[:-1]
        return Variable.from_model(observed.rv.name, shape, dims, self.posterior.coords)

    def evaluate(self, point: Array) -> tuple[list[Term], dict[str, Array]]:
        """Describe every cell at one point, of shape ``(size,)``.

        Returns
        -------
        terms : list of Term
            One for each observed variable that is not empty.
        fields : dict of str to array of shape (cells,)
        """
        observed = self.observations.observed
        # Each variable's score is also evaluated unraveled, to learn its shape.
        function = self._batch_function(
            "fields", lambda: [*map(self._joined, _FIELDS), *(x.cells.score for x in observed)]
        )
        values = [x[0] for x in function(point[None])]
        fields = dict(zip(_FIELDS, values, strict=False))
        scores = values[len(_FIELDS) :]

        terms = []
        start = 0
        for x, score in zip(observed, scores, strict=True):
            variable = self._labelled(x, score.shape)
            cells = slice(start, start + score.size)
            start += score.size
            if score.size:
                index = fields["index"][cells]
                counts = fields["counts"][cells]
                terms.append(Term(variable, x.family, cells, index, counts))
        return terms, fields

    def values(self, field: str) -> Callable[[Array], Array]:
        """The function from points ``(points, size)`` to a field, ``(points, cells)``."""
        function = self._batch_function(field, lambda: [self._joined(field)])
        return lambda points: function(points)[0]

    def _slope_function(self, field: str) -> GraphFunction | None:
        """A field's derivative, from a point and a direction; None if PyTensor has none."""
        inputs = self._scale.inputs
        output = self._joined(field)
        tangents = [x.type() for x in inputs]
        try:
            with refusals.naming_missing_gradient(self.posterior.model, output.sum(), inputs):
                slope = slopes(output, inputs, tangents)
        except NormalityError:
            return None
        return GraphFunction([*inputs, *tangents], [slope], self._graphs.backend)

    def slopes(self, field: str) -> Callable[[Array, Array], Array]:
        """The function that gives a field's directional derivatives.

        It maps a point ``(size,)`` and directions ``(directions, size)`` to ``(directions,
        cells)``. A direction should be about a standard deviation long, because differences stand
        in where PyTensor has no such derivative, or gives NaN (as for ``(x / c) ** b`` at x = 0).
        """
        function = self._graphs.keep(("slopes", field), lambda: self._slope_function(field))
        values = self.values(field)
        example = self.posterior.example("natural")
        exact = function.bind([*example, *example], self.posterior.data) if function else None

        def derivatives(point: Array, directions: Array) -> Array:
            symbolic = np.nan
            if exact:
                [symbolic] = exact(np.hstack(np.broadcast_arrays(point, directions)))
                if np.isfinite(symbolic).all():
                    return np.asarray(symbolic)
            numeric = central_difference(lambda step: values(point + step * directions))
            return np.where(np.isfinite(symbolic), symbolic, numeric)

        return derivatives

    def prior(self) -> Density:
        """The natural-scale density of the free variables and every ``pm.Potential``."""
        terms = self._graphs.free + self.posterior.model.potentials
        return self.posterior.density(False, "natural", terms)

    def _masked_log_posterior(self, terms: Sequence[Term]) -> tuple[Any, list[Any]]:
        """The graph of the log posterior, and a shared mask of the observations of each term."""
        model = self.posterior.model
        by_name = {x.rv.name: x for x in self.observations.observed}
        masks = [pytensor.shared(np.zeros(0)) for _ in terms]
        total = self._graphs.log_density(False, "natural", self._graphs.free + model.potentials)
        for term, mask in zip(terms, masks, strict=True):
            observed = by_name[term.variable.name]
            if term.family in ("MatchedCaseControl", "CoxRegression"):
                log_risk = observed.cells.predictor
                total += logp_of_kept(term.family, log_risk, term.counts, term.index, mask)
            else:
                [logp] = self._scale.from_values(model.logp([observed.rv], sum=False))
                total += pt.switch(mask > 0, logp.ravel(), 0.0).sum()
        return stabilised(total), masks

    def posterior_of_kept(self, terms: Sequence[Term], kept: Sequence[Array]) -> Density:
        """The natural-scale posterior given only some of the observations.

        ``kept`` has a mask of shape ``(observations,)`` for each term.
        """
        key = ("kept", *(x.variable.name for x in terms))
        logp, masks = self._graphs.keep(key, lambda: self._masked_log_posterior(terms))
        data = {mask: flatten([x]) for mask, x in zip(masks, kept, strict=True)}
        return self.posterior.density_of(logp, "natural", data)
