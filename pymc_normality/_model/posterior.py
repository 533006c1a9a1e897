"""``Posterior``: a model with one data set, as densities and variables on batches of points."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from copy import copy as shallow_copy
from functools import cached_property, partial
from math import isqrt
from typing import Any

import numpy as np
from pymc.backends.arviz import find_constants
from pytensor.graph.traversal import ancestors

from pymc_normality._core.density import Array, Density
from pymc_normality._core.draws import Draws
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.layout import Layout, Traits, Variable
from pymc_normality._model import initial_values, prior_points
from pymc_normality._model.densities import bind_density
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import lowered
from pymc_normality._model.structure import priors
from pymc_normality._model.structure.effects import find_effects
from pymc_normality._model.structure.normalisation import integrates_to_one
from pymc_normality._model.verification.binding import Binding
from pymc_normality._model.verification.equivalence import EquivalenceCheck
from pymc_normality._model.verification.original import Mismatch
from pymc_normality._optimize.starts import NoStartError, first_start
from pymc_normality._tape import verification
from pymc_normality._tape.function import BatchFunction, GraphFunction, flatten, joined, slices

_UNITLESS_TRANSFORMS = ("log", "logodds", "interval", "simplex", "circular")


class Posterior(Binding):
    """A model together with its data, as they were when its graphs were made.

    A point joins the raveled coordinates of the free variables, in the model's order, and has
    ``size`` of them. The base class binds graphs to the data and checks them against the model.

    Parameters
    ----------
    graphs : ModelGraphs
    data : mapping, optional
        Values for some of the containers, in place of those in ``graphs.snapshot``.
    initvals : mapping, optional
        As in ``pm.sample``.
    rng : numpy.random.Generator, optional
        Used only by variables with ``initval="prior"``.

    Attributes
    ----------
    coords : dict
        The labels of each dim.
    expected_modes : list of arrays of shape (size,)
        Unconstrained points from which every search for modes must also start.
    recordings : dict
        For each density, the functions of its value alone and of its value with the gradient.
    """

    def __init__(
        self,
        graphs: ModelGraphs,
        data: Mapping[Any, Any] | None = None,
        *,
        initvals: Mapping[Any, Any] | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        data = graphs.snapshot.data | dict(data or {})
        rng = rng or np.random.default_rng(0)
        self._start(graphs, data, initial_values.initial_values(graphs, data, initvals, rng))

    def _start(self, graphs: ModelGraphs, data: dict[Any, Any], start: list[Array]) -> None:
        """Set the state up, with the arguments of ``Binding``."""
        super().__init__(graphs, data, start)
        self.coords = dict(self.model.coords)
        self.expected_modes: list[Array] = []
        self.recordings: dict[Density, tuple[BatchFunction, BatchFunction]] = {}
        self._densities: dict[Any, Density] = {}
        self._variables: dict[Any, tuple[Layout, Callable[[Array], Array]]] = {}

    def of_copy(self, **changes: Any) -> "Posterior":
        """Return the posterior of ``copy_model(model, **changes)``, with these data and client."""
        copy = copy_model(self.model, data=self.data, **changes)
        return Posterior(ModelGraphs(copy, self.graphs.backend, self.graphs.client))

    def with_data(self, data: dict[Any, Any], graphs: ModelGraphs) -> "Posterior":
        """Return the posterior of other data, on ``graphs`` of this model, from this start."""
        other = Posterior.__new__(Posterior)
        other._start(graphs, data, self.example("unconstrained"))
        return other

    def with_expected_modes(self, modes: Sequence[Array]) -> "Posterior":
        """Return a shallow copy that has these ``expected_modes``, each of shape (size,)."""
        other = shallow_copy(self)
        other.expected_modes = list(modes)
        return other

    # What differs if discrete variables are summed out, as in ``discrete/posterior.py``.

    @property
    def joint(self) -> "Posterior":
        """The posterior in which every free variable has coordinates, the discrete ones too."""
        return self

    @property
    def is_cut(self) -> bool:
        """Whether some discrete variable is summed over only a part of its support."""
        return False

    def joint_points(self, points: Array, rng: np.random.Generator) -> Array:
        """Return points of ``joint``: these (points, size), and a draw of what is summed out."""
        return points

    def completed(self, drawn: Draws, rng: np.random.Generator) -> Draws:
        """Return draws of ``joint``, from those of this posterior."""
        return drawn

    def with_more_states(self, draws: Array) -> "Posterior | None":
        """Return a copy that sums counts further out, if draws (draws, size) need that."""
        return None

    def truncation_warnings(self, draws: Array) -> list[str]:
        """Return a warning if counts are not summed far enough for draws (draws, size)."""
        return []

    # Densities.

    def density(
        self,
        jacobian: bool | tuple[Any, ...] = True,
        scale: str = "unconstrained",
        terms: Sequence[Any] | None = None,
    ) -> Density:
        """Return the unnormalised posterior density, or the product of some of its factors.

        The result is cached. A new one is passed to ``queue_check``, to be checked against the
        model.

        Parameters
        ----------
        jacobian : bool or tuple of free variables
            Whether to include the Jacobians of the transforms, or the only variables for which to
            do so. It is ignored on the natural scale, which has none.
        scale : {"unconstrained", "natural"}
        terms : sequence of random variables and potentials, optional
            Those whose log densities are summed. The default is all of them.
        """
        if scale != "unconstrained":
            jacobian = False
        key = (jacobian, scale, None if terms is None else tuple(terms))
        # A failed check changes the evaluation mode, and the density is then made again.
        while (key, self._evaluation_mode) not in self._densities:
            logp = self.graphs.log_density(*key)
            try:
                density = self.density_of(logp, scale)
            except Exception as error:
                density = self._density_without_rewrites(key, error)
            if self.queue_check(self.equivalence_check(density, key), scale):
                self._densities[key, self._evaluation_mode] = density
        return self._densities[key, self._evaluation_mode]

    def _density_without_rewrites(self, key: tuple[Any, ...], error: Exception) -> Density:
        """Fall back on the plain density after the rewritten one raised ``error``, or raise it."""
        if not self._evaluation_mode.plain:
            with suppress(Exception):
                density = self.density_of(self.graphs.plain.log_density(*key), scale=key[1])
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
        """Return the density whose logarithm is this scalar graph of the scale's inputs.

        ``data`` adds to or replaces this posterior's. ``further`` maps any other inputs of the
        graph to examples of their values, and their coordinates come last. The result is not
        checked against the model.
        """
        further = further or {}
        further_size = sum(x.size for x in further.values())
        density, functions = bind_density(
            self.graphs,
            logp,
            scale,
            further_inputs=list(further),
            example=[*self.example(scale), *further.values()],
            data={**self.data, **(data or {})},
            names=self.names + [""] * further_size,
            compiled=self.compiled,
        )
        if data is None:
            self.recordings[density] = functions
        return density

    def equivalence_check(
        self, density: Density, key: tuple[Any, ...], **options: Any
    ) -> EquivalenceCheck:
        """Return the check that a density equals ``original(key)``, with any further fields."""
        on_tape = not self.recordings[density][0].compiled
        return EquivalenceCheck(density, self.original(key), on_tape, **options)

    def nearly_overflows(self, density: Density, point: Array) -> bool:
        """Return whether a density's tape nearly overflows at a point of shape (size,)."""
        recording = self.recordings.get(density)
        return recording is not None and verification.nearly_overflows(recording[1], point)

    def overflowing_terms(self, point: Array) -> list[str]:
        """Name the observed variables and potentials whose densities nearly overflow at a point."""
        terms = self.model.observed_RVs + self.model.potentials
        terms = [x for x in terms if not self.graphs.is_in_sum(x)]
        return [x.name for x in terms if self.nearly_overflows(self.density(terms=[x]), point)]

    def valid_start(self, rng: np.random.Generator) -> Array:
        """Return an unconstrained point (size,) at which the log density and gradient are finite.

        It is the initial point if that will do. If none is found, around it or among draws from
        the prior, this raises ``zero_density_error``.
        """
        try:
            return first_start(
                self.density(), self.initial_point, lambda count: self.prior_draws(rng, count), rng
            )
        except NoStartError:
            raise self.zero_density_error() from None

    def zero_density_error(self) -> NormalityError:
        """Return the error to raise when no starting point has positive density."""
        terms = self.model.observed_RVs + self.graphs.free + self.model.potentials
        scale = self.graphs.scale("unconstrained")
        logps = scale.from_values(self.model.logp(terms, sum=False))
        values = self.bind(self.graphs.function(logps, scale.name))(self.initial_point[None])
        return refusals.zero_density_error(terms, logps, [x[0] for x in values], self.data)

    # Layouts and variables.

    def _variable(self, name: str, dims_from: str, shape: tuple[int, ...]) -> Variable:
        """Return an entry of a layout, with the dims of the model's variable ``dims_from``."""
        dims = dims_of(self.model, self.model.named_vars[dims_from])
        return Variable.from_model(name, shape, dims, self.coords)

    def layout(self, scale: str = "unconstrained") -> Layout:
        """Return the layout of a point: ``sigma_log__`` if unconstrained, ``sigma`` if natural."""
        variables = []
        for rv, value in zip(self.graphs.free, self.example(scale), strict=True):
            name = rv.name if scale == "natural" else self.model.rvs_to_values[rv].name
            variables.append(self._variable(name, rv.name, value.shape))
        return Layout(tuple(variables))

    @cached_property
    def named_layout(self) -> Layout:
        """The layout of a point on either scale, under the names of the free variables."""
        pairs = zip(self.free_names, self.example("unconstrained"), strict=True)
        return Layout(tuple(self._variable(name, name, x.shape) for name, x in pairs))

    @property
    def names(self) -> list[str]:
        """What the user calls each coordinate, such as ``beta[0]``."""
        return self.named_layout.labels

    def variables(
        self, names: Sequence[str], scale: str = "unconstrained"
    ) -> tuple[Layout, Callable[[Array], Array]]:
        """Return the layout of some free variables or Deterministics, and a function for them.

        The function maps points on ``scale``, of shape (points, size), to the natural values of the
        variables, of shape (points, layout.size).
        """
        # A Deterministic is checked again about each new mode.
        only_free = set(names) <= set(self.free_names)
        key = (tuple(names), scale, None if only_free else self._confirmations)
        if key not in self._variables:
            function = self.bind_verified(lambda graphs: graphs.variables(names, scale), scale)
            values = function(flatten(self.example(scale))[None])
            pairs = zip(names, values, strict=True)
            layout = Layout(tuple(self._variable(name, name, x.shape[1:]) for name, x in pairs))
            self._variables[key] = layout, lambda points: joined(function(points))
        return self._variables[key]

    def _free_slices(self) -> list[tuple[Any, slice]]:
        """Return each free variable with the slice of a point that holds its coordinates."""
        return list(zip(self.graphs.free, slices(self.example("unconstrained")), strict=True))

    def coordinates_of(self, layout: Layout) -> Array:
        """Return for each scalar of a layout the coordinate of which it is a monotone function.

        The result has shape (layout.size,), and is -1 where no such coordinate is known.
        """
        coordinates = np.full(layout.size, -1)
        for rv, place in self._free_slices():
            if rv.name in layout.slices and self.graphs.is_elementwise(rv):
                coordinates[layout.slices[rv.name]] = np.arange(place.start, place.stop)
        return coordinates

    def mask_of(self, names: Collection[str]) -> Array:
        """Return a mask of shape (size,) of the coordinates of these free variables."""
        variables = self.named_layout.variables
        return np.repeat([v.name in names for v in variables], [v.size for v in variables])

    # Transforms.

    def _transform_name(self, rv: Any) -> str:
        return getattr(self.model.rvs_to_transforms[rv], "name", "")

    @cached_property
    def _transforms(self) -> Array:
        """The name of each coordinate's transform, or an empty string; of shape (size,)."""
        names = [self._transform_name(rv) for rv in self.graphs.free]
        return np.repeat(names, [x.size for x in self.example("unconstrained")])

    @property
    def has_transforms(self) -> bool:
        return bool((self._transforms != "").any())

    @property
    def transformed(self) -> Array:
        """A mask of shape (size,) of the coordinates without units: logs, logits and angles."""
        # reparameterize appends "warp" to the name of a transform that it extends.
        base_names = [name.removesuffix("warp") for name in self._transforms]
        unitless = np.isin(base_names, _UNITLESS_TRANSFORMS)
        for rv, place in self._free_slices():
            if self._transform_name(rv) == "cholesky-cov-packed":  # only its diagonal is logged
                rows = isqrt(2 * (place.stop - place.start))
                diagonal = np.arange(1, rows + 1).cumsum() - 1
                unitless[place.start + diagonal] = True
        return unitless

    @property
    def periodic(self) -> Array:
        """A mask of shape (size,) of the coordinates that are angles."""
        return self._transforms == "circular"

    # Priors and hierarchies.

    @cached_property
    def traits(self) -> Traits:
        """Each coordinate's name and transform, and what is known of its prior's propriety."""
        model = self.model
        free = self.graphs.free

        def free_ancestors(graphs: Sequence[Any]) -> list[str]:
            return [x.name for x in ancestors(graphs) if x in free]

        is_normalised = partial(integrates_to_one, self)
        maybe_improper = [rv for rv in free if not priors.is_known_proper(rv, model, is_normalised)]
        hyperparameters = [name for rv in maybe_improper for name in self.effects.get(rv.name, ())]
        open_ended = self.mask_of([*free_ancestors(maybe_improper), *hyperparameters])
        in_potential = self.mask_of(free_ancestors(model.potentials))
        flat = self.mask_of([rv.name for rv in free if priors.is_flat(rv, model)])
        bounded = ~(open_ended | in_potential)
        return Traits(self.names, self._transforms, flat, open_ended, bounded)

    @cached_property
    def has_evidence(self) -> bool:
        """Whether every prior integrates to one, so that the marginal likelihood has a meaning."""
        return priors.has_evidence(self.model, partial(integrates_to_one, self))

    @cached_property
    def effects(self) -> dict[str, list[str]]:
        """The names of a hierarchy's effects, each with the names of its hyperparameters."""
        sizes = {v.name: v.size for v in self.named_layout.variables}
        key = ("effects", *sizes.values())
        return self.graphs.keep(key, lambda: find_effects(self.model, sizes))

    @property
    def is_hyperparameter(self) -> Array:
        """A mask of shape (size,) of the coordinates that are hyperparameters of some effects."""
        return self.mask_of({name for names in self.effects.values() for name in names})

    def prior_draws(self, rng: np.random.Generator, count: int) -> Array:
        """Return unconstrained draws from the prior, of shape (count, size).

        Variables with flat priors keep their initial values. If the prior cannot be sampled, the
        result has no rows.
        """
        draws = prior_points.prior_draws(self.graphs, self.data, rng, count)
        return np.reshape(draws, (-1, self.initial_point.size))

    # Data.

    def data_groups(self) -> dict[str, dict[str, Array]]:
        """Return the arrays of ArviZ's ``observed_data`` and ``constant_data``, by name."""
        observed = {rv.name: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        # PyMC predicts from the prior wherever it misses data that it would itself have kept.
        constant = {name: self.model.named_vars[name] for name in find_constants(self.model)}
        return {
            "observed_data": self._evaluate_data(observed),
            "constant_data": self._evaluate_data(constant),
        }

    def _evaluate_data(self, variables: Mapping[str, Any]) -> dict[str, Array]:
        """Return the values of graphs that depend only on the data, leaving out sparse ones."""
        dense = {name: x for name, x in variables.items() if not hasattr(x.type, "format")}
        outputs = lowered(self.graphs.snapshot.frozen(list(dense.values())))
        values = GraphFunction([], outputs, "auto").bind([], self.data)(np.zeros((1, 0)))
        pairs = zip(dense.items(), values, strict=True)
        return {name: value[0].astype(x.dtype) for (name, x), value in pairs}
