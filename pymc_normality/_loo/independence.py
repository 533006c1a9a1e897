"""Test on the model itself that a unit's value enters only that unit's terms of the density.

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
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.graphs.tensors import is_labelled, typed_like, value_sources
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.starts import jittered

TEST_POINTS = 4  # the terms are compared at so many points
# The spreads of those points about a start. The widest that leave a positive density are used.
JITTER_SCALES = (0.25, 0.01, 1e-4)
ROUNDING = 1e-9  # a term that changes by less, relatively or absolutely, has not changed
# So many random values are changed one at a time, where it is not known which unit each belongs to.
SINGLE_CHANGES = 24


def _generic_points(posterior: Posterior, rng: np.random.Generator) -> Array:
    """A few points ``(points, size)`` of the joint, with a positive density and no special values.

    A special value, such as a coefficient of zero, could switch a dependence off.
    """
    density = posterior.density()
    start = posterior.valid_start(rng)
    points = np.vstack(
        [start + scale * jittered(0 * start, rng, TEST_POINTS // 2) for scale in JITTER_SCALES]
    )
    points = np.vstack([points[np.isfinite(density.logp(points))], start])[:TEST_POINTS]
    return posterior.joint_points(points, rng)


def _other_rows(table: Array, rng: np.random.Generator) -> Array:
    """A table ``(rows, columns)`` of the same shape, in which every row has other values.

    Each is replaced by a different row of the table, which is likely to be valid data. If all rows
    are alike, ones become zeros and other values grow by one.
    """
    distinct, kinds = np.unique(table, axis=0, return_inverse=True)
    if len(distinct) == 1:
        return np.where(table == 1, 0, table + 1).astype(table.dtype)
    shifts = rng.integers(1, len(distinct), len(table))
    return distinct[(kinds.ravel() + shifts) % len(distinct)]


def _single_changes(values: Array, rng: np.random.Generator) -> list[Array]:
    """Copies of an array, in each of which one element is taken from another row."""
    table = values.reshape(len(values) if values.ndim else 1, -1)
    replacements = _other_rows(table, rng).ravel()
    # A model may well single these out.
    special = np.array([0, values.size - 1, values.argmin(), values.argmax()])
    copies = []
    for position in np.union1d(special, rng.permutation(values.size)[:SINGLE_CHANGES]):
        copy = values.copy()
        copy.flat[position] = replacements[position]
        copies.append(copy)
    return copies


class _Terms:
    """Terms of the log density at fixed points ``(points, size)``, to compare under other data.

    ``graphs`` are functions of the unconstrained point. The first is the predicted variable's term.
    """

    def __init__(self, posterior: Posterior, graphs: Sequence[Any], points: Array) -> None:
        self._posterior = posterior
        self._points = points
        self._function = posterior.graphs.plain.function(graphs, "unconstrained")
        self._before = self._values({})

    def _values(self, data: Mapping[Any, Any]) -> list[Array]:
        """Each graph's values ``(points, elements)``, with these data in place of the model's."""
        values = self._posterior.bind(self._function, data=data)(self._points)
        return [x.reshape(len(self._points), -1).astype(float) for x in values]

    def changed(self, data: Mapping[Any, Any]) -> list[Array] | None:
        """For each graph, a mask ``(elements,)`` of what these data change at any of the points.

        The result is None if the model rejects the data as a whole.
        """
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
    """Whether a graph depends on a shared variable, or on a clone of it."""
    # PyMC clones a shared variable as it builds, and a clone is known only by its container.
    return any(getattr(x, "container", None) is container.container for x in ancestors([graph]))


def _is_independent_by_construction(rv: Any, others: Sequence[Any]) -> bool:
    """Whether ``rv`` has one of PyMC's elementary distributions, and no other depends on it."""
    op = rv.owner.op
    return (
        isinstance(op, RandomVariable)
        and not isinstance(op, CustomDistRV)
        and type(op).__module__.partition(".")[0] in ("pymc", "pytensor")
        and not any(rv in value_sources(x) for x in others)
    )


def _value_table(value: Any, shape: tuple[int, ...], units: Units) -> tuple[Array, Array] | None:
    """Arrange the data, which have this ``shape``, in rows that each belong to one observation.

    The result is None if the shape of the log density does not tell, as when it sums over groups.

    Returns
    -------
    positions : integer array of shape (rows, values in a row)
        Positions in the raveled data.
    row_observations : integer array of shape (rows,)
        The observation that each row belongs to.
    """
    positions = np.arange(prod(shape)).reshape(shape)
    observations = units.observations
    if units.gaps and units.gaps.splits_rows:
        return positions.reshape(-1, 1), np.nonzero(~units.gaps.mask)[0]
    if is_labelled(value) and set(observations.dims) <= set(value.type.dims):
        axes = [value.type.dims.index(dim) for dim in observations.dims]
        positions = np.moveaxis(positions, axes, range(len(axes)))
    if observations.size not in np.cumprod(positions.shape):
        return None
    return positions.reshape(observations.size, -1), np.arange(observations.size)


def _trials(
    value: Any, values: Array, units: Units, rng: np.random.Generator
) -> list[tuple[Array, Array | None]]:
    """Altered copies of the data ``values``, each with a mask ``(units,)`` of the units it alters.

    The masks are the binary digits of the units' numbers and their complements. So for any two
    units there is a trial that changes the first and not the second. If it is not known which
    values belong to which unit, each trial changes a single value, and has None for its mask.
    """
    table = _value_table(value, values.shape, units)
    if table is None:
        return [(altered, None) for altered in _single_changes(values, rng)]
    positions, row_observations = table
    replacements = _other_rows(values.ravel()[positions], rng)
    trials: list[tuple[Array, Array | None]] = []
    for digit in range((units.count - 1).bit_length()):
        for bit in (0, 1):
            chosen = (np.arange(units.count) >> digit) % 2 == bit
            rows = chosen[units.members[row_observations]]
            altered = values.copy()
            altered.flat[positions[rows]] = replacements[rows]
            trials.append((altered, chosen))
    return trials


def _check_value(
    posterior: Posterior, rv: Any, others: Sequence[Any], units: Units, rng: np.random.Generator
) -> list[str]:
    """Change the observed value of ``rv`` wherever the model uses it, and see which terms change.

    Raises ``NormalityError`` if one of the ``others`` changes, or a unit whose values did not.
    Returns a warning if the model rejected the other values, so that the test could not be made.
    """
    graphs = posterior.joint.graphs.plain
    value = posterior.model.rvs_to_values[rv]
    values = posterior.data_groups()["observed_data"][rv.name]
    container = pytensor.shared(values, shape=values.shape)

    def build() -> list[Any]:
        terms = graphs.snapshot.log_terms_with([rv, *others], rv, typed_like(value, container))
        return graphs.scale("unconstrained").from_values(terms)

    rv_term, *other_terms = built_quickly(build)
    linked = {
        other: term
        for other, term in zip(others, other_terms, strict=True)
        if _uses(term, container)
    }
    terms = _Terms(posterior.joint, [rv_term, *linked.values()], _generic_points(posterior, rng))
    name = units.observations.name
    untested = False
    for altered, chosen in _trials(value, values, units, rng):
        changed = terms.changed({container: altered})
        if changed is None:
            untested = True
            continue
        users = [other for other, mask in zip(linked, changed[1:], strict=True) if mask.any()]
        if users:
            raise NormalityError(
                f"The values of '{name}' also enter the density of {quoted(users)}, so dropping "
                "their own terms would not leave them out. Predict a variable on which no other "
                "depends. If they are meant as fixed predictors there, use the data and not the "
                f"variable '{name}'."
            )
        changed_units = np.unique(units.members[changed[0]])
        # Where a single value was altered, one unit may change.
        dependent = changed_units[1:] if chosen is None else changed_units[~chosen[changed_units]]
        if dependent.size:
            raise NormalityError(
                f"The {units.noun}s of '{name}' are not independent given the parameters: the "
                f"density of {units.axes.labels[dependent[0]]} changes with the value of another, "
                "as in a series. Pass groups that keep together those that depend on each other, "
                "or write the dependence as a latent variable."
            )
    return [_untested_warning(units)] if untested else []


def _untested_warning(units: Units) -> str:
    return (
        f"It could not be tested that the {units.noun}s of '{units.observations.name}' are "
        "independent given the parameters, because the model rejects other values for them. If "
        "they are not, the result is wrong."
    )


def _check_container(
    posterior: Posterior,
    rv: Any,
    others: Sequence[Any],
    container: Any,
    units: Units,
    rng: np.random.Generator,
) -> list[str]:
    """A warning if the ``pm.Data`` that holds the observations also enters other terms.

    A unit's term may use that unit's row, as a multinomial's does for its total. Failing that, it
    warns if the model rejects altered data, so that this could not be tested.
    """
    users = [x for x in others if container in value_sources(x)]
    places = [quoted(users)] if users else []
    untested = False
    if container in value_sources(rv):
        points = _generic_points(posterior, rng)
        terms = _Terms(posterior.joint, [posterior.joint.graphs.plain.pointwise(rv)], points)
        for altered in _single_changes(np.asarray(posterior.data[container]), rng):
            changed = terms.changed({container: altered})
            if changed is None:
                untested = True
            elif np.unique(units.members[changed[0]]).size > 1:
                places.append(f"other {units.noun}s")
                break
    if not places:
        return [_untested_warning(units)] if untested else []
    return [
        f"The observations in '{container.name}' also enter the density of "
        f"{' and of '.join(places)}. There they were counted as fixed numbers, which stay in the "
        "fit, so the score may be too high."
    ]


def check_independence(posterior: Posterior, units: Units, rng: np.random.Generator) -> list[str]:
    """Raise ``NormalityError`` if dropping a unit's terms does not leave it out.

    Returns a warning for each part of the model that may contain some of a unit's data, and that
    stays in the fit all the same.
    """
    model = posterior.model
    name = units.observations.name
    rv = model.named_vars[name]
    missing = units.gaps.missing if units.gaps else None
    others = [x for x in model.basic_RVs + model.potentials if x is not rv and x.name != missing]
    warnings = []
    if not _is_independent_by_construction(rv, others):
        warnings += _check_value(posterior, rv, others, units, rng)
    for container in model.data_vars:
        if container not in posterior.data:
            continue
        feeds_observations = container in value_sources(model.rvs_to_values[rv])
        # A container that is smaller than the data, such as their scale, does not hold them.
        if feeds_observations and np.size(posterior.data[container]) >= units.observations.size:
            warnings += _check_container(posterior, rv, others, container, units, rng)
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
    return list(dict.fromkeys(warnings))
