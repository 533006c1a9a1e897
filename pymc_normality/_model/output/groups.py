"""ArviZ's groups for draws of a posterior, computed on the tape."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_normality._core.compat import with_labels
from pymc_normality._core.containers import dataset
from pymc_normality._core.conventions import USES_DATATREE, default_coords
from pymc_normality._core.density import LARGE, Array
from pymc_normality._core.draws import Draws
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._model.graphs.labels import labelled_arrays
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import GraphFunction

SAMPLE = ("chain", "draw")
CHUNK_VALUES = 2**20  # computed at a time, so that large Deterministics are never in memory twice


def labelled_model(model: Any, options: SampleOptions) -> Any:
    """Return the model, or a view of it with the coords and dims of ``idata_kwargs``."""
    output = options.output
    return with_labels(model, output.coords, output.dims) if output.coords or output.dims else model


def transformed_variables(model: Any, names: Sequence[str], options: SampleOptions) -> list[Any]:
    """Return the free variables among ``names`` whose unconstrained values are to be stored too."""
    if not options.output.include_transformed:
        return []
    return [rv for rv in model.free_RVs if rv.name in names and model.rvs_to_transforms[rv]]


def with_unlabelled(group: xr.Dataset, arrays: Mapping[str, Array]) -> xr.Dataset:
    """Return a group with more arrays, each (chains, draws, *shape), under ArviZ's default dims."""
    variables = [Variable.from_model(name, x.shape[2:], (), {}) for name, x in arrays.items()]
    return group.assign(dataset(Layout(tuple(variables)), arrays, SAMPLE).data_vars)


def _posterior_group(
    posterior: Posterior, drawn: Draws, names: Sequence[str], labels: Any
) -> xr.Dataset:
    """Return the named variables at the draws, each of shape (chains, draws, *shape).

    ``labels`` is the model whose dims and coords they get.
    """
    layout, evaluate = posterior.variables(names, drawn.scale)
    points = drawn.flat
    values = np.empty((len(points), layout.size))
    step = max(CHUNK_VALUES // max(layout.size, 1), 1)
    for start in range(0, len(points), step):
        values[start : start + step] = evaluate(points[start : start + step])
    arrays = layout.unravel(values.reshape(*drawn.points.shape[:2], layout.size))
    for name in names:
        arrays[name] = arrays[name].astype(posterior.model[name].dtype, copy=False)
    return labelled_arrays(labels, arrays, SAMPLE)


def _unconstrained_values(
    posterior: Posterior, drawn: Draws, rvs: Sequence[Any]
) -> dict[str, Array]:
    """Return free variables' unconstrained values (chains, draws, *shape), as ``sigma_log__``."""
    points = posterior.convert(drawn.flat, drawn.scale, "unconstrained")
    arrays = posterior.layout().unravel(points.reshape(drawn.points.shape))
    values = [posterior.model.rvs_to_values[rv] for rv in rvs]
    return {x.name: arrays[x.name].astype(x.dtype) for x in values}


def _joint_log_density(posterior: Posterior, drawn: Draws) -> Array:
    """Return ``model.logp()``, with its Jacobians, at the draws; of shape (chains, draws).

    It is -inf at a draw outside the support, as one from a normal may be.
    """
    with np.errstate(all="ignore"):
        points = posterior.convert(drawn.flat, drawn.scale, "unconstrained")
        return posterior.density().logp(points).reshape(drawn.points.shape[:2])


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
    model: Any,
    options: SampleOptions,
    evaluate: Callable[[Sequence[Any]], dict[str, Array]],
    omissions: Omissions,
) -> dict[str, xr.Dataset]:
    """Return the groups ``log_likelihood`` and ``log_prior``, if ``options`` ask for them.

    ``evaluate`` maps a list of random variables to their elementwise log densities by name, each
    of shape (chains, draws, *shape). Any failure is noted in ``omissions``.
    """
    labels = labelled_model(model, options)
    groups = {}
    for name, rvs in options.log_density_variables(model).items():
        if rvs:
            with omissions.adding(f"the group {name}"):
                groups[name] = labelled_arrays(labels, evaluate(rvs), SAMPLE, terms=True)
    return groups


def _sample_stats(
    posterior: Posterior, drawn: Draws, requires_lp: bool, omissions: Omissions
) -> xr.Dataset:
    """Return the sampler's statistics, with ``diverging`` and ``lp`` added if they are missing.

    An ``lp`` that is expensive to compute is added only with ``requires_lp``.
    """
    shape = drawn.points.shape[:2]
    stats: dict[str, Array] = {"diverging": np.zeros(shape, bool), **drawn.stats}
    if "lp" not in stats and (requires_lp or len(drawn.flat) * posterior.density().cost <= LARGE):
        with omissions.adding("the statistic lp"):
            stats["lp"] = _joint_log_density(posterior, drawn)
    coords = default_coords(SAMPLE, shape)
    return xr.Dataset({name: (SAMPLE, values) for name, values in stats.items()}, coords)


def _data_groups(posterior: Posterior, labels: Any) -> dict[str, xr.Dataset]:
    """Return those of the groups ``observed_data`` and ``constant_data`` that are not empty."""
    groups = posterior.data_groups()
    if not USES_DATATREE:  # ArviZ 0 gives a scalar observation an axis
        groups["observed_data"] = {k: np.atleast_1d(x) for k, x in groups["observed_data"].items()}
    return {name: labelled_arrays(labels, x) for name, x in groups.items() if x}


def groups_for(
    posterior: Posterior,
    drawn: Draws,
    names: Sequence[str],
    options: SampleOptions,
    omissions: Omissions,
) -> dict[str, xr.Dataset]:
    """Return the groups that ``pm.sample`` would give for these draws.

    Parameters
    ----------
    posterior : Posterior
    drawn : Draws
    names : sequence of str
        The variables of the group ``posterior``. If they cannot be computed, it has the free ones.
    options : SampleOptions
        They say which further groups and variables to add, and may change the labels.
    omissions : Omissions
        Takes a note of whatever could not be computed.
    """
    labels = labelled_model(posterior.model, options)
    groups = {}
    with omissions.adding("the Deterministics, and has the free variables in their place"):
        groups["posterior"] = _posterior_group(posterior, drawn, names, labels)
    if not groups:
        groups["posterior"] = _posterior_group(posterior, drawn, posterior.free_names, labels)
    if rvs := transformed_variables(posterior.model, names, options):
        with omissions.adding("the unconstrained values"):
            values = _unconstrained_values(posterior, drawn, rvs)
            groups["posterior"] = with_unlabelled(groups["posterior"], values)
    groups["sample_stats"] = _sample_stats(posterior, drawn, options.requires_lp, omissions)
    evaluate = partial(_log_densities, posterior, drawn)
    groups |= log_density_groups(posterior.model, options, evaluate, omissions)
    for group in groups.values():
        group.attrs = {"inference_library": "pymc_normality"}
    groups["posterior"].attrs |= drawn.attrs
    if drawn.warnings:
        groups["posterior"].attrs["warning"] = " ".join(drawn.warnings).replace("\0", "")
    with omissions.adding("the model's data"):
        groups |= _data_groups(posterior, labels)
    return groups
