"""The cells of a posterior's observations, and their slopes, as numbers at natural points."""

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
    """One observed variable.

    Attributes
    ----------
    variable : Variable
        Its name and the labels of its observations; a multinomial's last axis is left out.
    cells : slice
        Where its cells lie among those of the whole model.
    index : array
        The matched set of each cell, or its survival time.
    counts : array
        In those two families, whether the person is a case or had the event.
    """

    variable: Variable
    family: str
    cells: slice
    index: Array
    counts: Array

    @property
    def observation(self) -> Array:
        """The observation to which each cell belongs."""
        return np.repeat(np.arange(self.variable.size), self.index.size // self.variable.size)

    @property
    def simplex(self) -> Array | None:
        """A number shared by cells whose probabilities sum to one, in families that have them."""
        if self.family == "MatchedCaseControl":
            return self.index.astype(int)
        return self.observation if self.family in _WITH_CATEGORIES else None


class FittedCells:
    """The cells of all observed variables, raveled and joined."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self._graphs = posterior, posterior.graphs
        self._scale = self._graphs.scale("natural")
        self.reading: Observations = self._graphs.keep("cells", lambda: Observations(self._scale))

    def _joined(self, field: str) -> Any:
        parts = [x.full(getattr(x.cells, field)).ravel() for x in self.reading.observed]
        return pt.concatenate(parts)

    def _bound(self, key: str, outputs: Callable[[], Sequence[Any]]) -> BatchFunction:
        function = self._graphs.keep(
            ("cells", key), lambda: self._graphs.function(outputs(), "natural")
        )
        return self.posterior.bind(function, "natural")

    def coordinates(self, variables: Sequence[Any]) -> Array:
        """Which coordinates of a flat point belong to these free variables."""
        sizes = [x.size for x in self.posterior.example("unconstrained")]
        return np.repeat([rv in variables for rv in self._graphs.free], sizes)

    @cached_property
    def in_likelihood(self) -> Array:
        """Which coordinates belong to variables that the likelihood depends on."""
        graphs = [self._joined("predictor"), self._joined("log_dispersion")]
        return self.coordinates([rv for graph in graphs for rv in self.reading.entering(graph)])

    def at(self, point: Array) -> tuple[list[Term], dict[str, Array]]:
        """The observed variables, and each field of ``Cells`` for all their cells."""
        observed, posterior = self.reading.observed, self.posterior
        function = self._bound(
            "fields", lambda: [*map(self._joined, _FIELDS), *(x.cells.score for x in observed)]
        )
        values = [x[0] for x in function(point[None])]
        fields, terms, start = dict(zip(_FIELDS, values, strict=False)), [], 0
        for x, score in zip(observed, values[len(_FIELDS) :], strict=True):
            dims = dims_of(posterior.model, x.rv)
            shape = score.shape[:-1] if x.family in _WITH_CATEGORIES else score.shape
            dims = dims[:-1] if x.family == "Multinomial" else dims
            variable = Variable.from_model(x.rv.name, shape, dims, posterior.coords)
            cells, start = slice(start, start + score.size), start + score.size
            if score.size:
                index, counts = fields["index"][cells], fields["counts"][cells]
                terms.append(Term(variable, x.family, cells, index, counts))
        return terms, fields

    def values(self, field: str) -> Callable[[Array], Array]:
        """Maps points ``(k, size)`` to a field of every cell, ``(k, cells)``."""
        function = self._bound(field, lambda: [self._joined(field)])
        return lambda points: function(points)[0]

    def slopes(self, field: str) -> Callable[[Array, Array], Array]:
        """Maps a point and directions ``(k, size)`` to a field's derivatives, ``(k, cells)``.

        A direction should be about a standard deviation long, because differences stand in where
        PyTensor has no such derivative, or gives NaN (as for ``(x / c) ** b`` at x = 0).
        """

        def build() -> GraphFunction | None:
            inputs, output = self._scale.inputs, self._joined(field)
            tangents = [x.type() for x in inputs]
            try:
                with refusals.naming_missing_gradient(self.posterior.model, output.sum(), inputs):
                    slope = slopes(output, inputs, tangents)
            except NormalityError:
                return None
            return GraphFunction([*inputs, *tangents], [slope], self._graphs.backend)

        function, values = self._graphs.keep(("slopes", field), build), self.values(field)
        example = self.posterior.example("natural")
        exact = function and function.bind([*example, *example], self.posterior.data)

        def evaluate(point: Array, directions: Array) -> Array:
            found = np.nan
            if exact:
                [found] = exact(np.hstack(np.broadcast_arrays(point, directions)))
                if np.isfinite(found).all():
                    return np.asarray(found)
            rough = central_difference(lambda step: values(point + step * directions))
            return np.where(np.isfinite(found), found, rough)

        return evaluate

    def prior(self) -> Density:
        """The natural-scale density of the free variables and every ``pm.Potential``."""
        terms = self._graphs.free + self.posterior.model.potentials
        return self.posterior.density(False, "natural", terms)

    def posterior_of_kept(self, terms: Sequence[Term], kept: Sequence[Array]) -> Density:
        """The natural-scale posterior given only the kept observations of each term."""
        model, by_name = self.posterior.model, {x.rv.name: x for x in self.reading.observed}

        def build() -> tuple[Any, list[Any]]:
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

        logp, masks = self._graphs.keep(("kept", *(x.variable.name for x in terms)), build)
        data = {mask: flatten([x]) for mask, x in zip(masks, kept, strict=True)}
        return self.posterior.density_of(logp, "natural", data)
