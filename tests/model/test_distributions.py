"""A prior is known by its class, and the evidence is quoted only if every prior is normalised."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from packaging.version import Version
from pytest import approx
from scipy import stats

import pymc_normality as pmn
from pymc_normality._model.structure.priors import Prior, family, prior_of

# Adjacency matrices of four areas: all connected, and in two islands.
RING = np.roll(np.eye(4, dtype=int), 1, 0) + np.roll(np.eye(4, dtype=int), -1, 0)
PAIRS = np.eye(4, dtype=int)[[1, 0, 3, 2]]
TRANSFORMS = pm.distributions.transforms


def evidence(build):
    """The log evidence of the model whose variables ``build`` makes."""
    with pm.Model() as model:
        build()
    return pmn.diagnose(model, random_seed=1, progressbar=False).log_evidence


def custom(name, logp=lambda x, mu: pm.logp(pm.Normal.dist(mu), x), mu=0.0, **options):
    """A variable with a user's log density, which by default is a normal one."""
    return pm.CustomDist(name, mu, logp=logp, **options)


PRIORS = {
    "truncated": (Prior.NORMALISED, lambda: pm.Truncated("x", pm.Gamma.dist(3, 1), 1, 5)),
    "flat parent": (Prior.NORMALISED, lambda: pm.Uniform("x", 0, pm.HalfFlat("top"))),
    "derived": (
        Prior.NORMALISED,
        lambda: pm.CustomDist("x", dist=lambda size: pt.exp(pm.Normal.dist(size=size))),
    ),
    "ordered": (
        Prior.PROPER,
        lambda: pm.Normal("x", [0, 1], transform=TRANSFORMS.ordered),
    ),
    "narrowed": (
        Prior.PROPER,
        lambda: pm.Uniform("x", default_transform=TRANSFORMS.Interval(0.2, 0.8)),
    ),
    "connected": (Prior.PROPER, lambda: pm.ICAR("x", W=RING)),
    "islands": (Prior.FLAT, lambda: pm.ICAR("x", W=PAIRS)),
    "flat component": (
        Prior.FLAT,
        lambda: pm.Mixture("x", [0.5, 0.5], [pm.Normal.dist(), pm.Flat.dist()]),
    ),
    "derived from flat": (
        Prior.FLAT,
        lambda: pm.CustomDist("x", dist=lambda size: 2 * pm.Flat.dist(size=size)),
    ),
    "called flat": (Prior.UNKNOWN, lambda: custom("x", class_name="FlatRV")),
}


@pytest.mark.parametrize("name", PRIORS)
def test_what_the_classes_settle(name):
    expected, build = PRIORS[name]
    with pm.Model() as model:
        assert prior_of(build(), model) == expected


def test_a_users_class_is_no_family_whatever_it_is_called():
    with pm.Model():
        assert family(custom("x", class_name="NormalRV")) == ""
        assert family(pm.Normal("flat")) == "normal"


def test_no_evidence_with_a_car_prior_whose_constant_pymc_leaves_out():
    assert np.isnan(evidence(lambda: pm.CAR("x", mu=np.zeros(4), W=RING, alpha=0.5, tau=2.0)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.LKJCorr("x", n=2, eta=5),
        lambda: pm.LKJCholeskyCov("x", n=2, eta=9, sd_dist=pm.LogNormal.dist(0, 0.2, shape=2)),
    ],
    ids=["LKJCorr", "LKJCholeskyCov"],
)
def test_with_no_data_the_evidence_is_one_where_pymc_has_the_right_constant(build):
    expected = 0 if Version(pm.__version__).release >= (6, 5) else np.nan
    assert evidence(build) == approx(expected, abs=0.05, nan_ok=True)


@pytest.mark.parametrize("kind", ["walk", "autoregression"])
def test_no_evidence_with_a_flat_first_value(kind):
    def build():
        options = {"sigma": 1.0, "init_dist": pm.Flat.dist(), "steps": 5}
        if kind == "walk":
            x = pm.GaussianRandomWalk("x", **options)
        else:
            x = pm.AR("x", [0.5], **options)
        pm.Normal("y", x, 1, observed=np.arange(6.0))

    assert np.isnan(evidence(build))


@pytest.mark.parametrize("centre", [0.0, 3e5])
def test_a_users_density_that_integrates_to_one_against_the_closed_form(centre):
    log_evidence = evidence(
        lambda: pm.Normal("y", custom("inflation", mu=centre), 1, observed=centre + 1)
    )
    assert log_evidence == approx(stats.norm(0, 2**0.5).logpdf(1), abs=0.01)


@pytest.mark.parametrize(
    "logp",
    [
        lambda x, mu: 0 * x,
        lambda x, mu: -((x - mu) ** 2) / 2,
        lambda x, mu: pm.logp(pm.Normal.dist(0, pt.exp(mu)), x) + mu,
    ],
    ids=["flat", "no constant", "right only at the start"],
)
def test_no_evidence_under_a_users_density_that_is_not_normalised(logp):
    log_evidence = evidence(
        lambda: pm.Normal("y", custom("x", logp, pm.Normal("m", 0, 0.1)), observed=1)
    )
    assert np.isnan(log_evidence)
