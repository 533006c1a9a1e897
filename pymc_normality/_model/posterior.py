"""A model together with one set of values of its data: densities and variables on flat points."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from copy import copy as shallow_copy
from functools import cache, cached_property, partial
from math import isqrt
from typing import Any

import numpy as np
from pymc.backends.arviz import find_constants
from pytensor.graph.traversal import ancestors

from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.layout import Layout, Traits, Variable
from pymc_normality._model import initial_values, prior_points
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.model_graphs import ModelGraphs, lowered
from pymc_normality._model.structure import priors
from pymc_normality._model.structure.design_matrix import along_lines
from pymc_normality._model.structure.effects import find_effects
from pymc_normality._model.structure.normalisation import integrates_to_one
from pymc_normality._model.verification.binding import Binding
from pymc_normality._model.verification.equivalence import EquivalenceCheck
from pymc_normality._model.verification.original import Mismatch
from pymc_normality._tape import differenced, verification
from pymc_normality._tape.function import (
    BatchFunction,
    GraphFunction,
    finite_or_zero_density,
    flatten,
    joined,
    slices,
)

OVERFLOW = 1e30  # at a log density this large, a NaN gradient is overflow and cannot be mended


class Posterior(Binding):
    """The model with its data as they were when its graphs were made.

    Parameters
    ----------
    graphs : ModelGraphs
    data : mapping, optional
        Values for some of the containers, in place of those in ``graphs.snapshot``.
    initvals : mapping, optional
        As in ``pm.sample``.
    rng : numpy.random.Generator, optional
        Used only by variables with ``initval="prior"``.
    """

    def __init__(
        self,
        graphs: ModelGraphs,
        data: Mapping[Any, Any] | None = None,
        *,
        initvals: Mapping[Any, Any] | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        data, rng = graphs.snapshot.data | dict(data or {}), rng or np.random.default_rng(0)
        super().__init__(graphs, data, initial_values.initial_values(graphs, data, initvals, rng))
        self.coords = dict(self.model.coords)
        self.expected_modes: list[Array] = []  # points from which every search must climb
        # The functions behind each density: its value alone, and with the gradient.
        self.recordings: dict[Density, tuple[BatchFunction, BatchFunction]] = {}
        self._densities: dict[Any, Density] = {}
        self._variables: dict[Any, tuple[Layout, Callable[[Array], Array]]] = {}

    def of_copy(self, **changes: Any) -> "Posterior":
        """The posterior of ``copy_model(model, **changes)``, with these data and this client."""
        copy = copy_model(self.model, data=self.data, **changes)
        return Posterior(ModelGraphs(copy, self.graphs.backend, self.graphs.client))

    def expecting(self, modes: Sequence[Array]) -> "Posterior":
        """The same posterior, to be searched from these points too. This one stays as it is."""
        other = shallow_copy(self)
        other.expected_modes = list(modes)
        return other

    def is_vast(self, density: Density, point: Array) -> bool:
        """Whether a density on the tape is about to overflow at this point."""
        recording = self.recordings.get(density)
        return recording is not None and verification.is_vast(recording[1], point)

    def vast_terms(self, point: Array) -> list[str]:
        """The variables and potentials whose own densities are."""
        terms = self.model.observed_RVs + self.model.potentials
        return [x.name for x in terms if self.is_vast(self.density(terms=[x]), point)]

    def _variable(self, name: str, owner: str, shape: tuple[int, ...]) -> Variable:
        dims = dims_of(self.model, self.model.named_vars[owner])
        return Variable.from_model(name, shape, dims, self.coords)

    def layout(self, scale: str = "unconstrained") -> Layout:
        """The coordinates of a flat point: ``sigma_log__`` unconstrained, ``sigma`` natural."""
        pairs = zip(self.graphs.free, self.example(scale), strict=True)
        return Layout(
            tuple(
                self._variable(
                    rv.name if scale == "natural" else self.model.rvs_to_values[rv].name,
                    rv.name,
                    x.shape,
                )
                for rv, x in pairs
            )
        )

    @cached_property
    def named_layout(self) -> Layout:
        """The coordinates of a flat point on either scale, under the user's own names."""
        pairs = zip(self.free_names, self.example("unconstrained"), strict=True)
        return Layout(tuple(self._variable(name, name, x.shape) for name, x in pairs))

    @property
    def names(self) -> list[str]:
        """What the user calls each coordinate."""
        return self.named_layout.labels

    def variables(
        self, names: Sequence[str], scale: str = "unconstrained"
    ) -> tuple[Layout, Callable[[Array], Array]]:
        """Free variables or Deterministics: their layout, and their scalars at flat points."""
        # A Deterministic is checked again about each new mode.
        key = tuple(names), scale, set(names) <= set(self.free_names) or self._confirmations
        if key not in self._variables:
            function = self.confirmed(lambda graphs: graphs.variables(names, scale), scale)
            values = function(flatten(self.example(scale))[None])
            variables = [
                self._variable(n, n, x.shape[1:]) for n, x in zip(names, values, strict=True)
            ]
            self._variables[key] = Layout(tuple(variables)), lambda points: joined(function(points))
        return self._variables[key]

    def coordinates_of(self, layout: Layout) -> Array:
        """For each scalar, the coordinate of which it is a monotone function, or else -1."""
        found = np.full(layout.size, -1)
        for rv, place in zip(self.graphs.free, slices(self.example("unconstrained")), strict=True):
            if rv.name in layout.slices and self.graphs.is_elementwise(rv):
                found[layout.slices[rv.name]] = np.arange(place.start, place.stop)
        return found

    @cached_property
    def _transforms(self) -> Array:
        """The name of each coordinate's transform, or an empty string."""
        names = [getattr(self.model.rvs_to_transforms[rv], "name", "") for rv in self.graphs.free]
        return np.repeat(names, [x.size for x in self.example("unconstrained")])

    @property
    def has_transforms(self) -> bool:
        return bool((self._transforms != "").any())

    @property
    def transformed(self) -> Array:
        """Which coordinates are logs, logits or angles, and so have no units."""
        own = [name.removesuffix("warp") for name in self._transforms]  # as in reparameterize
        found = np.isin(own, ("log", "logodds", "interval", "simplex", "circular"))
        for rv, place in zip(self.graphs.free, slices(self.example("unconstrained")), strict=True):
            if getattr(self.model.rvs_to_transforms[rv], "name", "") == "cholesky-cov-packed":
                diagonal = np.arange(1, isqrt(2 * (place.stop - place.start)) + 1).cumsum() - 1
                found[place.start + diagonal] = True
        return found

    @cached_property
    def traits(self) -> Traits:
        """What the model already does about each coordinate."""
        model, free = self.model, self.graphs.free
        check = partial(integrates_to_one, self)
        unknown = [rv for rv in free if not priors.is_known_proper(rv, model, check)]
        governors = [x for rv in unknown for x in self.effects.get(rv.name, ())]
        open_ended = self.marked([*(x.name for x in ancestors(unknown) if x in free), *governors])
        in_potential = self.marked([x.name for x in ancestors(model.potentials) if x in free])
        flat = self.marked([rv.name for rv in free if priors.is_flat(rv, model)])
        return Traits(self.names, self._transforms, flat, open_ended, ~(open_ended | in_potential))

    def marked(self, names: Collection[str]) -> Array:
        """A mask of the coordinates of these free variables."""
        variables = self.named_layout.variables
        return np.repeat([v.name in names for v in variables], [v.size for v in variables])

    @property
    def governing(self) -> Array:
        """A mask of the coordinates that set the spread of a hierarchy's effects."""
        return self.marked({name for names in self.effects.values() for name in names})

    @cached_property
    def has_evidence(self) -> bool:
        return priors.has_evidence(self.model, partial(integrates_to_one, self))

    @cached_property
    def effects(self) -> dict[str, list[str]]:
        """The effects of a hierarchy by name, each with the variables that govern it."""
        sizes = {v.name: v.size for v in self.named_layout.variables}
        key = "effects", *sizes.values()
        return self.graphs.keep(key, lambda: find_effects(self.model, sizes))

    @property
    def periodic(self) -> Array:
        """Which coordinates are angles."""
        return self._transforms == "circular"

    def prior_draws(self, rng: np.random.Generator, count: int) -> Array:
        """Up to ``count`` unconstrained points. Variables with flat priors keep their start."""
        draws = prior_points.prior_draws(self.graphs, self.data, rng, count)
        return np.reshape(draws, (-1, self.initial_point.size))

    def density(
        self,
        jacobian: bool | tuple[Any, ...] = True,
        scale: str = "unconstrained",
        terms: Sequence[Any] | None = None,
    ) -> Density:
        """The log posterior, or the sum of some of its terms. The natural scale has no Jacobian."""
        key = (scale == "unconstrained" and jacobian, scale, terms and tuple(terms))
        while (key, self._form) not in self._densities:
            logp = self.graphs.log_density(*key)
            try:
                density = self.density_of(logp, scale)
            except Exception as error:
                density = self._as_written(key, error)
            if self.expect(self.equivalence_check(density, key), scale):
                self._densities[key, self._form] = density
        return self._densities[key, self._form]

    def equivalence_check(
        self, density: Density, key: tuple[Any, ...], **options: Any
    ) -> EquivalenceCheck:
        """That a density is the ``original`` of this key. The options are those of a ``EquivalenceCheck``."""
        on_tape = not self.recordings[density][0].compiled
        return EquivalenceCheck(density, self.original(key), on_tape, **options)

    def _as_written(self, key: tuple[Any, ...], error: Exception) -> Density:
        """The plain density, since the rewritten one raised this error; or else that error."""
        if not self._form.plain:
            with suppress(Exception):
                density = self.density_of(self.graphs.plain.log_density(*key), key[1])
                self._fall_back(Mismatch.VALUE)
                return density
        raise error

    def density_of(
        self,
        logp: Any,
        scale: str,
        data: Mapping[Any, Any] | None = None,
        further: Mapping[Any, Array] | None = None,
    ) -> Density:
        """The density whose logarithm is this scalar graph of the scale's inputs.

        It may have ``further`` inputs, each given with an example. Their coordinates come last.
        """
        graphs, inputs = self.graphs, list(further or {})
        example = [*self.example(scale), *(further or {}).values()]
        size, all_data = sum(x.size for x in example), {**self.data, **(data or {})}

        def both() -> GraphFunction:
            def build() -> GraphFunction:
                return graphs.function([logp, *graphs.gradient(logp, scale, inputs)], scale, inputs)

            return graphs.keep(("gradient", logp), build)

        @cache
        def careful() -> BatchFunction:
            # The gradient of a branch that is not taken can be NaN, and the graph multiplies it
            # by zero. PyTensor's rewrites for that take longer than most diagnoses, or never end.
            return both().bind(example, all_data, absorbing=True)

        alone = graphs.keep(("value", logp), lambda: graphs.function([logp], scale, inputs))
        value = None
        if (
            graphs.backend == "auto"
            and not self.compiled
            and alone.has_loop
            and size <= differenced.MAX_PARAMETERS
        ):
            value = alone.bind(example, all_data)
        if value and (value.tape is None or len(value.tape.steps) > differenced.MIN_STEPS):
            plain = BatchFunction(differenced.Differenced(value, size), 4 * size * value.cost)
        else:
            plain = both().bind(example, all_data, compiled=self.compiled)
            value = plain if plain.compiled else alone.within(plain)

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            values, *parts = plain(points)
            values, gradient = finite_or_zero_density(values), joined(parts)
            doubtful = (np.abs(values) < OVERFLOW) & np.isnan(gradient).any(axis=1)
            if doubtful.any() and not plain.compiled:
                gradient[doubtful] = joined(careful()(points[doubtful])[1:])
            return values, gradient

        density = Density(
            lambda points: finite_or_zero_density(value(points)[0]),
            logp_and_gradient,
            self.names + [""] * (size - self.initial_point.size),
            value.cost,
            value.overhead,
            value.is_concave(np.arange(size)),
            along_lines(value),
        )
        if data is None:
            self.recordings[density] = value, plain
        return density

    def data_groups(self) -> dict[str, dict[str, Array]]:
        """ArviZ's ``observed_data`` and ``constant_data``, as they were for this posterior."""
        observed = {rv.name: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        # PyMC predicts from the prior wherever it misses data that it would itself have kept.
        constant = {name: self.model.named_vars[name] for name in find_constants(self.model)}
        groups, frozen = {}, self.graphs.snapshot.frozen
        for group, variables in (("observed_data", observed), ("constant_data", constant)):
            dense = {name: x for name, x in variables.items() if not hasattr(x.type, "format")}
            function = GraphFunction([], lowered(frozen(list(dense.values()))), "auto")
            values = function.bind([], self.data)(np.zeros((1, 0)))
            pairs = zip(dense.items(), values, strict=True)
            groups[group] = {name: value[0].astype(x.dtype) for (name, x), value in pairs}
        return groups

    def zero_density_error(self) -> NormalityError:
        """The error to raise when no starting point has positive density."""
        terms = self.model.observed_RVs + self.graphs.free + self.model.potentials
        scale = self.graphs.scale("unconstrained")
        logps = scale.from_values(self.model.logp(terms, sum=False))
        values = self.bind(self.graphs.function(logps, scale.name))(self.initial_point[None])
        return refusals.zero_density_error(terms, logps, [x[0] for x in values], self.data)
