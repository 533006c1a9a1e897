"""The reference, conjugate and dispersion priors as variables of a PyMC model."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import pymc_normality as pmn
from pymc_normality._verdict.diagnosis import posterior_of
from pymc_normality.priors import ConjugatePrior, DispersionPrior, ReferencePrior
from tests.priors.cases import FAMILIES, INGOT_X, INGOTS, MINER_X, MINERS, laplace

RNG = np.random.default_rng(0)
X = np.c_[np.ones(40), RNG.uniform(-4, 6, 40)]
GROUPS = np.array([[1, 0], [1, 0], [1, 0], [1, 1], [1, 1]])


def draws(variable, count=3000):
    """Return seeded draws straight from the variable's operation, with nothing compiled."""
    op = variable.owner.op
    return op.rng_fn(np.random.default_rng(0), None, (count,))


def test_ingots_with_labels_from_the_frame():
    with pm.Model() as model:
        beta = ReferencePrior("beta", INGOT_X, family="binomial", trials=INGOTS.total, dims="term")
        pm.Binomial("y", INGOTS.total, logit_p=INGOT_X.to_numpy() @ beta, observed=INGOTS.failed)
    assert model.coords["term"] == ("intercept", "hours")
    assert isinstance(beta.owner.op, pm.Continuous)
    assert "beta ~ ReferencePrior" in model.str_repr()
    normal = laplace(cloudpickle.loads(cloudpickle.dumps(model)))
    assert_allclose(
        [*normal.mean, *normal.sd], [-5.24484, 0.0774591, 0.692952, 0.0215751], rtol=1e-4
    )


def test_pneumoconiosis_with_categories_from_dims():
    with pm.Model(coords={"term": MINER_X.columns, "grade": ["mild", "severe"]}) as model:
        beta = ReferencePrior("beta", MINER_X, family="multinomial", dims=("term", "grade"))
        logits = pm.math.concatenate([np.zeros((8, 1)), MINER_X.to_numpy() @ beta], axis=1)
        pm.Multinomial("y", MINERS.sum(axis=1), pm.math.softmax(logits, axis=1), observed=MINERS)
    normal = laplace(model)
    assert_allclose(normal.mean, [-8.69351, -11.5289, 2.10031, 2.94547], rtol=1e-4)
    assert_allclose(normal.sd, [1.52228, 1.91374, 0.441401, 0.541795], rtol=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_density_is_equation_4_2_and_starts_inside_its_support(name):
    family = FAMILIES[name]
    offset = np.linspace(0, 0.2, 40)
    opinion = pmn.priors.from_moments(family, mean=np.linspace(3, 6, 40), sd=2)
    options = {"kappa": opinion.kappa, "lam": opinion.lam}
    with pm.Model() as model:
        ConjugatePrior("beta", X, family=family, offset=offset, **options)
    posterior = posterior_of(model)
    start = posterior.initial_point
    expected = family.log_prior(offset + X @ start, **options).sum() * 2 / 40
    assert np.isfinite(expected)
    assert_allclose(posterior.density().logp(start[None]), expected)


@pytest.mark.parametrize("name", ["gamma", "negative_binomial"])
def test_bounded_families_leave_room_for_jitter_and_reach_the_mode(name):
    y = np.random.default_rng(1).poisson(8, 40) + 1
    with pm.Model() as model:
        theta = X @ ReferencePrior("beta", X, family=FAMILIES[name])
        if name == "gamma":
            pm.Gamma("y", 1, -theta, observed=y)
        else:
            pm.NegativeBinomial("y", mu=5 / (pm.math.exp(-theta) - 1), alpha=5, observed=y)
    posterior = posterior_of(model)
    jittered = posterior.initial_point + np.random.default_rng(2).uniform(-1, 1, (100, 2))
    assert np.isfinite(posterior.density().logp(jittered)).all()
    assert posterior.density(terms=model.free_RVs).logp(np.array([[0.1, 0]])) == -np.inf
    fit = pmn.priors.posterior_mode(X, y, family=FAMILIES[name], dispersion=1)
    assert_allclose(laplace(model).mean, fit.coefficients, rtol=1e-4)


def test_start_without_an_intercept_needs_more_than_least_squares():
    design = np.array([[1, 0], [0, 1], [30, -1], *[[0.01, 1]] * 20, [-1, 200]])
    offset = np.linspace(-3, 40, 24)
    start = ReferencePrior.dist(design, family="gamma", offset=offset).owner.inputs[-1].data
    assert (offset + design @ start < 0).all()


def test_unknown_dispersion_gives_the_classical_posterior():
    y = np.array([1.2, 0.7, 2.1, 4.0, 3.1])
    with pm.Model() as model:
        beta = ReferencePrior("beta", GROUPS, family="normal")
        pm.Normal("y", GROUPS @ beta, DispersionPrior("sigma"), observed=y)
    means = np.repeat([y[:3].mean(), y[3:].mean()], [3, 2])
    assert_allclose(laplace(model).mean, [means[0], means[3] - means[0], np.log(np.std(y - means))])


def test_the_prior_keeps_its_own_copy_of_the_data():
    design = X.copy()
    with pm.Model() as model:
        ReferencePrior("a", design, family="binomial")
        ReferencePrior("b", pm.Data("X", design), family="binomial")
        point = np.array([[0.3, 0.1, -1, 0.02]])
        before = posterior_of(model).density().logp(point)
        design[:] = 0
        pm.set_data({"X": design[:3]})
    assert posterior_of(model).density().logp(point) == before


class TestDraws:
    @pytest.mark.slow
    @pytest.mark.parametrize("name", [name for name in FAMILIES if name != "no root"])
    def test_saturated_design_has_the_elicited_tails(self, name):
        family = FAMILIES[name]
        opinion = pmn.priors.from_quantiles(family, lower=2, upper=[10] * 3 + [6] * 2, tail=0.2)
        beta = ConjugatePrior.dist(
            GROUPS, family=family, kappa=opinion.kappa, lam=opinion.lam, offset=0.5
        )
        means = family.mean(0.5 + draws(beta) @ GROUPS[[0, 3]].T)
        assert_allclose([(means < 2).mean(0), (means > [10, 6]).mean(0)], 0.2, atol=0.03)

    def test_reference_priors_are_beta_and_dirichlet(self):
        beta = draws(ReferencePrior.dist(GROUPS, family="binomial", trials=[1, 2, 9, 4, 5]))
        assert stats.kstest(special.expit(beta.sum(1)), stats.beta(0.5, 0.5).cdf).pvalue > 0.001
        beta = draws(ReferencePrior.dist(GROUPS, family="multinomial", categories=3))
        first = 1 / (1 + np.exp(beta[:, 0]).sum(1))
        assert stats.kstest(first, stats.beta(0.5, 1).cdf).pvalue > 0.001

    @pytest.mark.parametrize(
        ("design", "family", "message"),
        [(GROUPS, "poisson", "improper"), (X, "binomial", "proper, but .* run pm.sample")],
    )
    def test_other_priors_say_why_not(self, design, family, message):
        with pytest.raises(pmn.NormalityError, match=message):
            draws(ReferencePrior.dist(design, family=family))

    def test_the_start_needs_no_draw(self):
        with pm.Model() as model:
            ReferencePrior("beta", X, family="poisson")
            DispersionPrior("sigma", shape=2)
        starts = [support_point(rv) for rv in model.free_RVs]
        assert set(ancestors(starts)).isdisjoint(model.free_RVs)

    def test_through_pymc(self):
        beta = ReferencePrior.dist(GROUPS, family="binomial")
        twice = [pm.draw(beta, 3, random_seed=1, mode="FAST_COMPILE") for _ in range(2)]
        assert_allclose(*twice)
        assert np.unique(twice[0]).size == 6
        with pytest.raises(pmn.NormalityError, match="improper"):
            pm.draw(DispersionPrior.dist(), mode="FAST_COMPILE")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": INGOT_X.assign(days=INGOTS.hours / 24)}, "'hours', 'days'"),
        ({"X": INGOT_X[["hours", "intercept"]], "dims": "term"}, "mislabelled"),
        ({"X": np.eye(3), "dims": "term"}, r"must be \(3,\)"),
        ({"X": pd.DataFrame(np.eye(3)), "dims": "new", "family": "gamma"}, "adjusted weight"),
        ({"family": "multinomial"}, "categories="),
        ({"offset": pm.Normal.dist()}, "offset must hold fixed numbers"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(changes, message):
    model = pm.Model(coords={"term": INGOT_X.columns})
    with model, pytest.raises(ValueError, match=message):
        ReferencePrior("beta", **{"X": INGOT_X, "family": "binomial", **changes})
    assert not model.named_vars
    assert list(model.coords) == ["term"]
