"""Conditional likelihoods for matched case-control studies and Cox regression, in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.tensor import TensorLike, TensorVariable

from pymc_normality._core.alignment import in_order_of_rows
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._core.text import listed
from pymc_normality._methods.influence.units import factorize
from pymc_normality._model.likelihoods.risk_sets import Cox, Matched


def _column(values: Any, what: str, length: int | None = None) -> Array:
    """The argument named ``what`` as an array of shape ``(people,)``, of this length if given."""
    if hasattr(values, "owner"):
        raise TypeError(
            f"{what} fixes who is compared with whom, so it must be an array and not a pm.Data or "
            "other tensor. Covariates may be either."
        )
    column = np.array(values, dtype=object if isinstance(values, list | tuple) else None)
    if column.ndim != 1 or not column.size or length not in (None, column.size):
        count = "person" if length is None else f"of the {length:,} people in observed"
        raise InputError(f"{what} must have one entry for each {count}, not shape {column.shape}.")
    return column


def _numbers(values: Any, what: str, length: int | None = None) -> Array:
    """The same as ``_column``, as floats."""
    column = _column(values, what, length)
    try:
        return column.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers, with none missing.") from None


def _indicator(observed: Any, one: str, zero: str) -> Array:
    """The argument ``observed`` as zeros and ones; ``one`` and ``zero`` say what they mean."""
    column = _numbers(observed, "observed")
    invalid = ~np.isin(column, (0, 1))
    if invalid.any():
        raise InputError(
            f"observed must be 1 for {one} and 0 for {zero}, but has {column[invalid][0]:g} at "
            f"index {np.argmax(invalid)}."
        )
    return column.astype("int64")


def MatchedCaseControl(
    name: str,
    relative_risk: TensorLike,
    *,
    sets: ArrayLike,
    observed: ArrayLike,
    dims: str | None = None,
) -> TensorVariable:
    """The conditional likelihood of a matched case-control study, with any relative risk.

    Each set contributes the risk of its case over the total risk of its members. With
    ``exp(X @ beta)`` this is conditional logistic regression. `influence` then deletes whole sets
    or single controls.

    Parameters
    ----------
    name : str
        The model also gains the coord ``f"{name}_set"``, with the labels of the sets.
    relative_risk : tensor
        Each person's risk, up to a factor for the set: ``exp(X @ beta)`` or ``1 + X @ beta``, say.
        Leave out an intercept, which cancels. A negative risk gives zero likelihood.
    sets : array-like
        The label of each person's matched set, in any order.
    observed : array-like
        1 for the case and 0 for the controls. Each set has exactly one case.
    dims : str, optional
        The dim that labels the people.

    Returns
    -------
    TensorVariable
        An observed variable. A set's log likelihood stands at its case, with 0 at its controls.

    References
    ----------
    Moolgavkar, Lustbader and Venzon (1984), Sections 4 and 5.

    Examples
    --------
    Six pairs in which only the case was exposed, and two in which only the control was:

    >>> import numpy as np, pymc as pm, pymc_normality as pmn
    >>> exposed = np.array([1, 0] * 6 + [0, 1] * 2)
    >>> with pm.Model():
    ...     risk = 1 + pm.Flat("excess") * exposed
    ...     y = pmn.MatchedCaseControl("y", risk, sets=np.arange(16) // 2, observed=[1, 0] * 8)
    ...     pmn.influence(random_seed=1).estimate.values.round(3)
    array([2.])
    """
    cases = _indicator(observed, "a case", "a control")
    set_of_person = _column(in_order_of_rows(sets, observed), "sets", len(cases))
    codes, labels = factorize(set_of_person, "sets")
    counts = np.bincount(codes, cases)
    if (counts != 1).any():
        wrong = [f"{labels[i]} (has {counts[i]:g})" for i in np.flatnonzero(counts != 1)]
        raise InputError(
            f"Each matched set must have exactly one case, unlike {listed(wrong)}. Drop sets with "
            "none, which carry no information. A set with several is not supported."
        )
    if cases.all():
        raise InputError("No matched set has a control. Check that sets labels the sets.")
    rv = Matched(name, relative_risk, codes, observed=cases, dims=dims)
    pm.modelcontext(None).add_coord(f"{rv.name}_set", labels)
    return rv


def CoxRegression(
    name: str,
    relative_risk: TensorLike,
    *,
    time: ArrayLike,
    observed: ArrayLike,
    dims: str | None = None,
) -> TensorVariable:
    """Cox's partial likelihood, with Breslow's treatment of ties and any relative risk.

    Each event contributes that person's risk over the total risk of all whose time is as long or
    longer. `influence` then deletes individuals. For strata, make one variable for each.

    Parameters
    ----------
    name : str
    relative_risk : tensor
        Each person's hazard relative to the baseline, such as ``exp(X @ beta)``. Leave out an
        intercept, which cancels.
    time : array-like
        When each person had the event or was censored. All are at risk from the start.
    observed : array-like
        1 for an event and 0 for censoring.
    dims : str, optional
        The dim that labels the people.

    Returns
    -------
    TensorVariable
        An observed variable. It has no baseline hazard, so it cannot simulate data.

    References
    ----------
    Moolgavkar, Lustbader and Venzon (1984), Section 7.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_normality as pmn
    >>> treated = np.array([0, 0, 1, 0, 1, 0, 1, 1])
    >>> weeks, died = [2, 3, 3, 5, 8, 9, 12, 15], [1, 1, 1, 1, 0, 1, 1, 0]
    >>> with pm.Model():
    ...     risk = pm.math.exp(pm.Normal("effect", 0, 2) * treated)
    ...     y = pmn.CoxRegression("y", risk, time=weeks, observed=died)
    ...     pmn.influence(random_seed=1).delta.shape
    (8, 1)
    """
    events = _indicator(observed, "an event", "censoring")
    times = _numbers(in_order_of_rows(time, observed), "time", len(events))
    if not np.isfinite(times).all():
        raise InputError(
            f"time is missing or infinite at index {np.argmin(np.isfinite(times))}. Give the time "
            "of censoring there, or drop that row."
        )
    if not events.any():
        raise InputError("observed has no events, so the partial likelihood is constant.")
    return Cox(name, relative_risk, times, observed=events, dims=dims)
