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
CHUNK_VALUES = 2**20  # computed at a time, so that large Deterministics are never in memory twice


def _posterior_group(posterior: Posterior, drawn: Draws, names: Sequence[str]) -> xr.Dataset:
    """Return the named variables at the draws, each of shape (chains, draws, *shape)."""
    layout, evaluate = posterior.variables(names, drawn.scale)
    points = drawn.flat
    values = np.empty((len(points), layout.size))
    step = max(CHUNK_VALUES // max(layout.size, 1), 1)
    for start in range(0, len(points), step):
        values[start : start + step] = evaluate(points[start : start + step])
    arrays = layout.unravel(values.reshape(*drawn.points.shape[:2], layout.size))
    for name in names:
        arrays[name] = arrays[name].astype(posterior.model[name].dtype, copy=False)
    return labelled_arrays(posterior.model, arrays, SAMPLE)


def _log_densities(posterior: Posterior, drawn: Draws, rvs: Sequence[Any]) -> dict[str, Array]:
    """Return each variable's elementwise log density, with no Jacobian, at the draws.

    Each array has shape (chains, draws, *shape), and the dtype that PyMC would give it.
    """
    model = posterior.model
    scale = drawn.scale

    def build(graphs: ModelGraphs) -> GraphFunction:
        def as_written() -> Any:
            return graphs.scale(scale).from_values(model.logp(list(rvs), jacobian=False, sum=False))

        return graphs.quantity(("pointwise", *rvs), as_written, scale)

    values = posterior.bind_verified(build, scale)(drawn.flat)
    dtypes = [x.dtype for x in build(posterior.graphs.plain).outputs]
    return {
        rv.name: x.reshape(*drawn.points.shape[:2], *x.shape[1:]).astype(dtype, copy=False)
        for rv, x, dtype in zip(rvs, values, dtypes, strict=True)
    }


def log_density_groups(
    model: Any, evaluate: Callable[[Sequence[Any]], dict[str, Array]], omissions: Omissions
) -> dict[str, xr.Dataset]:
    """Return the groups ``log_likelihood`` and ``log_prior``, noting any failure in ``omissions``.

    ``evaluate`` maps a list of random variables to their elementwise log densities by name, each
    of shape (chains, draws, *shape).
    """
    groups = {}
    for name, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        if rvs:
            with omissions.adding(f"the group {name}"):
                groups[name] = labelled_arrays(model, evaluate(rvs), SAMPLE, terms=True)
    return groups


def _sample_stats(drawn: Draws) -> xr.Dataset:
    """Return the sampler's statistics, which always include ``diverging``."""
    shape = drawn.points.shape[:2]
    stats = {"diverging": np.zeros(shape, bool)} | drawn.stats
    coords = default_coords(SAMPLE, shape)
    return xr.Dataset({name: (SAMPLE, values) for name, values in stats.items()}, coords)


def _data_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return those of the groups ``observed_data`` and ``constant_data`` that are not empty."""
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
    """Return the groups that ``pm.sample`` would give for these draws.

    Parameters
    ----------
    posterior : Posterior
    drawn : Draws
    names : sequence of str
        The variables of the group ``posterior``. If they cannot be computed, it has the free ones.
    log_likelihood : bool
        Whether to add the groups ``log_likelihood`` and ``log_prior``.
    omissions : Omissions
        Takes a note of whatever could not be computed.
    """
    groups = {}
    with omissions.adding("the Deterministics, and has the free variables in their place"):
        groups["posterior"] = _posterior_group(posterior, drawn, names)
    if not groups:
        groups["posterior"] = _posterior_group(posterior, drawn, posterior.free_names)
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
