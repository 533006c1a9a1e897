"""ArviZ's groups for draws of a posterior, computed on the tape."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core.conventions import USES_DATATREE, default_coords
from pymc_normality._core.density import Array
from pymc_normality._core.draws import Draws
from pymc_normality._model.graphs.labels import labelled_arrays
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import GraphFunction

SAMPLE = ("chain", "draw")
CHUNK = 2**20  # values at a time, so that large Deterministics are never in memory twice


def _values(posterior: Posterior, drawn: Draws, names: Sequence[str]) -> xr.Dataset:
    layout, values = posterior.variables(names, drawn.scale)
    points, found = drawn.flat, np.empty((len(drawn.flat), layout.size))
    step = max(CHUNK // max(layout.size, 1), 1)
    for start in range(0, len(points), step):
        found[start : start + step] = values(points[start : start + step])
    arrays = layout.unravel(found.reshape(*drawn.points.shape[:2], layout.size))
    for name in names:
        arrays[name] = arrays[name].astype(posterior.model[name].dtype, copy=False)
    return labelled_arrays(posterior.model, arrays, SAMPLE)


def _log_densities(posterior: Posterior, drawn: Draws, rvs: Sequence[Any]) -> dict[str, Array]:
    """Each variable's log density on its natural scale, as (chains, draws, *shape)."""
    model, scale = posterior.model, drawn.scale

    def build(graphs: ModelGraphs) -> GraphFunction:
        def as_written() -> Any:
            return graphs.scale(scale).from_values(model.logp(list(rvs), jacobian=False, sum=False))

        return graphs.quantity(("pointwise", *rvs), as_written, scale)

    terms, written = posterior.confirmed(build, scale)(drawn.flat), build(posterior.graphs.plain)
    return {
        rv.name: x.reshape(*drawn.points.shape[:2], *x.shape[1:]).astype(term.dtype, copy=False)
        for rv, x, term in zip(rvs, terms, written.outputs, strict=True)
    }


def log_density_groups(
    model: Any, evaluate: Callable[[Sequence[Any]], dict[str, Array]], omissions: Omissions
) -> dict[str, xr.Dataset]:
    """``log_likelihood`` and ``log_prior``, from a function that gives variables' densities."""
    groups = {}
    for name, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        if rvs:
            with omissions.adding(f"the group {name}"):
                groups[name] = labelled_arrays(model, evaluate(rvs), SAMPLE, terms=True)
    return groups


def _sample_stats(drawn: Draws) -> xr.Dataset:
    shape = drawn.points.shape[:2]
    stats = {"diverging": np.zeros(shape, bool)} | drawn.stats
    coords = default_coords(SAMPLE, shape)
    return xr.Dataset({name: (SAMPLE, values) for name, values in stats.items()}, coords)


def _data_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    groups = posterior.data_groups()
    if not USES_DATATREE:  # ArviZ 0 gives a scalar observation an axis
        groups["observed_data"] = {k: np.atleast_1d(x) for k, x in groups["observed_data"].items()}
    return {name: labelled_arrays(posterior.model, x) for name, x in groups.items() if x}


def groups_for(
    posterior: Posterior,
    drawn: Draws,
    names: Sequence[str],
    log_likelihood: bool,
    omissions: Omissions,
) -> dict[str, xr.Dataset]:
    """The groups that ``pm.sample`` would give."""
    groups = {}
    with omissions.adding("the Deterministics, and has the free variables in their place"):
        groups["posterior"] = _values(posterior, drawn, names)
    if not groups:
        groups["posterior"] = _values(posterior, drawn, posterior.free_names)
    groups["sample_stats"] = _sample_stats(drawn)
    if log_likelihood:
        evaluate = partial(_log_densities, posterior, drawn)
        groups |= log_density_groups(posterior.model, evaluate, omissions)
    for group in groups.values():
        group.attrs = {"inference_library": "pymc_normality"}
    groups["posterior"].attrs |= drawn.attrs
    if drawn.warnings:
        groups["posterior"].attrs["warning"] = " ".join(drawn.warnings).replace("\0", "")
    with omissions.adding("the model's data"):
        groups |= _data_groups(posterior)
    return groups
