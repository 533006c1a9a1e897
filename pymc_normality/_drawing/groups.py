"""ArviZ's groups for draws of a posterior, computed on the tape."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core.containers import dataset
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._model.graphs import ModelGraphs
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import GraphFunction

SAMPLE = ("chain", "draw")
CHUNK = 2**20  # values at a time, so that large Deterministics are never in memory twice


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

    @property
    def flat(self) -> Array:
        """One chain after another."""
        return self.points.reshape(-1, self.points.shape[-1])


def _values(posterior: Posterior, drawn: Drawn, names: Sequence[str]) -> xr.Dataset:
    layout, values = posterior.variables(names, drawn.scale)
    points, found = drawn.flat, np.empty((len(drawn.flat), layout.size))
    step = max(CHUNK // max(layout.size, 1), 1)
    for start in range(0, len(points), step):
        found[start : start + step] = values(points[start : start + step])
    arrays = layout.unravel(found.reshape(*drawn.points.shape[:2], layout.size))
    for name in names:
        if np.dtype(dtype := posterior.model[name].dtype).kind != "f":
            arrays[name] = arrays[name].astype(dtype)
    return dataset(layout, arrays, SAMPLE)


def _log_densities(posterior: Posterior, drawn: Drawn, rvs: Sequence[Any]) -> xr.Dataset:
    """Each variable's log density, element by element and on its natural scale."""
    model, scale, points = posterior.model, drawn.scale, drawn.flat

    def build(graphs: ModelGraphs) -> GraphFunction:
        def as_written() -> Any:
            return graphs.scale(scale).from_values(model.logp(list(rvs), jacobian=False, sum=False))

        return graphs.quantity(("pointwise", *rvs), as_written, scale)

    bound = posterior.confirmed(build, scale)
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
