"""Test on the model itself that a unit's value enters its own terms of the density, and no others.

Only then does dropping those terms leave the unit out. The test puts other values in place of some
of the data, and looks at which terms change.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pytensor
from pymc.distributions.custom import CustomDistRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_normality._core.compat import built_quickly
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._loo.units import Units
from pymc_normality._model.graphs.model_graphs import is_labelled, typed_like, value_sources
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.starts import NoStartError, first_start, jittered

POINTS = 4  # at which the terms are compared
SPREADS = (0.25, 0.01, 1e-4)  # of those about a start, from the widest that leaves enough density
ROUNDING = 1e-9  # a relative change in a term that is none
SINGLES = 24  # values that are changed one at a time, where none is known to be a given unit's


def _general_points(posterior: Posterior, rng: np.random.Generator) -> Array:
    """Points with a density and no special values, as a zero that would switch a link off."""
    density = posterior.density()
    try:
        start = first_start(
            density, posterior.initial_point, lambda count: posterior.prior_draws(rng, count), rng
        )
    except NoStartError:
        raise posterior.zero_density_error() from None
    points = np.vstack([start + x * jittered(0 * start, rng, POINTS // 2) for x in SPREADS])
    return np.vstack([points[np.isfinite(density.logp(points))], start])[:POINTS]


def _other_rows(table: Array, rng: np.random.Generator) -> Array:
    """For each row of a table another one that differs from it, and so is likely to be valid."""
    distinct, own = np.unique(table, axis=0, return_inverse=True)
    if len(distinct) == 1:
        return np.where(table == 1, 0, table + 1).astype(table.dtype)
    return distinct[(own.ravel() + rng.integers(1, len(distinct), len(table))) % len(distinct)]


def _single_changes(values: Array, rng: np.random.Generator) -> list[Array]:
    """Copies of an array, in each of which one element is taken from another row."""
    table = values.reshape(len(values) if values.ndim else 1, -1)
    other, copies = _other_rows(table, rng).ravel(), []
    # A model may well single these out.
    singled_out = np.array([0, values.size - 1, values.argmin(), values.argmax()])
    for place in np.union1d(singled_out, rng.permutation(values.size)[:SINGLES]):
        copies.append(values.copy())
        copies[-1].flat[place] = other[place]
    return copies


class _Terms:
    """Graphs of the unconstrained point, and which of their elements change with the data."""

    def __init__(self, posterior: Posterior, graphs: Sequence[Any], points: Array) -> None:
        self._posterior, self._points = posterior, points
        self._function = posterior.graphs.plain.function(graphs, "unconstrained")
        self._before = self._values({})

    def _values(self, data: Mapping[Any, Any]) -> list[Array]:
        found = self._posterior.bind(self._function, data=data)(self._points)
        return [x.reshape(len(self._points), -1).astype(float) for x in found]

    def changed(self, data: Mapping[Any, Any]) -> list[Array] | None:
        """A mask of each graph's elements; None if the model rejects these data as a whole."""
        try:
            after = self._values(data)
        except NormalityError:
            return None
        pairs = list(zip(self._before, after, strict=True))
        if any(x.shape != y.shape for x, y in pairs) or not np.isfinite(after[0]).any():
            return None
        same = (np.isclose(x, y, ROUNDING, ROUNDING, equal_nan=True) for x, y in pairs)
        return [np.any(~x, axis=0).ravel() for x in same]


def _uses(graph: Any, container: Any) -> bool:
    """PyMC clones a shared variable as it builds, and a clone is known only by its container."""
    return any(getattr(x, "container", None) is container.container for x in ancestors([graph]))


def _is_independent_by_construction(rv: Any, others: Sequence[Any]) -> bool:
    """PyMC's elementary distributions are, if no other variable depends on this one."""
    op = rv.owner.op
    return (
        isinstance(op, RandomVariable)
        and not isinstance(op, CustomDistRV)
        and type(op).__module__.partition(".")[0] in ("pymc", "pytensor")
        and not any(rv in value_sources(x) for x in others)
    )


def _value_table(value: Any, shape: tuple[int, ...], units: Units) -> tuple[Array, Array] | None:
    """The flat positions of the data in rows, and the observation that each row belongs to.

    None if the shape of the log density does not tell, as when it sums over groups.
    """
    places, observations = np.arange(prod(shape)).reshape(shape), units.observations
    if units.gaps and units.gaps.splits_rows:
        return places.reshape(-1, 1), np.nonzero(~units.gaps.mask)[0]
    if is_labelled(value) and set(observations.dims) <= set(dims := value.type.dims):
        places = np.moveaxis(
            places, [dims.index(x) for x in observations.dims], range(len(observations.dims))
        )
    if observations.size not in np.cumprod(places.shape):
        return None
    return places.reshape(observations.size, -1), np.arange(observations.size)


def _trials(
    value: Any, values: Array, units: Units, rng: np.random.Generator
) -> list[tuple[Array, Array | None]]:
    """Other data, each with a mask of the units that were changed, or None for any single unit.

    The masks are the binary digits of the units' numbers and their complements. So for any two
    units there is a trial that changes the first and not the second.
    """
    if (table := _value_table(value, values.shape, units)) is None:
        return [(x, None) for x in _single_changes(values, rng)]
    (places, owners), trials = table, list[tuple[Array, Array | None]]()
    other = _other_rows(values.ravel()[places], rng)
    for digit in range((units.count - 1).bit_length()):
        for side in (0, 1):
            chosen, new = (np.arange(units.count) >> digit) % 2 == side, values.copy()
            rows = chosen[units.members[owners]]
            new.flat[places[rows]] = other[rows]
            trials.append((new, chosen))
    return trials


def _check_value(
    posterior: Posterior, rv: Any, others: Sequence[Any], units: Units, rng: np.random.Generator
) -> list[str]:
    """Change the value of the variable itself, wherever the model uses it."""
    graphs, value = posterior.graphs.plain, posterior.model.rvs_to_values[rv]
    values = posterior.data_groups()["observed_data"][rv.name]
    container = pytensor.shared(values, shape=values.shape)

    def build() -> list[Any]:
        terms = graphs.snapshot.log_terms_with([rv, *others], rv, typed_like(value, container))
        return graphs.scale("unconstrained").from_values(terms)

    own, *rest = built_quickly(build)
    linked = {x: term for x, term in zip(others, rest, strict=True) if _uses(term, container)}
    terms = _Terms(posterior, [own, *linked.values()], _general_points(posterior, rng))
    name, untested = units.observations.name, False
    for new, chosen in _trials(value, values, units, rng):
        if (changed := terms.changed({container: new})) is None:
            untested = True
            continue
        if users := [x for x, mask in zip(linked, changed[1:], strict=True) if mask.any()]:
            raise NormalityError(
                f"The values of '{name}' also enter the density of {quoted(users)}, so dropping "
                "their own terms would not leave them out. Predict a variable on which no other "
                "depends. If they are meant as fixed predictors there, use the data and not the "
                f"variable '{name}'."
            )
        moved = np.unique(units.members[changed[0]])
        if (strays := moved[1:] if chosen is None else moved[~chosen[moved]]).size:
            raise NormalityError(
                f"The {units.noun}s of '{name}' are not independent given the parameters: the "
                f"density of {units.axes.labels[strays[0]]} changes with the value of another, as "
                "in a series. Pass groups that keep together those that depend on each other, or "
                "write the dependence as a latent variable."
            )
    return [
        f"It could not be tested that the {units.noun}s of '{name}' are independent given the "
        "parameters, because the model rejects other values for them. If they are not, the result "
        "is wrong."
    ] * untested


def _check_container(
    posterior: Posterior,
    rv: Any,
    others: Sequence[Any],
    container: Any,
    units: Units,
    rng: np.random.Generator,
) -> list[str]:
    """Where else the model uses a ``pm.Data`` that holds the observations.

    A unit's own term may use its own row, as a multinomial's does for its total.
    """
    users = [x for x in others if container in value_sources(x)]
    places = [quoted(users)] if users else []
    if container in value_sources(rv):
        points = _general_points(posterior, rng)
        terms = _Terms(posterior, [posterior.graphs.plain.pointwise(rv)], points)
        for new in _single_changes(np.asarray(posterior.data[container]), rng):
            changed = terms.changed({container: new})
            if changed and np.unique(units.members[changed[0]]).size > 1:
                places.append(f"other {units.noun}s")
                break
    return [
        f"The observations in '{container.name}' also enter the density of "
        f"{' and of '.join(places)}. There they were counted as fixed numbers, which stay in the "
        "fit, so the score may be too high."
    ] * bool(places)


def check_independence(posterior: Posterior, units: Units, rng: np.random.Generator) -> list[str]:
    """Raise ``NormalityError`` if dropping a unit's terms does not leave it out.

    Returns a sentence for each part of the model that may hold some of a unit, and was kept whole.
    """
    model, name = posterior.model, units.observations.name
    rv, own_gaps = model.named_vars[name], units.gaps and units.gaps.missing
    others = [x for x in model.basic_RVs + model.potentials if x is not rv and x.name != own_gaps]
    warnings = []
    if not _is_independent_by_construction(rv, others):
        warnings += _check_value(posterior, rv, others, units, rng)
    for x in model.data_vars:  # one that is smaller than the data, such as their scale, holds none
        holds_data = x in posterior.data and x in value_sources(model.rvs_to_values[rv])
        if holds_data and np.size(posterior.data[x]) >= units.observations.size:
            warnings += _check_container(posterior, rv, others, x, units, rng)
    if isinstance(rv.owner.op, MinibatchRandomVariable):
        warnings.append(
            f"'{name}' has a total_size, by which PyMC scales each term, and the scaled terms were "
            "taken for densities. Unless it is the number of observations, leave it out."
        )
    if model.potentials:
        warnings.append(
            f"{quoted(model.potentials)} (a pm.Potential) was counted as a prior: it stays whole "
            "when data are left out, and is no part of their predictive density. If it belongs to "
            "the likelihood, as a truncation's normaliser does, the result is wrong: move it into "
            "the observed variable, with pm.Truncated, pm.Censored or pm.CustomDist."
        )
    return warnings
