"""A model together with one set of values of its data: densities and variables on flat points."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._errors import NormalityError
from pymc_normality._model import checks, starts
from pymc_normality._model.function import BatchFunction, GraphFunction, flatten, slices
from pymc_normality._model.graphs import ModelGraphs, lowered

OVERFLOW = 1e30  # at a log density this large, a NaN gradient is overflow and cannot be mended


def resolve_model(model: Any) -> Any:
    """The given model, or that of the enclosing ``with`` block."""
    if model is None:
        try:
            return pm.modelcontext(None)
        except TypeError:
            raise TypeError("Pass a PyMC model, or call this inside `with model:`.") from None
    if hasattr(model, "free_RVs") and hasattr(model, "rvs_to_values"):
        return model
    hint = ""
    if type(model).__module__.startswith("bambi"):
        hint = " For Bambi, call model.build() and pass model.backend.model."
    raise TypeError(f"Expected a PyMC model, not {type(model).__name__}.{hint}")


def _join(arrays: Sequence[Array]) -> Array:
    return np.concatenate([x.reshape(len(x), np.prod(x.shape[1:], dtype=int)) for x in arrays], 1)


def _finite_or_zero_density(logp: Array) -> Array:
    return np.where(np.isfinite(logp), logp, -np.inf)


class Posterior:
    """The model with its data as they are now: a later ``pm.set_data`` does not reach it.

    Parameters
    ----------
    graphs : ModelGraphs
    data : mapping, optional
        Values for some of ``graphs.shared``, in place of their current ones.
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
        self.graphs, self.model = graphs, graphs.model
        # set_value replaces a container's array, so a reference is a snapshot.
        self.data = {x: x.get_value(borrow=True) for x in graphs.shared} | dict(data or {})
        self.coords = dict(self.model.coords)
        self.free_names = [rv.name for rv in graphs.free]
        rng = rng or np.random.default_rng(0)
        self._examples = {"unconstrained": starts.initial_values(graphs, self.data, initvals, rng)}
        self.initial_point = flatten(self._examples["unconstrained"])
        self._conversions: dict[str, BatchFunction] = {}
        self._densities: dict[Any, Density] = {}
        self._variables: dict[Any, tuple[Layout, Callable[[Array], Array]]] = {}

    def example(self, scale: str) -> list[Array]:
        """The initial value of each free variable's coordinates on a scale."""
        if scale not in self._examples:
            convert = self.bind(self.graphs.conversion("unconstrained", scale))
            values = [x[0] for x in convert(self.initial_point[None])]
            for name, new, old in zip(
                self.free_names, values, self._examples["unconstrained"], strict=True
            ):
                if new.size != old.size:
                    raise NormalityError(
                        f"'{name}' has {new.size} scalars but only {old.size} free parameters, so "
                        "it has no density on its natural scale. Use scale='unconstrained'."
                    )
            self._examples[scale] = values
        return self._examples[scale]

    def bind(
        self,
        function: GraphFunction,
        scale: str = "unconstrained",
        data: Mapping[Any, Any] | None = None,
    ) -> BatchFunction:
        """The function of flat points on a scale, on this posterior's data and any further data."""
        return function.bind(self.example(scale), {**self.data, **(data or {})})

    def convert(self, points: Array, source: str, target: str) -> Array:
        """Flat points ``(n, m)`` on the other scale; NaN where they are outside the support."""
        if source == target:
            return points
        if source not in self._conversions:
            self._conversions[source] = self.bind(self.graphs.conversion(source, target), source)
        return _join(self._conversions[source](points))

    def _variable(self, name: str, owner: str, shape: tuple[int, ...]) -> Variable:
        dims = self.model.named_vars_to_dims.get(owner, ())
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
        key = (tuple(names), scale)
        if key not in self._variables:
            function = self.bind(self.graphs.variables(names, scale), scale)
            values = function(flatten(self.example(scale))[None])
            variables = [
                self._variable(n, n, x.shape[1:]) for n, x in zip(names, values, strict=True)
            ]
            self._variables[key] = Layout(tuple(variables)), lambda points: _join(function(points))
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
        return np.isin(own, ("log", "logodds", "interval", "simplex", "circular"))

    @property
    def periodic(self) -> Array:
        """Which coordinates are angles."""
        return self._transforms == "circular"

    def prior_draws(self, rng: np.random.Generator, count: int) -> Array:
        """Up to ``count`` unconstrained points. Variables with flat priors keep their start."""
        draws = starts.prior_draws(self.graphs, self.data, rng, count)
        return np.reshape(draws, (-1, self.initial_point.size))

    def density(
        self,
        jacobian: bool = True,
        scale: str = "unconstrained",
        terms: Sequence[Any] | None = None,
    ) -> Density:
        """The log posterior, or the sum of some of its terms. The natural scale has no Jacobian."""
        key = (jacobian and scale == "unconstrained", scale, terms and tuple(terms))
        if key not in self._densities:
            self._densities[key] = self.density_of(self.graphs.log_density(*key), scale)
        return self._densities[key]

    def density_of(self, logp: Any, scale: str, data: Mapping[Any, Any] | None = None) -> Density:
        """The density whose logarithm is this scalar graph of the scale's inputs."""
        graphs = self.graphs

        both = graphs.keep(
            ("gradient", logp),
            lambda: graphs.function([logp, *graphs.gradient(logp, scale)], scale),
        )

        @cache
        def careful() -> BatchFunction:
            # The gradient of a branch that is not taken can be NaN, and the graph multiplies it
            # by zero. PyTensor's rewrites for that take longer than most diagnoses, or never end.
            return both.bind(self.example(scale), {**self.data, **(data or {})}, absorbing=True)

        value = plain = self.bind(both, scale, data)
        if not plain.compiled:
            alone = graphs.keep(("value", logp), lambda: graphs.function([logp], scale))
            value = self.bind(alone, scale, data)

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            values, *parts = plain(points)
            values, gradient = _finite_or_zero_density(values), _join(parts)
            doubtful = (np.abs(values) < OVERFLOW) & np.isnan(gradient).any(axis=1)
            if doubtful.any() and not plain.compiled:
                gradient[doubtful] = _join(careful()(points[doubtful])[1:])
            return values, gradient

        return Density(
            lambda points: _finite_or_zero_density(value(points)[0]),
            logp_and_gradient,
            self.names,
            value.cost,
        )

    def data_groups(self) -> dict[str, tuple[Layout, dict[str, Array]]]:
        """ArviZ's ``observed_data`` and ``constant_data``, as they were for this posterior."""
        observed = {rv.name: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        used = set(ancestors(observed.values()))
        constant = {x.name: x for x in self.model.data_vars if x not in used}
        groups = {}
        for group, variables in (("observed_data", observed), ("constant_data", constant)):
            dense = {name: x for name, x in variables.items() if not hasattr(x.type, "format")}
            function = GraphFunction([], lowered(list(dense.values())), "auto")
            values = function.bind([], self.data)(np.zeros((1, 0)))
            pairs = zip(dense.items(), values, strict=True)
            arrays = {name: value[0].astype(x.dtype) for (name, x), value in pairs}
            layout = Layout(tuple(self._variable(n, n, x.shape) for n, x in arrays.items()))
            groups[group] = layout, arrays
        return groups

    def zero_density_error(self) -> NormalityError:
        """The error to raise when no starting point has positive density."""
        terms = self.model.observed_RVs + self.graphs.free + self.model.potentials
        scale = self.graphs.scale("unconstrained")
        logps = scale.from_values(self.model.logp(terms, sum=False))
        values = self.bind(self.graphs.function(logps, scale.name))(self.initial_point[None])
        return checks.zero_density_error(terms, logps, [x[0] for x in values], self.data)
