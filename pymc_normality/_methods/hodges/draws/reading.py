"""Read MCMC output as unconstrained points of a model: aligned by name, or refused by name."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

from pymc_normality._core.alignment import index_of, positions
from pymc_normality._core.chains import MIN_DRAWS, Chains
from pymc_normality._core.conventions import numbered
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._core.layout import Variable
from pymc_normality._core.ranking import largest
from pymc_normality._model.graphs.model_graphs import ModelGraphs, lowered, typed_like
from pymc_normality._model.initial_values import recovered
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import GraphFunction, joined

_SAMPLE = ("chain", "draw")
_REMEDY = "Pass the draws of this very model."
SINGLE = 1e-5  # relative differences that storing in float32 can explain


@dataclass(frozen=True, eq=False)
class McmcDraws:
    """The chains, the divergences if any were recorded, and whether they are a normal's draws."""

    chains: Chains
    divergences: int | None
    from_normal: bool


def _order(variable: Variable, axis: int, array: xr.DataArray, dim: Any) -> Array:
    """Where each of the model's labels on this axis is in the draws."""
    wanted, given = variable.coords[axis], array.indexes.get(dim)
    places = np.arange(array.sizes[dim])
    if given is None:
        return places
    counted = list(given) in (list(places), list(numbered(places.size)))
    if counted and dim != variable.dims[axis]:
        return places
    if (found := positions(wanted, given)) is not None and np.unique(found).size == found.size:
        return found
    if counted or isinstance(wanted, range):  # one side has no labels to go by
        return places
    raise InputError(
        f"The draws of '{variable.name}' have other labels along '{dim}' than the model: "
        f"{given.tolist()[:6]} against {index_of(wanted).tolist()[:6]}. {_REMEDY}"
    )


def _aligned(variable: Variable, array: xr.DataArray) -> Array:
    """The values as (chain, draw, *shape), with axes and labels in the model's order."""
    if not set(_SAMPLE) <= set(array.dims):
        raise InputError(
            f"The draws of '{variable.name}' need the dims chain and draw, but have {array.dims}. "
            "Pass them as pm.sample returned them."
        )
    own = [dim for dim in array.dims if dim not in _SAMPLE]
    unmatched = [dim for dim in own if dim not in variable.dims]
    if len(own) == len(variable.dims) == len(set(variable.dims)):
        own = [dim if dim in own else unmatched.pop(0) for dim in variable.dims]
        array = array.transpose(*_SAMPLE, *own)
    values = np.moveaxis(array.values, array.get_axis_num(_SAMPLE), (0, 1))
    if values.shape[2:] != variable.shape:
        raise InputError(
            f"'{variable.name}' has shape {variable.shape} in the model, but {values.shape[2:]} in "
            f"the draws. {_REMEDY}"
        )
    for axis, dim in enumerate(own):
        if variable.size:
            values = values.take(_order(variable, axis, array, dim), axis=axis + 2)
    if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise InputError(
            f"The draws of '{variable.name}' are not all finite numbers. If a chain was cut "
            "short, drop it or the draws that it lacks."
        )
    return values.astype(float)


def _check_data(posterior: Posterior, groups: dict[str, xr.Dataset]) -> None:
    """Refuse draws that record other data. Order is ignored, as it follows the coords."""
    model = posterior.model
    used = {x.name for x in ancestors(model.basic_RVs + model.potentials)}
    for group, arrays in posterior.data_groups().items():
        for name in sorted(used.intersection(arrays, groups.get(group, ()))):
            ours, theirs = (np.sort(x, axis=None) for x in (arrays[name], groups[group][name].data))
            if theirs.dtype.kind in "fiub" and not (
                ours.size == theirs.size and np.allclose(ours, theirs, SINGLE, 0, equal_nan=True)
            ):
                raise InputError(
                    f"The draws were made with other values of '{name}' than the model has (see "
                    f"idata.{group}). If you changed them with pm.set_data, set them back."
                )


def _forward(graphs: ModelGraphs) -> GraphFunction:
    """The unconstrained values from the natural ones, even where those are redundant."""
    inputs = [TensorType(rv.type.dtype, rv.type.shape)(rv.name) for rv in graphs.free]
    values = {rv: graphs.model.rvs_to_values[rv] for rv in graphs.model.observed_RVs}
    outputs = []
    for rv, x in zip(graphs.free, inputs, strict=True):
        values[rv] = rv.type.filter_variable(typed_like(rv, x), allow_convert=True)
        transform = graphs.model.rvs_to_transforms[rv]
        try:
            outputs.append(transform.forward(values[rv], *rv.owner.inputs) if transform else x)
        except NotImplementedError:
            raise InputError(
                f"The transform of '{rv.name}' has no forward method, so its draws cannot be "
                "carried to the scale of the normal. Give it one."
            ) from None
    outputs = lowered(replace_rvs_by_values(outputs, rvs_to_values=values))
    return GraphFunction(inputs, outputs, graphs.backend)


def _unconstrained(posterior: Posterior, natural: Array) -> Array:
    """The points that give these flat natural values."""
    layout, backward = posterior.variables(posterior.free_names)
    example = list(layout.unravel(backward(posterior.initial_point[None])[0]).values())
    graphs = posterior.graphs
    forward = graphs.keep("forward", lambda: _forward(graphs)).bind(example, posterior.data)
    points = joined(forward(natural))
    # A draw may have been rounded onto the edge of its range, as a tiny probability is to zero.
    if (edge := ~np.isfinite(points).all(axis=1)).any():
        inward = 1e-12 * (natural.mean(axis=0) - natural[edge])
        points[edge] = joined(forward(natural[edge] + inward))
    # The way back also exposes a broken constraint, such as a simplex that does not sum to one.
    slack = 10 * SINGLE * (natural.std(axis=0) + np.abs(natural)) + 1e-12
    wrong = ~(np.abs(backward(points) - natural) <= slack)
    for name, place in layout.slices.items():
        if count := int(wrong[:, place].any(axis=1).sum()):
            raise InputError(
                f"{count:,} draws of '{name}' are outside its range in the model. {_REMEDY}"
            )
    return points


def _check_support(posterior: Posterior, points: Array) -> None:
    impossible = np.isneginf(posterior.density().logp(points))
    if impossible.mean() <= 1e-3:  # a stray draw can sit on an edge, by rounding
        return
    model = posterior.model
    terms = model.free_RVs + model.potentials + model.observed_RVs
    first = points[impossible][:1]
    zero = (x.name for x in terms if posterior.density(terms=[x]).logp(first)[0] == -np.inf)
    raise InputError(
        f"The model gives {impossible.sum():,} of the draws zero density, through "
        f"'{next(zero, terms[0].name)}'. {_REMEDY}"
    )


def _sources(posterior: Posterior, stored: xr.Dataset) -> dict[str, str]:
    """For each free variable, the variable of the draws that gives it."""
    reported_as = posterior.graphs.client.reported_as
    sources = {x: x if x in stored else reported_as.get(x, x) for x in posterior.free_names}
    if missing := [name for name in sources.values() if name not in stored.data_vars]:
        remedy = "Every free variable of the model is needed, so sample it without var_names."
        if "modeling_interface" in stored.attrs and not reported_as:
            remedy += " If Bambi made them, pass its model and not the PyMC model inside that."
        raise InputError(
            f"The draws lack {missing[:6]}; they have {list(stored.data_vars)[:6]}. {remedy}"
        )
    return sources


def _points(posterior: Posterior, values: dict[str, Array], hidden: list[str]) -> Array:
    """The unconstrained points of values that hold, for ``hidden``, what the client reports."""
    values = recovered(posterior.graphs, posterior.data, values, hidden)
    return _unconstrained(posterior, joined(list(values.values())))


def _likelier(posterior: Posterior, values: dict[str, Array], *readings: list[str]) -> Array:
    """The points of the reading with the higher mean log density; the first, if they tie.

    Draws of Bambi's inner model have the centred intercept under the name of the user's. The two
    readings differ by a shear, which keeps volumes, so the wrong one can only lower that mean.
    """
    found, refusals = [], []
    for hidden in readings:
        try:
            found.append(_points(posterior, values, hidden))
        except InputError as refusal:
            refusals.append(refusal)
    if not found:
        raise refusals[0]
    heights = [np.maximum(posterior.density().logp(x), -1e300).mean() for x in found]
    return found[largest(heights, tie=1e-12)]


def read_draws(groups: dict[str, xr.Dataset], posterior: Posterior) -> McmcDraws:
    """The free variables' draws. Deterministics are computed afresh, and need not be there."""
    stored = groups["posterior"]
    sources = _sources(posterior, stored)
    layout = posterior.variables(list(sources.values()))[0]
    arrays = [_aligned(variable, stored[variable.name]) for variable in layout.variables]
    chains, draws = arrays[0].shape[:2]
    if not chains or draws < MIN_DRAWS:
        raise InputError(
            f"There are {chains} chains of {draws} draws; each needs at least {MIN_DRAWS}, and "
            "a verdict takes about a thousand."
        )
    _check_data(posterior, groups)
    flat = [x.reshape(chains * draws, *x.shape[2:]) for x in arrays]
    values = dict(zip(sources, flat, strict=True))
    hidden = [name for name, source in sources.items() if source != name]
    of_inner = [name for name in hidden if name not in posterior.graphs.client.renamed]
    if of_inner == hidden or "modeling_interface" in stored.attrs:
        points = _points(posterior, values, hidden)
    else:
        points = _likelier(posterior, values, hidden, of_inner)
    _check_support(posterior, points)
    stats = groups.get("sample_stats", xr.Dataset())
    return McmcDraws(
        Chains(points.reshape(chains, draws, -1)),
        int(stats["diverging"].values.sum()) if "diverging" in stats else None,
        "mean_vector" in groups.get("fit", ()) or stored.attrs.get("method") == "laplace",
    )
