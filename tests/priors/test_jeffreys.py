"""The exact Jeffreys prior that ``with_jeffreys`` gives a model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_normality as pmn
from pymc_normality._verdict.diagnosis import posterior_of
from pymc_normality.priors import ReferencePrior, with_jeffreys
from tests.priors.cases import (
    DATA,
    INGOT_X,
    INGOTS,
    MINER_X,
    MINERS,
    SEPARATED_X,
    SEPARATED_Y,
    laplace,
)

X = np.c_[np.ones(6), [-1, -0.5, 0, 0.3, 1, 2]]
Y = np.array([1, 2, 2, 4, 3, 9])


def log_prior(model, points):
    """Return the log prior at points on the natural scale, less its value at the first."""
    density = posterior_of(model).density(scale="natural", terms=model.free_RVs + model.potentials)
    values = density.logp(np.array(points, dtype=float))
    return values - values[0]


def assert_prior(model, points, expected):
    """Check the log prior at some points against ``expected(*point)``, up to a constant."""
    values = np.array([expected(*point) for point in points])
    assert_allclose(log_prior(model, points), values - values[0], atol=1e-8)


def half_log_det(weights):
    """Return the log of Jeffreys' prior for a regression on X with these working weights."""
    return np.linalg.slogdet(X.T * weights @ X)[1] / 2


def logistic(design, y, trials=1):
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        pm.Binomial("y", trials, logit_p=np.asarray(design) @ beta, observed=y)
    return model


def grasshoppers(version):
    """The three parameterizations of Kass and Slate (1994), Example 2."""
    data = pd.read_csv(DATA / "grasshoppers.csv")
    with pm.Model() as model:
        alpha = pm.Flat("alpha", initval=-3)
        slope = pm.Flat("slope", initval=1)
        start = {1: (1.7, 2.0), 2: (1.1, 1.5), 3: (0.6, 1.2)}[version]
        a = pm.Flat("a", initval=start[0])
        b = pm.Flat("b", initval=start[1])
        theta = pm.Flat("theta", initval=1.5)
        if version == 2:
            delta = (b - a) / (a / 3.9 - b / 19.5)
            a, b = a * (delta + 3.9) / 3.9, delta
        elif version == 3:
            a, b = 1 / a, b / a
        x = data.insecticide.to_numpy()
        z = data.synergist.to_numpy()
        logit = alpha + slope * pm.math.log(x - theta) + a * z / (b + z)
        pm.Binomial("killed", data.total, logit_p=logit, observed=data.killed)
    return model


class TestAgainstRecomputedTargets:
    def test_ingots(self):
        normal = laplace(with_jeffreys(logistic(INGOT_X, INGOTS.failed, INGOTS.total)))
        assert_allclose(normal.mean, [-5.33780, 0.0803987], rtol=1e-5)

    def test_pneumoconiosis(self):
        with pm.Model():
            beta = pm.Normal("beta", shape=(2, 2))
            logits = pm.math.concatenate([np.zeros((8, 1)), MINER_X.to_numpy() @ beta], axis=1)
            p = pm.math.softmax(logits, axis=1)
            pm.Multinomial("y", MINERS.sum(axis=1), p, observed=MINERS)
            model = with_jeffreys()
        assert_allclose(laplace(model).mean, [-8.61784, -11.5861, 2.07877, 2.96158], rtol=1e-5)

    @pytest.mark.slow
    @pytest.mark.parametrize(("version", "expected"), [(1, 1.67752), (2, 0.820601), (3, 1.64853)])
    def test_grasshoppers(self, version, expected):
        report = pmn.diagnose(with_jeffreys(grasshoppers(version)), random_seed=0)
        assert_allclose(report.third_order.four_r_star, expected, rtol=1e-3)
        if version == 1:
            mode = [-2.84850, 1.32341, 1.67779, 1.71631, 1.70217]
            assert_allclose(report.laplace.mean, mode, rtol=1e-5)


class TestFromNoModeToEstimates:
    @pytest.mark.slow
    def test_separation(self):
        before = pmn.diagnose(logistic(SEPARATED_X, SEPARATED_Y), random_seed=0)
        assert (before.verdict, before.laplace) == ("inadequate", None)
        assert "ReferencePrior or pmn.priors.with_jeffreys" in " ".join(before.reasons)
        after = pmn.diagnose(with_jeffreys(before), random_seed=0)
        assert_allclose(after.laplace.mean, [-6.26989, 0.969144], rtol=1e-5)
        assert after.verdict == "inadequate"  # finite, but far from normal

    @pytest.mark.slow
    def test_empty_cell(self):
        with pm.Model() as model:
            pm.Poisson("y", pm.math.exp(pm.Flat("log_rate", shape=3)), observed=[4, 0, 7])
        [reason] = pmn.diagnose(model, random_seed=0).reasons
        assert "log_rate[1]" in reason
        assert "ReferencePrior or pmn.priors.with_jeffreys" in reason
        assert_allclose(np.exp(laplace(with_jeffreys(model)).mean), [4.5, 0.5, 7.5], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.both_generations
def test_nuts_recovers_the_beta_posteriors_of_saturated_models():
    design = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]])
    y = np.array([0, 3, 6])
    n = 6
    with pm.Model():
        for name in ("reference", "exact"):
            if name == "exact":
                beta = pm.Normal(name, shape=3)
            else:
                beta = ReferencePrior(name, design, family="binomial", trials=n)
            pm.Binomial(f"y_{name}", n, logit_p=design @ beta, observed=y)
        model = with_jeffreys(var_names="exact")
    options = {"nuts_sampler": "pymc", "compute_convergence_checks": False, "progressbar": False}
    idata = pm.sample(4000, tune=500, chains=1, model=model, random_seed=0, **options)
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    points = stats.beta(y + 0.5, n - y + 0.5).ppf(levels[:, None])
    for name in ("reference", "exact"):
        p = special.expit(idata.posterior[name].values[0] @ design.T)
        assert np.abs((p[:, None] < points).mean(axis=0) - levels[:, None]).max() < 0.04


class TestAgainstTheory:
    @pytest.mark.slow
    def test_probit(self):
        with pm.Model() as model:
            p = pm.math.invprobit(X @ pm.Normal("beta", shape=2))
            pm.Bernoulli("y", p, observed=Y > 2)

        def expected(*beta):
            eta = X @ beta
            return half_log_det(stats.norm.pdf(eta) ** 2 / special.ndtr(eta) / special.ndtr(-eta))

        assert_prior(with_jeffreys(model), [[0, 0], [1, -1], [-2, 3]], expected)

    @pytest.mark.slow
    @pytest.mark.parametrize(("joint", "power"), [(False, 1), (True, 3)])
    def test_normal_regression(self, joint, power):
        with pm.Model() as model:
            pm.Normal("y", X @ pm.Normal("beta", shape=2), pm.HalfNormal("sigma"), observed=Y)
        points = [[0, 0, 1], [5, -3, 0.2], [1, 1, 40]]
        assert_prior(with_jeffreys(model, joint=joint), points, lambda a, b, s: -power * np.log(s))

    @pytest.mark.slow
    @pytest.mark.parametrize("by_rate", [False, True])
    def test_gamma_shape_is_a_dispersion(self, by_rate):
        with pm.Model() as model:
            beta = pm.Normal("beta", shape=2, initval=[3, 0])
            shape = pm.HalfNormal("shape")
            pm.Gamma("y", shape, shape * (X @ beta) if by_rate else shape / (X @ beta), observed=Y)

        def expected(a, b, shape):
            return (
                half_log_det((X @ [a, b]) ** -2)
                + np.log(special.polygamma(1, shape) - 1 / shape) / 2
            )

        assert_prior(with_jeffreys(model), [[3.0, 0, 1], [2.0, 1, 0.3], [9.0, -2, 7]], expected)

    def test_negative_binomial_shape_keeps_its_prior(self):
        with pm.Model() as model:
            mu = pm.math.exp(X @ pm.Normal("beta", shape=2))
            alpha = pm.Exponential("alpha", 0.5)
            pm.NegativeBinomial("y", mu=mu, alpha=alpha, observed=Y)

        def expected(a, b, alpha):
            return half_log_det(1 / (np.exp(-X @ [a, b]) + 1 / 2)) - alpha / 2

        assert_prior(with_jeffreys(model), [[0, 0, 1], [2, 1, 0.3], [1, -2, 7]], expected)

    def test_simplex_gets_the_dirichlet_of_halves(self):
        with pm.Model() as model:
            pm.Multinomial("y", 5, pm.Dirichlet("p", [3, 1, 2]), observed=[0, 1, 4])
        points = [[0.2, 0.3], [0.9, 0.05], [0.01, 0.5]]
        assert_prior(with_jeffreys(model), points, lambda p, q: -np.log(p * q * (1 - p - q)) / 2)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("prior", "outside"),
        [
            (lambda: pm.Beta("p", 2, 5), 1.1),
            (lambda: pm.Uniform("p", 0.1, 0.8), 0.85),
            (lambda: pm.Uniform("p", 0.1, 0.8, default_transform=None), 0.05),
            (lambda: pm.TruncatedNormal("p", lower=0.1, initval=0.4), 0.05),
            (
                lambda: pm.Normal("p", 0.5, transform=pm.distributions.transforms.Interval(0, 0.9)),
                0.95,
            ),
        ],
    )
    def test_support_and_transform_are_kept(self, prior, outside):
        with pm.Model() as model:
            pm.Binomial("y", 9, prior(), observed=3)
        copy = with_jeffreys(model)
        assert copy.value_vars[0].name == model.value_vars[0].name
        assert_allclose(posterior_of(copy).initial_point, posterior_of(model).initial_point)
        assert_prior(copy, [[0.5], [0.2], [0.75]], lambda p: -np.log(p * (1 - p)) / 2)
        assert log_prior(copy, [[0.5], [outside]])[1] == -np.inf

    def test_a_start_with_singular_information_is_moved(self):
        with pm.Model() as model:
            mean = pm.Normal("height") * pm.math.exp(pm.Normal("rate") * X[:, 1])
            pm.Normal("y", mean, 1, observed=Y)
        posterior = posterior_of(with_jeffreys(model))
        assert np.isfinite(posterior.density().logp(posterior.initial_point[None]))

    @pytest.mark.slow
    def test_an_uncentred_predictor_changes_neither_slope_nor_skewness(self):
        designs = [INGOT_X, INGOT_X + np.array([0, 1e6])]
        models = [with_jeffreys(logistic(x, INGOTS.failed, INGOTS.total)) for x in designs]
        reports = [pmn.diagnose(model, random_seed=0) for model in models]
        assert_allclose(
            *([r.laplace.mean[1], r.third_order.four_r_star] for r in reports), rtol=1e-2
        )

    @pytest.mark.slow
    def test_ordinal_cutpoints_get_the_dirichlet_of_halves(self):
        with pm.Model() as model:
            ordered = pm.distributions.transforms.ordered
            cuts = pm.Normal("cuts", [-1, 1], transform=ordered)
            pm.OrderedLogistic("y", 0, cuts, observed=[0, 1, 1, 2], compute_p=False)

        def expected(*cuts):
            shares = np.diff([0, *special.expit(cuts), 1])
            return stats.logistic.logpdf(cuts).sum() - np.log(shares).sum() / 2

        assert_prior(with_jeffreys(model), [[-1, 1], [0.5, 3], [-2, -1.9]], expected)


@pytest.mark.slow
def test_the_copy_follows_its_own_data_and_leaves_the_original_alone():
    with pm.Model(coords={"term": ["a", "b"]}) as model:
        beta = pm.Normal("beta", dims="term")
        pm.Poisson("y", pm.Data("exposure", np.ones(6)) * pm.math.exp(X @ beta), observed=Y)
    copy = with_jeffreys(model)
    pm.set_data({"exposure": Y * 1.0}, model=copy)
    points = [[0, 0], [1, -1]]
    assert_prior(copy, points, lambda *beta: half_log_det(Y * np.exp(X @ beta)))
    assert_prior(model, points, lambda a, b: -(a**2 + b**2) / 2)
    assert model["exposure"].get_value().sum() == 6
    assert copy.named_vars_to_dims["beta"] == ("term",)
    with pytest.raises(pmn.NormalityError, match="cannot be drawn"):
        pm.draw(copy["beta"], mode="FAST_COMPILE")
    with pytest.raises(ValueError, match="already has"):
        with_jeffreys(copy)


def test_a_report_lends_the_data_that_it_judged():
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Flat("log_rate")), observed=pm.Data("count", [3]))
        report = pmn.diagnose(random_seed=0)
        pm.set_data({"count": [50]})
    assert with_jeffreys(report)["count"].get_value() == [3]
    assert model["count"].get_value() == [50]


@pytest.mark.slow
def test_a_hierarchy_needs_var_names_and_is_kept():
    with pm.Model() as model:
        mean = pm.Normal("mean")
        effects = pm.Normal("effects", 0, pm.Exponential("tau", 1), shape=6)
        pm.Poisson("y", pm.math.exp(mean + effects), observed=Y)
    with pytest.raises(pmn.NormalityError, match=r"'effects' depends on 'tau'.*var_names"):
        with_jeffreys(model)
    with pytest.raises(ValueError, match=r"enter the likelihood: \['mean', 'effects'\]"):
        with_jeffreys(model, var_names=["tau"])

    def expected(mean, tau, *effects):
        return mean / 2 - tau + stats.norm(0, tau).logpdf(effects).sum()

    points = np.random.default_rng(0).uniform(0.2, 2, (3, 8))
    assert_prior(with_jeffreys(model, var_names="mean"), points, expected)


def test_collinear_predictors_are_named():
    with pm.Model(coords={"term": ["one", "days", "age", "weeks"]}) as model:
        design = np.c_[X, Y, X[:, 1] / 7]
        pm.Bernoulli("y", logit_p=design @ pm.Normal("beta", dims="term"), observed=Y > 2)
    with pytest.raises(ValueError, match=r"singular in beta\[days\] and beta\[weeks\]:"):
        with_jeffreys(model)


def test_other_likelihoods_and_potentials_are_pointed_out():
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("y", mu, observed=Y)
        pm.Potential("penalty", -(mu**2))
        with pytest.warns(UserWarning, match="'penalty'"):
            assert "penalty" in with_jeffreys().named_vars
        pm.StudentT("z", 3, mu=mu, observed=Y)
    with pytest.raises(pmn.NormalityError, match="'z' has a StudentT likelihood"):
        with_jeffreys(model)
