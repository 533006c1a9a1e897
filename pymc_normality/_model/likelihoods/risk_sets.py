"""The random variables behind the conditional likelihoods of matched sets and Cox regression.

In both, a case contributes its relative risk divided by the total risk of a set of people: its
matched set, or all who were at risk at its time. Tied times are treated as Breslow did. Every
vector has shape (people,). ``sets`` numbers each person's matched set from zero.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.gradient import disconnected_grad
from pytensor.tensor.random.op import RandomVariable

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._model.graphs.tensors import as_tensor
from pymc_normality._model.likelihoods.logs import log_abs


class MatchedRV(RandomVariable):
    """Indicates the case of each set, given each person's log probability of being it, and set."""

    name = "matched_case_control"
    signature = "(),()->()"
    dtype = "int64"
    _print_name = ("MatchedCaseControl", r"\operatorname{MatchedCaseControl}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, log_p: Array, sets: Array, size: Any) -> Array:
        """Draw one case in each set by the Gumbel-max trick."""
        keys = log_p + rng.gumbel(size=log_p.shape if size is None else size)
        sets = sets.ravel()[-keys.shape[-1] :]
        largest = np.full((sets.max() + 1, *keys.T.shape[1:]), -np.inf)
        np.maximum.at(largest, sets, keys.T)
        return (keys == largest[sets].T).astype("int64")


class CoxRV(RandomVariable):
    """Indicates who had the event, given each person's log risk, log total at risk, and time."""

    name = "cox_regression"
    signature = "(),(),()->()"
    dtype = "int64"
    _print_name = ("CoxRegression", r"\operatorname{CoxRegression}")

    @classmethod
    def rng_fn(cls, *args: Any) -> Array:
        raise NormalityError(
            "A Cox partial likelihood has no baseline hazard, so it cannot simulate data. "
            "Leave it out of predictive sampling with var_names=."
        )


def _log_probability(value: Any, log_p: Any) -> Any:
    """Return ``log_p`` for a case and zero for anyone else; -inf where it is NaN or +inf."""
    return pt.switch(log_p < np.inf, pt.switch(pt.eq(value, 1), log_p, 0.0), -np.inf)


class Matched(Discrete):
    """The conditional likelihood of matched sets with one case each."""

    rv_op = MatchedRV()

    @classmethod
    def dist(cls, relative_risk: Any, sets: Array, **kwargs: Any) -> Any:
        log_risk = _log_risk(relative_risk, len(sets))
        # A shift that is common to a set cancels, and keeps the exponentials from overflowing.
        shifted = log_risk - disconnected_grad(_set_maxima(log_risk, sets))
        log_p = shifted - pt.log(_set_totals(pt.exp(shifted), sets))
        return super().dist([log_p, pt.constant(sets)], **kwargs)

    def logp(value: Any, log_p: Any, sets: Any) -> Any:
        return _log_probability(value, log_p)


class Cox(Discrete):
    """Cox's partial likelihood."""

    rv_op = CoxRV()

    @classmethod
    def dist(cls, relative_risk: Any, time: Array, **kwargs: Any) -> Any:
        log_risk = _log_risk(relative_risk, len(time))
        shifted = log_risk - disconnected_grad(log_risk.max())
        log_total = pt.log(_at_risk_totals(pt.exp(shifted), time))
        return super().dist([shifted, log_total, pt.constant(time, dtype="float64")], **kwargs)

    def logp(value: Any, log_risk: Any, log_total: Any, time: Any) -> Any:
        return _log_probability(value, log_risk - log_total)


def _log_risk(relative_risk: Any, people: int) -> Any:
    """Return the log of each risk. It is NaN for a negative one, which gives zero likelihood."""
    risk = as_tensor(relative_risk)
    if risk.ndim != 1 or risk.type.shape[0] not in (None, people):
        raise InputError(
            f"relative_risk must be a vector with one entry for each of the {people:,} people, "
            f"but its shape is {risk.type.shape}."
        )
    return pt.specify_shape(pt.switch(risk < 0, np.nan, log_abs(risk)), (people,))


def _set_totals(risk: Any, sets: Array) -> Any:
    """Return for each person the total risk of their matched set."""
    return pt.inc_subtensor(pt.zeros(int(sets.max()) + 1, dtype=risk.dtype)[sets], risk)[sets]


def _at_risk_totals(risk: Any, time: Array) -> Any:
    """Return for each person the total risk of all whose time is the same or later."""
    latest_first = np.argsort(-time, kind="stable")
    last_tied = np.searchsorted(-time[latest_first], -time, side="right") - 1
    return pt.cumsum(risk[latest_first])[last_tied]


def logp_of_kept(family: str, log_risk: Any, cases: Any, index: Array, kept: Any) -> Any:
    """Return the scalar graph of the conditional log likelihood, with some people left out.

    Parameters
    ----------
    family : {"MatchedCaseControl", "CoxRegression"}
    log_risk : tensor of shape (people,)
    cases : tensor or array of shape (people,)
        1 for a case or an event, and otherwise 0.
    index : array of shape (people,)
        Each person's matched set or time.
    kept : tensor of shape (people,)
        1 for those who are kept, and 0 for those who are left out.
    """
    risk = kept * pt.exp(log_risk)
    if family == "CoxRegression":
        totals = _at_risk_totals(risk, index)
    else:
        totals = _set_totals(risk, index.astype(int))
    counted = kept * cases > 0
    return pt.switch(counted, log_risk - pt.log(pt.switch(counted, totals, 1.0)), 0.0).sum()


def _set_maxima(x: Any, sets: Array) -> Any:
    """Return for each person the largest ``x`` in their set.

    PyTensor has no grouped maximum. So each set is taken as a ring, and in round k every entry
    takes the larger of itself and the entry 2**k places on.
    """
    order = np.argsort(sets, kind="stable")
    sizes = np.bincount(sets)
    set_start = (np.cumsum(sizes) - sizes)[sets]  # in the sorted order
    position = np.argsort(order) - set_start  # within the set
    for k in range(int(sizes.max() - 1).bit_length()):
        partner = order[set_start + (position + 2**k) % sizes[sets]]
        x = pt.maximum(x, x[partner])
    return x
