"""ArviZ's groups for draws of a posterior, computed on the tape."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core.containers import dataset
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._hodges.draws.results import DrawsCheck
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.rewriting import stabilised

SAMPLE = ("chain", "draw")


@dataclass(frozen=True, eq=False)
class Drawn:
    """Points of shape (chains, draws, parameters), in the coordinates of ``scale``.

    ``attrs`` say how they were made and ``stats`` are the sampler's. ``doubts`` are the reasons not
    to trust them.
    """

    points: Array
    attrs: dict[str, Any]
    scale: str = "unconstrained"
    stats: dict[str, Array] = field(default_factory=dict)
    doubts: Sequence[str] = ()
    check: DrawsCheck | None = None

    @property
    def flat(self) -> Array:
        """One chain after another."""
        return self.points.reshape(-1, self.points.shape[-1])


def _values(posterior: Posterior, drawn: Drawn, names: Sequence[str]) -> xr.Dataset:
    layout, values = posterior.variables(names, drawn.scale)
    arrays = layout.unravel(values(drawn.flat).reshape(*drawn.points.shape[:2], -1))
    for name in names:
        if np.dtype(dtype := posterior.model[name].dtype).kind != "f":
            arrays[name] = arrays[name].astype(dtype)
    return dataset(layout, arrays, SAMPLE)


def _log_densities(posterior: Posterior, drawn: Drawn, rvs: Sequence[Any]) -> xr.Dataset:
    """Each variable's log density, element by element and on its natural scale."""
    model, graphs, scale, points = posterior.model, posterior.graphs, drawn.scale, drawn.flat

    def build() -> Any:
        terms = graphs.scale(scale).from_values(model.logp(list(rvs), jacobian=False, sum=False))
        return graphs.function(stabilised(terms), scale)

    function = graphs.keep(("pointwise", scale, *rvs), build)
    if not (bound := posterior.bind(function, scale)).agrees(points[0]):
        bound = function.bind(posterior.example(scale), posterior.data, compiled=True)
    variables, arrays = [], {}
    for rv, values in zip(rvs, bound(points), strict=True):
        shape = values.shape[1:]
        dims = model.named_vars_to_dims.get(rv.name, ())[: len(shape)]  # less those of one draw
        variables.append(Variable.from_model(rv.name, shape, dims, posterior.coords))
        arrays[rv.name] = values.reshape(*drawn.points.shape[:2], *shape)
    return dataset(Layout(tuple(variables)), arrays, SAMPLE)


def _sample_stats(drawn: Drawn) -> xr.Dataset:
    shape = drawn.points.shape[:2]
    stats = {"diverging": np.zeros(shape, bool)} | drawn.stats
    coords = dict(zip(SAMPLE, map(np.arange, shape), strict=True))
    return xr.Dataset({name: (SAMPLE, values) for name, values in stats.items()}, coords)


def groups_for(
    posterior: Posterior, drawn: Drawn, names: Sequence[str], log_likelihood: bool
) -> dict[str, xr.Dataset]:
    """The groups that ``pm.sample`` would give."""
    groups = {"posterior": _values(posterior, drawn, names), "sample_stats": _sample_stats(drawn)}
    model = posterior.model
    for name, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        if log_likelihood and rvs:
            groups[name] = _log_densities(posterior, drawn, rvs)
    for group in groups.values():
        group.attrs = {"inference_library": "pymc_normality"}
    groups["posterior"].attrs |= drawn.attrs
    if drawn.doubts:
        groups["posterior"].attrs["warning"] = " ".join(drawn.doubts).replace("\0", "")
    data = posterior.data_groups()
    return groups | {name: dataset(*found) for name, found in data.items() if found[1]}
