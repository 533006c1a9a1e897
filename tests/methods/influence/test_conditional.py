"""Matched sets and Cox regression, against recomputed targets and sums over every pair."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import softmax

import pymc_normality as pmn
from pymc_normality._methods.influence.cox import RiskSets
from pymc_normality._model.likelihoods.risk_sets import MatchedRV
from pymc_normality._verdict.diagnosis import posterior_of
from tests import published as models

FITS = {
    "additive": ([4.26288, 0.121999], [3.09508, 0.0598339], -70.5309),
    "exponential": ([1.06302, 0.0206998], [0.432391, 0.00441193], -73.0970),
}


def assert_matches(result, targets, columns):
    for name, column in columns.items():
        expected = targets[column if column in targets else [f"{column}_1", f"{column}_2"]]
        np.testing.assert_allclose(result[name], expected, rtol=1e-3, atol=1e-7, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("risk", FITS)
def test_every_endometrial_set(risk):
    model, (estimate, sd, logp) = models.endometrial(risk), FITS[risk]
    result = pmn.influence(model, exact=True, newton=True, random_seed=0)
    np.testing.assert_allclose([result.estimate, result.sd], [estimate, sd], rtol=1e-5)
    assert posterior_of(model).density().logp(np.array([estimate]))[0] == pytest.approx(logp, 1e-6)
    targets = models.table("endometrial_la_set_targets").query("risk == @risk")
    assert list(result["set"].values) == list(targets["set"])
    same = {name: name for name in ("delta", "newton", "exact", "leverage")}
    others = {"squared_residual": "r2", "distance": "D", "exact_distance": "D_exact"}
    assert_matches(result, targets, same | others)
    if risk == "additive":
        assert "The worst fitted is matched set 29," in result.summary


@pytest.mark.slow
@pytest.mark.parametrize("risk", FITS)
def test_every_endometrial_control(risk):
    options = {"controls": True, "exact": True, "newton": True, "random_seed": 0}
    result = pmn.influence(models.endometrial(risk), **options)
    targets = models.table("endometrial_la_control_targets").query("risk == @risk")
    same = {name: name for name in ("delta", "newton", "exact")}
    assert_matches(result, targets, same | {"squared_residual": "p", "leverage": "h"})
    assert list(result.case_dim_0.values[:5]) == [1, 2, 3, 4, 6]


def test_cox_targets():
    data = models.table("cox_deletion_targets")
    with pm.Model(coords={"id": data.id}):
        risk = pt.exp(np.c_[data.ag, np.log(data.wbc)] @ pm.Flat("beta", shape=2))
        pmn.CoxRegression("death", risk, time=data.time, observed=data.event, dims="id")
        result = pmn.influence(exact=True, newton=True, random_seed=0)
        with pytest.raises(pmn.NormalityError, match="no expectation surface"):
            pmn.curvature()
        with pytest.raises(ValueError, match="only individuals"):
            pmn.influence(groups=data.ag, random_seed=0)
    expected = [[-1.01763, 0.360288], [0.423475, 0.135518]]
    np.testing.assert_allclose([result.estimate, result.sd], expected, rtol=1e-5)
    assert_matches(result, data, {x: x for x in ("delta", "newton", "exact", "leverage")})


def by_every_set(log_risk, gradient, hessian, time, event):
    """The score and observed information, and each person's B and squared residual."""
    score, observed = np.zeros(2), np.zeros((2, 2))
    lost, squares = np.zeros_like(hessian), np.zeros(len(time))
    for case in np.flatnonzero(event):
        at_risk = time >= time[case]
        p = softmax(np.where(at_risk, log_risk, -np.inf))
        c = gradient - p @ gradient
        lost += (scatter := np.einsum("i,ia,ib->iab", p, c, c))
        score += c[case]
        observed += scatter.sum(0) + np.tensordot(p, hessian, 1) - hessian[case]
        squares[at_risk] += ((np.arange(len(p)) == case) - p)[at_risk] ** 2 / p[at_risk]
    return score, observed, lost, squares


@pytest.mark.parametrize("trend", [0, 2, 80])
def test_running_sums_against_every_pair(trend):
    rng = np.random.default_rng(trend)
    time, event = rng.integers(0, 25, 60) / 25, rng.random(60) < 0.7
    event[time == time.min()] = False
    log_risk, gradient = rng.normal(size=60) - trend * time, rng.normal(size=(60, 2)) / 8
    hessian = rng.normal(size=(60, 2, 2))
    people = (log_risk, gradient, hessian, time, event)
    score, observed, lost, squares = by_every_set(*people)
    without = [by_every_set(*(np.delete(x, i, axis=0) for x in people)) for i in range(60)]

    sets = RiskSets(log_risk, gradient, time, event)
    deletions, (total, each) = sets.deletions(), sets.observed_information(hessian)
    for actual, expected in [
        (sets.information, lost.sum(0)),
        (deletions.score, [score - x[0] for x in without]),
        (deletions.leverage, 1 - np.linalg.det(np.eye(2) - lost)),
        (deletions.squared_residual, squares),
        (total, observed),
        (each, [observed - x[1] for x in without]),
    ]:
        np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-9)


def test_shuffled_sets_with_huge_and_negative_risks():
    sets, x = np.array(list("babcabcbb")), np.array([9e3, 1, 9001, 0, 0, -9e3, 2, 9e3, 0])
    cases = np.array([1, 1, 0, 1, 0, 0, 0, 0, 0])
    with pm.Model() as model:
        risk = pt.exp(pm.Flat("b") * x) * (1 + pm.Flat("c") * cases)
        pmn.MatchedCaseControl("y", risk, sets=sets, observed=cases)
    expected = sum(np.log(softmax(x[sets == s])[cases[sets == s] == 1]).item() for s in "abc")
    logp = posterior_of(model).density().logp(np.array([[1.0, 0], [0, -2]]))
    assert logp == pytest.approx([expected, -np.inf])
    assert model.coords["y_set"] == ("a", "b", "c")


def test_simulated_sets_have_one_case_each():
    p, sets = np.array([0.2, 0.5, 0.8, 0.3, 0.2]), np.array([0, 1, 0, 1, 1])
    draws = MatchedRV.rng_fn(np.random.default_rng(0), np.log(p), sets, (20_000, 5))
    assert (draws @ np.eye(2)[sets] == 1).all()
    assert draws.mean(axis=0) == pytest.approx(p, abs=0.015)


def test_groups_must_keep_sets_whole():
    with pytest.raises(ValueError, match="splits a matched set"):
        pmn.influence(models.endometrial("exponential"), groups=np.arange(277) % 2, random_seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sets": [1, 1, 2, 2], "observed": [1, 1, 0, 0]}, r"1 \(has 2\) and 2 \(has 0\)"),
        ({"sets": [1, 1, 2, 2], "observed": [1, 0, 2, 0]}, "has 2 at index 2"),
        ({"sets": [1, 1, None, 2], "observed": [1, 0, 1, 0]}, "missing label at index 2"),
        ({"sets": [1, 1, 2], "observed": [1, 0, 1, 0]}, "sets must have one entry"),
        ({"sets": [1, 1], "observed": [1, 0]}, "relative_risk must be a vector"),
        ({"sets": [1, 2, 3, 4], "observed": [1, 1, 1, 1]}, "No matched set has a control"),
        ({"time": [1, np.nan, 3, 4], "observed": [1, 0, 1, 0]}, "time is missing"),
        ({"time": [1, 2, 3, 4], "observed": [0, 0, 0, 0]}, "no events"),
    ],
)
def test_bad_data_leave_the_model_unchanged(options, message):
    likelihood = pmn.CoxRegression if "time" in options else pmn.MatchedCaseControl
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        likelihood("y", pt.exp(pm.Flat("b") * np.arange(4)), **options)
    assert list(model.named_vars) == ["b"]
    assert not model.coords
