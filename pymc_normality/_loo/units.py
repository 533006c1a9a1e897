"""What is left out, one at a time: the observations of one variable, or groups of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Variable
from pymc_normality._core.sparse import summed, summing
from pymc_normality._errors import InputError, NormalityError
from pymc_normality._influence.units import factorize, labels_of
from pymc_normality._model.checks import quoted
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import BatchFunction

OBSERVED, MISSING = "_observed", "_unobserved"  # how PyMC names the parts of data with gaps


@dataclass(frozen=True, eq=False)
class Units:
    """The units of one observed variable.

    Attributes
    ----------
    observations : Variable
        Its name, and the axes of its log density, which lack those of one multivariate draw.
    axes : Variable
        The dims and coords of the units.
    members : array
        The unit of each observation, raveled.
    """

    observations: Variable
    axes: Variable
    members: Array
    pointwise: BatchFunction

    @property
    def count(self) -> int:
        return self.axes.size

    @property
    def noun(self) -> str:
        return "observation" if self.axes is self.observations else "group"

    @cached_property
    def sums(self) -> sparse.csr_array:
        """A row for each unit, which marks its observations."""
        return summing(self.members, self.count)

    def log_likelihood(self, points: Array) -> Array:
        """For each point and unit."""
        values = self.pointwise(points)[0].reshape(len(points), -1)
        return values if self.axes is self.observations else summed(self.sums, values)


def _observed(model: Any, var_name: str | None) -> Any:
    by_name = {rv.name: rv for rv in model.observed_RVs}
    if var_name is not None and not isinstance(var_name, str):
        raise TypeError(f"var_name must be the name of one observed variable, not {var_name!r}.")
    potentials = [x for x in model.potentials if not by_name or x.name == var_name]
    if potentials:
        raise NormalityError(
            f"{quoted(potentials)} is a pm.Potential, which does not say what one observation is, "
            "so none can be left out. Write the likelihood with observed=; pm.CustomDist takes "
            "any log density."
        )
    if not by_name:
        raise NormalityError("The model has no observed variable, so nothing can be left out.")
    if var_name is None and len(by_name) > 1:
        raise InputError(
            f"The model has several observed variables, {list(by_name)}. Pass var_name to say "
            "which is to be predicted."
        )
    for name in by_name if var_name is None else (var_name, var_name + OBSERVED):
        if name in by_name:
            return by_name[name]
    raise InputError(f"var_name must be an observed variable, {list(by_name)}, not {var_name!r}.")


def _pointwise(posterior: Posterior, rv: Any) -> BatchFunction:
    plain, scale = posterior.graphs.plain, "unconstrained"
    inputs = dict(zip(posterior.free_names, plain.scale(scale).inputs, strict=True))
    missing = inputs.get(rv.name.removesuffix(OBSERVED) + MISSING)
    if missing in ancestors([plain.pointwise(rv)]):
        raise NormalityError(
            f"PyMC gives '{rv.name}' one density together with its missing values, so it has none "
            "of its own to leave out. Drop the incomplete rows, or write them as observed "
            "variables of their own."
        )
    return posterior.confirmed(
        lambda x: x.keep(("units", rv), lambda: x.function([x.pointwise(rv)], scale))
    )


def _labels(groups: Any, observations: Variable, posterior: Posterior) -> Array:
    """A label for each observation. Where data have gaps, the labels may include those too."""
    if isinstance(groups, Mapping):
        raise TypeError("groups must be a name, or a label for each observation, not a dict.")
    whole = observations.name.removesuffix(OBSERVED)
    if whole + MISSING not in posterior.free_names or np.shape(groups) == observations.shape:
        return labels_of(groups, observations, posterior)
    layout, values = posterior.variables([whole])
    first, second = values(posterior.initial_point + np.array([[0.0], [0.1]]))
    return labels_of(groups, layout.variables[0], posterior)[first == second]


def units_of(posterior: Posterior, groups: Any, var_name: str | None, table: Any = None) -> Units:
    """The units that the arguments of ``loo`` ask for. ``groups`` may name a column of a table."""
    rv = _observed(posterior.model, var_name)
    pointwise = _pointwise(posterior, rv)
    shape = pointwise(posterior.initial_point[None])[0].shape[1:]
    dims = tuple(posterior.model.named_vars_to_dims.get(rv.name, ()))[: len(shape)]
    axes = observations = Variable.from_model(rv.name, shape, dims, posterior.coords)
    members = np.arange(observations.size)
    if observations.size < 2:
        raise NormalityError(
            f"'{rv.name}' has one density for all of its data, so no part can be left out. Write "
            "it as observations that are independent given the parameters."
        )
    if groups is not None:
        dim = groups if isinstance(groups, str) else "group"
        if isinstance(groups, str) and isinstance(table, pd.DataFrame):
            groups = table.get(groups, groups)
        members, labels = factorize(_labels(groups, observations, posterior), "groups", sort=False)
        if len(labels) < 2:
            raise InputError(
                f"groups gives all of '{rv.name}' the same label, which leaves no data to predict "
                "it from. Give at least two labels."
            )
        axes = Variable(rv.name, (len(labels),), (dim,), (labels,))
    return Units(observations, axes, members, pointwise)
