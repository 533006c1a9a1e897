"""The random variables behind the conditional likelihoods of matched sets and Cox regression."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.gradient import disconnected_grad
from pytensor.tensor.random.op import RandomVariable

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._model.graphs.model_graphs import as_tensor
from pymc_normality._model.likelihoods.logs import log_abs


class MatchedRV(RandomVariable):
    """Who is the case, from each person's log probability of being so and matched set."""

    name = "matched_case_control"
    signature = "(),()->()"
    dtype = "int64"
    _print_name = ("MatchedCaseControl", r"\operatorname{MatchedCaseControl}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, log_p: Array, sets: Array, size: Any) -> Array:
        keys = log_p + rng.gumbel(size=log_p.shape if size is None else size)
        sets = sets.ravel()[-keys.shape[-1] :]
        largest = np.full((sets.max() + 1, *keys.T.shape[1:]), -np.inf)
        np.maximum.at(largest, sets, keys.T)
        return (keys == largest[sets].T).astype("int64")


class CoxRV(RandomVariable):
    """Who died, from each person's log risk, the log risk of all then at risk, and time."""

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
    return pt.switch(log_p < np.inf, pt.switch(pt.eq(value, 1), log_p, 0.0), -np.inf)


class Matched(Discrete):
    rv_op = MatchedRV()

    @classmethod
    def dist(cls, relative_risk: Any, sets: Array, **kwargs: Any) -> Any:
        log_risk = _log_risk(relative_risk, len(sets))
        shifted = log_risk - disconnected_grad(_set_maxima(log_risk, sets))
        log_p = shifted - pt.log(_set_totals(pt.exp(shifted), sets))
        return super().dist([log_p, pt.constant(sets)], **kwargs)

    def logp(value: Any, log_p: Any, sets: Any) -> Any:
        return _log_probability(value, log_p)


class Cox(Discrete):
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
    """NaN where the risk is negative, which gives the parameters zero likelihood."""
    risk = as_tensor(relative_risk)
    if risk.ndim != 1 or risk.type.shape[0] not in (None, people):
        raise InputError(
            f"relative_risk must be a vector with one entry for each of the {people:,} people, "
            f"but its shape is {risk.type.shape}."
        )
    return pt.specify_shape(pt.switch(risk < 0, np.nan, log_abs(risk)), (people,))


def _set_totals(risk: Any, sets: Array) -> Any:
    return pt.inc_subtensor(pt.zeros(int(sets.max()) + 1, dtype=risk.dtype)[sets], risk)[sets]


def _at_risk_totals(risk: Any, time: Array) -> Any:
    latest_first = np.argsort(-time, kind="stable")
    last_tied = np.searchsorted(-time[latest_first], -time, side="right") - 1
    return pt.cumsum(risk[latest_first])[last_tied]


def logp_of_kept(family: str, log_risk: Any, cases: Any, index: Array, kept: Any) -> Any:
    """The conditional log likelihood of those people for whom ``kept`` is 1 rather than 0."""
    risk = kept * pt.exp(log_risk)
    if family == "CoxRegression":
        totals = _at_risk_totals(risk, index)
    else:
        totals = _set_totals(risk, index.astype(int))
    counted = kept * cases > 0
    return pt.switch(counted, log_risk - pt.log(pt.switch(counted, totals, 1.0)), 0.0).sum()


def _set_maxima(x: Any, sets: Array) -> Any:
    """Each entry's largest fellow, by doubling steps round its set; PyTensor has no such op."""
    order, sizes = np.argsort(sets, kind="stable"), np.bincount(sets)
    first = (np.cumsum(sizes) - sizes)[sets]
    place = np.argsort(order) - first
    for k in range(int(sizes.max() - 1).bit_length()):
        x = pt.maximum(x, x[order[first + (place + 2**k) % sizes[sets]]])
    return x
