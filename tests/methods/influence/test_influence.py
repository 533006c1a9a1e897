"""Influence against closed forms and Moolgavkar, Lustbader and Venzon's formula (6)."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.figure import Figure
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

import pymc_normality as pmn
from tests import published as models

RNG = np.random.default_rng(5)
X = np.c_[np.ones(12), RNG.normal(size=(12, 2))]
Y = X @ [1, 2, -1] + RNG.normal(size=12) + 9 * (np.arange(12) == 7)
SCALES = np.linspace(0.5, 2, 12)
SITES = np.array(list("aabbbbbcdddd"))
NAMES = [f"case {i}" for i in range(12)]


def close(expected):
    return pytest.approx(np.asarray(expected), rel=1e-3, abs=1e-7)


def linear(prior_sd=None):
    with pm.Model(coords={"case": NAMES, "term": ["one", "u", "v"]}) as model:
        pm.Data("site", np.unique(SITES, return_inverse=True)[1], dims="case")
        if prior_sd is None:
            beta, sigma = pm.Flat("beta", dims="term"), pm.HalfFlat("sigma") * SCALES
        else:
            beta, sigma = pm.Normal("beta", 0, prior_sd, dims="term"), SCALES
        pm.Normal("y", X @ beta, sigma, observed=Y, dims="case")
    return model


def ridge(kept, precision):
    rows = X[kept] / SCALES[kept, None]
    return np.linalg.solve(rows.T @ rows + precision * np.eye(3), rows.T @ (Y / SCALES)[kept])


def changes(labels, precision):
    return [
        ridge(labels == labels, precision) - ridge(labels != x, precision)
        for x in np.unique(labels)
    ]


@pytest.fixture(scope="module")
def least_squares():
    return pmn.influence(linear(), exact=["case 7"], newton=True, random_seed=0)


def test_weighted_least_squares_with_estimated_sigma(least_squares):
    rows, residual = X / SCALES[:, None], (Y - X @ ridge(slice(None), 0)) / SCALES
    h, s2 = np.diag(rows @ np.linalg.pinv(rows)), residual @ residual / 9
    assert least_squares.delta.values == close(changes(np.arange(12), 0))
    assert least_squares.leverage.values == close(h)
    assert least_squares.squared_residual.values == close(residual**2 / s2)
    assert least_squares.distance.values**2 == close(residual**2 / s2 * h / (1 - h) ** 2)
    assert least_squares.sd.values**2 == close(s2 * np.diag(np.linalg.inv(rows.T @ rows)))
    assert least_squares.exact.sel(case="case 7").values == close(least_squares.delta[7])
    assert least_squares.exact.count() == 3
    assert least_squares.delta.dims == ("case", "parameter")
    assert list(least_squares.parameter.values) == ["beta[one]", "beta[u]", "beta[v]"]


@pytest.mark.parametrize("groups", [SITES, "site"])
def test_groups_with_a_normal_prior_are_exact(groups):
    result = pmn.influence(linear(0.5), groups=groups, exact=True, newton=True, random_seed=0)
    for name in ("delta", "exact", "newton"):
        assert result[name].values == close(changes(SITES, 4))
    rows = X / SCALES[:, None]
    hat = rows @ np.linalg.solve(rows.T @ rows + 4 * np.eye(3), rows.T)
    blocks = [(np.eye(12) - hat)[np.ix_(x == SITES, x == SITES)] for x in "abcd"]
    assert result.leverage.values == close([1 - np.linalg.det(block) for block in blocks])
    assert "prior is added" in result.summary


def test_a_report_is_taken_for_a_model(least_squares):
    result = pmn.influence(pmn.diagnose(linear(), random_seed=0, progressbar=False), random_seed=0)
    assert result.distance.values == close(least_squares.distance)


# Hours; then leverage, squared residual, D, formula (6) and the refit, as R and statsmodels give.
INGOTS = {
    "logit": {
        7: [0.146861, 0.430429, 0.294703, -0.213105, 0.00565927, -0.206184, 0.00552819],
        14: [0.447524, 0.00830537, 0.110351, -0.0770471, 0.00186745, -0.0759990, 0.00184591],
        27: [0.545524, 0.168286, 0.666684, 0.281437, -0.00284166, 0.326439, -0.00361131],
        51: [0.860090, 0.0678555, 1.72669, 0.689500, -0.0326524, 0.779463, -0.0354801],
    },
    "cloglog": {
        7: [0.144685, 0.450299, 0.298426, -0.207032, 0.00531141, -0.199604, 0.00516350],
        51: [0.882565, 0.0651276, 2.04154, 0.731184, -0.0347259, 0.834171, -0.0379335],
    },
}


@pytest.mark.parametrize("link", INGOTS)
def test_ingots(link):
    data = models.table("ingots")
    with pm.Model(coords={"hours": data.hours}):
        eta = pm.Flat("a") + pm.Flat("b") * data.hours.to_numpy()
        p = pt.sigmoid(eta) if link == "logit" else 1 - pt.exp(-pt.exp(eta))
        pm.Binomial("y", data.total.to_numpy(), p, observed=data.failed, dims="hours")
        result = pmn.influence(exact=True, random_seed=0)
    for hours, expected in INGOTS[link].items():
        row = result.sel(hours=hours)
        figures = np.r_[row.leverage, row.squared_residual, row.distance, row.delta, row.exact]
        assert figures == close(expected)


@pytest.mark.parametrize("family", ["Gamma", "NegativeBinomial"])
def test_log_links_with_a_held_shape(family):
    y = np.array([2, 9, 1, 4, 30, 3, 1, 12, 7, 1, 2, 15])
    with pm.Model():
        mu, shape = pt.exp(X @ pm.Flat("beta", shape=3)), pm.Normal("shape", 2, 1e-4)
        if family == "Gamma":
            pm.Gamma("y", shape, shape / mu, observed=y)
        else:
            pm.NegativeBinomial("y", mu=mu, alpha=shape, observed=y)
        result = pmn.influence(newton=True, random_seed=0)
    mu = np.exp(X @ result.estimate.values)
    variance = mu**2 / 2 + (family == "NegativeBinomial") * mu
    observed = 2 * y / mu if family == "Gamma" else 2 * mu * (y + 2) / (mu + 2) ** 2
    score = X * (mu * (y - mu) / variance)[:, None]
    for name, weight in (("delta", mu**2 / variance), ("newton", observed)):
        left = X.T * weight @ X - np.einsum("i,ia,ib->iab", weight, X, X)
        assert result[name].values == close(np.linalg.solve(left, score[..., None])[..., 0])


def test_multinomial_rows_on_the_natural_scale():
    counts = np.array([[3, 4, 5], [1, 8, 2], [6, 1, 1], [2, 2, 9]])
    with pm.Model(coords={"row": list("wxyz"), "kind": list("abc")}):
        p = pm.Dirichlet("p", np.ones(3), dims="kind")
        pm.Multinomial("y", counts.sum(1), p, observed=counts, dims=("row", "kind"))
        result = pmn.influence(exact=True, random_seed=0)
    left = counts.sum(0) - counts
    expected = counts.sum(0) / counts.sum() - left / left.sum(1, keepdims=True)
    assert result.delta.sel(row=list("wxyz")).values == close(expected)
    assert result.exact.values == close(expected)


def test_several_observed_variables_and_several_dims():
    table = np.array([[1, 4, 2], [0, 3, 8]])
    with pm.Model(coords={"site": ["n", "s"], "year": [2001, 2002, 2003]}):
        rate = pm.HalfFlat("rate")
        pm.Poisson("y", rate, observed=table, dims=("site", "year"))
        alone = pmn.influence(random_seed=0)
        pm.Poisson("z", rate, observed=[5, 1], dims="site")
        both, by_site = (pmn.influence(groups=x, random_seed=0) for x in (None, "site"))
        partly = pmn.influence(groups={"z": ["p", "q"]}, random_seed=0)
    assert alone.delta.sel(site="s", year=2003).item() == close(3 - 10 / 5)
    assert both.delta.sel(observation=["y[s, 2003]", "z[n]"]).values == close([[5 / 7], [2 / 7]])
    assert by_site.squared_residual.sel(site="n").item() == close((4 + 1 + 1 + 4) / 3)
    assert partly.delta.sel(group="q").item() == close(-2 / 7)


def test_an_observation_that_a_parameter_rests_on():
    with pm.Model():
        mean = pm.Flat("mean", shape=2)[[0, 0, 0, 1]]
        pm.Normal("y", mean, 1, observed=[1.0, 2, 4, 3])
        result = pmn.influence(exact=[3], newton=True, random_seed=0)
    assert result.leverage.values == close([1 / 3, 1 / 3, 1 / 3, 1])
    assert all(result[name][3].isnull().all() for name in ("delta", "distance", "exact", "newton"))
    assert "rests wholly on observation 3" in result.summary
    ax = pmn.plot_influence(result, worst=1, ax=Figure().subplots())
    assert ax.texts[0].get_text() == "3 (essential)"


class Opaque(Op):
    """exp(rate * x), with a gradient that cannot itself be differentiated, as from a solver."""

    def make_node(self, rate, *weights):
        return Apply(self, [rate, *weights], [pt.dscalar() if weights else pt.dvector()])

    def perform(self, node, inputs, outputs):
        curve = np.exp(inputs[0] * X[:, 1])
        outputs[0][0] = np.asarray(inputs[1] @ (X[:, 1] * curve)) if inputs[1:] else curve

    def grad(self, inputs, weights):
        if len(inputs) > 1:
            raise NotImplementedError
        return [self(inputs[0], weights[0])]


def test_an_operation_with_only_a_gradient():
    with pm.Model():
        pm.Normal("y", Opaque()(pm.Flat("rate")), 1, observed=Y)
        result, curvature = pmn.influence(random_seed=0), pmn.curvature(random_seed=0)
    slope = X[:, 1] * np.exp(result.estimate.item() * X[:, 1])
    assert result.leverage.values == close(slope**2 / (slope @ slope))
    assert curvature.tangential.item() == close(slope**2 @ X[:, 1] / (slope @ slope) ** 1.5)


def test_printout(least_squares):
    assert least_squares.summary == PRINTOUT.strip()


PRINTOUT = """
Influence at the posterior mode: 12 observations, 3 parameters

case     distance      exact  residual²   leverage  largest delta
case 2      1.818          -      0.743      0.625  -1.58 sd in beta[u]
case 0      1.239          -      0.262      0.663  +0.54 sd in beta[v]
case 7      1.192      1.192      6.659      0.153  -0.99 sd in beta[v]
case 1      0.787          -      0.835      0.332  +0.67 sd in beta[one]
case 5      0.189          -      0.156      0.161  +0.13 sd in beta[v]

Deleting any of observations case 2, case 0 and case 7 moves the fit by more than 1 sd. Check those
data. One step is rough there: refit with exact=.
The worst fitted is observation case 7, with a squared residual of 6.66.
Held at the estimate, as a dispersion: sigma.
"""


def test_plots(least_squares):
    ax = pmn.plot_influence(least_squares, worst=1, ax=Figure().subplots())
    expected = np.c_[least_squares.leverage, least_squares.squared_residual]
    assert ax.lines[0].get_xydata() == close(expected)
    assert "case 7" in [text.get_text() for text in ax.texts]
    options = {"kind": "change", "parameter": "beta[u]"}
    ax = pmn.plot_influence(least_squares, **options, ax=Figure().subplots())
    assert ax.lines[0].get_ydata() == close(least_squares.delta[:, 1])
    assert [x.get_label() for x in ax.lines[:3]] == ["one step", "Newton-Raphson", "exact"]
    for bad in ({"kind": "index"}, {"kind": "change", "parameter": "u"}, {"worst": -1}):
        with pytest.raises(ValueError, match=list(bad)[-1]):
            pmn.plot_influence(least_squares, **bad)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1, 2]}, r"shape \(2,\), but the observations of 'y'"),
        ({"groups": ["a"] * 11 + [np.nan]}, "missing label at index 11"),
        ({"groups": "term"}, "neither a dim of 'y'"),
        ({"groups": {"z": SITES}}, "must be observed variables"),
        ({"controls": True}, "needs a model with a pmn.MatchedCaseControl"),
        ({"exact": ["case 12"]}, "no observation has the label 'case 12'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        pmn.influence(linear(1), **options, random_seed=0)


def test_models_that_it_cannot_read():
    with pm.Model():
        sigma = pm.HalfNormal("sigma")
        pm.Potential("likelihood", -(sigma**2))
        with pytest.raises(pmn.NormalityError, match="no observed variable, only 'likelihood'"):
            pmn.influence()
        pm.Normal("y", 0, sigma, observed=Y)
        with pytest.raises(pmn.NormalityError, match="No free variable moves the mean of 'y'"):
            pmn.influence(random_seed=0)


@pytest.mark.slow
def test_no_matrix_of_observations_by_observations():
    rng, n = np.random.default_rng(0), 8_000
    x = rng.normal(size=n)
    with pm.Model():
        risk = pt.exp(pm.Normal("b") * x)
        pm.Poisson("y", risk, observed=rng.poisson(np.exp(x / 2)))
        tracemalloc.start()
        try:
            pmn.curvature(random_seed=0)
            pmn.CoxRegression("z", risk, time=rng.exponential(np.exp(-x / 2)), observed=np.ones(n))
            result = pmn.influence(newton=True, random_seed=0)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert result.distance.size == 2 * n
    assert peak < n**2  # bytes, an eighth of one such matrix
