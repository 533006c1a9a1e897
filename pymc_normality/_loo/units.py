"""What is left out, one at a time: the observations of one variable, or groups of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_normality._core.alignment import axes_of
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.layout import Variable
from pymc_normality._core.sparse import summed, summing
from pymc_normality._loo.summed import SummedLikelihood
from pymc_normality._methods.influence.units import factorize, group_labels
from pymc_normality._model.discrete.posterior import SummedPosterior
from pymc_normality._model.graphs.labels import term_dims
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.missing_data import OBSERVED, Gaps, PseudoPrior, gaps_of
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import BatchFunction


@dataclass(frozen=True, eq=False)
class Units:
    """The units of one observed variable.

    Attributes
    ----------
    observations : Variable
        The variable's name, and the axes of its log density. An observation is one element of that
        log density, so a multivariate draw is a single observation.
    axes : Variable
        The dims and coords of the units. It is ``observations`` itself unless there are groups.
    members : integer array of shape (observations,)
        The unit that each observation belongs to.
    pointwise : BatchFunction
        The log density of each observation, at a batch of unconstrained points.
    gaps : Gaps or None
        Where the data have missing values.
    pseudo_prior : PseudoPrior or None
        A prior for missing values that share a term with observed ones. It is fitted once there are
        draws.
    summed : SummedLikelihood or None
        It is used instead if the observations depend on discrete variables, in which case
        ``pointwise`` takes points that include those.
    """

    observations: Variable
    axes: Variable
    members: Array
    pointwise: BatchFunction
    gaps: Gaps | None = None
    pseudo_prior: PseudoPrior | None = None
    summed: SummedLikelihood | None = None

    @property
    def count(self) -> int:
        return self.axes.size

    @property
    def cost(self) -> float:
        """The work of ``log_likelihood`` at one point."""
        return (self.summed or self.pointwise).cost

    @property
    def noun(self) -> str:
        """What a message calls one unit."""
        return "observation" if self.axes is self.observations else "group"

    @cached_property
    def sums(self) -> sparse.csr_array:
        """The matrix ``(units, observations)`` that marks the observations of each unit."""
        return summing(self.members, self.count)

    def log_likelihood(self, points: Array) -> Array:
        """The log likelihood ``(points, units)`` of each unit, at points ``(points, size)``."""
        if self.summed:
            return self.summed(points)
        values = self.pointwise(points)[0].reshape(len(points), -1)
        if self.pseudo_prior:
            values = values - self.pseudo_prior.at(points)
        return values if self.axes is self.observations else summed(self.sums, values)


def _observed_variable(model: Any, var_name: str | None) -> Any:
    """The observed variable that ``var_name`` names, or the only one. Raises if there is none."""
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
    # PyMC renames the observed part of data that have missing values.
    names = list(by_name) if var_name is None else [var_name, var_name + OBSERVED]
    for name in names:
        if name in by_name:
            return by_name[name]
    raise InputError(f"var_name must be an observed variable, {list(by_name)}, not {var_name!r}.")


def _check_has_separate_density(model: Any, rv: Any, gaps: Gaps | None) -> None:
    """Raise if one operation makes ``rv`` and another variable, since they then share a term."""
    parts_of_rv = (rv.name, gaps.missing if gaps else None)
    twins = [x for x in model.basic_RVs if x.owner is rv.owner and x.name not in parts_of_rv]
    if twins:
        raise NormalityError(
            f"PyMC gives '{rv.name}' one density together with {quoted(twins)}, as when they share "
            "a variable that was summed out, so it has none of its own to leave out. Observe them "
            "as the columns of one variable, such as a pm.Mixture of multivariate components."
        )


def _observation_axes(
    posterior: Posterior, rv: Any, gaps: Gaps | None, shape: tuple[int, ...]
) -> Variable:
    """The dims and coords of a variable's log density, which has this ``shape``."""
    model = posterior.model
    if not (gaps and gaps.splits_rows):
        return Variable.from_model(rv.name, shape, term_dims(model, rv, len(shape)), model.coords)
    if posterior.graphs.is_in_sum(rv):
        raise NormalityError(
            f"Some rows of '{gaps.rows.name}' are partly missing, and their density depends on "
            "discrete unknowns. Drop those rows."
        )
    if model.rvs_to_transforms[model.named_vars[gaps.missing]] is not None:
        raise NormalityError(
            f"The missing values of '{gaps.rows.name}' have a transform, and share their density "
            "with the observed ones of their rows. Leave out transform=, or drop those rows."
        )
    return replace(gaps.rows, name=rv.name)  # PyMC ravels the term


def _group_labels(
    groups: Any, observations: Variable, gaps: Gaps | None, posterior: Posterior
) -> Array:
    """The group label of each observation, of shape ``(observations,)``.

    Where PyMC has dropped rows that are missing whole, ``groups`` may include labels for those.
    """
    if isinstance(groups, Mapping):
        raise TypeError("groups must be a name, or a label for each observation, not a dict.")
    if gaps is None or gaps.splits_rows:
        return group_labels(groups, observations, posterior)
    names_a_dim = any(name in gaps.rows.dims for name, _ in axes_of(groups) or ())
    if np.shape(groups) == observations.shape and not names_a_dim:
        return group_labels(groups, observations, posterior)
    return group_labels(groups, gaps.rows, posterior)[~gaps.mask.any(axis=1)]


def units_of(posterior: Posterior, groups: Any, var_name: str | None) -> Units:
    """The units that the arguments ``groups`` and ``var_name`` of ``loo`` ask for."""
    rv = _observed_variable(posterior.model, var_name)
    is_in_sum = posterior.graphs.is_in_sum(rv)
    separate = posterior.joint if is_in_sum else posterior  # in which rv has a term of its own
    pointwise = separate.bind_verified(
        lambda x: x.keep(("units", rv), lambda: x.function([x.pointwise(rv)], "unconstrained"))
    )
    shape = pointwise(separate.initial_point[None])[0].shape[1:]
    gaps = gaps_of(posterior, rv)
    observations = _observation_axes(posterior, rv, gaps, shape)
    axes = observations
    members = np.arange(observations.size)
    _check_has_separate_density(posterior.model, rv, gaps)
    if observations.size < 2:
        raise NormalityError(
            f"'{rv.name}' has one density for all of its data, so no part can be left out. Write "
            "it as observations that are independent given the parameters."
        )
    if groups is not None:
        dim = groups if isinstance(groups, str) else "group"
        labels = _group_labels(groups, observations, gaps, posterior)
        members, distinct = factorize(labels, "groups", sort=False)
        if len(distinct) < 2:
            raise InputError(
                f"groups gives all of '{rv.name}' the same label, which leaves no data to predict "
                "it from. Give at least two labels."
            )
        axes = Variable(rv.name, (len(distinct),), (dim,), (distinct,))
    if not is_in_sum:
        return Units(observations, axes, members, pointwise, gaps)
    assert isinstance(posterior, SummedPosterior)
    likelihood = SummedLikelihood(posterior, rv, members)
    return Units(observations, axes, members, pointwise, gaps, summed=likelihood)
