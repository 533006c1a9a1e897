"""Reports that the tests of storage, plots and pages share, each made once.

``python -m tests.report.cases`` adds the files of the current format to tests/data/stored.
"""

import json
from functools import cache
from pathlib import Path
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_normality as pmn
from pymc_normality._core.containers import container, dataset
from pymc_normality._report.storage import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "data" / "stored"
MARKUP = "<script>alert('&')</script> $x_$"
SHAPES = np.array([[0.7, 300.0], [4.0, 9.0]])


def diagnosed(model, **options):
    return pmn.diagnose(model, random_seed=1, progressbar=False, **options)


@cache
def gammas():
    """Independent Gamma(SHAPES, 1), whose logs have mode log(SHAPES) and variance 1 / SHAPES."""
    coords = {"day": pd.date_range("2020-01-01", periods=2), "shop/till": [MARKUP, "Zoë 東京"]}
    with pm.Model("inner", coords=coords) as model:
        rate = pm.Gamma("rate", SHAPES, 1.0, dims=("day", "shop/till"))
        pm.Deterministic("total", rate.sum())
    return diagnosed(model)


@cache
def given():
    """The normal for ``gammas`` with twice the right variances, passed by the user."""
    normal = np.log(SHAPES).ravel(), np.diag(2 / SHAPES.ravel())
    return diagnosed(gammas(), approximation=normal, var_names=["inner::rate", "inner::total"])


@cache
def no_mode():
    """A posterior that is flat along a ridge, with coords that repeat."""
    with pm.Model(coords={"pair": [(1, "a"), (1, "a")]}) as model:
        pm.Normal("y", pm.Flat("a", dims="pair").sum(), 1, observed=0.0)
    return diagnosed(model)


@cache
def given_without_mode():
    """The posterior is improper, so nothing can be corrected."""
    return diagnosed(no_mode(), approximation=(np.zeros(2), np.eye(2)))


@cache
def natural():
    """A beta on the natural scale, with one Deterministic that has atoms and one constant."""
    with pm.Model() as model:
        p = pm.Beta("p", 1.5, 4)
        pm.Deterministic("steps", (5 * p).floor())
        pm.Deterministic("one", 0 * p + 1)
    return diagnosed(model, scale="natural", var_names=["p", "steps", "one"], tolerance=0.02)


@cache
def single():
    """A conjugate normal with one parameter, for which the approximation is exact."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=[1.0, 2.0, 3.0])
    return diagnosed(model)


@cache
def gamma_draws():
    """Exact draws of ``gammas``, as if from four chains."""
    draws = np.random.default_rng(0).gamma(SHAPES, size=(4, 500, 2, 2))
    posterior = dataset(gammas()._layout, {"inner::rate": draws}, ("chain", "draw"))
    return container({"posterior": posterior})


@cache
def gamma_check():
    return pmn.check_draws(gamma_draws(), gammas(), random_seed=1, progressbar=False)


def walk(**options):
    """Diagnose Poisson counts about a short random walk."""
    with pm.Model(coords={"day": range(5)}) as model:
        level = (pm.HalfNormal("step") * pm.Normal("z", dims="day")).cumsum() + pm.Normal("start")
        pm.Poisson("y", pm.math.exp(level), observed=[3, 9, 4, 1, 2])
    return diagnosed(model, **options)


@cache
def nested():
    return walk(marginalize="auto")


@cache
def sparse():
    """The walk with a sparse normal, as a model with thousands of effects would have."""
    with mock.patch("pymc_normality._laplace.fit.MAX_DENSE_NESTED", 0):
        return walk()


def without_true_moments(values, expected):
    """The contents without those columns, which must be NaN, if ``expected`` predates them."""
    for name in {"true_mean", "true_sd"} - set(expected["summary"]):
        assert set(values["summary"].pop(name)) == {"NaN"}
    return values


def as_stored(report, expected):
    """The contents, without what the release that wrote ``expected`` did not have."""
    values = without_true_moments(contents(report), expected)
    if "since version 2" not in expected:
        assert values.pop("since version 2") == dict.fromkeys(
            ["log_evidence", "log_evidence_mcse", "integration_error"], "NaN"
        ) | {"marginalized": []}
        values["summary"] = {name: values["summary"][name] for name in expected["summary"]}
    return values


def stored(report):
    """The report after a round trip through its groups, and so without its model."""
    return pmn.from_arviz(report.to_arviz(draws=0))


def contents(report):
    """All that a report holds, as plain values in which NaN equals NaN."""
    names = ["verdict", "advice", "reasons", "tolerance", "jacobian", "scale", "source", "khat"]
    names += ["ess", "importance_draws", "ellipsoid_probability", "ellipsoid_probability_mcse"]
    values = {name: getattr(report, name) for name in [*names, "mode_shares"]}
    later = ["log_evidence", "log_evidence_mcse", "integration_error", "marginalized"]
    values["since version 2"] = {name: getattr(report, name) for name in later}
    values |= {"labels": list(report.summary().index), "summary": report.summary().to_dict("list")}
    if laplace := report.laplace:
        values["laplace"] = [laplace.mean, laplace._normal.dense().factor, laplace.labels]
        values["log_evidence"] = laplace.log_evidence
    if third := report.third_order:
        values["third"] = [third.posterior_mean, third.r_star, third.m2_b_bar2, third.b2]
        values["b2_mcse"] = third.b2_mcse
    if marginals := report._marginals:
        values["marginals"] = [x[:, ::14] for x in vars(marginals).values()]
    text = json.dumps(values, default=np.ndarray.tolist)
    return json.loads(text, parse_constant=str)


if __name__ == "__main__":
    for case in (gammas, given, no_mode, nested, sparse):
        path = STORED / f"v{FORMAT_VERSION}_arviz{az.__version__[0]}_{case.__name__}.nc"
        if not path.exists():
            case().to_arviz(draws=4, random_seed=1).to_netcdf(path)
            path.with_suffix(".json").write_text(json.dumps(contents(case())) + "\n")
