"""compare, against Kass and Slate's Example 1 as recomputed with the observed information."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_normality as pmn
from tests.published import table

QUIET = {"random_seed": 1, "progressbar": False}


def leukaemia(parameterization):
    """Flat in the given parameters. Wide bounds make the posterior of beta proper."""
    data = table("leukaemia_ag_positive")
    x = np.log10(data.wbc.to_numpy()) - np.log10(data.wbc).mean()
    with pm.Model() as model:
        if parameterization == "beta":
            log_mean = (pm.math.log(pm.Uniform("level", 0, 500)) - x) * pm.Uniform("slope", 0, 5)
        elif parameterization == "theta":
            log_mean = pm.math.log(pm.HalfFlat("level")) - pm.Flat("slope") * x
        else:
            log_mean = pm.Flat("level") - pm.Flat("slope") * x
        pm.Exponential("weeks", pm.math.exp(-log_mean), observed=data.weeks)
    return model


@pytest.fixture(scope="module")
def reports():
    with pm.Model() as model:
        pm.Deterministic("square", pm.LogNormal("x", 0, 0.5) ** 2)
    return {
        scale: pmn.diagnose(model, scale=scale, **QUIET) for scale in ("natural", "unconstrained")
    }


@pytest.mark.slow
def test_lambda_theta_and_beta():
    models = {name: leukaemia(name) for name in ("beta", "lambda", "theta")}
    ranking = pmn.compare(models, scale="natural", **QUIET)
    assert list(ranking.index) == ["lambda", "theta", "beta"]
    assert list(ranking["rank"]) == [0, 1, 2]
    assert_allclose(ranking["four_r_star"], [0.236957, 1.47225, 198.158], rtol=1e-3)
    assert_allclose(ranking["b2"], [0.236957, 1.11931, 523.282], rtol=1e-3)
    assert ranking.loc["lambda", "ellipsoid_probability"] == pytest.approx(0.935598, abs=0.015)
    assert list(ranking["verdict"]) == ["borderline", "inadequate", "inadequate"]
    assert set(ranking["worst"]) == {"level"}


def test_reports_are_taken_as_they_are_even_from_storage(reports):
    ranking = pmn.compare(pickle.loads(pickle.dumps(reports)), tolerance=0.05)
    assert list(ranking.index) == list(ranking["scale"]) == ["unconstrained", "natural"]
    assert ranking.loc["natural", "cdf_error"] == reports["natural"].cdf_error


def test_the_whole_table_says_that_it_does_not_rank_by_fit(reports):
    ranking = pmn.compare(reports)
    plain = pd.DataFrame(ranking)
    for whole in (ranking, pickle.loads(pickle.dumps(ranking))):
        pd.testing.assert_frame_equal(whole, plain)
        assert str(whole).startswith(str(plain))
        for text in (repr(whole), whole._repr_html_()):
            assert "not by fit" in text and "az.compare" in text and "pmn.loo" in text
    assert ranking.to_csv() == plain.to_csv()
    with pd.option_context("display.notebook_repr_html", False):
        assert ranking._repr_html_() is None


def test_what_is_derived_from_the_table_is_plain(reports):
    ranking = pmn.compare(reports)
    derived = [ranking[["rank"]], ranking[:1], ranking.iloc[:1], ranking.T, ranking.round(2)]
    derived += [ranking.sort_values("b2"), pd.concat([ranking, ranking]), ranking.reset_index()]
    assert {type(frame) for frame in derived} == {pd.DataFrame}
    assert type(ranking["rank"]) is pd.Series


def test_options_reach_reports_which_keep_the_rest(reports):
    ranking = pmn.compare(reports, scale="unconstrained", **QUIET)
    assert set(ranking["verdict"]) == {"adequate"}
    ranking = pmn.compare(reports, var_names="square", **QUIET)
    assert set(ranking["worst"]) == {"square"}
    assert list(ranking["verdict"]) == ["adequate", "inadequate"]


def test_a_given_normal_stays_the_one_that_is_judged(reports):
    given = pmn.diagnose(reports["unconstrained"], approximation=([0.5], [[0.25]]), **QUIET)
    ranking = pmn.compare({"given": given}, tolerance=0.1, **QUIET)
    assert ranking.loc["given", "cdf_error"] == pytest.approx(0.3829, abs=0.01)  # 2 Φ(1/2) - 1


def test_a_model_without_a_mode_comes_last(reports):
    with pm.Model() as kink:
        pm.Laplace("x", 0, 1)
    ranking = pmn.compare({"kink": kink, **reports}, **QUIET)
    assert ranking.index[-1] == "kink"
    assert ranking.loc["kink", ["worst", "cdf_error", "four_r_star"]].isna().all()


def test_bad_arguments(reports):
    with pytest.raises(TypeError, match="dict"):
        pmn.compare(list(reports.values()))
    with pytest.raises(ValueError, match="empty"):
        pmn.compare({})
    with pytest.raises(TypeError, match=r"models\['b'\]"):
        pmn.compare({"a": reports["natural"], "b": None})
    with pytest.raises(ValueError, match="scale must be"):
        pmn.compare(reports, scale="log")
    loose = pmn.diagnose(reports["natural"], tolerance=0.2, **QUIET)
    with pytest.raises(ValueError, match="tolerance="):
        pmn.compare({"loose": loose, **reports})
