"""Read MCMC output as unconstrained points of a model.

Dims and coords are aligned with the model's by name. Draws that cannot be of this model are
refused, with the name of the variable at fault.
"""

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
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import lowered, typed_like
from pymc_normality._model.initial_values import recover_hidden
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import GraphFunction, joined

_SAMPLE_DIMS = ("chain", "draw")
_REMEDY = "Pass the draws of this very model."
FLOAT32_TOLERANCE = 1e-5  # relative differences that storing in float32 can explain
# The share of the draws that may have zero density, since rounding can put one on an edge.
MAX_IMPOSSIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class McmcDraws:
    """Draws that have been read.

    Attributes
    ----------
    chains : Chains
        The unconstrained points.
    divergences : int or None
        None if the sampler recorded none.
    from_normal : bool
        Whether they say that they are draws of a Laplace approximation.
    """

    chains: Chains
    divergences: int | None
    from_normal: bool


def _label_positions(variable: Variable, axis: int, array: xr.DataArray, dim: Any) -> Array:
    """Where each of the model's labels on this axis lies along ``dim`` of the draws."""
    wanted = variable.coords[axis]
    given = array.indexes.get(dim)
    in_order = np.arange(array.sizes[dim])
    if given is None:
        return in_order
    only_counts = list(given) in (list(in_order), list(numbered(in_order.size)))
    if only_counts and dim != variable.dims[axis]:
        return in_order
    matched = positions(wanted, given)
    if matched is not None and np.unique(matched).size == matched.size:
        return matched
    if only_counts or isinstance(wanted, range):  # one side has no labels to go by
        return in_order
    raise InputError(
        f"The draws of '{variable.name}' have other labels along '{dim}' than the model: "
        f"{given.tolist()[:6]} against {index_of(wanted).tolist()[:6]}. {_REMEDY}"
    )


def _aligned(variable: Variable, array: xr.DataArray) -> Array:
    """A variable's draws as ``(chains, draws, *shape)``, with the model's order of labels."""
    if not set(_SAMPLE_DIMS) <= set(array.dims):
        raise InputError(
            f"The draws of '{variable.name}' need the dims chain and draw, but have {array.dims}. "
            "Pass them as pm.sample returned them."
        )
    dims = [dim for dim in array.dims if dim not in _SAMPLE_DIMS]
    if len(dims) == len(variable.dims) == len(set(variable.dims)):
        # Dims go by name, and those that the model does not name fill the gaps in order.
        unmatched = [dim for dim in dims if dim not in variable.dims]
        dims = [dim if dim in dims else unmatched.pop(0) for dim in variable.dims]
        array = array.transpose(*_SAMPLE_DIMS, *dims)
    values = np.moveaxis(array.values, array.get_axis_num(_SAMPLE_DIMS), (0, 1))
    if values.shape[2:] != variable.shape:
        raise InputError(
            f"'{variable.name}' has shape {variable.shape} in the model, but {values.shape[2:]} in "
            f"the draws. {_REMEDY}"
        )
    if variable.size:
        for axis, dim in enumerate(dims):
            values = values.take(_label_positions(variable, axis, array, dim), axis=axis + 2)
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
            in_model = np.sort(arrays[name], axis=None)
            recorded = np.sort(groups[group][name].data, axis=None)
            if recorded.dtype.kind not in "fiub":
                continue
            if in_model.size != recorded.size or not np.allclose(
                in_model, recorded, rtol=FLOAT32_TOLERANCE, atol=0, equal_nan=True
            ):
                raise InputError(
                    f"The draws were made with other values of '{name}' than the model has (see "
                    f"idata.{group}). If you changed them with pm.set_data, set them back."
                )


def _forward(graphs: ModelGraphs) -> GraphFunction:
    """The function from natural values to unconstrained ones, even for a whole simplex."""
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
    """Unconstrained points ``(draws, size)`` from the free variables' ``(draws, scalars)``."""
    layout, backward = posterior.variables(posterior.free_names)
    example = list(layout.unravel(backward(posterior.initial_point[None])[0]).values())
    graphs = posterior.graphs
    forward = graphs.keep("forward", lambda: _forward(graphs)).bind(example, posterior.data)
    points = joined(forward(natural))

    # A draw may have been rounded onto the edge of its range, as a tiny probability is to zero.
    on_edge = ~np.isfinite(points).all(axis=1)
    if on_edge.any():
        inward = 1e-12 * (natural.mean(axis=0) - natural[on_edge])
        points[on_edge] = joined(forward(natural[on_edge] + inward))

    # The way back also exposes a broken constraint, such as a simplex that does not sum to one.
    slack = 10 * FLOAT32_TOLERANCE * (natural.std(axis=0) + np.abs(natural)) + 1e-12
    wrong = ~(np.abs(backward(points) - natural) <= slack)
    for name, columns in layout.slices.items():
        if count := int(wrong[:, columns].any(axis=1).sum()):
            raise InputError(
                f"{count:,} draws of '{name}' are outside its range in the model. {_REMEDY}"
            )
    return points


def _check_support(posterior: Posterior, points: Array) -> None:
    """Refuse points ``(draws, size)`` that have zero density, and name a term that says so."""
    impossible = np.isneginf(posterior.density().logp(points))
    if impossible.mean() <= MAX_IMPOSSIBLE:
        return
    model = posterior.model
    terms = model.free_RVs + model.potentials + model.observed_RVs
    first = points[impossible][:1]
    graphs = posterior.graphs
    own = [x for x in terms if not (graphs.is_in_sum(x) or x in graphs.discrete)]
    in_sum = [x for x in terms[::-1] if x not in own]
    culprits = (x.name for x in own if posterior.density(terms=[x]).logp(first)[0] == -np.inf)
    raise InputError(
        f"The model gives {impossible.sum():,} of the draws zero density, through "
        f"'{next(culprits, (in_sum or own)[0].name)}'. {_REMEDY}"
    )


def _sources(posterior: Posterior, stored: xr.Dataset) -> dict[str, str]:
    """For each free variable, the name of the variable in the draws that gives it."""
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
    """Unconstrained points ``(draws, size)`` from the values of each free variable.

    For the variables in ``hidden``, the values are those that a client reports in their place.
    """
    values = recover_hidden(posterior.graphs, posterior.data, values, hidden)
    return _unconstrained(posterior, joined(list(values.values())))


def _likelier_points(
    posterior: Posterior, values: dict[str, Array], *choices_of_hidden: list[str]
) -> Array:
    """``_points`` for the choice with the higher mean log density; the first, if they tie.

    Draws of Bambi's inner model have the centred intercept under the name of the user's. The two
    choices differ by a shear, which keeps volumes, so the wrong one can only lower that mean.
    """
    candidates = []
    refusals = []
    for hidden in choices_of_hidden:
        try:
            candidates.append(_points(posterior, values, hidden))
        except InputError as refusal:
            refusals.append(refusal)
    if not candidates:
        raise refusals[0]
    mean_logp = [np.maximum(posterior.density().logp(x), -1e300).mean() for x in candidates]
    return candidates[largest(mean_logp, tie=1e-12)]


def read_draws(groups: dict[str, xr.Dataset], posterior: Posterior) -> McmcDraws:
    """Read the free variables' draws from ArviZ's groups, and check that they fit the model.

    Deterministics are computed afresh, and need not be there.
    """
    stored = groups["posterior"]
    sources = _sources(posterior, stored)
    layout, _ = posterior.variables(list(sources.values()))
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
    hidden_in_inner_model = [x for x in hidden if x not in posterior.graphs.client.renamed]
    if hidden_in_inner_model == hidden or "modeling_interface" in stored.attrs:
        points = _points(posterior, values, hidden)
    else:
        points = _likelier_points(posterior, values, hidden, hidden_in_inner_model)
    _check_support(posterior, points)

    stats = groups.get("sample_stats", xr.Dataset())
    divergences = int(stats["diverging"].values.sum()) if "diverging" in stats else None
    from_normal = "mean_vector" in groups.get("fit", ()) or stored.attrs.get("method") == "laplace"
    return McmcDraws(Chains(points.reshape(chains, draws, -1)), divergences, from_normal)
